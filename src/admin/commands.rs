//! What an endpoint can be made to do.

use axum::Json;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::attempts::AttemptView;
use super::endpoints::{self, EndpointView};
use super::paging::{Count, When};
use super::rate_limit::Activity;
use super::{Answer, Caller, Given, Named, make_durable};
use crate::basics::text::quoted;
use crate::basics::time::WallTime;
use crate::delivery::{Check, Command};
use crate::event::{Code, Refusal};
use crate::store::{DeadChoice, Operate};

pub(super) fn removed(name: &str) -> Refusal {
    Code::Conflict.because(format!("{} has been removed; bring it back, or purge its events", quoted(name)))
}

pub(super) fn refuse_if_held(caller: &Caller, name: &str) -> Result<(), Refusal> {
    let config = caller.daemon.config();
    let held = config.endpoints.get(name).filter(|endpoint| endpoint.policy.is_held);
    match held.and_then(|endpoint| endpoint.fault.as_ref()) {
        Some(fault) => Err(Code::Conflict.because(format!("{} can send nothing: {fault}", quoted(name)))),
        None => Ok(()),
    }
}

pub(super) async fn give(caller: Caller, name: String, command: Command) -> Answer<EndpointView> {
    let queue = caller.configured_queue(&name).await?;
    if matches!(command, Command::Resume) {
        refuse_if_held(&caller, &name)?;
    }
    caller.daemon.obey(&queue, command).await?.ok_or_else(|| removed(&name))?;
    tracing::info!(
        endpoint = name,
        ?command,
        by_tenant = caller.tenant(),
        "carried out an operator's command"
    );
    make_durable(&caller).await?;
    endpoints::show(caller, Named(name)).await
}

async fn check(caller: &Caller, name: String, check: Check) -> Answer<AttemptView> {
    let queue = caller.configured_queue(&name).await?;
    refuse_if_held(caller, &name)?;
    caller.spend(Activity::Test)?;
    let attempt = caller.daemon.check(&queue, check).await?.ok_or_else(|| removed(&name))?;
    Ok(Json(AttemptView::new(None, (name, Some(queue.tenant())), attempt, Vec::new())))
}

/// Holds the endpoint's events.
#[utoipa::path(
    post, path = "/v1/endpoints/{name}/pause", params(("name" = String, Path)),
    responses((status = OK, description = "Done", body = EndpointView)),
)]
pub async fn pause(caller: Caller, Named(name): Named) -> Answer<EndpointView> {
    give(caller, name, Command::Pause).await
}

/// Lifts `paused` and `disabled`.
#[utoipa::path(
    post, path = "/v1/endpoints/{name}/resume", params(("name" = String, Path)),
    responses((status = OK, description = "Done", body = EndpointView)),
)]
pub async fn resume(caller: Caller, Named(name): Named) -> Answer<EndpointView> {
    give(caller, name, Command::Resume).await
}

/// Makes all retries due now, and ends a wait that `Retry-After` asked for.
#[utoipa::path(
    post, path = "/v1/endpoints/{name}/retry-now", params(("name" = String, Path)),
    responses((status = OK, description = "Done", body = EndpointView)),
)]
pub async fn retry_now(caller: Caller, Named(name): Named) -> Answer<EndpointView> {
    caller.spend(Activity::Replay)?;
    give(caller, name, Command::RetryNow).await
}

/// Sends the handshake now. The attempt's `outcome` says whether it passed.
#[utoipa::path(
    post, path = "/v1/endpoints/{name}/verify", params(("name" = String, Path)),
    responses((status = OK, description = "Done", body = AttemptView)),
)]
pub async fn verify(caller: Caller, Named(name): Named) -> Answer<AttemptView> {
    let attempt = check(&caller, name, Check::Handshake).await?;
    make_durable(&caller).await.map(|()| attempt)
}

/// Sends `webhook.test` now, whatever the endpoint's state.
#[utoipa::path(
    post, path = "/v1/endpoints/{name}/test", params(("name" = String, Path)),
    responses((status = OK, description = "Done", body = AttemptView)),
)]
pub async fn test(caller: Caller, Named(name): Named) -> Answer<AttemptView> {
    check(&caller, name, Check::Test).await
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
#[utoipa::path(
    post, path = "/v1/endpoints/{name}/replay", operation_id = "replay_delivered",
    params(("name" = String, Path)), request_body = Period,
    responses((status = OK, description = "Done", body = Count)),
)]
pub async fn replay(caller: Caller, Named(name): Named, Given(period): Given<Period>) -> Answer<Count> {
    let Period { since, until, dry_run } = period;
    let period = since.0..until.map_or(WallTime::from_millis(i64::MAX), |until| until.0);
    if period.end < period.start {
        return Err(Code::InvalidField.because("`until` is before `since`"));
    }
    let queue = caller.configured_queue(&name).await?;
    caller.spend(Activity::Replay)?;
    let replay = if dry_run { Operate::count_settled } else { Operate::replay_settled };
    let count = caller.blocking(move |caller| Ok(replay(&*caller.daemon.store, &queue, &period)?)).await?;
    if dry_run {
        return Ok(Json(Count { count }));
    }
    caller.daemon.tell(vec![name.clone()], Command::NoteReplay).await?;
    tracing::info!(endpoint = name, events = count, "replayed delivered events");
    make_durable(&caller).await.map(|()| Json(Count { count }))
}

/// Drops the pending events. A removed endpoint loses its dead ones too, and is then gone.
#[utoipa::path(
    post, path = "/v1/endpoints/{name}/purge", operation_id = "purge_pending", request_body = Option<NoKeys>,
    params(("name" = String, Path)), responses((status = OK, description = "Done", body = Count)),
)]
pub async fn purge(caller: Caller, Named(name): Named, Given(NoKeys {}): Given<NoKeys>) -> Answer<Count> {
    let endpoint = name.clone();
    let queue = caller.blocking(move |caller| caller.queue(&name)).await?.id;
    let is_removed = caller.daemon.is_removed(&queue).await?;
    let count = caller
        .blocking(move |caller| {
            let store = &caller.daemon.store;
            let dead = if is_removed { store.purge_dead(&queue, &DeadChoice::default())? } else { 0 };
            Ok(dead
                + store.purge_pending(
                    &queue,
                    if caller.is_operator() { "purged by an operator" } else { "purged in the portal" },
                )?)
        })
        .await?;
    caller.daemon.tell(vec![endpoint.clone()], Command::NotePurge).await?;
    tracing::warn!(endpoint, events = count, "purged pending events");
    make_durable(&caller).await.map(|()| Json(Count { count }))
}

/// Someone who thinks that a purge can be narrowed must not lose everything.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NoKeys {}
