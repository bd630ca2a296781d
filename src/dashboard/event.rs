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
use crate::basics::text::count;
use crate::basics::time::WallTime;
use crate::event::Refusal;
use crate::event::{Code, Seq};
use crate::operations::endpoints;
use crate::operations::events::{self, EventView, Progress, Recipient};
use crate::operations::lookup::EventQuery;
use crate::operations::resend::{self, Resend};

#[derive(Deserialize)]
pub struct FindQuery {
    id: Option<String>,
    sequence: Option<u64>,
}

pub async fn find(visit: Visit, Params(FindQuery { id, sequence }): Params<FindQuery>) -> Response {
    let link = match id.as_deref().unwrap_or_default().trim() {
        "" => "events".into(),
        id if is_dot_segment(id) => {
            return show(&visit, id.into(), EventQuery { sequence, ..EventQuery::default() }).await;
        }
        id if id.starts_with("batch_") && id.len() == 38 => link_to("attempts", &[("event", id)]),
        id => event_path(id, sequence),
    };
    Redirect::to(&format!("{}{link}", visit.site.base())).into_response()
}

pub async fn page(visit: Visit, Named(id): Named, query: Result<Params<EventQuery>, Refusal>) -> Response {
    match query {
        Ok(Params(query)) => show(&visit, id, query).await,
        Err(refusal) => visit.page("Event", Err(refusal)),
    }
}

async fn show(visit: &Visit, id: String, query: EventQuery) -> Response {
    let view = events::show(&visit.caller, id, query).await;
    visit.page("Event", view.map(|view| content(visit, &view)))
}

fn content(visit: &Visit, view @ EventView { event, story }: &EventView) -> Markup {
    let tenant = event.tenant.as_deref().filter(|_| visit.caller.is_operator());
    let deliveries = story.deliveries();
    html! {
        div.title { div { h1 { (event.kind) } p.muted.id { (event.id) } } }
        @if story.other_events > 0 { p.note.held role="status" {
            "This id also belongs to " (count(story.other_events, "other event")) ". "
            a href=(link_to("events", &[("id", &event.id)])) { "See all that have it" }
        } }
        div.columns {
            div {
                div #list data-live {
                    @if deliveries.is_empty() { p.card.empty { (events::why_unrouted(visit.caller.is_operator())) } }
                    @for delivery in &deliveries { (timeline(visit, view, *delivery)) }
                    @if story.unlisted_copies > 0 {
                        p.more { "Not shown: " (count(story.unlisted_copies, "older resend")) ", all settled." }
                    }
                }
                (send_elsewhere(visit, view))
            }
            section.card {
                dl.facts {
                    dt { "Accepted" } dd { (story.copies.iter().map(|copy| copy.accepted_at).fold(story.accepted_at, Ord::min)) }
                    dt { "Timestamp" } dd { (event.timestamp) }
                    @if tenant.is_some() { dt { "Tenant" } dd { (tenant_link(tenant)) } }
                    @if let Some(ttl) = &event.ttl { dt { "TTL" } dd { (ttl) } }
                    @if let Some(key) = &event.key { dt { "Key" } dd { (key) } }
                    @if let Some(source) = &event.source { dt { "Source" } dd { (source) } }
                    @for other in story.others.iter().filter(|other| !other.is_copy) {
                        dt { "Same id" }
                        dd {
                            a href=(event_path(&event.id, Some(other.sequence))) { (other.kind) }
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

fn timeline(
    visit: &Visit,
    view: &EventView,
    (sequence, accepted_at, recipient): (Seq, WallTime, &Recipient),
) -> Markup {
    html! {
        section.card {
            div.title {
                h2 { (visit.endpoint_link(&recipient.endpoint)) " " (badge(recipient.state)) }
                @if recipient.is_removed { span.muted { "The endpoint has been removed." } }
                @match recipient.state {
                    _ if recipient.is_removed => {},
                    Progress::Dead => (replay_button(visit, &recipient.endpoint, &view.event.id, sequence)),
                    Progress::Pending | Progress::Retrying => {},
                    _ => (resend_form(visit, view, sequence, html! {
                        button name="endpoint" value=(recipient.endpoint)
                            aria-label={ "Resend to " (visit.label(&recipient.endpoint)) } { "Resend" }
                    })),
                }
            }
            @if sequence != view.story.first_sequence() { p.muted { "Resent " (time(accepted_at)) } }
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
    let deliveries = view.story.deliveries();
    others.retain(|name| deliveries.iter().all(|(.., recipient)| recipient.endpoint != *name));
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
    html! { @if visit.caller.is_operator() || !others.is_empty() { (resend_form(visit, view, view.story.sequence, fields)) } }
}

fn resend_form(visit: &Visit, view: &EventView, sequence: Seq, fields: Markup) -> Markup {
    let fields = html! {
        (hidden("id", Some(&view.event.id)))
        (hidden("tenant", view.event.tenant.as_deref()))
        (hidden("sequence", Some(&sequence.to_string())))
        (fields)
    };
    visit.form("resend", fields)
}

pub async fn resend(Posted(visit, form): Posted) -> Response {
    let (id, endpoint) = (form.untrimmed("id").unwrap_or_default(), form.get("endpoint").unwrap_or_default());
    let sequence = form.get("sequence").and_then(|sequence| sequence.parse().ok());
    let (back, asked) = (
        event_path(&id, sequence),
        Resend { endpoint: endpoint.into(), tenant: form.untrimmed("tenant"), sequence, ..Resend::default() },
    );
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
