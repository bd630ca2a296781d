//! One endpoint: its health, its buttons, its attempts and its settings.

use axum::Json;
use axum::response::Response;
use maud::{Markup, html};

use super::session::{Posted, Visit};
use super::widgets::{Severity, badge, endpoint_path, figure, link_to, note, number, time};
use super::{attempts, chart};
use crate::admin::attempts::{AttemptQuery, AttemptView, Outcome};
use crate::admin::endpoints::{self, EndpointView};
use crate::admin::status::EndpointStatus;
use crate::admin::{self, Named, Params, commands};
use crate::delivery::State;
use crate::event::{Code, Refusal};

pub async fn page(visit: Visit, Named(name): Named) -> Response {
    visit.page(&name, content(&visit, &name).await)
}

async fn content(visit: &Visit, name: &str) -> Result<Markup, Refusal> {
    let Json(view) = endpoints::show(visit.dashboard.running(), Named(name.into())).await?;
    let query = AttemptQuery { endpoint: Some(name.into()), limit: Some(20), ..AttemptQuery::default() };
    let Json(recent) = admin::attempts::list(visit.dashboard.running(), Params(query)).await?;
    let (status, only_this) = (&view.status, [("endpoint", name)]);
    Ok(html! {
        div.title {
            div {
                h1 { (name) " " (badge(status.state)) }
                @if let (Some(url), Some(format)) = (&status.url, &status.format) {
                    p.muted { (url) " · " (format) }
                }
            }
            @if status.state != State::Removed { (visit.form(&endpoint_path(name), buttons(status.state))) }
        }
        @if let Some((severity, text)) = explanation(status) { (note(severity, &text)) }
        dl.figures {
            (figure("Delivered", number(status.delivered), html! {
                @if let Some(at) = status.last_success_at { "last success " (time(at)) }
            }))
            (figure("Pending", number(status.pending), html! { (number(status.retrying)) " retrying" }))
            (figure("Dead", number(status.dead), html! {
                a href=(link_to("/dead", &only_this)) { "see the dead queue" }
            }))
            (figure("Failed requests", number(status.failed_requests), html! {
                (status.failures_in_a_row) " in a row"
            }))
        }
        (chart::of(&visit.dashboard.daemon, [name]))
        div.title { h2 { "Latest attempts" } a href=(link_to("/attempts", &only_this)) { "All attempts" } }
        (attempts::table(&recent.items, false))
        (settings(&view))
    })
}

fn buttons(state: State) -> Markup {
    html! { div.buttons {
        button name="action" value="verify" title="Send the handshake" { "Verify" }
        button name="action" value="test" title="Send a webhook.test event" { "Test" }
        button name="action" value="retry-now" title="Make all retries due" { "Retry now" }
        @if matches!(state, State::Paused | State::Disabled) {
            button.primary name="action" value="resume" { "Resume" }
        } @else {
            button name="action" value="pause" title="Hold the events" { "Pause" }
        }
    } }
}

fn explanation(status: &EndpointStatus) -> Option<(Severity, String)> {
    let cause = status.trouble().map(|trouble| format!(" The last failure: {trouble}")).unwrap_or_default();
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
        (State::Active, None) => {
            let slowed = status.slowed.as_ref()?;
            (
                Severity::Held,
                format!("It is {}. That began {}.{cause}", slowed.describe(), slowed.since.relative()),
            )
        }
    })
}

fn settings(view: &EndpointView) -> Markup {
    html! { @if !view.keys.is_empty() {
        details.card.settings {
            summary { "Settings" }
            dl.facts { @for (key, value) in view.settings() { dt { (key) } dd { code { (value) } } } }
        }
    } }
}

pub async fn act(Named(name): Named, Posted(visit, form): Posted) -> Response {
    let (running, named) = (visit.dashboard.running(), Named(name.clone()));
    let done = |text: &'static str| move |_| note(Severity::Good, text);
    let checked = |what: &'static str| {
        move |Json(attempt): Json<AttemptView>| match attempt.outcome {
            Outcome::Delivered => note(
                Severity::Good,
                &format!("The {what} passed: {} in {}.", attempt.result(), attempt.duration()),
            ),
            _ => note(Severity::Bad, &format!("The {what} failed: {}", attempt.result())),
        }
    };
    let result = match form.get("action") {
        Some("verify") => commands::verify(running, named).await.map(checked("handshake")),
        Some("test") => commands::test(running, named).await.map(checked("test")),
        Some("pause") => commands::pause(running, named).await.map(done("Paused.")),
        Some("resume") => commands::resume(running, named).await.map(done("Resumed.")),
        Some("retry-now") => commands::retry_now(running, named).await.map(done("All retries are due now.")),
        _ => Err(Code::InvalidField.because("there is no such action")),
    };
    visit.go_to(&endpoint_path(&name), result.unwrap_or_else(|refusal| note(Severity::Bad, &refusal.message)))
}
