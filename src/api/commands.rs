//! The routes that make an endpoint do something.

use axum::Json;
use serde_json::value::RawValue;

use super::endpoints::Tagged;
use super::{Answer, Given, Named};
use crate::event::Refusal;
use crate::operations::Caller;
use crate::operations::attempts::AttemptView;
use crate::operations::bulk::Count;
use crate::operations::commands::{self, TestRequest};
use crate::operations::endpoints::EndpointView;
use crate::operations::preview::{self, Preview};
use crate::operations::purge::{self, Purge};
use crate::operations::replay::{self, Period};

/// Holds the endpoint's events.
#[utoipa::path(
    post, path = "/v1/endpoints/{name}/pause", params(("name" = String, Path)),
    responses((status = OK, description = "Done", body = EndpointView)),
)]
pub async fn pause(caller: Caller, Named(name): Named) -> Result<Tagged, Refusal> {
    commands::pause(&caller, name).await.map(Tagged)
}

/// Lifts `paused` and `disabled`.
#[utoipa::path(
    post, path = "/v1/endpoints/{name}/resume", params(("name" = String, Path)),
    responses((status = OK, description = "Done", body = EndpointView)),
)]
pub async fn resume(caller: Caller, Named(name): Named) -> Result<Tagged, Refusal> {
    commands::resume(&caller, name).await.map(Tagged)
}

/// Makes all retries due now, and ends a wait that `Retry-After` asked for.
#[utoipa::path(
    post, path = "/v1/endpoints/{name}/retry-now", params(("name" = String, Path)),
    responses((status = OK, description = "Done", body = EndpointView)),
)]
pub async fn retry_now(caller: Caller, Named(name): Named) -> Result<Tagged, Refusal> {
    commands::retry_now(&caller, name).await.map(Tagged)
}

/// Sends the handshake now. The attempt's `outcome` says whether it passed.
#[utoipa::path(
    post, path = "/v1/endpoints/{name}/verify", params(("name" = String, Path)),
    responses((status = OK, description = "Done", body = AttemptView)),
)]
pub async fn verify(caller: Caller, Named(name): Named) -> Answer<AttemptView> {
    commands::verify(&caller, name).await.map(Json)
}

/// Sends a test event now, whatever the endpoint's state.
#[utoipa::path(
    post, path = "/v1/endpoints/{name}/test", params(("name" = String, Path)), request_body = Option<TestRequest>,
    responses((status = OK, description = "Done", body = AttemptView)),
)]
pub async fn test(
    caller: Caller,
    Named(name): Named,
    Given(request): Given<TestRequest>,
) -> Answer<AttemptView> {
    commands::test(&caller, name, request).await.map(Json)
}

/// Takes an event, and answers with the request that the endpoint would make for it. Sends nothing.
#[utoipa::path(
    post, path = "/v1/endpoints/{name}/preview", params(("name" = String, Path)),
    request_body = ref("#/components/schemas/AnyEvent"),
    responses((status = OK, description = "Done", body = Preview)),
)]
pub async fn preview(
    caller: Caller,
    Named(name): Named,
    Given(event): Given<Box<RawValue>>,
) -> Answer<Preview> {
    preview::preview(&caller, name, event.get()).await.map(Json)
}

/// Queues again the delivered and purged events that were accepted in a period and are still kept.
#[utoipa::path(
    post, path = "/v1/endpoints/{name}/replay", operation_id = "replay_delivered",
    params(("name" = String, Path)), request_body = Period,
    responses((status = OK, description = "Done", body = Count)),
)]
pub async fn replay(caller: Caller, Named(name): Named, Given(period): Given<Period>) -> Answer<Count> {
    replay::replay(&caller, name, period).await.map(Json)
}

/// Drops pending events. A removed endpoint loses its dead ones too, and is gone once it has none.
#[utoipa::path(
    post, path = "/v1/endpoints/{name}/purge", operation_id = "purge_pending", request_body = Option<Purge>,
    params(("name" = String, Path)), responses((status = OK, description = "Done", body = Count)),
)]
pub async fn purge(caller: Caller, Named(name): Named, Given(chosen): Given<Purge>) -> Answer<Count> {
    purge::purge(&caller, name, chosen).await.map(Json)
}
