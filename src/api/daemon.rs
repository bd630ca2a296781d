//! The routes of the daemon as a whole.

use axum::Json;
use axum::response::IntoResponse;
use http::header::CONTENT_TYPE;
use serde::Serialize;
use utoipa::ToSchema;

use super::{Answer, METRICS_TYPE, Params};
use crate::event::Refusal;
use crate::operations::status::{self, Reload, Status, StatusQuery};
use crate::operations::{Caller, metrics};

#[derive(Serialize, ToSchema)]
pub struct Health {
    #[schema(example = "ok")]
    status: &'static str,
}

const HEALTHY: Json<Health> = Json(Health { status: "ok" });

/// Whether the store answers, and a node of a group can accept and deliver. Needs no token.
#[utoipa::path(
    get, path = "/healthz", security(()), responses((status = OK, description = "Done", body = Health)),
)]
pub async fn health(caller: Caller) -> Answer<Health> {
    status::health(&caller).await.map(|()| HEALTHY)
}

/// Whether the process works, even with its store down. Needs no token.
#[utoipa::path(
    get, path = "/livez", security(()), responses((status = OK, description = "Done", body = Health)),
)]
pub async fn liveness() -> Json<Health> {
    HEALTHY
}

/// Every endpoint's state and counts, and the storage.
#[utoipa::path(
    get, path = "/v1/status", params(StatusQuery), responses((status = OK, description = "Done", body = Status)),
)]
pub async fn status(caller: Caller, Params(query): Params<StatusQuery>) -> Answer<Status> {
    status::status(&caller, query).await.map(Json)
}

/// Reads the config again, as SIGHUP does.
#[utoipa::path(post, path = "/v1/reload", responses((status = OK, description = "Done", body = Reload)))]
pub async fn reload(caller: Caller) -> Answer<Reload> {
    status::reload(&caller).await.map(Json)
}

/// Metrics in the Prometheus text format.
#[utoipa::path(
    get, path = "/metrics",
    responses((status = OK, description = "Done", body = String, content_type = "text/plain")),
)]
pub async fn metrics(caller: Caller) -> Result<impl IntoResponse, Refusal> {
    Ok(([(CONTENT_TYPE, METRICS_TYPE)], metrics::metrics(&caller).await?))
}
