//! Between the form's fields and an endpoint's keys.

use serde_json::{Map, Value, json};

use super::subscriptions;
use crate::dashboard::posted::Form;
use crate::event::{Code, Refusal};
use crate::format::Catalogue;
use crate::operations::registration::Draft;
use crate::transport::HIDDEN;

const TEXTS: [&str; 5] = ["url", "description", "when", "template", "content_type"];
const OPERATORS_TEXTS: [&str; 5] = ["tenant", "timeout", "concurrency", "rate_limit", "max_backlog"];
const OAUTH2: [&str; 5] = ["token_url", "client_id", "scope", "audience", "resource"];

fn text(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Array(words) => words.iter().map(text).collect::<Vec<_>>().join(" "),
        other => other.to_string(),
    }
}

/// No secret goes into it, and no header's value.
pub fn form_of(Draft { registration, endpoint, .. }: &Draft, catalogue: &Catalogue) -> Form {
    let (own, policy, mut form) = (&registration.0, &endpoint.policy, Form::default());
    for key in TEXTS.into_iter().chain(OPERATORS_TEXTS) {
        form.0.extend(own.get(key).map(|value| (key.into(), text(value))));
    }
    for key in OAUTH2 {
        form.0.extend(
            own.get("oauth2").and_then(|oauth2| oauth2.get(key)).map(|value| (key.into(), text(value))),
        );
    }
    let names = own.get("headers").and_then(Value::as_object).into_iter().flat_map(Map::keys);
    form.add("headers", names.map(|name| format!("{name}: {HIDDEN}\n")).collect::<String>());
    form.add("format", endpoint.wire.format.name());
    form.add("keywords", endpoint.interest.keywords.join(", "));
    form.add(
        "ordered",
        if endpoint.queue_settings.ordered_by_key { "key".into() } else { policy.ordered.to_string() },
    );
    let batch = policy.batch.unwrap_or_default();
    form.add("max_events", batch.max_events);
    form.add("batch_timeout", batch.timeout.as_secs());
    for (key, is_on) in [("batch", policy.batch.is_some()), ("verify", policy.verify)] {
        if is_on {
            form.add(key, "on");
        }
    }
    subscriptions::fill(&mut form, endpoint, catalogue);
    form
}

/// `usual_format` counts where the form has no say in it.
pub fn of_form(
    form: &Form,
    usual_format: &str,
    catalogue: &Catalogue,
    is_operator: bool,
) -> Result<Map<String, Value>, Refusal> {
    let texts = |keys: &[&str]| -> Map<String, Value> {
        keys.iter().filter_map(|key| Some(((*key).into(), form.get(key)?.into()))).collect()
    };
    let (mut keys, mut format) = (texts(&TEXTS), usual_format);
    keys.extend(texts(&["secret"]));
    if is_operator {
        format = form.get("format").unwrap_or(usual_format);
        keys.extend(texts(&OPERATORS_TEXTS));
        keys.insert("format".into(), format.into());
        keys.insert("verify".into(), form.get("verify").is_some().into());
    }
    let ordered = form.get("ordered").unwrap_or("false");
    keys.insert("ordered".into(), ordered.parse::<bool>().map_or(ordered.into(), Value::from));
    keys.insert("events".into(), subscriptions::read(form, format, catalogue));
    keys.insert("keywords".into(), comma_separated(form.get("keywords")).collect());
    keys.insert("headers".into(), headers(form)?.into());
    let batch = json!({ "max_events": form.get("max_events"), "timeout": form.get("batch_timeout") });
    keys.insert("batch".into(), if form.get("batch").is_some() { batch } else { false.into() });
    if form.get("token_url").is_some() {
        keys.insert("oauth2".into(), texts(&OAUTH2).into_iter().chain(texts(&["client_secret"])).collect());
    }
    Ok(keys)
}

pub fn comma_separated(text: Option<&str>) -> impl Iterator<Item = &str> {
    text.unwrap_or_default().split(',').map(str::trim).filter(|part| !part.is_empty())
}

fn headers(form: &Form) -> Result<Map<String, Value>, Refusal> {
    let lines = form.get("headers").unwrap_or_default().lines().filter(|line| !line.trim().is_empty());
    let header = |line: &str| match line.split_once(':') {
        Some((name, value)) => Ok((name.trim().into(), value.trim().into())),
        None => Err(Code::InvalidField.because("write each header on a line of its own, as `Name: value`")),
    };
    lines.map(header).collect()
}

/// The merge patch that turns `before` into `after`.
pub fn difference(mut before: Map<String, Value>, after: Map<String, Value>) -> Map<String, Value> {
    let mut changes = Map::new();
    for (key, new) in after {
        match (before.shift_remove(&key), new) {
            (Some(old), new) if old == new => {}
            (Some(Value::Object(old)), Value::Object(new)) => {
                _ = changes.insert(key, difference(old, new).into())
            }
            (_, new) => _ = changes.insert(key, new),
        }
    }
    changes.extend(before.into_iter().map(|(key, _)| (key, Value::Null)));
    changes
}
