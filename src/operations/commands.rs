//! What an endpoint can be made to do.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::attempts::AttemptView;
use super::endpoints::{self, EndpointView};
use super::paging::{Count, When};
use super::rate_limit::Activity;
use super::{Action, Caller, Scope};
use crate::basics::text::quoted;
use crate::basics::time::WallTime;
use crate::delivery::{Check, Command};
use crate::event::{Code, Refusal};
use crate::store::{DeadChoice, Operate};

pub(super) fn removed(name: &str) -> Refusal {
    Code::Conflict.because(format!("{} has been removed; bring it back, or purge its events", quoted(name)))
}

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

/// Sends `webhook.test` now, whatever the endpoint's state.
pub async fn test(caller: &Caller, name: String) -> Result<AttemptView, Refusal> {
    let action = Action::on_endpoint("endpoint.test", &name).limited_as(Activity::Test).once();
    caller.perform(action, |scope| check(scope, name, Check::Test)).await
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Period {
    pub since: When,
    pub until: Option<When>,
    /// Only count them.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub dry_run: bool,
}

/// Queues again the delivered and purged events that were accepted in a period and are still kept.
pub async fn replay(caller: &Caller, name: String, period: Period) -> Result<Count, Refusal> {
    let action = Action::on_endpoint("endpoint.replay", &name)
        .limited_as(Activity::Replay)
        .once()
        .dry_run(period.dry_run);
    caller.perform(action, |scope| replay_period(scope, name, period)).await
}

async fn replay_period(scope: &Scope, name: String, period: Period) -> Result<Count, Refusal> {
    let Period { since, until, dry_run } = period;
    let period = since.0..until.map_or(WallTime::from_millis(i64::MAX), |until| until.0);
    if period.end < period.start {
        return Err(Code::InvalidField.because("`until` is before `since`"));
    }
    let queue = scope.configured_queue(&name).await?;
    let replay = if dry_run { Operate::count_settled } else { Operate::replay_settled };
    let count = scope.blocking(move |scope| Ok(replay(&*scope.daemon.store, &queue, &period)?)).await?;
    if dry_run {
        return Ok(Count { count });
    }
    scope.daemon.tell(vec![name.clone()], Command::NoteReplay).await?;
    tracing::info!(endpoint = name, events = count, "replayed delivered events");
    scope.make_durable().await.map(|()| Count { count })
}

/// Drops the pending events. A removed endpoint loses its dead ones too, and is then gone.
pub async fn purge(caller: &Caller, name: String) -> Result<Count, Refusal> {
    let action = Action::on_endpoint("endpoint.purge", &name);
    caller.perform(action, |scope| purge_pending(scope, name)).await
}

async fn purge_pending(scope: &Scope, name: String) -> Result<Count, Refusal> {
    let endpoint = name.clone();
    let queue = scope.blocking(move |scope| scope.queue(&name)).await?.id;
    let is_removed = scope.daemon.is_removed(&queue).await?;
    let count = scope
        .blocking(move |scope| {
            let store = &scope.daemon.store;
            let dead = if is_removed { store.purge_dead(&queue, &DeadChoice::default())? } else { 0 };
            Ok(dead
                + store.purge_pending(
                    &queue,
                    if scope.is_operator() { "purged by an operator" } else { "purged in the portal" },
                )?)
        })
        .await?;
    scope.daemon.tell(vec![endpoint.clone()], Command::NotePurge).await?;
    tracing::warn!(endpoint, events = count, "purged pending events");
    scope.make_durable().await.map(|()| Count { count })
}
