//! The event types that there are to choose from.

use axum::response::Response;
use maud::{Markup, html};

use super::visit::Visit;
use super::widgets::link_to;
use crate::event::Refusal;
use crate::format::FORMATS;
use crate::operations::event_types;

pub async fn page(visit: Visit) -> Response {
    let head = html! {
        div.title {
            div { h1 { "Event types" } p.muted { "What an endpoint can ask for, and how it can narrow each." } }
        }
        @if visit.caller.is_operator() {
            form.filters action="event-types" {
                (visit.choice_filter("Format", "format", &FORMATS.map(|format| format.name())))
                button { "Filter" }
            }
        }
    };
    visit.list_page("Event types", head, list(&visit))
}

fn list(visit: &Visit) -> Result<Markup, Refusal> {
    let types = event_types::list(&visit.caller, visit.filters()?)?;
    Ok(html! {
        @if types.is_empty() {
            p.card.empty { "None are described. " a href="events" { "The recent events" } " show which there are." }
        } @else { table.card {
            thead { tr { th { "Type" } th { "Sent when" } th { "Filters" } } }
            tbody { @for known in &types { tr {
                td.lead { a href=(link_to("events", &[("type", &known.kind)])) { (known.kind) } }
                td.prose { (known.description) }
                td.prose { @for filter in &known.filters { div {
                    code { (filter.name) } @if filter.required { " (required)" } " " span.muted { (filter.description) }
                } } }
            } } }
        } }
    })
}
