//! The history of requests, with its filters.

use axum::Json;
use axum::response::Response;
use clap::ValueEnum;
use maud::{Markup, html};

use super::session::Visit;
use super::widgets::{badge, endpoint_link, event_link, link_to, time};
use crate::admin::Params;
use crate::admin::attempts::{self, AttemptQuery, AttemptView, Outcome};
use crate::admin::lookup::EventQuery;
use crate::event::Refusal;
use crate::text::count;

pub async fn page(visit: Visit, query: Result<Params<AttemptQuery>, Refusal>) -> Response {
    visit.page("Attempts", content(&visit, query).await)
}

async fn content(visit: &Visit, query: Result<Params<AttemptQuery>, Refusal>) -> Result<Markup, Refusal> {
    let query = AttemptQuery { limit: Some(50), ..query?.0 };
    let Json(found) = attempts::list(visit.dashboard.running(), Params(query.clone())).await?;
    Ok(html! {
        div.title { h1 { "Attempts" } }
        form.filters {
            label.field { "Endpoint" input name="endpoint" value=[&query.endpoint] placeholder="any"; }
            label.field { "Event or batch" input name="event" value=[&query.event] placeholder="any"; }
            label.field { "Outcome" select name="outcome" {
                option value="" { "any" }
                @for outcome in Outcome::value_variants() {
                    option selected[query.outcome == Some(*outcome)] { (outcome) }
                }
            } }
            label.field {
                "Since"
                input name="since" value=[query.since.map(|since| since.0)] placeholder="2h, or a time";
            }
            button { "Filter" }
        }
        (table(&found.items, true))
        @if found.next.is_some() {
            @let older = AttemptQuery { cursor: found.next, ..query };
            p.more { a.button href=(link_to("/attempts", &older)) { "Older" } }
        }
    })
}

pub fn table(attempts: &[AttemptView], with_endpoint: bool) -> Markup {
    html! {
        @if attempts.is_empty() { p.card.empty { "No attempts." } } @else {
            table.card {
                thead { tr {
                    th { "Event" } @if with_endpoint { th { "Endpoint" } } th { "Outcome" } th { "When" }
                    th.number { "Try" } th.number { "Took" } th { "Answer" }
                } }
                tbody { @for attempt in attempts { tr {
                    td.lead { (carried(attempt)) small { (attempt.kind) } }
                    @if with_endpoint { td { (endpoint_link(&attempt.endpoint)) } }
                    td { (badge(attempt.outcome)) }
                    td { (time(attempt.time)) }
                    td.number data-label="Try" { (attempt.attempt) }
                    td.number data-label="Took" { (attempt.duration()) }
                    td.wide { (answer(attempt)) }
                } } }
            }
        }
    }
}

fn carried(attempt: &AttemptView) -> Markup {
    // A batch of mixed types has the type `batch`.
    let kind = Some(attempt.kind.clone()).filter(|kind| kind != "batch" && !kind.is_empty());
    let which = EventQuery { kind, endpoint: Some(attempt.endpoint.clone()), ..EventQuery::default() };
    html! { @match &*attempt.event_ids {
        [] => span.id { (attempt.delivery_id) },
        [only] if attempt.events == 1 => (event_link(only, &which)),
        several => details {
            summary { (count(attempt.events, "event")) }
            @for id in several { div { (event_link(id, &which)) } }
        },
    } }
}

pub fn answer(attempt: &AttemptView) -> Markup {
    let result = html! { span.error[attempt.outcome == Outcome::Failed] { (attempt.result()) } };
    match attempt.response.is_empty() {
        true => result,
        false => html! { details { summary { (result) } pre { (attempt.response) } } },
    }
}
