//! What an endpoint's buttons do.

pub mod confirmation;

use axum::response::Response;
use maud::{Markup, html};

use confirmation::{Confirmation, DROPPED};

use super::posted::{Form, Posted};
use super::visit::Visit;
use super::widgets::{Severity, copyable, endpoint_path, note};
use crate::api::Named;
use crate::basics::text::{count, grouped};
use crate::delivery::State;
use crate::event::{Code, Refusal};
use crate::operations::attempts::{AttemptView, Outcome};
use crate::operations::commands;
use crate::operations::commands::TestRequest;
use crate::operations::endpoints::{self, EndpointView};
use crate::operations::purge::{self, Purge};
use crate::operations::registration::{self, Rotation};
use crate::operations::replay::{self, Period};

/// One retry needs no question.
const MANY: u64 = 2;

pub async fn act(Named(name): Named, Posted(visit, mut form): Posted) -> Response {
    let (path, view) = (endpoint_path(&name), endpoints::show(&visit.caller, name.clone()).await);
    let view = match view {
        Ok(view) => view,
        // The question was answered twice, or somebody else was quicker.
        Err(Refusal { code: Code::NotFound, .. })
            if form.get("action") == Some("delete") && form.get("etag").is_some() =>
        {
            return visit.go_to("./", Ok(note(Severity::Good, "It has been deleted.")));
        }
        Err(refusal) => return visit.page("Not found", Err(refusal)),
    };
    if !form.is_confirmed() {
        match confirmation(&visit, &view, &mut form).await {
            Ok(Some(confirmation)) => return confirmation.ask(&visit, &form, &path),
            Ok(None) => {}
            Err(refusal) => return visit.go_to(&path, Err(refusal)),
        }
    }
    let outcome = carry_out(&visit, name.clone(), &form).await;
    if form.untrimmed("payload").is_some() {
        // The next try is usually a small change to this one.
        let outcome = outcome.unwrap_or_else(|refusal| visit.explain(&refusal));
        return visit.page(
            "Test",
            Ok(html! { div.narrow {
                div.title { h1 { "Test " (visit.endpoint_link(&name)) } }
                (outcome)
                div.card { (test_form(&visit, &path, &form)) }
            } }),
        );
    }
    let is_gone =
        endpoints::show(&visit.caller, name).await.is_err_and(|refusal| refusal.code == Code::NotFound);
    let is_deleted = form.get("action") == Some("delete") && outcome.is_ok();
    visit.go_to(if is_gone || is_deleted { "./" } else { &path }, outcome)
}

/// For a test with an event of one's own.
pub fn test_form(visit: &Visit, path: &str, given: &Form) -> Markup {
    let fields = html! { div.fields {
        label.field { "Type" input name="type" value=[given.get("type")] placeholder="webhook.test"; }
        label.field {
            "Payload"
            textarea name="payload" rows="5" placeholder=r#"{"total": 1250}"# spellcheck="false" required {
                (given.get("payload").unwrap_or_default())
            }
            small { "It is signed and sent like a real event, so the receiver may act on it." }
        }
        div { button name="action" value="test" { "Send it" } }
    } };
    visit.form(path, fields)
}

fn period(form: &Form, dry_run: bool) -> Result<Period, Refusal> {
    let since = form.time("since")?.ok_or_else(|| Code::InvalidField.because("say since when"))?;
    let purged = Some(form.get("purged").is_some());
    Ok(Period { since, until: None, kind: None, purged, upto: confirmation::upto(form)?, dry_run })
}

/// Adds to the form what holds the action to the question. `None` if there is nothing to ask.
async fn confirmation(
    visit: &Visit,
    view: &EndpointView,
    form: &mut Form,
) -> Result<Option<Confirmation>, Refusal> {
    let (status, label) = (&view.status, visit.label(&view.status.name));
    let hold_to_version = |form: &mut Form| view.etag.iter().for_each(|tag| form.add("etag", tag));
    Ok(Some(match form.get("action").unwrap_or_default() {
        "delete" => {
            hold_to_version(form);
            let fate = if visit.caller.is_operator() {
                "stay until you drop them, or they expire"
            } else {
                "are dropped"
            };
            let held = grouped(status.pending + status.dead);
            let consequence = format!(
                "It gets no more events. Those that are undelivered by then {fate}; it has {held} now."
            );
            Confirmation::new("Delete", label, consequence).destructive()
        }
        "rotate-secret" => {
            hold_to_version(form);
            let consequence = "The receiver needs the new one, or it will refuse the requests.";
            Confirmation::new("Rotate", format!("the secret of {label}"), consequence)
        }
        "retry-now" if status.retrying >= MANY => {
            let waiting = count(status.retrying, "event");
            let consequence = format!(
                "Each uses up one of its tries, sooner than its schedule says. {waiting} await a retry now."
            );
            Confirmation::new("Retry", format!("all failed events of {label} now"), consequence)
        }
        "purge" => {
            let dry_run = Purge { dry_run: true, ..Purge::default() };
            let counted = purge::purge(&visit.caller, status.name.clone(), dry_run).await?;
            if counted.count == 0 && status.state != State::Removed {
                return Err(Code::NotFound.because("no event is pending."));
            }
            let events = count(
                counted.count,
                if status.state == State::Removed { "undelivered event" } else { "pending event" },
            );
            Confirmation::new("Drop", format!("{events} of {label}"), DROPPED)
                .destructive()
                .of_counted(counted, form)
        }
        "replay" => {
            let period = period(form, true)?;
            form.fix_time("since", period.since);
            let (since, kind) = (
                period.since.0,
                if period.purged == Some(true) { "delivered or dropped event" } else { "delivered event" },
            );
            let counted = replay::replay(&visit.caller, status.name.clone(), period).await?;
            if counted.count == 0 {
                let why = counted.warnings.iter().map(|warning| format!("; {warning}"));
                return Err(Code::NotFound
                    .because(format!("no {kind} of that time is kept{}.", String::from_iter(why))));
            }
            let consequence = format!(
                "They were accepted since {since}. They keep their ids, so a receiver that remembers ids takes them for repeats."
            );
            Confirmation::new("Replay", format!("{} to {label}", count(counted.count, kind)), consequence)
                .of_counted(counted, form)
        }
        _ => return Ok(None),
    }))
}

async fn carry_out(visit: &Visit, name: String, form: &Form) -> Result<Markup, Refusal> {
    let caller = &visit.caller.if_match(form.get("etag"));
    let done = |text: &str| note(Severity::Good, text);
    match form.get("action").unwrap_or_default() {
        "verify" => commands::verify(caller, name).await.map(|attempt| checked("handshake", &attempt)),
        "test" => {
            commands::test(caller, name, test_request(form)?).await.map(|attempt| checked("test", &attempt))
        }
        "pause" => commands::pause(caller, name).await.map(|_| done("Paused.")),
        "resume" => commands::resume(caller, name).await.map(|_| done("Resumed.")),
        "retry-now" => commands::retry_now(caller, name).await.map(|_| done("All retries are due now.")),
        "delete" => registration::delete(caller, name).await.map(|_| done("Deleted.")),
        "purge" => {
            let counted = Purge { upto: confirmation::upto(form)?, ..Purge::default() };
            purge::purge(caller, name, counted).await.map(|purged| confirmation::dropped(&purged))
        }
        "replay" => replay::replay(caller, name, period(form, false)?)
            .await
            .map(|replayed| confirmation::queued(&replayed)),
        "secret" => {
            let shown = endpoints::secret(caller, name).await?;
            Ok(copyable(html! { "The signing secret:" }, &shown.secret))
        }
        "rotate-secret" => {
            let rotation = Rotation { secret: form.get("secret").map(Into::into), overlap: None };
            Ok(saved("Rotated.", &registration::rotate_secret(caller, name, rotation).await?))
        }
        _ => Err(Code::InvalidField.because("there is no such action")),
    }
}

fn test_request(form: &Form) -> Result<TestRequest, Refusal> {
    let payload = form.untrimmed("payload").map(|text| serde_json::from_str(&text)).transpose();
    let payload =
        payload.map_err(|error| Code::InvalidField.because(format!("the payload is not JSON: {error}")))?;
    Ok(TestRequest { kind: form.get("type").map(Into::into), payload })
}

fn checked(what: &str, attempt: &AttemptView) -> Markup {
    match attempt.outcome {
        Outcome::Delivered => note(
            Severity::Good,
            &format!("The {what} passed: {} in {}.", attempt.result(), attempt.duration()),
        ),
        _ => note(Severity::Bad, &format!("The {what} failed: {}", attempt.result())),
    }
}

/// With the secret, if one was generated.
pub fn saved(done: &str, view: &EndpointView) -> Markup {
    let is_last_time = !endpoints::shows_secret(view.status.format.as_deref().unwrap_or_default());
    html! {
        @if let Some(secret) = &view.secret {
            (copyable(html! {
                strong { (done) } " Give this secret to the receiver, so that it can check each request."
                @if is_last_time { " It is not shown again." }
            }, secret))
        } @else { (note(Severity::Good, done)) }
        @for warning in &view.warnings { (note(Severity::Held, warning)) }
    }
}
