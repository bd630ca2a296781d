//! Small pieces that several pages use. maud escapes all text that goes through them.

mod filters;

use std::fmt::Display;

use maud::{Markup, html};

use super::visit::Visit;
pub use crate::basics::text::link_to;
use crate::basics::text::{excerpt, grouped, url_encoded};
use crate::basics::time::WallTime;
use crate::delivery::State;
pub use crate::operations::Severity;
use crate::operations::attempts::AttemptView;
use crate::operations::status::EndpointStatus;
use crate::operations::{HasSeverity, labels};

pub const PAGE_SIZE: usize = 50;

fn class(severity: Severity) -> &'static str {
    match severity {
        Severity::Good => "good",
        Severity::Held => "held",
        Severity::Bad => "bad",
        Severity::Plain => "plain",
    }
}

pub fn badge(state: impl HasSeverity + Display) -> Markup {
    html! { span.badge.(class(state.severity())) { (state) } }
}

/// An endpoint that sends, but loses events to a full backlog, is not shown in green.
pub fn endpoint_badge(status: &EndpointStatus) -> Markup {
    let is_full = status.backlog_full.is_some();
    let is_active = status.state == State::Active;
    html! {
        @if !is_active || !status.is_in_trouble() { (badge(status.state)) }
        @if is_full { " " span.badge.bad { "backlog full" } }
        @else if is_active && status.is_in_trouble() { span.badge.bad { "in trouble" } }
    }
}

/// Backticks in the text mark code, as they do in the daemon's messages.
pub fn note(severity: Severity, text: &str) -> Markup {
    let mut chars = text.chars();
    let text: String = chars.next().into_iter().flat_map(char::to_uppercase).chain(chars).collect();
    html! {
        p.note.(class(severity)) role=(if severity == Severity::Bad { "alert" } else { "status" }) {
            @for (at, part) in text.split('`').enumerate() {
                @if at % 2 == 0 { (part) } @else { code { (part) } }
            }
        }
    }
}

/// A secret or a link, to be copied.
pub fn copyable(introduction: Markup, text: &str) -> Markup {
    html! {
        div.note.good role="status" {
            p { (introduction) }
            div.copyable { code.secret { (text) } button.copy type="button" { "Copy" } }
        }
    }
}

pub fn time(at: WallTime) -> Markup {
    html! { time datetime=(at) title=(at) { (at.relative()) } }
}

pub fn number(value: u64) -> Markup {
    html! { span.zero[value == 0] { (grouped(value)) } }
}

pub fn figure(label: &str, value: Markup, detail: Markup) -> Markup {
    html! { div.card { dt { (label) } dd { (value) small { (detail) } } } }
}

pub fn hidden(name: &str, value: Option<&str>) -> Markup {
    html! { @if let Some(value) = value { input type="hidden" name=(name) value=(value); } }
}

/// Links to the first page of a list, and to the next.
pub fn pager(first: Option<String>, next: Option<String>) -> Markup {
    html! { @if first.is_some() || next.is_some() {
        nav.pager aria-label="Pages" {
            @if let Some(first) = first { a.button href=(first) { "First page" } }
            @if let Some(next) = next { a.button href=(next) rel="next" { "Next page" } }
        }
    } }
}

pub fn endpoint_path(name: &str) -> String {
    format!("endpoints/{}", url_encoded(name))
}

pub fn tenant_link(tenant: Option<&str>) -> Markup {
    html! { @if let Some(tenant) = tenant { a.plain href=(link_to("./", &[("tenant", tenant)])) title=(tenant) { (excerpt(tenant, 40)) } } }
}

impl Visit {
    pub fn label(&self, name: &str) -> String {
        labels::label(&self.caller, name)
    }

    pub fn endpoint_link(&self, name: &str) -> Markup {
        html! { a href=(endpoint_path(name)) { (self.label(name)) } }
    }

    pub fn link_to_endpoint_of(&self, attempt: &AttemptView) -> Markup {
        self.endpoint_link(&labels::endpoint_of(&self.caller, attempt))
    }

    /// Whether a table needs a column for these.
    pub fn shows_tenants<'a>(&self, mut tenants: impl Iterator<Item = &'a Option<String>>) -> bool {
        self.caller.is_operator() && tenants.any(Option::is_some)
    }
}

/// A browser would take these for steps in a path, even when they are encoded.
pub fn is_dot_segment(id: &str) -> bool {
    matches!(id, "." | "..")
}

/// With no `sequence` it leads to the newest event that has the id.
pub fn event_path(id: &str, sequence: Option<u64>) -> String {
    let sequence = sequence.map(|sequence| sequence.to_string());
    if is_dot_segment(id) {
        return link_to("find", &[("id", Some(id)), ("sequence", sequence.as_deref())]);
    }
    link_to(&format!("events/{}", url_encoded(id)), &[("sequence", sequence)])
}

pub fn event_link(id: &str, sequence: u64) -> Markup {
    html! { a.id href=(event_path(id, Some(sequence))) { (id) } }
}
