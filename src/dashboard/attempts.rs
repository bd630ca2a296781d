//! The history of requests, with its filters.

use axum::response::Response;
use clap::ValueEnum;
use maud::{Markup, html};

use super::visit::Visit;
use super::widgets::{PAGE_SIZE, badge, event_link, link_to, pager, tenant_link, time};
use crate::basics::text::count;
use crate::event::Refusal;
use crate::operations::attempts::{self, AttemptQuery, AttemptView, Outcome};

pub async fn page(visit: Visit) -> Response {
    let head = html! {
        div.title { div { h1 { "Attempts" } p.muted { "Every request, and how it was answered." } } }
        form.filters action="attempts" {
            (visit.owner_filters())
            (visit.filter("Event or batch", "event", "any"))
            (visit.choice_filter("Outcome", "outcome", Outcome::value_variants()))
            (visit.filter("Status", "status", "any, or 500"))
            (visit.filter("Since", "since", "2h, or a time"))
            (visit.filter("Until", "until", "1h, or a time"))
            button { "Filter" }
        }
    };
    visit.list_page("Attempts", head, list(&visit).await)
}

async fn list(visit: &Visit) -> Result<Markup, Refusal> {
    let query = AttemptQuery { limit: None, ..visit.filters()? };
    let page = AttemptQuery { limit: Some(PAGE_SIZE), ..query.clone() };
    let found = attempts::list(&visit.caller, page).await?;
    let link = |cursor| link_to("attempts", &AttemptQuery { cursor, ..query.clone() });
    Ok(html! {
        @if !found.items.is_empty() { (table(visit, &found.items, true)) }
        @else if found.next.is_some() { p.card.empty { "None so far. The next page looks further back." } }
        @else { (visit.empty_list("No attempts.")) }
        (pager(query.cursor.as_ref().map(|_| link(None)), found.next.map(|next| link(Some(next)))))
    })
}

pub fn table(visit: &Visit, attempts: &[AttemptView], with_endpoint: bool) -> Markup {
    let with_tenants = with_endpoint && visit.shows_tenants(attempts.iter().map(|attempt| &attempt.tenant));
    html! {
        @if attempts.is_empty() { p.card.empty { "No attempts." } } @else {
            table.card {
                thead { tr {
                    th { "Event" } @if with_endpoint { th { "Endpoint" } } @if with_tenants { th { "Tenant" } }
                    th { "Outcome" } th { "When" } th.number { "Try" } th.number { "Took" } th { "Answer" }
                } }
                tbody { @for attempt in attempts { tr {
                    td.lead { (attempt.kind) small { (carried(attempt)) } }
                    @if with_endpoint { td { (visit.link_to_endpoint_of(attempt)) } }
                    @if with_tenants { td { (tenant_link(attempt.tenant.as_deref())) } }
                    td { (badge(attempt.outcome)) }
                    td { (time(attempt.time)) }
                    td.number data-label="Try" { @match attempt.number() { Some(number) => (number), None => "-" } }
                    td.number data-label="Took" { (attempt.duration()) }
                    td.wide { (answer(attempt)) }
                } } }
            }
        }
    }
}

fn carried(attempt: &AttemptView) -> Markup {
    html! { @match (&*attempt.event_ids, &*attempt.event_sequences) {
        ([only], [sequence]) if attempt.events == 1 => (event_link(only, *sequence)),
        _ if attempt.events > 1 || attempt.delivery_id.is_empty() => (count(attempt.events, "event")),
        _ => span.id { (attempt.delivery_id) },
    } }
}

/// Leads to the whole attempt.
pub fn answer(attempt: &AttemptView) -> Markup {
    let link = attempt.serial.map(|serial| format!("attempts/{serial}"));
    html! { a.error[attempt.outcome == Outcome::Failed] href=[link] { (attempt.result()) } }
}
