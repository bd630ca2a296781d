//! One event: what it holds, and what became of it at each endpoint.

use axum::Json;
use axum::response::{Redirect, Response};
use maud::{Markup, html};
use serde::Deserialize;

use super::attempts::answer;
use super::dead::replay_button;
use super::session::Visit;
use super::widgets::{badge, endpoint_link, event_link, time};
use crate::admin::events::{self, EventQuery, EventView, Progress, Recipient};
use crate::admin::{Named, Params};
use crate::json;
use crate::text::url_encoded;

#[derive(Deserialize)]
pub struct Sought {
    id: Option<String>,
}

pub async fn find(_: Visit, Params(Sought { id }): Params<Sought>) -> Redirect {
    match id.as_deref().unwrap_or_default().trim() {
        "" => Redirect::to("/"),
        id if id.starts_with("batch_") && id.len() == 38 => {
            Redirect::to(&format!("/attempts?event={}", url_encoded(id)))
        }
        id => Redirect::to(&format!("/events/{}", url_encoded(id))),
    }
}

pub async fn page(visit: Visit, id: Named, query: Params<EventQuery>) -> Response {
    let view = events::show(visit.dashboard.running(), id, query).await;
    visit.page("Event", view.map(|Json(view)| content(&visit, &view)))
}

fn content(visit: &Visit, EventView { event, story }: &EventView) -> Markup {
    html! {
        div.title { div { h1 { (event.kind) } p.muted.id { (event.id) } } }
        div.columns {
            div {
                @if story.recipients.is_empty() {
                    p.card.empty { "No endpoint wanted this event when it was accepted." }
                }
                @for recipient in &story.recipients { (timeline(visit, &event.id, recipient)) }
            }
            section.card {
                dl.facts {
                    dt { "Accepted" } dd { (story.accepted_at) }
                    dt { "Timestamp" } dd { (event.timestamp) }
                    @if let Some(tenant) = &event.tenant { dt { "Tenant" } dd { (tenant) } }
                    @if let Some(ttl) = &event.ttl { dt { "TTL" } dd { (ttl) } }
                    @for tenant in &story.other_tenants {
                        dt { "Also in " (tenant) } dd { (event_link(&event.id, Some(tenant))) }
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

fn timeline(visit: &Visit, id: &str, recipient: &Recipient) -> Markup {
    html! {
        section.card {
            div.title {
                h2 { (endpoint_link(&recipient.endpoint)) " " (badge(recipient.state)) }
                @if recipient.state == Progress::Dead {
                    (replay_button(visit, &recipient.endpoint, id, &visit.path))
                }
            }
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
                @if let Some(reason) = &recipient.reason {
                    li { @if recipient.state == Progress::Dead { "Dead: " } @else { "Waiting: " } (reason) }
                } @else if recipient.state == Progress::Pending {
                    li { "Waiting for its turn, or for its batch" }
                }
            }
        }
    }
}
