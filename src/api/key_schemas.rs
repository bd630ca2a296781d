//! The schema of each endpoint key, made from the table of keys. References are as short as in `openapi.toml`.

use serde_json::{Map, Value, json};

use crate::config::keys::{self, Defaults, Key, Kind};

/// The keys of a table, or those at the top, that a registered endpoint can have.
pub fn properties(parent: Option<&Key>) -> Map<String, Value> {
    let keys = keys::children(parent).filter(|key| key.kind != Kind::Path && key.defaults != Defaults::Only);
    keys.map(|key| (key.name.into(), described(key))).collect()
}

fn described(key: &Key) -> Value {
    let mut schema = schema(key);
    if key.can_be_off {
        schema = json!({ "anyOf": [schema, { "type": "boolean" }] });
    }
    schema["description"] = format!("{}. {}", key.label, key.help).trim_end().into();
    schema
}

fn schema(key: &Key) -> Value {
    let named = |name: &str| json!({ "$ref": name });
    let list = |items: Value| json!({ "type": "array", "items": items });
    match key.kind {
        Kind::Boolean => json!({ "type": "boolean" }),
        Kind::Integer(least, most) => {
            json!({ "type": ["integer", "string"], "minimum": least, "maximum": most })
        }
        Kind::Fraction => json!({ "type": ["number", "string"], "minimum": 0, "maximum": 1 }),
        Kind::Text
        | Kind::Prose
        | Kind::Url
        | Kind::Path
        | Kind::Format
        | Kind::Condition
        | Kind::Template => {
            json!({ "type": "string" })
        }
        Kind::Label => named("Label"),
        Kind::Scalar => named("Scalar"),
        Kind::Scalars => named("Scalars"),
        Kind::Time => named("Time"),
        Kind::Duration => named("Duration"),
        Kind::Durations => list(named("Duration")),
        Kind::Size => named("Size"),
        // A choice such as `true` or `2` may come with or without quotes.
        Kind::Choice(choices) if choices.iter().any(|(value, _)| value.parse::<Value>().is_ok()) => {
            named("Scalar")
        }
        Kind::Choice(choices) => {
            json!({ "type": "string", "enum": Vec::from_iter(choices.iter().map(|(value, _)| value)) })
        }
        Kind::Subscriptions => json!({ "anyOf": [named("Subscription"), list(named("Subscription"))] }),
        Kind::Headers | Kind::Metadata => {
            json!({ "type": "object", "additionalProperties": { "type": ["string", "number", "boolean", "null"] } })
        }
        Kind::Object => json!({ "type": "object" }),
        Kind::ExpiringSecrets => list(json!({
            "type": "object",
            "required": ["secret", "until"],
            "properties": { "secret": { "type": "string" }, "until": named("Time") },
        })),
        Kind::Table => json!({ "type": "object", "properties": properties(Some(key)) }),
    }
}
