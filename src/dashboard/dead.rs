//! The dead queue, and replaying from it.

use axum::Json;
use axum::response::Response;
use maud::{Markup, html};

use super::login::is_local;
use super::session::{Posted, Visit};
use super::widgets::{Severity, endpoint_link, event_link, link_to, note, time};
use crate::admin::dead::{self, DeadEvent, DeadQuery, Selection};
use crate::admin::events::EventBody;
use crate::admin::lookup::EventQuery;
use crate::admin::{Given, Params};
use crate::event::Refusal;
use crate::text::count;

pub async fn page(visit: Visit, query: Result<Params<DeadQuery>, Refusal>) -> Response {
    visit.page("Dead queue", content(&visit, query).await)
}

async fn content(visit: &Visit, query: Result<Params<DeadQuery>, Refusal>) -> Result<Markup, Refusal> {
    let query = DeadQuery { limit: Some(50), since: None, ..query?.0 };
    let Json(found) = dead::list(visit.dashboard.running(), Params(query.clone())).await?;
    let here = link_to("/dead", &query);
    Ok(html! {
        div.title {
            div {
                h1 { "Dead queue" @if let Some(name) = &query.endpoint { " of " (endpoint_link(name)) } }
                p.muted { "A replayed event keeps its id, and starts its retry schedule afresh." }
            }
            @if !found.items.is_empty() {
                (visit.form("/dead", html! {
                    input type="hidden" name="endpoint" value=[&query.endpoint];
                    input type="hidden" name="back" value=(here);
                    button.primary name="all" value="true" { "Replay all" }
                }))
            }
        }
        @if found.items.is_empty() { p.card.empty { "Nothing is dead." } } @else {
            table.card {
                thead { tr {
                    th { "Event" } th { "Endpoint" } th { "Died" } th.number { "Tries" } th { "Reason" } td {}
                } }
                tbody { @for DeadEvent { death, event } in &found.items { tr {
                    td.lead { (event_link(&event.id, &which(event, &death.endpoint))) small { (event.kind) } }
                    td { (endpoint_link(&death.endpoint)) }
                    td { (time(death.died_at)) }
                    td.number data-label="Tries" { (death.attempts) }
                    td.wide { span.error { (death.reason) } }
                    td.number { (replay_button(visit, &death.endpoint, event, &here)) }
                } } }
            }
        }
        @if found.next.is_some() {
            @let more = DeadQuery { cursor: found.next, ..query };
            p.more { a.button href=(link_to("/dead", &more)) { "More" } }
        }
    })
}

fn which(event: &EventBody, endpoint: &str) -> EventQuery {
    let (tenant, kind) = (event.tenant.clone(), Some(event.kind.clone()));
    EventQuery { tenant, kind, endpoint: Some(endpoint.into()), position: None }
}

pub fn replay_button(visit: &Visit, endpoint: &str, event: &EventBody, back: &str) -> Markup {
    let id = &event.id;
    visit.form(
        "/dead",
        html! {
            input type="hidden" name="endpoint" value=(endpoint);
            @if let Some(tenant) = &event.tenant { input type="hidden" name="tenant" value=(tenant); }
            input type="hidden" name="type" value=(event.kind);
            input type="hidden" name="back" value=(back);
            button name="id" value=(id) aria-label={ "Replay " (id) } { "Replay" }
        },
    )
}

pub async fn replay(Posted(visit, form): Posted) -> Response {
    let selection = Selection {
        endpoint: form.get("endpoint").map(Into::into),
        ids: form.untrimmed("id").map(|id| vec![id.into()]),
        tenant: form.get("tenant").map(Into::into),
        kind: form.get("type").map(Into::into),
        since: None,
        all: form.get("all").is_some(),
    };
    let flash = match dead::replay(visit.dashboard.running(), Given(selection)).await {
        Ok(Json(replayed)) => {
            note(Severity::Good, &format!("Queued {} again.", count(replayed.count, "event")))
        }
        Err(refusal) => note(Severity::Bad, &refusal.message),
    };
    visit.go_to(form.get("back").filter(|back| is_local(back)).unwrap_or("/dead"), flash)
}
