//! Links to the portal, and letting in those who follow them.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Json;
use http::{Method, StatusCode};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use super::paging::{TextOrNumber, duration_in};
use super::rate_limit::{Activity, RateLimits};
use super::tokens::{self, Access, Grant};
use super::{Answer, Caller, Given, Named};
use crate::basics::time::WallTime;
use crate::daemon::Daemon;
use crate::event::{Code, Refusal};

const USUAL_LIFETIME: Duration = Duration::from_secs(3600);
const LONGEST_LIFETIME: Duration = Duration::from_secs(7 * 86_400);

pub struct Portal {
    /// The listener's real address.
    pub address: Option<SocketAddr>,
    pub rate_limits: RateLimits,
}

impl Portal {
    pub fn new(address: Option<SocketAddr>) -> Arc<Self> {
        Arc::new(Self { address, rate_limits: RateLimits::default() })
    }

    /// Where tenants reach it, with no slash at the end.
    pub fn url(&self, daemon: &Daemon) -> Option<String> {
        let (address, configured) = (self.address?, daemon.config().portal.as_ref()?.url.clone());
        Some(configured.unwrap_or_else(|| format!("http://{address}")))
    }

    /// Every request to the portal's listener that is about a tenant passes here. `client` is its address.
    pub async fn admit(
        self: &Arc<Self>,
        daemon: &Arc<Daemon>,
        token: Option<&str>,
        method: &Method,
        client: &str,
    ) -> Result<Caller, Refusal> {
        let token = token
            .ok_or_else(|| Code::Unauthorized.because("give a token, as `Authorization: Bearer TOKEN`"))?;
        let grant = tokens::check(&daemon.registry.portal_keys()?.read(), token, WallTime::now());
        // A token cannot be guessed, so a good one passes even from an address that sends bad ones.
        let Some(grant) = grant else {
            self.rate_limits.spend(Activity::FailedSignIn, &format!("portal {client}"), Instant::now())?;
            return Err(
                Code::Unauthorized.because("the token has expired, or is not valid; ask for a new one")
            );
        };
        let caller = Caller::of_tenant(daemon.clone(), self.clone(), grant).await;
        caller.spend(Activity::Request)?;
        if !method.is_safe() {
            caller.must_manage()?;
            caller.spend(Activity::Change)?;
        }
        Ok(caller)
    }
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct LinkRequest {
    /// The default is `manage`.
    pub access: Option<Access>,
    /// For how long the link works. The default is `1h`, and the most is `7d`.
    #[schema(value_type = Option<TextOrNumber>)]
    pub expires: Option<Value>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Link {
    /// For a browser. The token is in its fragment, which is sent to no server.
    pub url: String,
    /// For the API on the portal's listener.
    pub token: String,
    pub expires_at: WallTime,
}

fn check_tenant(tenant: &str) -> Result<(), Refusal> {
    if tenant == "*" || !(1..=255).contains(&tenant.len()) {
        return Err(
            Code::InvalidField.because("a link is for one tenant, whose name is 1 to 255 bytes and not `*`")
        );
    }
    Ok(())
}

/// Makes a link to a tenant's portal.
#[utoipa::path(
    post, path = "/v1/tenants/{tenant}/portal", operation_id = "create_portal_link",
    params(("tenant" = String, Path)), request_body = Option<LinkRequest>,
    responses((status = OK, description = "Done", body = Link)),
)]
pub async fn link(caller: Caller, Named(tenant): Named, Given(request): Given<LinkRequest>) -> Answer<Link> {
    caller.must_be_operator()?;
    check_tenant(&tenant)?;
    let url = caller.portal.url(&caller.daemon).ok_or_else(|| {
        Code::Conflict.because("there is no portal; give `listen` under [portal] in the config, and restart")
    })?;
    let lifetime = duration_in("expires", request.expires)?.unwrap_or(USUAL_LIFETIME);
    if lifetime.is_zero() || lifetime > LONGEST_LIFETIME {
        return Err(Code::InvalidField.because("`expires` must be more than 0, and at most 7 days"));
    }
    let expires_at = WallTime::now() + lifetime;
    let grant = Grant { tenant, access: request.access.unwrap_or_default(), expires_at };
    let registry = &caller.daemon.registry;
    registry.make_portal_key_if_missing().await?;
    let token = tokens::issue(&registry.portal_keys()?.read(), &grant)
        .ok_or_else(|| Code::StorageFailed.because("the portal's key was lost in a failover; try again"))?;
    Ok(Json(Link { url: format!("{url}/#{token}"), token, expires_at }))
}

/// Revokes all of a tenant's links and tokens, and so ends its sessions.
#[utoipa::path(
    delete, path = "/v1/tenants/{tenant}/portal", operation_id = "revoke_portal_links",
    params(("tenant" = String, Path)), responses((status = NO_CONTENT, description = "Revoked")),
)]
pub async fn revoke(caller: Caller, Named(tenant): Named) -> Result<StatusCode, Refusal> {
    caller.must_be_operator()?;
    check_tenant(&tenant)?;
    tracing::info!(tenant, "revoking a tenant's portal links");
    caller.daemon.registry.revoke(tenant).await?;
    Ok(StatusCode::NO_CONTENT)
}
