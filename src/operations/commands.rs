//! What an endpoint can be made to do.

use serde::{Deserialize, Serialize};
use serde_json::json;
use serde_json::value::RawValue;
use utoipa::ToSchema;

use super::attempts::AttemptView;
use super::endpoints::{self, EndpointView};
use super::rate_limit::Activity;
use super::scope::removed;
use super::{Action, Caller, Scope, registration};
use crate::basics::text::quoted;
use crate::delivery::{Check, Command};
use crate::event::{Code, Refusal, parse_one};
use crate::format::TestEvent;

pub(super) fn refuse_if_held(scope: &Scope, name: &str) -> Result<(), Refusal> {
    let config = scope.daemon.config();
    let held = config.endpoints.get(name).filter(|endpoint| endpoint.policy.is_held);
    match held.and_then(|endpoint| endpoint.fault.as_ref()) {
        Some(fault) => Err(Code::Conflict.because(format!("{} can send nothing: {fault}", quoted(name)))),
        None => Ok(()),
    }
}

pub(super) async fn give(scope: &Scope, name: String, command: Command) -> Result<EndpointView, Refusal> {
    let queue = scope.configured_queue(&name).await?;
    if matches!(command, Command::Resume) {
        refuse_if_held(scope, &name)?;
    }
    scope.daemon.obey(&queue, command).await?.ok_or_else(|| removed(&name))?;
    scope.make_durable().await?;
    endpoints::view(scope, name).await
}

async fn check(scope: &Scope, name: String, check: Check) -> Result<AttemptView, Refusal> {
    let queue = scope.configured_queue(&name).await?;
    refuse_if_held(scope, &name)?;
    let attempt = scope.daemon.check(&queue, check).await?.ok_or_else(|| removed(&name))?;
    Ok(AttemptView::new(None, (name, Some(queue.tenant())), attempt, Vec::new()))
}

/// Holds the endpoint's events.
pub async fn pause(caller: &Caller, name: String) -> Result<EndpointView, Refusal> {
    let action = Action::on_endpoint("endpoint.pause", &name);
    caller.perform(action, |scope| give(scope, name, Command::Pause)).await
}

/// Lifts `paused` and `disabled`.
pub async fn resume(caller: &Caller, name: String) -> Result<EndpointView, Refusal> {
    let action = Action::on_endpoint("endpoint.resume", &name);
    caller.perform(action, |scope| give(scope, name, Command::Resume)).await
}

/// Makes all retries due now, and ends a wait that `Retry-After` asked for.
pub async fn retry_now(caller: &Caller, name: String) -> Result<EndpointView, Refusal> {
    let action = Action::on_endpoint("endpoint.retry_now", &name).limited_as(Activity::Replay).once();
    caller.perform(action, |scope| give(scope, name, Command::RetryNow)).await
}

/// Sends the handshake now. The attempt's `outcome` says whether it passed.
pub async fn verify(caller: &Caller, name: String) -> Result<AttemptView, Refusal> {
    let action = Action::on_endpoint("endpoint.verify", &name).limited_as(Activity::Test).once();
    caller
        .perform(action, |scope| async move {
            let attempt = check(scope, name, Check::Handshake).await?;
            scope.make_durable().await.map(|()| attempt)
        })
        .await
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct TestRequest {
    /// The default is `webhook.test`.
    #[serde(rename = "type", skip_serializing_if = "Option::is_none")]
    pub kind: Option<String>,
    /// Any JSON. The default is a short message.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Value>)]
    pub payload: Option<Box<RawValue>>,
}

/// Sends a test event now, whatever the endpoint's state.
pub async fn test(caller: &Caller, name: String, request: TestRequest) -> Result<AttemptView, Refusal> {
    let action = Action::on_endpoint("endpoint.test", &name).limited_as(Activity::Test).once();
    caller.perform(action, |scope| send_test(scope, name, request)).await
}

async fn send_test(scope: &Scope, name: String, request: TestRequest) -> Result<AttemptView, Refusal> {
    let event =
        TestEvent { kind: request.kind, payload: request.payload.map(|payload| payload.get().into()) };
    if event != TestEvent::default() {
        // A tenant must not have events of its own making signed for a receiver that the operator has set up.
        if !scope.is_operator() {
            registration::registered(scope, &name).await?;
        }
        let (kind, payload) =
            (json!(event.kind.as_deref().unwrap_or("test")), event.payload.as_deref().unwrap_or("0"));
        let as_submitted = format!(r#"{{"type":{kind},"payload":{payload}}}"#);
        parse_one(&as_submitted, scope.daemon.config().limits.intake.max_event_size)?;
    }
    check(scope, name, Check::Test(event)).await
}
