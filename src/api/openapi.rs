//! `/openapi.json`: what the handlers' types give, and what `openapi.toml` adds to that.

use serde_json::{Value, json};
use utoipa::OpenApi;

use super::{EVENTS_PATH, ErrorBody, key_schemas};
use crate::store::Receipt;

pub const PATH: &str = "/openapi.json";

#[derive(OpenApi)]
#[openapi(
    info(title = "hookspool", description = "Intake and administration. Over TCP, give a bearer token."),
    components(schemas(ErrorBody, Receipt)),
    security(("token" = []))
)]
pub struct Description;

/// Whether a listener takes events.
#[derive(PartialEq)]
pub enum Intake {
    Served,
    Absent,
}

pub fn completed(generated: &utoipa::openapi::OpenApi, intake: Intake) -> Value {
    let mut added: Value = toml::from_str(include_str!("openapi.toml")).expect("every start reads it");
    for (name, schema) in key_schemas::properties(None) {
        added["schemas"]["EndpointKeys"]["properties"][name] = schema;
    }
    expand(&mut added);

    let mut description = json!(generated);
    for (name, schema) in added["schemas"].as_object().into_iter().flatten() {
        description["components"]["schemas"][name] = schema.clone();
    }
    description["components"]["securitySchemes"]["token"] = json!({ "type": "http", "scheme": "bearer" });
    if intake == Intake::Served {
        for part in ["requestBody", "responses"] {
            description["paths"]["/v1/endpoints/{name}/events"]["post"][part] = added["submit"][part].clone();
        }
        description["paths"][EVENTS_PATH]["post"] = added["submit"].take();
    }
    description["paths"][PATH]["get"] = added["describe"].take();
    let body = json!({ "schema": { "$ref": "#/components/schemas/ErrorBody" } });
    for operation in children(&mut description["paths"]).into_iter().flat_map(children) {
        operation["responses"]["default"] =
            json!({ "description": "Refused", "content": { "application/json": body } });
    }
    description
}

fn children(value: &mut Value) -> Vec<&mut Value> {
    match value {
        Value::Object(members) => members.values_mut().collect(),
        Value::Array(elements) => elements.iter_mut().collect(),
        _ => Vec::new(),
    }
}

/// Spells references out, and lets optional properties be `null`.
fn expand(schema: &mut Value) {
    children(schema).into_iter().for_each(expand);
    if let Some(Value::String(name)) = schema.get_mut("$ref") {
        name.insert_str(0, "#/components/schemas/");
    }
    let required = schema.get("required").and_then(Value::as_array).cloned().unwrap_or_default();
    for (name, property) in schema.get_mut("properties").and_then(Value::as_object_mut).into_iter().flatten()
    {
        if !required.iter().any(|required| required == name) {
            *property = json!({ "anyOf": [property, { "type": "null" }] });
        }
    }
}
