//! The first page: totals, the chart, and each endpoint's health.

use axum::response::Response;
use maud::{Markup, html};
use serde::{Deserialize, Serialize};

use super::visit::Visit;
use super::widgets::{
    PAGE_SIZE, Severity, endpoint_badge, figure, link_to, note, number, pager, tenant_link, time,
};
use super::{chart, nodes, tenant};
use crate::basics::text::{count, grouped};
use crate::basics::units::show_size;
use crate::delivery::{Span, State};
use crate::event::Refusal;
use crate::operations::status::{self, EndpointStatus, Status, StatusQuery};

#[derive(Clone, Serialize, Deserialize)]
pub struct View {
    #[serde(alias = "name")]
    search: Option<String>,
    tenant: Option<String>,
    state: Option<State>,
    /// How many rows earlier pages have.
    skip: Option<usize>,
    chart: Option<Span>,
}

impl View {
    fn includes(&self, endpoint: &EndpointStatus, words: &str) -> bool {
        let texts = [&endpoint.description, &endpoint.url, &endpoint.tenant].into_iter().flatten();
        self.state.is_none_or(|state| state == endpoint.state)
            && (words.is_empty()
                || texts.chain([&endpoint.name]).any(|text| text.to_lowercase().contains(words)))
    }
}

pub async fn page(visit: Visit) -> Response {
    let title = visit.home_title();
    match visit.filters() {
        Ok(view) => visit.page(title, content(&visit, view).await),
        Err(refusal) => {
            visit.list_page(title, html! { div.title { h1 { (title) } } (filters(&visit)) }, Err(refusal))
        }
    }
}

fn filters(visit: &Visit) -> Markup {
    html! { form.filters action="./" {
        (visit.filter("Search", "search", "name, description or host"))
        @if visit.caller.is_operator() { (visit.filter("Tenant", "tenant", "any")) }
        (visit.choice_filter("State", "state", &State::ALL))
        button { "Filter" }
    } }
}

async fn content(visit: &Visit, view: View) -> Result<Markup, Refusal> {
    let caller = &visit.caller;
    let (mut all, daemon) = if caller.is_operator() {
        let query = StatusQuery { tenant: view.tenant.clone() };
        let mut status = status::status(&visit.caller, query).await?;
        (std::mem::take(&mut status.endpoints), Some(status))
    } else {
        (status::of_endpoints(caller, view.tenant.clone()).await?, None)
    };
    all.sort_by_key(EndpointStatus::urgency);
    let tenant = view.tenant.as_deref().filter(|_| caller.is_operator());
    let is_full = visit.site.portal().is_some_and(|portal| all.len() >= portal.max_endpoints);
    let add = link_to("add", &[("tenant", tenant)]);
    let span = view.chart.unwrap_or_default();
    let bars =
        status::chart(caller, all.iter().map(|endpoint| endpoint.name.clone()).collect(), span).await?;
    let group = daemon.as_ref().and_then(|status| status.group.as_ref()).filter(|_| tenant.is_none());
    Ok(html! {
        div.title {
            h1 { (visit.home_title()) @if let Some(tenant) = tenant { " of " (tenant) } }
            div.buttons {
                @if let Some(tenant) = tenant { (tenant::buttons(visit, tenant)) }
                @if caller.may_manage() && !is_full { a.button.primary href=(add) { "Add endpoint" } }
            }
        }
        div #totals data-live {
            @for alarm in daemon.iter().flat_map(Status::alarms) { (note(Severity::Bad, &alarm)) }
            @if !all.is_empty() || daemon.is_some() { (figures(&all, daemon.as_ref(), tenant)) }
        }
        @if all.is_empty() && tenant.is_none() { (welcome(visit)) } @else {
            (chart::of(&bars, span, |span| {
                link_to("./", &View { chart: Some(span), ..view.clone() })
            }))
            (endpoints(visit, &all, &view))
        }
        @if let Some(group) = group { (nodes::section(group)) }
        @if is_full { p.more { "You have as many endpoints as you may. Delete one to add another." } }
        @if let Some(daemon) = daemon {
            footer { "hookspool " (daemon.version) ", started " (time(daemon.started_at)) }
        }
    })
}

fn welcome(visit: &Visit) -> Markup {
    html! { div.card.empty {
        h2 { "No endpoints yet" }
        p { "An endpoint is a URL of yours that gets a signed request whenever something happens." }
        @if visit.caller.is_operator() {
            p { "Add one here, or write one into the config file and reload." }
        } @else {
            p { "See " a href="event-types" { "which events there are" } "." }
        }
    } }
}

fn figures(all: &[EndpointStatus], daemon: Option<&Status>, tenant: Option<&str>) -> Markup {
    let sum = |part: fn(&EndpointStatus) -> u64| number(all.iter().map(part).sum());
    let oldest = all.iter().filter_map(|endpoint| endpoint.oldest_pending_at).min();
    let troubled = all.iter().filter(|endpoint| endpoint.is_in_trouble()).count() as u64;
    html! { dl.figures {
        (figure("Endpoints", number(all.len() as u64), html! {
            @if troubled > 0 { span.error { (grouped(troubled)) " in trouble" } } @else { "none in trouble" }
        }))
        (figure("Delivered", sum(|each| each.delivered), html! {
            a href=(link_to("attempts", &[("tenant", tenant)])) { "see the attempts" }
        }))
        (figure("Pending", sum(|each| each.pending), html! {
            @if let Some(oldest) = oldest {
                a href=(link_to("events", &[("tenant", tenant), ("state", Some("pending"))])) {
                    "oldest from " (time(oldest))
                }
            } @else { "nothing waits" }
        }))
        (figure("Dead", sum(|each| each.dead), html! {
            a href=(link_to("dead", &[("tenant", tenant)])) { "see the dead queue" }
        }))
        @if let Some(Status { storage, .. }) = daemon.filter(|_| tenant.is_none()) {
            (figure("Storage", html! { (show_size(storage.used_bytes)) }, html! {
                "of " (show_size(storage.max_size))
            }))
        }
    } }
}

fn endpoints(visit: &Visit, all: &[EndpointStatus], view: &View) -> Markup {
    let words = view.search.as_deref().unwrap_or_default().trim().to_lowercase();
    let matching: Vec<_> = all.iter().filter(|endpoint| view.includes(endpoint, &words)).collect();
    let skip = view.skip.unwrap_or(0).min(matching.len());
    let end = matching.len().min(skip + PAGE_SIZE);
    let link = |skip| link_to("./", &View { skip, ..view.clone() });
    html! {
        @if visit.caller.is_operator() || all.len() > 10 || matching.len() < all.len() { (filters(visit)) }
        div #list data-live {
            @if matching.is_empty() { (visit.empty_list("No endpoints.")) }
            @else if skip == end { p.card.empty { "There are no more." } }
            @else { (table(visit, &matching[skip..end])) }
            @if matching.len() > PAGE_SIZE {
                p.more {
                    (grouped(skip as u64 + 1)) " to " (grouped(end as u64)) " of "
                    (count(matching.len() as u64, "endpoint")) ". Those in trouble come first."
                }
            }
            (pager((skip > 0).then(|| link(None)), (end < matching.len()).then(|| link(Some(end)))))
        }
    }
}

fn table(visit: &Visit, rows: &[&EndpointStatus]) -> Markup {
    let with_tenants = visit.shows_tenants(rows.iter().map(|endpoint| &endpoint.tenant));
    html! {
        table.card {
            thead { tr {
                th { "Endpoint" } @if with_tenants { th { "Tenant" } } th { "State" }
                th.number { "Pending" } th.number { "Dead" } th.number { "Delivered" } th { "Latest" }
            } }
            tbody { @for endpoint in rows { tr {
                td.lead {
                    (visit.endpoint_link(&endpoint.name))
                    small { (endpoint.url.as_deref().unwrap_or_default()) }
                }
                @if with_tenants {
                    td { @match endpoint.tenant.as_deref() {
                        Some("*") => span.muted { "all" },
                        tenant => (tenant_link(tenant)),
                    } }
                }
                td { (endpoint_badge(endpoint)) }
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
