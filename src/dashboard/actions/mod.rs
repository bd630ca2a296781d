//! What an endpoint's buttons do.

use axum::response::Response;
use maud::{Markup, html};

use super::layout::Question;
use super::posted::{Form, Posted};
use super::visit::Visit;
use super::widgets::{Severity, copyable, endpoint_path, note};
use crate::api::Named;
use crate::basics::text::count;
use crate::event::{Code, Refusal};
use crate::operations::attempts::{AttemptView, Outcome};
use crate::operations::commands;
use crate::operations::commands::Period;
use crate::operations::endpoints::{self, EndpointView};
use crate::operations::registration::{self, Rotation};

/// One retry needs no question.
const MANY: u64 = 2;

pub async fn act(Named(name): Named, Posted(visit, mut form): Posted) -> Response {
    let (path, view) = (endpoint_path(&name), endpoints::show(&visit.caller, name.clone()).await);
    let view = match view {
        Ok(view) => view,
        Err(refusal) => return visit.page("Not found", Err(refusal)),
    };
    if !form.is_confirmed() {
        match question(&visit, &view, &mut form, &path).await {
            Ok(Some(question)) => return visit.ask(&question, &form),
            Ok(None) => {}
            Err(refusal) => return visit.go_to(&path, Err(refusal)),
        }
    }
    let outcome = carry_out(&visit, name, &form).await;
    let is_gone = form.get("action") == Some("delete") || view.status.source.is_none();
    visit.go_to(if is_gone && outcome.is_ok() { "./" } else { &path }, outcome)
}

fn period(form: &Form, dry_run: bool) -> Result<Period, Refusal> {
    let since = form.time("since")?.ok_or_else(|| Code::InvalidField.because("say since when"))?;
    Ok(Period { since, until: None, dry_run })
}

async fn question<'a>(
    visit: &Visit,
    EndpointView { status, .. }: &EndpointView,
    form: &mut Form,
    back: &'a str,
) -> Result<Option<Question<'a>>, Refusal> {
    let ask = |title, consequence, button, is_destructive| {
        Ok(Some(Question { title, consequence, button, is_destructive, back }))
    };
    let (label, held) = (visit.label(&status.name), status.pending + status.dead);
    match form.get("action").unwrap_or_default() {
        "delete" if held == 0 => ask(format!("Delete {label}?"), "It gets no more events.", "Delete", true),
        "delete" => {
            let consequence = if visit.caller.is_operator() {
                "It gets no more events. Those stay until you drop them, or they expire."
            } else {
                "It gets no more events, and those are dropped for good."
            };
            ask(
                format!("Delete {label}, which has {}?", count(held, "undelivered event")),
                consequence,
                "Delete",
                true,
            )
        }
        "purge" => {
            let events = count(if status.source.is_none() { held } else { status.pending }, "event");
            ask(format!("Drop {events} of {label}?"), "They will not be delivered.", "Drop", true)
        }
        "rotate-secret" => {
            let consequence = "The receiver needs the new one, or it will refuse the requests.";
            ask(format!("Rotate the secret of {label}?"), consequence, "Rotate", false)
        }
        "retry-now" if status.retrying >= MANY => {
            let consequence = "Each uses up one of its tries, sooner than its schedule says.";
            ask(format!("Retry {} now?", count(status.retrying, "event")), consequence, "Retry", false)
        }
        "replay" => {
            let period = period(form, true)?;
            form.fix_time("since", period.since);
            let found = commands::replay(&visit.caller, status.name.clone(), period).await?;
            if found.count == 0 {
                return Err(Code::NotFound.because("no delivered event of that time is kept."));
            }
            let consequence = "They keep their ids, so a receiver that remembers ids takes them for repeats.";
            ask(
                format!("Send {} again?", count(found.count, "delivered event")),
                consequence,
                "Replay",
                false,
            )
        }
        _ => Ok(None),
    }
}

async fn carry_out(visit: &Visit, name: String, form: &Form) -> Result<Markup, Refusal> {
    let caller = &visit.caller;
    let done = |text: &str| note(Severity::Good, text);
    match form.get("action").unwrap_or_default() {
        "verify" => commands::verify(caller, name).await.map(|attempt| checked("handshake", &attempt)),
        "test" => commands::test(caller, name).await.map(|attempt| checked("test", &attempt)),
        "pause" => commands::pause(caller, name).await.map(|_| done("Paused.")),
        "resume" => commands::resume(caller, name).await.map(|_| done("Resumed.")),
        "retry-now" => commands::retry_now(caller, name).await.map(|_| done("All retries are due now.")),
        "delete" => registration::delete(caller, name).await.map(|_| done("Deleted.")),
        "purge" => {
            let purged = commands::purge(caller, name).await?;
            Ok(done(&format!("Dropped {}.", count(purged.count, "event"))))
        }
        "replay" => {
            let replayed = commands::replay(caller, name, period(form, false)?).await?;
            Ok(done(&format!("Queued {} again.", count(replayed.count, "event"))))
        }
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
