//! What an operator can make an endpoint do.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::attempts::AttemptView;
use super::endpoints::{self, EndpointView, queue_named};
use super::paging::{Count, When};
use super::{Answer, Given, Named, Running, at_store, make_durable};
use crate::daemon::Daemon;
use crate::delivery::{Check, Command, Handle};
use crate::event::{Code, Refusal};
use crate::store::DeadChoice;
use crate::text::quoted;
use crate::time::WallTime;

pub(super) fn removed(name: &str) -> Refusal {
    Code::Conflict.because(format!("{} has been removed; bring it back, or purge its events", quoted(name)))
}

async fn driver(daemon: &Daemon, name: &str) -> Result<Handle, Refusal> {
    let owned = name.to_owned();
    at_store(daemon, move |store| queue_named(store, &owned)).await?;
    daemon.drivers.get(name).ok_or_else(|| removed(name))
}

fn interrupted() -> Refusal {
    Code::Conflict.because("the endpoint was changed or stopped meanwhile; try again")
}

pub(super) async fn give(daemon: Arc<Daemon>, name: String, command: Command) -> Answer<EndpointView> {
    driver(&daemon, &name).await?.obey(command).await.ok_or_else(interrupted)?;
    tracing::info!(endpoint = name, ?command, "carried out an operator's command");
    make_durable(&daemon).await?;
    endpoints::show(State(daemon), Named(name)).await
}

/// Tells the driver, if there is one, that its queue was changed.
pub(super) async fn tell(daemon: &Daemon, name: &str, command: Command) {
    if let Some(driver) = daemon.drivers.get(name) {
        driver.obey(command).await;
    }
}

async fn check(daemon: &Daemon, name: String, check: Check) -> Answer<AttemptView> {
    let attempt = driver(daemon, &name).await?.check(check).await.ok_or_else(interrupted)?;
    Ok(Json(AttemptView::new(None, name, attempt, Vec::new())))
}

/// Holds the endpoint's events.
#[utoipa::path(
    post, path = "/v1/endpoints/{name}/pause", params(("name" = String, Path)),
    responses((status = OK, description = "Done", body = EndpointView)),
)]
pub async fn pause(State(daemon): Running, Named(name): Named) -> Answer<EndpointView> {
    give(daemon, name, Command::Pause).await
}

/// Lifts `paused` and `disabled`.
#[utoipa::path(
    post, path = "/v1/endpoints/{name}/resume", params(("name" = String, Path)),
    responses((status = OK, description = "Done", body = EndpointView)),
)]
pub async fn resume(State(daemon): Running, Named(name): Named) -> Answer<EndpointView> {
    give(daemon, name, Command::Resume).await
}

/// Makes all retries due now, and ends a wait that `Retry-After` asked for.
#[utoipa::path(
    post, path = "/v1/endpoints/{name}/retry-now", params(("name" = String, Path)),
    responses((status = OK, description = "Done", body = EndpointView)),
)]
pub async fn retry_now(State(daemon): Running, Named(name): Named) -> Answer<EndpointView> {
    give(daemon, name, Command::RetryNow).await
}

/// Sends the handshake now. The attempt's `outcome` says whether it passed.
#[utoipa::path(
    post, path = "/v1/endpoints/{name}/verify", params(("name" = String, Path)),
    responses((status = OK, description = "Done", body = AttemptView)),
)]
pub async fn verify(State(daemon): Running, Named(name): Named) -> Answer<AttemptView> {
    let attempt = check(&daemon, name, Check::Handshake).await?;
    make_durable(&daemon).await.map(|()| attempt)
}

/// Sends `webhook.test` now, whatever the endpoint's state.
#[utoipa::path(
    post, path = "/v1/endpoints/{name}/test", params(("name" = String, Path)),
    responses((status = OK, description = "Done", body = AttemptView)),
)]
pub async fn test(State(daemon): Running, Named(name): Named) -> Answer<AttemptView> {
    check(&daemon, name, Check::Test).await
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Period {
    pub since: When,
    pub until: Option<When>,
}

/// Queues again the delivered and purged events that were accepted in a period and are still kept.
#[utoipa::path(
    post, path = "/v1/endpoints/{name}/replay", operation_id = "replay_delivered",
    params(("name" = String, Path)), request_body = Period,
    responses((status = OK, description = "Done", body = Count)),
)]
pub async fn replay(
    State(daemon): Running,
    Named(name): Named,
    Given(period): Given<Period>,
) -> Answer<Count> {
    let period = period.since.0..period.until.map_or(WallTime::from_millis(i64::MAX), |until| until.0);
    if period.end < period.start {
        return Err(Code::InvalidField.because("`until` is before `since`"));
    }
    let (driver, endpoint) = (driver(&daemon, &name).await?, name.clone());
    let count =
        at_store(&daemon, move |store| Ok(store.replay_settled(&queue_named(store, &name)?.id, &period)?))
            .await?;
    driver.obey(Command::NoteReplay).await;
    tracing::info!(endpoint, events = count, "replayed delivered events");
    make_durable(&daemon).await.map(|()| Json(Count { count }))
}

/// Drops the pending events. A removed endpoint loses its dead ones too, and is then gone.
#[utoipa::path(
    post, path = "/v1/endpoints/{name}/purge", operation_id = "purge_pending", request_body = Option<NoKeys>,
    params(("name" = String, Path)), responses((status = OK, description = "Done", body = Count)),
)]
pub async fn purge(
    State(daemon): Running,
    Named(name): Named,
    Given(NoKeys {}): Given<NoKeys>,
) -> Answer<Count> {
    let (is_removed, endpoint) = (daemon.drivers.get(&name).is_none(), name.clone());
    let count = at_store(&daemon, move |store| {
        let queue = queue_named(store, &name)?.id;
        let dead = if is_removed { store.purge_dead(&queue, &DeadChoice::default())? } else { 0 };
        Ok(dead + store.purge_pending(&queue, "purged by an operator")?)
    })
    .await?;
    tell(&daemon, &endpoint, Command::NotePurge).await;
    tracing::warn!(endpoint, events = count, "purged pending events");
    make_durable(&daemon).await.map(|()| Json(Count { count }))
}

/// Someone who thinks that a purge can be narrowed must not lose everything.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NoKeys {}
