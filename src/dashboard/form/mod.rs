//! The form that adds or edits an endpoint.
//!
//! Only what differs from the form as it was shown is saved. So a key that nobody touched keeps its
//! spelling, or goes on following `[defaults]`.

mod fields;
mod keys;
mod subscriptions;

use axum::response::Response;
use maud::{Markup, html};
use serde::Deserialize;
use serde_json::{Map, Value, json};

pub use subscriptions::describe;

use super::posted::{Form, Posted};
use super::visit::Visit;
use super::widgets::{Severity, endpoint_path, note};
use super::{actions, attempt};
use crate::api::{Named, Params};
use crate::event::{Code, Refusal};
use crate::format::Catalogue;
use crate::operations::event_list::{self, EventFilter};
use crate::operations::preview::{Preview, preview_changes};
use crate::operations::{event_types, registration};

const LARGEST_SAMPLE: usize = 8 << 10;

struct Editor<'a> {
    visit: &'a Visit,
    /// `None` for a new endpoint.
    name: Option<&'a str>,
    catalogue: Catalogue,
    shown: Form,
}

#[derive(Deserialize)]
pub struct Prefilled {
    tenant: Option<String>,
}

pub async fn add_page(visit: Visit, Params(Prefilled { tenant }): Params<Prefilled>) -> Response {
    page(&visit, None, tenant).await
}

pub async fn edit_page(visit: Visit, Named(name): Named) -> Response {
    page(&visit, Some(&name), None).await
}

pub async fn add(Posted(visit, form): Posted) -> Response {
    submit(&visit, None, &form).await
}

pub async fn edit(Named(name): Named, Posted(visit, form): Posted) -> Response {
    submit(&visit, Some(&name), &form).await
}

async fn page(visit: &Visit, name: Option<&str>, tenant: Option<String>) -> Response {
    let editor = match Editor::open(visit, name).await {
        Ok(editor) => editor,
        Err(refusal) => return visit.page("Endpoint", Err(refusal)),
    };
    let mut form = editor.shown.clone();
    form.0.extend(tenant.map(|tenant| ("tenant".into(), tenant)));
    form.add("sample", editor.sample(form.untrimmed("tenant")).await);
    editor.render(&form, None, None)
}

async fn submit(visit: &Visit, name: Option<&str>, form: &Form) -> Response {
    let editor = match Editor::open(visit, name).await {
        Ok(editor) => editor,
        Err(refusal) => return visit.page("Endpoint", Err(refusal)),
    };
    if form.get("action") == Some("preview") {
        let shown = editor.preview(form).await.unwrap_or_else(|refusal| visit.explain(&refusal));
        return editor.render(form, None, Some(shown));
    }
    editor.save(form).await.unwrap_or_else(|refusal| editor.render(form, Some(&refusal), None))
}

impl<'a> Editor<'a> {
    async fn open(visit: &'a Visit, name: Option<&'a str>) -> Result<Self, Refusal> {
        let catalogue = event_types::catalogue(&visit.caller)?;
        // A new endpoint starts as the defaults make it.
        let changes = Map::from_iter(name.is_none().then(|| ("url".into(), "https://example.com".into())));
        let mut present = registration::draft(&visit.caller, name, changes).await?;
        if name.is_none() {
            present.registration.0.clear();
        }
        Ok(Self { visit, name, shown: keys::form_of(&present, &catalogue), catalogue })
    }

    fn changes(&self, form: &Form) -> Result<Map<String, Value>, Refusal> {
        let format = self.shown.get("format").unwrap_or_default();
        let [before, after] = [&self.shown, form]
            .map(|form| keys::of_form(form, format, &self.catalogue, self.visit.caller.is_operator()));
        let mut changes = keys::difference(before?, after?);
        if self.name.is_none() && self.visit.caller.is_operator() {
            changes.extend(form.get("name").map(|name| ("name".into(), name.into())));
        }
        Ok(changes)
    }

    async fn save(&self, form: &Form) -> Result<Response, Refusal> {
        let (caller, changes) = (&self.visit.caller, self.changes(form)?);
        let (done, view) = match self.name {
            Some(name) => ("Saved.", registration::update(caller, name.into(), changes).await?),
            None => ("Added.", registration::create(caller, changes).await?),
        };
        Ok(self.visit.go_to(&endpoint_path(&view.status.name), Ok(actions::saved(done, &view))))
    }

    async fn preview(&self, form: &Form) -> Result<Markup, Refusal> {
        let mut changes = self.changes(form)?;
        if form.get("url").is_none() {
            changes.insert("url".into(), "https://example.com".into());
        }
        let sample =
            form.get("sample").ok_or_else(|| Code::InvalidField.because("give an event to try it on"))?;
        let Preview { wanted, request } =
            preview_changes(&self.visit.caller, self.name, changes, sample).await?;
        Ok(html! {
            @if !wanted { (note(Severity::Held, "With these settings the endpoint would not be sent this event.")) }
            (attempt::request(&request))
        })
    }

    /// The latest event, if it is small.
    async fn sample(&self, tenant: Option<String>) -> String {
        let tenant = tenant.filter(|tenant| tenant != "*");
        let filter = EventFilter { tenant, limit: Some(1), ..EventFilter::default() };
        let latest = event_list::list(&self.visit.caller, filter).await.ok();
        let latest = latest.and_then(|mut page| page.items.pop()).map(|listed| listed.event);
        let sample = match latest.filter(|event| event.payload.get().len() <= LARGEST_SAMPLE) {
            Some(event) => format!(r#"{{"type":{},"payload":{}}}"#, json!(event.kind), event.payload),
            None => json!({ "type": "order.paid", "payload": { "total": 1250 } }).to_string(),
        };
        crate::json::indented(&sample)
    }

    fn render(&self, form: &Form, refusal: Option<&Refusal>, preview: Option<Markup>) -> Response {
        let (title, action, back) = match self.name {
            Some(name) => (
                format!("Edit {}", self.visit.label(name)),
                format!("{}/edit", endpoint_path(name)),
                endpoint_path(name),
            ),
            None => ("Add an endpoint".into(), "add".into(), "./".into()),
        };
        let content = html! { div.narrow {
            div.title { h1 { (title) } }
            @if let Some(refusal) = refusal { (self.visit.explain(refusal)) }
            (self.visit.form(&action, html! {
                // Enter presses a form's first button, which must not be Preview.
                button hidden { "Save" }
                (self.fields(form, preview))
                div.buttons {
                    button.primary { @if self.name.is_some() { "Save" } @else { "Add endpoint" } }
                    a.button href=(back) { "Cancel" }
                }
            }))
        } };
        let mut response = self.visit.page(&title, Ok(content));
        if let Some(refusal) = refusal {
            *response.status_mut() = refusal.code.status();
        }
        response
    }
}
