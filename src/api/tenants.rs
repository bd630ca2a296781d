//! The routes of a tenant's portal links.

use axum::Json;
use http::StatusCode;

use super::{Answer, Given, Named};
use crate::event::Refusal;
use crate::operations::Caller;
use crate::operations::links::{self, Link, LinkRequest};

/// Makes a link to a tenant's portal.
#[utoipa::path(
    post, path = "/v1/tenants/{tenant}/portal", operation_id = "create_portal_link",
    params(("tenant" = String, Path)), request_body = Option<LinkRequest>,
    responses((status = OK, description = "Done", body = Link)),
)]
pub async fn link(caller: Caller, Named(tenant): Named, Given(request): Given<LinkRequest>) -> Answer<Link> {
    links::link(&caller, tenant, request).await.map(Json)
}

/// Revokes all of a tenant's links and tokens, and so ends its sessions.
#[utoipa::path(
    delete, path = "/v1/tenants/{tenant}/portal", operation_id = "revoke_portal_links",
    params(("tenant" = String, Path)), responses((status = NO_CONTENT, description = "Revoked")),
)]
pub async fn revoke(caller: Caller, Named(tenant): Named) -> Result<StatusCode, Refusal> {
    links::revoke(&caller, tenant).await.map(|()| StatusCode::NO_CONTENT)
}
