//! The part of the form that chooses events: ticks for the catalogue's types, and a box for others.

use maud::{Markup, html};
use serde_json::{Map, Value, json};

use super::keys::comma_separated;
use crate::config::Endpoint;
use crate::dashboard::posted::Form;
use crate::format::{self, Catalogue, EventType, Format};
use crate::operations::endpoints;
use crate::routing::Subscription;

/// Holds, as JSON, each entry that neither a tick nor a pattern can say.
const KEPT: &str = "kept";

/// The config's types are every format's. Those of a format that is not chosen do not count.
fn picker_name(format: Option<&dyn Format>) -> String {
    format.map_or("types".into(), |format| format!("types.{}", format.name()))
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

/// Each type that an endpoint of this format can tick, after its picker's name.
fn tickable<'a>(catalogue: &'a Catalogue, format: Option<&dyn Format>) -> Vec<(String, &'a EventType)> {
    let pickers = [None].into_iter().chain(format.map(Some));
    pickers
        .flat_map(|of| types(catalogue, of).into_iter().map(move |known| (picker_name(of), known)))
        .collect()
}

pub fn fill(form: &mut Form, endpoint: &Endpoint, catalogue: &Catalogue) {
    let (tickable, mut patterns) = (tickable(catalogue, Some(endpoint.wire.format)), Vec::new());
    for subscription @ Subscription { pattern, filters } in &endpoint.interest.events {
        let fits = |(picker, known): &&(String, &EventType)| {
            let has_box = |(name, values): &(String, Vec<String>)| {
                known.filters.iter().any(|filter| filter.name == *name)
                    && !values.is_empty()
                    && comma_separated(Some(&values.join(","))).eq(values)
            };
            known.kind == *pattern
                && filters.iter().all(has_box)
                && !form.all(picker).any(|kind| kind == pattern)
        };
        if let Some((picker, _)) = tickable.iter().find(fits) {
            form.add(picker, pattern);
            for (name, values) in filters {
                form.add(filter_name(picker, pattern, name), values.join(", "));
            }
        } else if filters.is_empty() && !pattern.contains(',') {
            patterns.push(&**pattern);
        } else {
            form.add(KEPT, endpoints::subscription(subscription));
        }
    }
    // Choosing nothing means everything, so that a first tick narrows it.
    if patterns != ["*"] || endpoint.interest.events.len() > 1 {
        form.add("patterns", patterns.join(", "));
    }
}

pub fn read(form: &Form, format: &str, catalogue: &Catalogue) -> Value {
    let mut events = Vec::new();
    for (picker, known) in tickable(catalogue, format::named(format).ok()) {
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
    events.extend(comma_separated(form.get("patterns")).flat_map(str::split_whitespace).map(Value::from));
    events.extend(form.all(KEPT).filter_map(|entry| entry.parse::<Value>().ok()));
    if events.is_empty() { json!(["*"]) } else { events.into() }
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
    let condition = |(name, values): (&String, &Value)| {
        let values: Vec<_> = values.as_array().into_iter().flatten().filter_map(Value::as_str).collect();
        format!("{name} is {}", values.join(" or "))
    };
    let conditions: Vec<_> = entry["filters"].as_object().into_iter().flatten().map(condition).collect();
    match entry.get("type").unwrap_or(entry).as_str().unwrap_or_default() {
        "*" if conditions.is_empty() => "all".into(),
        pattern if conditions.is_empty() => pattern.into(),
        pattern => format!("{pattern} where {}", conditions.join(" and ")),
    }
}
