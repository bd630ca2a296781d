//! One event: what it holds, and what became of it at each endpoint.

use axum::Json;
use axum::response::{IntoResponse, Redirect, Response};
use maud::{Markup, html};
use serde::Deserialize;

use super::attempts::answer;
use super::dead::replay_button;
use super::session::Visit;
use super::widgets::{badge, endpoint_link, event_path, is_dot_segment, time};
use crate::admin::events::{self, EventBody, EventView, Progress, Recipient};
use crate::admin::lookup::EventQuery;
use crate::admin::{Named, Params};
use crate::json;
use crate::text::url_encoded;

#[derive(Deserialize)]
pub struct Sought {
    id: Option<String>,
}

pub async fn find(visit: Visit, Params(Sought { id }): Params<Sought>) -> Response {
    let path = match id.as_deref().unwrap_or_default().trim() {
        "" => "/".into(),
        id if is_dot_segment(id) => {
            return page(visit, Named(id.into()), Params(EventQuery::default())).await;
        }
        id if id.starts_with("batch_") && id.len() == 38 => format!("/attempts?event={}", url_encoded(id)),
        id => event_path(id, &EventQuery::default()),
    };
    Redirect::to(&path).into_response()
}

pub async fn page(visit: Visit, id: Named, query: Params<EventQuery>) -> Response {
    let view = events::show(visit.dashboard.running(), id, query).await;
    visit.page("Event", view.map(|Json(view)| content(&visit, &view)))
}

fn path_at(id: &str, position: usize) -> String {
    event_path(id, &EventQuery { position: Some(position), ..EventQuery::default() })
}

fn content(visit: &Visit, EventView { event, story }: &EventView) -> Markup {
    let here = if story.others.is_empty() { visit.path.clone() } else { path_at(&event.id, story.position) };
    html! {
        div.title { div { h1 { (event.kind) } p.muted.id { (event.id) } } }
        div.columns {
            div {
                @if story.recipients.is_empty() {
                    p.card.empty { "No endpoint wanted this event when it was accepted." }
                }
                @for recipient in &story.recipients { (timeline(visit, event, recipient, &here)) }
            }
            section.card {
                dl.facts {
                    dt { "Accepted" } dd { (story.accepted_at) }
                    dt { "Timestamp" } dd { (event.timestamp) }
                    @if let Some(tenant) = &event.tenant { dt { "Tenant" } dd { (tenant) } }
                    @if let Some(ttl) = &event.ttl { dt { "TTL" } dd { (ttl) } }
                    @if let Some(key) = &event.key { dt { "Key" } dd { (key) } }
                    @if let Some(source) = &event.source { dt { "Source" } dd { (source) } }
                    @for other in &story.others {
                        dt { "Same id" }
                        dd {
                            a href=(path_at(&event.id, other.position)) { (other.kind) }
                            @if let Some(tenant) = &other.tenant { " of " (tenant) }
                            ", " (time(other.accepted_at))
                        }
                    }
                }
                h2 { "Payload" }
                pre tabindex="0" { (json::indented(event.payload.get())) }
                @if let Some(context) = &event.context {
                    h2 { "Context" }
                    pre tabindex="0" { (json::indented(context.get())) }
                }
            }
        }
    }
}

fn timeline(visit: &Visit, event: &EventBody, recipient: &Recipient, here: &str) -> Markup {
    html! {
        section.card {
            div.title {
                h2 { (endpoint_link(&recipient.endpoint)) " " (badge(recipient.state)) }
                @if recipient.state == Progress::Dead {
                    (replay_button(visit, &recipient.endpoint, event, here))
                }
            }
            @if let Some(wire_id) = &recipient.wire_id { p.muted { "With the id " span.id { (wire_id) } } }
            ol.timeline {
                @for attempt in &recipient.attempts {
                    li.(attempt.outcome) {
                        (answer(attempt))
                        small {
                            (time(attempt.time))
                            @if attempt.attempt > 0 {
                                " · try " (attempt.attempt) " · took " (attempt.duration())
                            }
                            @if attempt.events > 1 { " · with " (attempt.events - 1) " more" }
                        }
                    }
                }
                @if let Some(due) = recipient.next_attempt_at {
                    li { "The next try is due " (due.awaited()) }
                }
                @if recipient.in_flight {
                    li { "In flight: the receiver has not answered yet" }
                } @else if let Some(reason) = &recipient.reason {
                    li { @if recipient.state == Progress::Dead { "Dead: " } @else { "Waiting: " } (reason) }
                } @else if recipient.state == Progress::Pending {
                    li { "Waiting for its turn, or for its batch" }
                }
            }
        }
    }
}
