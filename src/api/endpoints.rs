//! The routes that show and change endpoints.

use axum::Json;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::header::ETAG;
use serde_json::{Map, Value};

use super::{Answer, Given, Named, Params};
use crate::event::Refusal;
use crate::operations::Caller;
use crate::operations::endpoints::{self, EndpointView, Listing, Secret, WholeUrl};
use crate::operations::paging::Page;
use crate::operations::registration::{self, Put, Rotation};

/// An endpoint, with its `ETag` as a header too.
pub struct Tagged(pub EndpointView);

impl IntoResponse for Tagged {
    fn into_response(self) -> Response {
        (self.0.etag.clone().map(|tag| [(ETAG, tag)]), Json(self.0)).into_response()
    }
}

/// The endpoints, by name.
#[utoipa::path(
    get, path = "/v1/endpoints", operation_id = "list_endpoints", params(Listing),
    responses((status = OK, description = "Done", body = Page<EndpointView>)),
)]
pub async fn list(caller: Caller, Params(listing): Params<Listing>) -> Answer<Page<EndpointView>> {
    endpoints::list(&caller, listing).await.map(Json)
}

/// One endpoint.
#[utoipa::path(
    get, path = "/v1/endpoints/{name}", operation_id = "show_endpoint", params(("name" = String, Path)),
    responses((status = OK, description = "Done", body = EndpointView)),
)]
pub async fn show(caller: Caller, Named(name): Named) -> Result<Tagged, Refusal> {
    endpoints::show(&caller, name).await.map(Tagged)
}

/// Registers an endpoint. The body has the keys of an `[[endpoint]]`, or is a Comapi registration.
#[utoipa::path(
    post, path = "/v1/endpoints", operation_id = "create_endpoint", request_body = ref("#/components/schemas/EndpointKeys"),
    responses((status = CREATED, description = "Registered", body = EndpointView)),
)]
pub async fn create(
    caller: Caller,
    Given(keys): Given<Map<String, Value>>,
) -> Result<(StatusCode, Tagged), Refusal> {
    Ok((StatusCode::CREATED, Tagged(registration::create(&caller, keys).await?)))
}

/// Registers an endpoint, or replaces its keys. A secret or a format that is not given stays.
///
/// A tenant can only replace its own, and the keys that it may not set stay.
#[utoipa::path(
    put, path = "/v1/endpoints/{name}", operation_id = "put_endpoint",
    params(("name" = String, Path)), request_body = ref("#/components/schemas/EndpointKeys"),
    responses(
        (status = OK, description = "Replaced", body = EndpointView),
        (status = CREATED, description = "Registered", body = EndpointView),
    ),
)]
pub async fn put(
    caller: Caller,
    Named(name): Named,
    Given(keys): Given<Map<String, Value>>,
) -> Result<(StatusCode, Tagged), Refusal> {
    let Put { is_new, view } = registration::put(&caller, name, keys).await?;
    Ok((if is_new { StatusCode::CREATED } else { StatusCode::OK }, Tagged(view)))
}

/// Changes the keys that are given. Tables merge key by key, and `null` removes a key.
///
/// The body may also be all or part of a Comapi registration.
#[utoipa::path(
    patch, path = "/v1/endpoints/{name}", operation_id = "update_endpoint",
    params(("name" = String, Path)), request_body = ref("#/components/schemas/EndpointKeys"),
    responses((status = OK, description = "Done", body = EndpointView)),
)]
pub async fn update(
    caller: Caller,
    Named(name): Named,
    Given(changes): Given<Map<String, Value>>,
) -> Result<Tagged, Refusal> {
    registration::update(&caller, name, changes).await.map(Tagged)
}

/// Removes a registered endpoint. Its backlog stays until it is purged or `keep_dead` has passed.
///
/// If a tenant removes it, the backlog goes at once, since the name never returns.
#[utoipa::path(
    delete, path = "/v1/endpoints/{name}", operation_id = "delete_endpoint",
    params(("name" = String, Path)), responses((status = NO_CONTENT, description = "Removed")),
)]
pub async fn delete(caller: Caller, Named(name): Named) -> Result<StatusCode, Refusal> {
    registration::delete(&caller, name).await.map(|()| StatusCode::NO_CONTENT)
}

/// A registered endpoint's secret.
#[utoipa::path(
    get, path = "/v1/endpoints/{name}/secret", operation_id = "show_secret", params(("name" = String, Path)),
    responses((status = OK, description = "Done", body = Secret)),
)]
pub async fn secret(caller: Caller, Named(name): Named) -> Answer<Secret> {
    endpoints::secret(&caller, name).await.map(Json)
}

/// A registered endpoint's whole URL, for those who may read its secret.
#[utoipa::path(
    get, path = "/v1/endpoints/{name}/url", operation_id = "show_url", params(("name" = String, Path)),
    responses((status = OK, description = "Done", body = WholeUrl)),
)]
pub async fn url(caller: Caller, Named(name): Named) -> Answer<WholeUrl> {
    endpoints::url(&caller, name).await.map(Json)
}

/// Replaces the secret. Formats that can carry two signatures go on signing with the old one too.
#[utoipa::path(
    post, path = "/v1/endpoints/{name}/rotate-secret", params(("name" = String, Path)),
    request_body = Option<Rotation>, responses((status = OK, description = "Done", body = EndpointView)),
)]
pub async fn rotate_secret(
    caller: Caller,
    Named(name): Named,
    Given(rotation): Given<Rotation>,
) -> Result<Tagged, Refusal> {
    registration::rotate_secret(&caller, name, rotation).await.map(Tagged)
}
