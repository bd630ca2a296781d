//! The form that adds or edits an endpoint.
//!
//! Only what differs from the form as it was shown is saved. So a key that the user did not touch keeps its
//! spelling, goes on following `[defaults]`, and keeps a value that somebody else has given it meanwhile.

mod chat;
mod edits;
mod fields;
mod subscriptions;
mod values;

use axum::response::Response;
use maud::{Markup, html};
use serde::Deserialize;
use serde_json::json;

pub use subscriptions::describe;

use super::posted::{Form, Posted};
use super::visit::Visit;
use super::widgets::{Severity, endpoint_path, hidden, note};
use super::{actions, attempt};
use crate::api::{Named, Params};
use crate::basics::text::excerpt;
use crate::config::keys::{self, Key, Kind};
use crate::event::{Code, Refusal};
use crate::format::Catalogue;
use crate::operations::event_list::{self, EventFilter};
use crate::operations::preview::{Preview, preview_changes};
use crate::operations::registration::{self, Settings};
use crate::operations::{KEY_REUSED, event_types};

const LARGEST_SAMPLE: usize = 8 << 10;

struct Editor<'a> {
    visit: &'a Visit,
    /// `None` for a new endpoint.
    name: Option<&'a str>,
    catalogue: Catalogue,
    settings: Settings,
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
    submit(&visit, None, form).await
}

pub async fn edit(Named(name): Named, Posted(visit, form): Posted) -> Response {
    submit(&visit, Some(&name), form).await
}

async fn page(visit: &Visit, name: Option<&str>, tenant: Option<String>) -> Response {
    let editor = match Editor::open(visit, name).await {
        Ok(editor) => editor,
        Err(refusal) => return visit.page("Endpoint", Err(refusal)),
    };
    let mut form = editor.current_form();
    editor.mark_as_shown(&mut form);
    form.0.extend(tenant.map(|tenant| ("tenant".into(), tenant)));
    form.add("sample", editor.sample(form.untrimmed("tenant")).await);
    editor.render(&form, None, None)
}

async fn submit(visit: &Visit, name: Option<&str>, mut form: Form) -> Response {
    let editor = match Editor::open(visit, name).await {
        Ok(editor) => editor,
        Err(refusal) => return visit.page("Endpoint", Err(refusal)),
    };
    let service = form.get("chat").and_then(chat::Service::named);
    service.into_iter().for_each(|service| service.fill(&mut form));
    let edits::Edits { edited, conflicts } = editor.edits(&form);
    if service.is_some() || form.get("action") == Some("preview") {
        let shown = editor.preview(&form, &edited).await.unwrap_or_else(|refusal| editor.explain(&refusal));
        return editor.render(&form, None, Some(shown));
    }
    if !conflicts.is_empty() && !editor.is_saved_already(&form, &edited).await {
        return editor.render(&editor.rebased(&form, &edited), Some(&editor.conflict(&conflicts)), None);
    }
    editor.save(&form, &edited).await.unwrap_or_else(|refusal| editor.render(&form, Some(&refusal), None))
}

/// A message about a key starts with its name, which the form does not show.
fn with_label(message: &str) -> String {
    let labelled = |key: &&Key| {
        let rest = message.strip_prefix(&format!("`{}`:", key.path()))?;
        Some(format!("{}:{rest}", key.label))
    };
    let message = keys::ALL.iter().find_map(labelled).unwrap_or_else(|| message.into());
    let in_tables = keys::ALL.iter().filter(|key| key.parent.is_some() && key.section.is_some());
    in_tables.fold(message, |message, key| {
        message.replace(&format!("`{}` is missing", key.name), &format!("“{}” is missing", key.label))
    })
}

impl<'a> Editor<'a> {
    async fn open(visit: &'a Visit, name: Option<&'a str>) -> Result<Self, Refusal> {
        let catalogue = event_types::catalogue(&visit.caller)?;
        Ok(Self { visit, name, catalogue, settings: registration::settings(&visit.caller, name).await? })
    }

    fn explain(&self, refusal: &Refusal) -> Markup {
        self.visit.explain(&refusal.code.because(with_label(&refusal.message)))
    }

    fn conflict(&self, conflicts: &[&Key]) -> Refusal {
        let current = self.current_form();
        let describe = |key: &&Key| match current.get(&values::field_name(key)) {
            Some(text) if key.kind != Kind::Headers => format!("“{}” to `{}`", key.label, excerpt(text, 200)),
            _ => format!("“{}”", key.label),
        };
        Code::Conflict.because(format!(
            "nothing was saved, since somebody else has meanwhile changed {}. Your edits are kept below; \
             save again to apply them",
            Vec::from_iter(conflicts.iter().map(describe)).join(" and ")
        ))
    }

    /// So it is when a form is sent again, although the page would spell or mask what was typed differently.
    async fn is_saved_already(&self, form: &Form, edited: &[&'static Key]) -> bool {
        let (Some(name), Ok(changes)) = (self.name, self.patch(form, edited)) else { return false };
        registration::changes_nothing(&self.visit.caller, name, changes).await == Ok(true)
    }

    async fn save(&self, form: &Form, edited: &[&'static Key]) -> Result<Response, Refusal> {
        let (caller, changes) = (&self.visit.caller, self.patch(form, edited)?);
        let (done, mut view) = match self.name {
            Some(name) => {
                let etag = self.settings.etag.clone();
                ("Saved.", registration::update_version(caller, name.into(), changes, etag).await?)
            }
            None => match registration::create(caller, changes).await {
                Err(refusal) if refusal.message == KEY_REUSED => {
                    let text = "Your first try added the endpoint, without what you changed afterwards. Edit it for that.";
                    return Ok(self.visit.go_to("./", Ok(note(Severity::Held, text))));
                }
                added => ("Added.", added?),
            },
        };
        view.warnings.iter_mut().for_each(|warning| *warning = with_label(warning));
        let service = form.get(keys::URL.name).and_then(chat::Service::at);
        if let Some(chat::Service { name, .. }) = service.filter(|_| self.offers_chat())
            && view.status.format.as_deref() != Some(chat::FORMAT)
        {
            view.warnings
                .push(format!("{name} cannot read this format. Edit it, and press “Start from {name}”."));
        }
        Ok(self.visit.go_to(&endpoint_path(&view.status.name), Ok(actions::saved(done, &view))))
    }

    async fn preview(&self, form: &Form, edited: &[&'static Key]) -> Result<Markup, Refusal> {
        let mut changes = self.patch(form, edited)?;
        if form.get(keys::URL.name).is_none() {
            changes.insert(keys::URL.name.into(), "https://example.com".into());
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
            @if let Some(refusal) = refusal { (self.explain(refusal)) }
            (self.visit.form(&action, html! {
                // Enter presses a form's first button, which must not be Preview.
                button hidden { "Save" }
                (hidden(edits::SHOWN, form.get(edits::SHOWN)))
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
