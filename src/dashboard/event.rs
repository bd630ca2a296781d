//! One event: what it holds, what became of it at each endpoint, and sending it again.

use axum::response::{IntoResponse, Redirect, Response};
use maud::{Markup, html};
use serde::Deserialize;

use super::attempt::body;
use super::attempts::answer;
use super::dead::replay_button;
use super::posted::Posted;
use super::visit::Visit;
use super::widgets::{Severity, badge, event_path, hidden, is_dot_segment, link_to, note, tenant_link, time};
use crate::api::{Named, Params};
use crate::event::Code;
use crate::operations::endpoints;
use crate::operations::events::{self, EventView, Progress, Recipient};
use crate::operations::lookup::EventQuery;
use crate::operations::resend::{self, Resend};

#[derive(Deserialize)]
pub struct FindQuery {
    id: Option<String>,
}

pub async fn find(visit: Visit, Params(FindQuery { id }): Params<FindQuery>) -> Response {
    let link = match id.as_deref().unwrap_or_default().trim() {
        "" => "events".into(),
        id if is_dot_segment(id) => {
            return show(&visit, id.into(), EventQuery::default()).await;
        }
        id if id.starts_with("batch_") && id.len() == 38 => link_to("attempts", &[("event", id)]),
        id => event_path(id, &EventQuery::default()),
    };
    Redirect::to(&format!("{}{link}", visit.site.base())).into_response()
}

pub async fn page(visit: Visit, Named(id): Named, Params(query): Params<EventQuery>) -> Response {
    show(&visit, id, query).await
}

async fn show(visit: &Visit, id: String, query: EventQuery) -> Response {
    let view = events::show(&visit.caller, id, query).await;
    visit.page("Event", view.map(|view| content(visit, &view)))
}

fn content(visit: &Visit, view @ EventView { event, story }: &EventView) -> Markup {
    let tenant = event.tenant.as_deref().filter(|_| visit.caller.is_operator());
    html! {
        div.title { div { h1 { (event.kind) } p.muted.id { (event.id) } } }
        div.columns {
            div {
                div #list data-live {
                    @if story.recipients.is_empty() {
                        p.card.empty { "No endpoint wanted this event when it was accepted." }
                    }
                    @for recipient in &story.recipients { (timeline(visit, view, recipient)) }
                }
                (send_elsewhere(visit, view))
            }
            section.card {
                dl.facts {
                    dt { "Accepted" } dd { (story.accepted_at) }
                    dt { "Timestamp" } dd { (event.timestamp) }
                    @if tenant.is_some() { dt { "Tenant" } dd { (tenant_link(tenant)) } }
                    @if let Some(ttl) = &event.ttl { dt { "TTL" } dd { (ttl) } }
                    @if let Some(key) = &event.key { dt { "Key" } dd { (key) } }
                    @if let Some(source) = &event.source { dt { "Source" } dd { (source) } }
                    @for other in &story.others {
                        @let which = EventQuery { position: Some(other.position), ..EventQuery::default() };
                        dt { "Same id" }
                        dd {
                            a href=(event_path(&event.id, &which)) { (other.kind) }
                            @if visit.caller.is_operator() && let Some(tenant) = &other.tenant { " of " (tenant) }
                            ", " (time(other.accepted_at))
                        }
                    }
                }
                h2 { "Payload" }
                (body(event.payload.get()))
                @if let Some(context) = &event.context { h2 { "Context" } (body(context.get())) }
            }
        }
    }
}

fn timeline(visit: &Visit, view: &EventView, recipient: &Recipient) -> Markup {
    html! {
        section.card {
            div.title {
                h2 { (visit.endpoint_link(&recipient.endpoint)) " " (badge(recipient.state)) }
                @match recipient.state {
                    Progress::Dead => (replay_button(visit, &recipient.endpoint, &view.event)),
                    Progress::Pending | Progress::Retrying => {},
                    _ => (resend_form(visit, view, html! {
                        button name="endpoint" value=(recipient.endpoint)
                            aria-label={ "Resend to " (visit.label(&recipient.endpoint)) } { "Resend" }
                    })),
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

/// The tenant's other endpoints are offered. The admin may name any.
fn send_elsewhere(visit: &Visit, view: &EventView) -> Markup {
    let mut others =
        view.event.tenant.as_ref().map_or(Vec::new(), |tenant| endpoints::names(&visit.caller, tenant));
    others.retain(|name| view.story.recipients.iter().all(|recipient| recipient.endpoint != *name));
    let options = html! { @for name in &others { option value=(name) { (visit.label(name)) } } };
    let fields = html! { section.card.apart {
        h2 { "Send it to another endpoint" }
        div.inline {
            @if visit.caller.is_operator() {
                input name="endpoint" list="others" aria-label="Endpoint" placeholder="its name" required;
                datalist #others { (options) }
            } @else { select name="endpoint" aria-label="Endpoint" { (options) } }
            button { "Send" }
        }
    } };
    html! { @if visit.caller.is_operator() || !others.is_empty() { (resend_form(visit, view, fields)) } }
}

fn resend_form(visit: &Visit, EventView { event, story }: &EventView, fields: Markup) -> Markup {
    let fields = html! {
        (hidden("id", Some(&event.id)))
        (hidden("tenant", event.tenant.as_deref()))
        (hidden("type", Some(&event.kind)))
        (hidden("position", Some(&story.position.to_string())))
        (fields)
    };
    visit.form("resend", fields)
}

pub async fn resend(Posted(visit, form): Posted) -> Response {
    let (id, endpoint) = (form.untrimmed("id").unwrap_or_default(), form.get("endpoint").unwrap_or_default());
    let (tenant, kind) = (form.untrimmed("tenant"), form.untrimmed("type"));
    // The copy is the newest event with the id, so this leads to it.
    let back =
        event_path(&id, &EventQuery { tenant: tenant.clone(), kind: kind.clone(), ..EventQuery::default() });
    let position = form.get("position").and_then(|position| position.parse().ok());
    let asked = Resend { endpoint: endpoint.into(), tenant, kind, position };
    match resend::resend(&visit.caller, id, asked).await {
        Ok(receipt) if receipt.endpoints == 0 => visit
            .go_to(&back, Ok(note(Severity::Bad, "The endpoint's backlog is full, so nothing was queued."))),
        Ok(_) => {
            visit.go_to(&back, Ok(note(Severity::Good, &format!("Queued for {}.", visit.label(endpoint)))))
        }
        Err(refusal) if refusal.code == Code::NotFound => visit.page("Resend", Err(refusal)),
        Err(refusal) => visit.go_to(&back, Err(refusal)),
    }
}
