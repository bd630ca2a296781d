//! One endpoint: its health, its buttons, its attempts and its settings.

use axum::response::Response;
use maud::{Markup, html};
use serde::Deserialize;
use serde_json::Value;

use super::actions::test_form;
use super::posted::Form;
use super::visit::Visit;
use super::widgets::{
    Severity, badge, endpoint_badge, endpoint_path, figure, hidden, link_to, note, number, tenant_link, time,
};
use super::{attempts, chart};
use crate::api::{Named, Params};
use crate::config::Origin;
use crate::delivery::{Span, State};
use crate::event::{Code, Refusal};
use crate::operations;
use crate::operations::attempts::AttemptQuery;
use crate::operations::endpoints::{self, EndpointView};
use crate::operations::event_list::{self, EventFilter};
use crate::operations::status::{self, EndpointStatus};

#[derive(Deserialize)]
pub struct View {
    chart: Option<Span>,
}

pub async fn page(visit: Visit, Named(name): Named, view: Result<Params<View>, Refusal>) -> Response {
    visit.page(&visit.label(&name), content(&visit, &name, view).await)
}

async fn content(visit: &Visit, name: &str, view: Result<Params<View>, Refusal>) -> Result<Markup, Refusal> {
    let span = view?.0.chart.unwrap_or_default();
    let view = match endpoints::show(&visit.caller, name.into()).await {
        Err(unknown) if unknown.code == Code::NotFound => return former(visit, name).await.ok_or(unknown),
        view => view?,
    };
    let query = AttemptQuery { endpoint: Some(name.into()), limit: Some(10), ..AttemptQuery::default() };
    let recent = operations::attempts::list(&visit.caller, query).await?;
    let bars = status::chart(&visit.caller, vec![name.into()], span).await?;
    let (status, path, only_this) = (&view.status, endpoint_path(name), [("endpoint", name)]);
    Ok(html! {
        div.title #heading data-live {
            div {
                h1 { (visit.label(name)) " " (endpoint_badge(status)) }
                p.muted { (status.url.as_deref().unwrap_or_default()) }
            }
            @if status.state != State::Removed { (visit.form(&path, buttons(status))) }
        }
        div #totals data-live {
            @if let Some(error) = &status.config_error { (note(Severity::Bad, &format!("Its settings need a change: {error}"))) }
            @if let Some(full) = &status.backlog_full { (note(Severity::Bad, &format!("{full}."))) }
            @if !status.is_held && let Some((severity, text)) = explanation(status) { (note(severity, &text)) }
            (figures(status))
            @if let Some(waiting) = &status.waiting_for { p.muted { "Pending events wait for " (waiting.describe()) "." } }
        }
        div.columns.even { (settings(visit, &view)) @if visit.caller.may_manage() { (secret(visit, &view)) } }
        @if may_test_with_own_event(visit, status) { details.card.folded {
            summary { "Test with your own event" small { "For a template, or a receiver that checks the payload" } }
            (test_form(visit, &path, &Form::default()))
        } }
        (chart::of(&bars, span, |span| link_to(&path, &[("chart", span)])))
        div.title { h2 { "Latest attempts" } a href=(link_to("attempts", &only_this)) { "All attempts" } }
        div #list data-live { (attempts::table(visit, &recent.items, false)) }
        @if visit.caller.may_manage() { div.columns.even.apart { (recovery(visit, status)) } }
    })
}

/// What is left of an endpoint that was deleted, or has gone to another tenant. `None` if the history has nothing.
async fn former(visit: &Visit, name: &str) -> Option<Markup> {
    let (caller, endpoint) = (&visit.caller, Some(name.to_owned()));
    let query = AttemptQuery { endpoint: endpoint.clone(), limit: Some(10), ..AttemptQuery::default() };
    let recent = operations::attempts::list(caller, query).await.map(|page| page.items).unwrap_or_default();
    if recent.is_empty() {
        event_list::list(caller, EventFilter { endpoint, limit: Some(1), ..EventFilter::default() })
            .await
            .ok()?;
    }
    let only_this = [("endpoint", name)];
    Some(html! {
        div.title { h1 { (name) " " (badge(State::Removed)) } a href=(link_to("events", &only_this)) { "Its events" } }
        (note(Severity::Held, "It has been removed, and gets nothing more. Only its history is left."))
        div.title { h2 { "Latest attempts" } @if !recent.is_empty() { a href=(link_to("attempts", &only_this)) { "All attempts" } } }
        (attempts::table(visit, &recent, false))
    })
}

fn may_test_with_own_event(visit: &Visit, status: &EndpointStatus) -> bool {
    let is_own = visit.caller.is_operator() || status.source == Some(Origin::Api);
    is_own && visit.caller.may_manage() && status.state != State::Removed && !status.is_held
}

fn figures(status: &EndpointStatus) -> Markup {
    let name = &*status.name;
    html! { dl.figures {
        (figure("Delivered", number(status.delivered), html! {
            @if let Some(at) = status.last_success_at { "last success " (time(at)) }
        }))
        (figure("Pending", number(status.pending), html! {
            a href=(link_to("events", &[("endpoint", name), ("state", "pending")])) {
                @if status.retrying > 0 { (number(status.retrying)) " retrying" } @else { "see the events" }
            }
        }))
        (figure("Dead", number(status.dead), html! {
            a href=(link_to("dead", &[("endpoint", name)])) { "see the dead queue" }
        }))
        (figure("Failed requests", number(status.failed_requests), html! { (status.failures_in_a_row) " in a row" }))
        @if status.skipped + status.refused > 0 {
            (figure("Turned away", number(status.skipped + status.refused), html! { "for a full backlog" }))
        }
    } }
}

/// An endpoint that `is_held` by a fault in its settings can send nothing, so it is offered nothing that would.
fn buttons(status: &EndpointStatus) -> Markup {
    html! { div.buttons {
        @if !status.is_held {
            button name="action" value="test" title="Send a webhook.test event" { "Test" }
            @if status.uses_handshake { button name="action" value="verify" title="Send the handshake" { "Verify" } }
        }
        @if status.pending > 0 && !status.is_held { button name="action" value="retry-now" title="Make all retries due" { "Retry now" } }
        @if matches!(status.state, State::Paused | State::Disabled) {
            @if !status.is_held { button.primary name="action" value="resume" { "Resume" } }
        } @else {
            button name="action" value="pause" title="Hold the events" { "Pause" }
        }
        @if status.source == Some(Origin::Api) { a.button href={ (endpoint_path(&status.name)) "/edit" } { "Edit" } }
    } }
}

fn explanation(status: &EndpointStatus) -> Option<(Severity, String)> {
    let cause = status.failure().map(|failure| format!(" The last failure: {failure}")).unwrap_or_default();
    Some(match (status.state, status.resting_until) {
        (State::Disabled, _) => (Severity::Bad, format!("Events are held until you resume.{cause}")),
        (State::Paused, _) => (Severity::Held, "Events are held until you resume.".into()),
        (State::Unverified, _) => {
            (Severity::Held, format!("Events are held until the handshake passes.{cause}"))
        }
        (State::Removed, _) => {
            (Severity::Held, "It has been removed. Its events stay until it returns or is purged.".into())
        }
        (_, Some(until)) => {
            (Severity::Held, format!("The receiver asked for a rest, which ends {}.", until.relative()))
        }
        (State::Failing, None) if let Some(slowed) = &status.slowed => {
            (Severity::Bad, format!("It is {}.{cause}", slowed.describe()))
        }
        (State::Failing, None) => {
            (Severity::Bad, format!("It gets one request every few seconds until one succeeds.{cause}"))
        }
        (State::Active, None) if status.slowed.is_none() => {
            (Severity::Bad, format!("It is in trouble: {}", status.failure()?))
        }
        (State::Active, None) => {
            let slowed = status.slowed.as_ref()?;
            (
                Severity::Held,
                format!("It is {}. That began {}.{cause}", slowed.describe(), slowed.since.relative()),
            )
        }
    })
}

fn settings(visit: &Visit, view: &EndpointView) -> Markup {
    let status = &view.status;
    let list = |key| view.keys.get(key).and_then(Value::as_array).into_iter().flatten();
    html! { @if !view.keys.is_empty() { section.card #settings data-live {
        h2 { "Settings" }
        dl.facts {
            dt { "Name" } dd.id { (status.name) }
            @if let Some(description) = status.description.as_ref().filter(|text| **text != visit.label(&status.name)) {
                dt { "Description" } dd { (description) }
            }
            @if visit.caller.is_operator() && let Some(tenant) = status.tenant.as_deref() {
                dt { "Tenant" } dd { @if tenant == "*" { "all" } @else { (tenant_link(Some(tenant))) } }
            }
            @if let Some(owner) = &status.owner { dt { "Node" } dd.id { (owner) } }
            dt { "Format" } dd { (status.format.as_deref().unwrap_or_default()) }
            dt { "Events" } dd.chips { @for entry in list("events") { code { (super::form::describe(entry)) } } }
        }
        @if status.source == Some(Origin::File) {
            p.muted {
                @if visit.caller.is_operator() { "It is in the config file. Change it there, and reload." }
                @else { "It was set up for you, and cannot be changed here." }
            }
        }
        details {
            summary { "All settings" }
            dl.facts { @for (key, value) in view.settings() { dt { (key) } dd { code { (value) } } } }
        }
    } } }
}

fn secret(visit: &Visit, view: &EndpointView) -> Markup {
    let fields = html! {
        h2 { "Signing secret" }
        p.muted {
            "The receiver checks each request with it. Rotate to one of your own, or leave the box blank for a "
            "generated one. The old one signs too for a day, if the format allows."
        }
        div.inline {
            input type="password" name="secret" aria-label="New secret" placeholder="a new one, or blank"
                autocomplete="new-password";
            button name="action" value="rotate-secret" { "Rotate" }
            @if endpoints::shows_secret(view.status.format.as_deref().unwrap_or_default()) {
                button name="action" value="secret" { "Show the secret" }
            }
        }
    };
    html! { @if view.status.source == Some(Origin::Api) {
        section.card { (visit.form(&endpoint_path(&view.status.name), fields)) }
    } }
}

fn recovery(visit: &Visit, status: &EndpointStatus) -> Markup {
    let (name, path) = (&*status.name, endpoint_path(&status.name));
    let since = |label: &str| html! { label.since { (label) input name="since" value="24h" required; } };
    html! {
        @if status.state != State::Removed { section.card {
            h2 { "Send again" }
            p.muted {
                "From a time such as " code { "2026-01-31T09:30Z" } ", or from " code { "2h" }
                " or " code { "7d" } " ago. You see how many first."
            }
            (visit.form("dead", html! { div.inline {
                (hidden("endpoint", Some(name))) (hidden("back", Some(&path)))
                (since("Died since")) button { "Recover dead events" }
            } }))
            (visit.form(&path, html! { div.inline {
                (since("Accepted since")) button name="action" value="replay" { "Replay delivered events" }
                label.choice { input type="checkbox" name="purged"; span { "Also those that were dropped" } }
            } }))
        } }
        section.card { (visit.form(&path, html! {
            h2 { "Drop or delete" }
            p.muted { "You are asked first." }
            div.inline {
                button.danger name="action" value="purge" { "Drop pending events" }
                @if status.source == Some(Origin::Api) {
                    button.danger name="action" value="delete" { "Delete the endpoint" }
                }
            }
        })) }
    }
}
