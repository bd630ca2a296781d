//! `/openapi.json`: what the handlers' types give, and what `openapi.toml` adds to that.

use serde_json::{Value, json};
use utoipa::OpenApi;

use super::{BULK_PATH, EVENTS_PATH, ErrorBody, key_schemas};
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
    add_conditions(&mut description["paths"], &added["headers"]);
    if intake == Intake::Served {
        for part in ["requestBody", "responses"] {
            description["paths"]["/v1/endpoints/{name}/events"]["post"][part] =
                added["submit_to_endpoint"][part].take();
        }
        description["paths"][EVENTS_PATH]["post"] = added["submit"].take();
        description["paths"][BULK_PATH]["post"] = added["submit_bulk"].take();
    }
    description["paths"][PATH]["get"] = added["describe"].take();
    let body = json!({ "schema": { "$ref": "#/components/schemas/ErrorBody" } });
    for operation in children(&mut description["paths"]).into_iter().flat_map(children) {
        operation["responses"]["default"] =
            json!({ "description": "Refused", "content": { "application/json": body } });
    }
    open_free_objects(&mut description);
    description
}

/// Adds the headers that `extract::read_conditions` reads.
fn add_conditions(paths: &mut Value, descriptions: &Value) {
    for (path, operations) in
        paths.as_object_mut().into_iter().flatten().filter(|(path, _)| !path.ends_with("/events"))
    {
        for (method, operation) in operations.as_object_mut().into_iter().flatten() {
            let is_about_endpoint = method != "get" && path.starts_with("/v1/endpoints/");
            let names =
                [is_about_endpoint.then_some("If-Match"), (method == "post").then_some("Idempotency-Key")];
            let header = |name: &str| json!({ "name": name, "in": "header", "schema": { "type": "string" }, "description": descriptions[name] });
            let own = operation["parameters"].as_array().cloned().unwrap_or_default();
            operation["parameters"] =
                own.into_iter().chain(names.into_iter().flatten().map(header)).collect();
        }
    }
}

/// openapi-typescript takes an object with no properties for an empty one, unless it is said to allow others.
fn open_free_objects(schema: &mut Value) {
    children(schema).into_iter().for_each(open_free_objects);
    let is_object = |kind: &Value| {
        kind == "object" || kind.as_array().is_some_and(|kinds| kinds.contains(&json!("object")))
    };
    if schema.get("type").is_some_and(is_object)
        && ["properties", "additionalProperties"].iter().all(|key| schema.get(key).is_none())
    {
        schema["additionalProperties"] = true.into();
    }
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
