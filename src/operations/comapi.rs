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

fn is_comapi(keys: &Map<String, Value>) -> bool {
    TELLTALES.iter().any(|key| keys.contains_key(*key))
}

/// For a new endpoint, which Comapi batches only if it says `batch`. Leaves any other body as it is.
pub fn translate_registration(mut keys: Map<String, Value>) -> Result<Map<String, Value>, Refusal> {
    if is_comapi(&keys) {
        keys.entry("format").or_insert("comapi".into());
        if ["batch", "bacth"].iter().all(|key| keys.get(*key).is_none_or(Value::is_null)) {
            keys.insert("batch".into(), false.into());
        }
    }
    translate_changes(keys)
}

/// Changes only what is given. A size or a timeout alone asks for batches, as `batch.max_events` does.
pub fn translate_changes(mut keys: Map<String, Value>) -> Result<Map<String, Value>, Refusal> {
    if !is_comapi(&keys) {
        return Ok(keys);
    }
    // Clients write `null` for what they have not set, and Comapi's secret is optional.
    keys.retain(|key, value| !value.is_null() && (key != "secret" || value != ""));
    let [subscriptions, misspelt, max_events, timeout] = TELLTALES.map(|key| keys.shift_remove(key));
    let limits = [("max_events", max_events), ("timeout", timeout)];
    let limits: Map<_, _> =
        limits.into_iter().filter_map(|(key, value)| Some((key.into(), value?))).collect();
    let batch = match keys.shift_remove("batch").or(misspelt) {
        None if limits.is_empty() => None,
        None | Some(Value::Bool(true)) => Some(limits.into()),
        Some(Value::Object(table)) => Some(table.into_iter().chain(limits).collect()),
        other => other,
    };
    keys.extend(batch.map(|batch| ("batch".into(), batch)));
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
