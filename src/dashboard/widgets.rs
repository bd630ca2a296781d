//! Small pieces that several pages use. maud escapes all text that goes through them.

use std::fmt::Display;

use maud::{Markup, html};

use crate::admin::HasSeverity;
pub use crate::admin::Severity;
use crate::admin::lookup::EventQuery;
use crate::text::{grouped, url_encoded};
use crate::time::WallTime;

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

pub fn time(at: WallTime) -> Markup {
    html! { time datetime=(at) title=(at) { (at.relative()) } }
}

pub fn number(value: u64) -> Markup {
    html! { span.zero[value == 0] { (grouped(value)) } }
}

pub fn figure(label: &str, value: Markup, detail: Markup) -> Markup {
    html! { div.card { dt { (label) } dd { (value) small { (detail) } } } }
}

pub fn endpoint_path(name: &str) -> String {
    format!("/endpoints/{}", url_encoded(name))
}

pub fn endpoint_link(name: &str) -> Markup {
    html! { a href=(endpoint_path(name)) { (name) } }
}

/// A browser would take these for steps in a path, even when they are encoded.
pub fn is_dot_segment(id: &str) -> bool {
    matches!(id, "." | "..")
}

pub fn event_path(id: &str, which: &EventQuery) -> String {
    if is_dot_segment(id) {
        return link_to("/find", &[("id", id)]);
    }
    link_to(&format!("/events/{}", url_encoded(id)), which).trim_end_matches('?').into()
}

pub fn event_link(id: &str, which: &EventQuery) -> Markup {
    html! { a.id href=(event_path(id, which)) { (id) } }
}

/// A path with a query made from `params`.
pub fn link_to(path: &str, params: &impl serde::Serialize) -> String {
    format!("{path}?{}", serde_urlencoded::to_string(params).unwrap_or_default())
}
