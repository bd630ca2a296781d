//! Turns the body that registers a webhook with Comapi into an endpoint's keys.

use serde::Deserialize;
use serde_json::{Map, Value, json};

use crate::event::{Code, Refusal};

/// Comapi's own documentation has `bacth`, so clients send it.
const TELLTALES: [&str; 4] = ["subscriptions", "bacth", "maxBatchSize", "batchTimeout"];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Subscription {
    #[serde(rename = "type")]
    kind: String,
    filters: Option<Vec<Filter>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Filter {
    name: String,
    value: Value,
}

/// Leaves any other body as it is.
pub fn translate(mut keys: Map<String, Value>) -> Result<Map<String, Value>, Refusal> {
    if !TELLTALES.iter().any(|key| keys.contains_key(*key)) {
        return Ok(keys);
    }
    let [subscriptions, misspelt, max_events, timeout] =
        TELLTALES.map(|key| keys.shift_remove(key).filter(|value| !value.is_null()));
    keys.entry("format").or_insert("comapi".into());
    let batch = match keys.shift_remove("batch").filter(|value| !value.is_null()).or(misspelt) {
        Some(Value::Bool(true)) => json!({ "max_events": max_events, "timeout": timeout }),
        other => other.unwrap_or(false.into()),
    };
    keys.insert("batch".into(), batch);
    if let Some(subscriptions) = subscriptions {
        let subscriptions: Vec<Subscription> = serde_json::from_value(subscriptions)
            .map_err(|error| Code::InvalidField.because(format!("`subscriptions`: {error}")))?;
        keys.insert("events".into(), subscriptions.into_iter().map(entry).collect());
    }
    Ok(keys)
}

/// A filter that is given twice takes either value.
fn entry(Subscription { kind, filters }: Subscription) -> Value {
    let mut by_name = indexmap::IndexMap::<_, Vec<_>>::new();
    for Filter { name, value } in filters.into_iter().flatten() {
        by_name.entry(name).or_default().push(value);
    }
    json!({ "type": kind, "filters": by_name.into_iter().collect::<Value>() })
}
