//! The first page: totals, the chart, and each endpoint's health.

use axum::Json;
use axum::response::Response;
use maud::{Markup, html};
use serde::Deserialize;

use super::chart;
use super::session::Visit;
use super::widgets::{Severity, badge, endpoint_link, figure, note, number, time};
use crate::admin::status::{self, EndpointStatus, Status};
use crate::admin::{HasSeverity, Params};
use crate::text::count;
use crate::units::show_size;

const MOST_ROWS: usize = 100;

#[derive(Deserialize)]
pub struct Filter {
    name: Option<String>,
}

pub async fn page(visit: Visit, Params(filter): Params<Filter>) -> Response {
    let status = status::status(visit.dashboard.running()).await;
    visit.page("Overview", status.map(|Json(status)| content(&visit, &status, filter.name.as_deref())))
}

fn content(visit: &Visit, status: &Status, filter: Option<&str>) -> Markup {
    let all = &status.endpoints;
    let sum = |part: fn(&EndpointStatus) -> u64| number(all.iter().map(part).sum());
    let oldest = all.iter().filter_map(|endpoint| endpoint.oldest_pending_at).min();
    let wanted = filter.unwrap_or_default().to_lowercase();
    let mut rows: Vec<_> =
        all.iter().filter(|endpoint| endpoint.name.to_lowercase().contains(&wanted)).collect();
    rows.sort_by_key(|endpoint| {
        (endpoint.state.severity(), endpoint.trouble().is_none() && endpoint.slowed.is_none())
    });
    html! {
        div.title { h1 { "Overview" } a.button.primary href="/add" { "Add endpoint" } }
        @for alarm in status.alarms() { (note(Severity::Bad, &alarm)) }
        dl.figures {
            (figure("Delivered", sum(|each| each.delivered), html! {
                "to " (count(all.len() as u64, "endpoint"))
            }))
            (figure("Pending", sum(|each| each.pending), html! {
                @if let Some(oldest) = oldest { "oldest from " (time(oldest)) } @else { "nothing waits" }
            }))
            (figure("Dead", sum(|each| each.dead), html! { a href="/dead" { "see the dead queue" } }))
            (figure("Storage", html! { (show_size(status.storage.used_bytes)) }, html! {
                "of " (show_size(status.storage.max_size))
            }))
        }
        (chart::of(&visit.dashboard.daemon, all.iter().map(|endpoint| &*endpoint.name)))
        div.title {
            h2 { "Endpoints" }
            @if all.len() > 10 {
                form role="search" {
                    input type="search" name="name" value=[filter] placeholder="Filter by name"
                        aria-label="Filter by name";
                }
            }
        }
        @if rows.is_empty() {
            p.card.empty {
                "No endpoint to show. " a href="/add" { "Add one" }
                ", or write one into the config file and reload."
            }
        } @else {
            (table(&rows[..rows.len().min(MOST_ROWS)]))
        }
        @if rows.len() > MOST_ROWS {
            p.more { "And " (rows.len() - MOST_ROWS) " more. Those in trouble come first." }
        }
        footer { "hookspool " (status.version) ", started " (time(status.started_at)) }
    }
}

fn table(rows: &[&EndpointStatus]) -> Markup {
    html! {
        table.card {
            thead { tr {
                th { "Endpoint" } th { "State" }
                th.number { "Pending" } th.number { "Dead" } th.number { "Delivered" } th { "Latest" }
            } }
            tbody { @for endpoint in rows { tr {
                td.lead {
                    (endpoint_link(&endpoint.name))
                    small { (endpoint.url.as_deref().unwrap_or_default()) }
                }
                td { (badge(endpoint.state)) }
                td.number data-label="Pending" { (number(endpoint.pending)) }
                td.number data-label="Dead" { (number(endpoint.dead)) }
                td.number data-label="Delivered" { (number(endpoint.delivered)) }
                td.wide {
                    @if let Some(slowdown) = endpoint.slowdown() { span { (slowdown) } }
                    @else if let Some(trouble) = endpoint.trouble() { span.error { (trouble) } }
                    @else if let Some(at) = endpoint.last_success_at { span.muted { "succeeded " (time(at)) } }
                }
            } } }
        }
    }
}
