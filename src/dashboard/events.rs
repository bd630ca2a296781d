//! The events that are kept, with their filters.

use std::time::{Duration, Instant};

use axum::response::Response;
use clap::ValueEnum;
use maud::{Markup, html};

use super::visit::Visit;
use super::widgets::{PAGE_SIZE, badge, event_path, link_to, pager, tenant_link, time};
use crate::basics::text::grouped;
use crate::event::Refusal;
use crate::operations::HasSeverity;
use crate::operations::event_list::{self, EventFilter, ListedEvent, RecipientState, StateFilter};

const MOST_RECIPIENTS: usize = 3;

/// A person would sooner wait this long than turn empty pages.
const LONGEST_SEARCH: Duration = Duration::from_secs(2);

pub async fn page(visit: Visit) -> Response {
    let head = html! {
        div.title { div { h1 { "Events" } p.muted { "What has happened, newest first, and where it went." } } }
        form.filters action="events" {
            (visit.owner_filters())
            (visit.filter("Payload", "q", "any text in it"))
            (visit.filter("Id", "id", "any"))
            (visit.filter("Key", "key", "any"))
            (visit.filter("Type", "type", "any, or order.*"))
            (visit.choice_filter("State", "state", StateFilter::value_variants()))
            (visit.filter("Since", "since", "2h, or a time"))
            (visit.filter("Until", "until", "1h, or a time"))
            button { "Filter" }
        }
    };
    visit.list_page("Events", head, list(&visit).await)
}

async fn list(visit: &Visit) -> Result<Markup, Refusal> {
    let query = EventFilter { limit: None, order: None, ..visit.filters()? };
    let page = EventFilter { limit: Some(PAGE_SIZE), ..query.clone() };
    let (began, mut found) = (Instant::now(), event_list::list(&visit.caller, page.clone()).await?);
    while found.items.is_empty() && found.next.is_some() && began.elapsed() < LONGEST_SEARCH {
        found = event_list::list(&visit.caller, EventFilter { cursor: found.next, ..page.clone() }).await?;
    }
    let link = |cursor| link_to("events", &EventFilter { cursor, ..query.clone() });
    Ok(html! {
        @if !found.items.is_empty() { (table(visit, &found.items)) }
        @else if found.next.is_some() { p.card.empty { "None so far. The next page looks further back." } }
        @else { (visit.empty_list("No events.")) }
        (pager(query.cursor.as_ref().map(|_| link(None)), found.next.map(|next| link(Some(next)))))
    })
}

/// A row has room for only a few, and must not hide a dead delivery.
fn worst_first(recipients: &[RecipientState]) -> Vec<&RecipientState> {
    let mut sorted = Vec::from_iter(recipients);
    sorted.sort_by_key(|recipient| recipient.state.severity());
    sorted
}

fn table(visit: &Visit, events: &[ListedEvent]) -> Markup {
    let with_tenants = visit.shows_tenants(events.iter().map(|listed| &listed.event.tenant));
    html! { table.card {
        thead { tr { th { "Event" } @if with_tenants { th { "Tenant" } } th { "Accepted" } th { "Went to" } } }
        tbody { @for ListedEvent { event, routing } in events { tr {
            td.lead { a href=(event_path(&event.id, Some(routing.sequence))) { (event.kind) small.id { (event.id) } } }
            @if with_tenants { td { (tenant_link(event.tenant.as_deref())) } }
            td { (time(routing.accepted_at)) }
            td.wide.recipients {
                @if routing.recipients.is_empty() { span.badge.plain { "unrouted" } }
                @for recipient in worst_first(&routing.recipients).into_iter().take(MOST_RECIPIENTS) {
                    div { (badge(recipient.state)) " " (visit.endpoint_link(&recipient.endpoint)) }
                }
                @if routing.recipients.len() > MOST_RECIPIENTS {
                    small { "and " (grouped((routing.recipients.len() - MOST_RECIPIENTS) as u64)) " more" }
                }
            }
        } } }
    } }
}
