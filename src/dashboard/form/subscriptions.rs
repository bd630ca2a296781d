//! The part of the form that chooses events: ticks for the catalogue's types, and a box for others.

use maud::{Markup, html};
use serde_json::{Map, Value, json};

use crate::config::keys;
use crate::dashboard::posted::Form;
use crate::format::{self, Catalogue, EventType, Format};
use crate::operations::registration::Settings;

/// Holds, as JSON, each entry that neither a tick nor a pattern can say.
const KEPT: &str = "kept";
pub const PATTERNS: &str = "patterns";
/// What the names of the ticks, and of their filters' boxes, start with.
const TYPES: &str = "types";

pub fn is_field(name: &str) -> bool {
    name == KEPT || name == PATTERNS || name.starts_with(TYPES)
}

/// The config's types are every format's.
fn picker_name(format: Option<&dyn Format>) -> String {
    format.map_or(TYPES.into(), |format| format!("{TYPES}.{}", format.name()))
}

fn filter_name(picker: &str, kind: &str, filter: &str) -> String {
    format!("{picker} {kind} {filter}")
}

fn types<'a>(catalogue: &'a Catalogue, format: Option<&dyn Format>) -> Vec<&'a EventType> {
    match format {
        Some(_) => catalogue.types(format).split_off(catalogue.configured.len()),
        None => catalogue.configured.iter().collect(),
    }
}

/// Each type that an endpoint of these formats can tick, after its picker's name.
fn tickable<'a>(catalogue: &'a Catalogue, formats: &[&dyn Format]) -> Vec<(String, &'a EventType)> {
    let pickers = [None].into_iter().chain(formats.iter().copied().map(Some));
    pickers
        .flat_map(|of| types(catalogue, of).into_iter().map(move |known| (picker_name(of), known)))
        .collect()
}

pub fn comma_separated(text: Option<&str>) -> impl Iterator<Item = &str> {
    text.unwrap_or_default().split(',').map(str::trim).filter(|part| !part.is_empty())
}

fn words(values: &Value) -> Vec<&str> {
    values.as_array().into_iter().flatten().filter_map(Value::as_str).collect()
}

/// Whether a box of one line, with commas between the values, gives them back as they are.
fn fit_in_box(values: &[&str]) -> bool {
    let text = values.join(",");
    !values.is_empty()
        && !text.contains(char::is_control)
        && comma_separated(Some(&text)).eq(values.iter().copied())
}

pub fn fill(form: &mut Form, settings: &Settings, catalogue: &Catalogue) {
    let (mut unticked, mut patterns) = (tickable(catalogue, &[settings.format]), Vec::new());
    let events =
        keys::EVENTS.value_in(&settings.in_force).and_then(Value::as_array).map_or(&[][..], Vec::as_slice);
    for entry in events {
        let pattern = entry.get("type").unwrap_or(entry).as_str().unwrap_or_default();
        let filters: Vec<_> = entry["filters"].as_object().into_iter().flatten().collect();
        let fits = |(_, known): &(String, &EventType)| {
            let has_box = |(name, values): &(&String, &Value)| {
                known.filters.iter().any(|filter| filter.name == **name) && fit_in_box(&words(values))
            };
            known.kind == pattern && filters.iter().all(has_box)
        };
        if let Some(at) = unticked.iter().position(fits) {
            let (picker, _) = unticked.remove(at);
            form.add(&picker, pattern);
            for (name, values) in filters {
                form.add(filter_name(&picker, pattern, name), words(values).join(", "));
            }
        } else if filters.is_empty() && !pattern.contains(',') {
            patterns.push(pattern);
        } else {
            form.add(KEPT, entry);
        }
    }
    // Choosing nothing means everything, so that a first tick narrows it.
    if patterns != ["*"] || events.len() > 1 {
        form.add(PATTERNS, patterns.join(", "));
    }
}

/// The ticks of the endpoint's present format count beside the chosen one's, so that a new format keeps them.
pub fn read(form: &Form, settings: &Settings, catalogue: &Catalogue) -> Value {
    let chosen = form.get(keys::FORMAT.name).and_then(|name| format::named(name).ok());
    let others = chosen.filter(|chosen| chosen.name() != settings.format.name());
    let mut events = ticked(form, catalogue, &Vec::from_iter([settings.format].into_iter().chain(others)));
    events.extend(comma_separated(form.get(PATTERNS)).flat_map(str::split_whitespace).map(Value::from));
    events.extend(form.all(KEPT).filter_map(|entry| entry.parse::<Value>().ok()));
    // Ticks that a change of format has hidden must not turn into all events.
    if events.is_empty() {
        events = ticked(form, catalogue, &settings.formats);
    }
    if events.is_empty() { json!(["*"]) } else { events.into() }
}

fn ticked(form: &Form, catalogue: &Catalogue, formats: &[&dyn Format]) -> Vec<Value> {
    let mut events = Vec::new();
    for (picker, known) in tickable(catalogue, formats) {
        if form.all(&picker).any(|kind| kind == known.kind) {
            let mut filters = Map::new();
            for filter in &known.filters {
                let typed = form.get(&filter_name(&picker, &known.kind, &filter.name));
                filters.extend(typed.map(|_| (filter.name.clone(), comma_separated(typed).collect())));
            }
            events.push(if filters.is_empty() {
                json!(known.kind)
            } else {
                json!({ "type": known.kind, "filters": filters })
            });
        }
    }
    events
}

/// The config's types, or one format's own.
pub fn picker(form: &Form, catalogue: &Catalogue, format: Option<&dyn Format>) -> Markup {
    let (picker, types) = (picker_name(format), types(catalogue, format));
    html! { @if !types.is_empty() { div.types { @for known in types { div.type {
        label.choice {
            input type="checkbox" name=(picker) value=(known.kind)
                checked[form.all(&picker).any(|kind| kind == known.kind)];
            span { (known.kind) small { (known.description) } }
        }
        @for filter in &known.filters {
            @let name = filter_name(&picker, &known.kind, &filter.name);
            label.field.narrowing {
                span { "Only where " code { (filter.name) } " is" }
                input name=(name) value=[form.get(&name)]
                    placeholder=(if filter.required { "required" } else { "anything" });
                small { (filter.description) " Commas separate values." }
            }
        }
    } } } } }
}

pub fn kept(form: &Form) -> Markup {
    html! { @for entry in form.all(KEPT) {
        label.choice {
            input type="checkbox" name=(KEPT) value=(entry) checked;
            span { (describe(&entry.parse().unwrap_or_default())) }
        }
    } }
}

/// An entry of `events`, such as `order.paid where region is north or south`.
pub fn describe(entry: &Value) -> String {
    let condition = |(name, values): (&String, &Value)| format!("{name} is {}", words(values).join(" or "));
    let conditions: Vec<_> = entry["filters"].as_object().into_iter().flatten().map(condition).collect();
    match entry.get("type").unwrap_or(entry).as_str().unwrap_or_default() {
        "*" if conditions.is_empty() => "all".into(),
        pattern if conditions.is_empty() => pattern.into(),
        pattern => format!("{pattern} where {}", conditions.join(" and ")),
    }
}
