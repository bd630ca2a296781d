//! The form that registers an endpoint.

use axum::Json;
use axum::response::Response;
use maud::{Markup, html};
use serde_json::{Map, Value};

use super::session::{Form, Posted, Visit};
use super::widgets::{Severity, endpoint_path, note};
use crate::admin::endpoints::EndpointView;
use crate::admin::{Given, registration};
use crate::format::{FORMATS, Format};

const TITLE: &str = "Add an endpoint";

pub async fn page(visit: Visit) -> Response {
    visit.page(TITLE, Ok(content(&visit, &Form::default(), None)))
}

pub async fn submit(Posted(visit, form): Posted) -> Response {
    match registration::create(visit.dashboard.running(), Given(keys(&form))).await {
        Ok((_, Json(view))) => visit.go_to(&endpoint_path(&view.status.name), secret_once(&view)),
        Err(refusal) => {
            let mut response = visit.page(TITLE, Ok(content(&visit, &form, Some(&refusal.message))));
            *response.status_mut() = refusal.code.status();
            response
        }
    }
}

/// Each format has a picker of its own, and only the chosen format's counts.
fn picker_name(format: &str) -> String {
    format!("types.{format}")
}

fn keys(form: &Form) -> Map<String, Value> {
    let picker = picker_name(form.get("format").unwrap_or_default());
    let typed =
        form.get("patterns").unwrap_or_default().split([',', ' ']).filter(|pattern| !pattern.is_empty());
    let events: Vec<_> = form.all(&picker).chain(typed).collect();
    let texts = ["name", "url", "format", "tenant"].map(|key| (key, form.get(key).map(Value::from)));
    let switches = ["verify", "batch", "ordered"].map(|key| (key, form.get(key).map(|_| true.into())));
    let all =
        texts.into_iter().chain(switches).chain([("events", (!events.is_empty()).then(|| events.into()))]);
    all.filter_map(|(key, value)| Some((key.into(), value?))).collect()
}

fn secret_once(view: &EndpointView) -> Markup {
    html! {
        div.note.good role="status" {
            p { strong { "Added." } " Give this secret to the receiver now: it is not shown again." }
            code.secret tabindex="0" { (view.secret.as_deref().unwrap_or_default()) }
        }
        @for warning in &view.warnings { (note(Severity::Held, warning)) }
    }
}

fn content(visit: &Visit, form: &Form, complaint: Option<&str>) -> Markup {
    let switch = |name: &str, label: &str, hint: &str| {
        html! {
            label.choice {
                input type="checkbox" name=(name) checked[form.get(name).is_some()];
                span { (label) small { (hint) } }
            }
        }
    };
    html! { div.narrow {
        div.title { h1 { (TITLE) } }
        @if let Some(complaint) = complaint { (note(Severity::Bad, complaint)) }
        (visit.form("/add", html! { div.card.fields {
            label.field {
                "Name"
                input name="name" value=[form.get("name")] required autofocus autocomplete="off";
            }
            label.field {
                "URL"
                input type="url" name="url" value=[form.get("url")] placeholder="https://example.com/hooks"
                    required autocomplete="off";
                small { "It must be a public address, or one in " code { "network.allow" } "." }
            }
            fieldset {
                legend { "Format and events" }
                @for format in FORMATS { (picker(visit, form, format)) }
            }
            label.field {
                "Other event types"
                input name="patterns" value=[form.get("patterns")] placeholder="order.*, invoice.paid";
                small { "With none here and none ticked, the endpoint gets every event." }
            }
            label.field { "Tenant" input name="tenant" value=[form.get("tenant")] placeholder="none"; }
            (switch("verify", "Verify first", "Hold events until the receiver answers a handshake"))
            (switch("batch", "Send in batches", "Arrays of events instead of one a request"))
            (switch("ordered", "Keep the order", "One request at a time"))
            div { button.primary { "Add endpoint" } }
        } }))
    } }
}

fn picker(visit: &Visit, form: &Form, format: &dyn Format) -> Markup {
    let (config, name) = (visit.dashboard.daemon.config(), picker_name(format.name()));
    let types = config.catalogue.types(Some(format));
    let is_chosen = form.get("format").unwrap_or(FORMATS[0].name()) == format.name();
    let is_ticked = |kind: &str| form.all(&name).any(|ticked| ticked == kind);
    html! { div.format {
        label.choice {
            input type="radio" name="format" value=(format.name()) checked[is_chosen];
            span { (format.name()) }
        }
        @if !types.is_empty() { div.types { @for known in types {
            label.choice {
                input type="checkbox" name=(name) value=(known.kind) checked[is_ticked(&known.kind)];
                span { (known.kind) small { (known.description) } }
            }
        } } }
    } }
}
