//! The routes of the dead queue.

use axum::Json;

use super::{Answer, Given, Params};
use crate::operations::Caller;
use crate::operations::bulk::Count;
use crate::operations::dead::{self, DeadEvent, DeadQuery, Selection};
use crate::operations::paging::Page;

/// Dead events, by endpoint and then oldest first.
#[utoipa::path(
    get, path = "/v1/dead", operation_id = "list_dead", params(DeadQuery),
    responses((status = OK, description = "Done", body = Page<DeadEvent>)),
)]
pub async fn list(caller: Caller, Params(query): Params<DeadQuery>) -> Answer<Page<DeadEvent>> {
    dead::list(&caller, query).await.map(Json)
}

/// Queues dead events again, with their ids and a fresh retry schedule.
#[utoipa::path(
    post, path = "/v1/dead/replay", operation_id = "replay_dead", request_body = Selection,
    responses((status = OK, description = "Done", body = Count)),
)]
pub async fn replay(caller: Caller, Given(selection): Given<Selection>) -> Answer<Count> {
    dead::replay(&caller, selection).await.map(Json)
}

/// Drops dead events.
#[utoipa::path(
    post, path = "/v1/dead/purge", operation_id = "purge_dead", request_body = Selection,
    responses((status = OK, description = "Done", body = Count)),
)]
pub async fn purge(caller: Caller, Given(selection): Given<Selection>) -> Answer<Count> {
    dead::purge(&caller, selection).await.map(Json)
}
