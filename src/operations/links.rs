//! Links to the portal.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use super::paging::{TextOrNumber, duration_in};
use super::tokens::{self, Access, Grant};
use super::{Action, Caller, Scope};
use crate::basics::time::WallTime;
use crate::event::{Code, Refusal};
use crate::registry::{Kind, PORTAL_KEY, tenant_hash};

const USUAL_LIFETIME: Duration = Duration::from_secs(3600);
const LONGEST_LIFETIME: Duration = Duration::from_secs(7 * 86_400);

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
pub async fn link(caller: &Caller, tenant: String, request: LinkRequest) -> Result<Link, Refusal> {
    let action = Action::on_tenant("portal.link", &tenant).for_the_operator().once();
    caller.perform(action, |scope| make_link(scope, tenant, request)).await
}

async fn make_link(scope: &Scope, tenant: String, request: LinkRequest) -> Result<Link, Refusal> {
    check_tenant(&tenant)?;
    let url = scope.service.portal_url().ok_or_else(|| {
        Code::Conflict.because("there is no portal; give `listen` under [portal] in the config, and restart")
    })?;
    let lifetime = duration_in("expires", request.expires)?.unwrap_or(USUAL_LIFETIME);
    if lifetime.is_zero() || lifetime > LONGEST_LIFETIME {
        return Err(Code::InvalidField.because("`expires` must be more than 0, and at most 7 days"));
    }
    let expires_at = WallTime::now() + lifetime;
    let grant = Grant { tenant, access: request.access.unwrap_or_default(), expires_at };
    if !tokens::has_key(&scope.daemon.current_config()?.records) {
        let change = scope.daemon.begin_change().await?;
        // Another request may have made one meanwhile.
        if !tokens::has_key(&scope.daemon.config().records) {
            change
                .commit((Kind::PortalKey, PORTAL_KEY), Some(hex::encode(rand::random::<[u8; 32]>())), None)
                .await?;
        }
    }
    let token = tokens::issue(&scope.daemon.current_config()?.records, &grant)
        .ok_or_else(|| Code::StorageFailed.because("the portal's key was lost in a failover; try again"))?;
    Ok(Link { url: format!("{url}/#{token}"), token, expires_at })
}

/// Revokes all of a tenant's links and tokens, and so ends its sessions.
pub async fn revoke(caller: &Caller, tenant: String) -> Result<(), Refusal> {
    let action = Action::on_tenant("portal.revoke", &tenant).for_the_operator();
    caller.perform(action, |scope| renew_nonce(scope, tenant)).await
}

async fn renew_nonce(scope: &Scope, tenant: String) -> Result<(), Refusal> {
    check_tenant(&tenant)?;
    let (change, nonce) = (scope.daemon.begin_change().await?, hex::encode(rand::random::<[u8; 16]>()));
    change.commit((Kind::Revocation, &tenant_hash(&tenant)), Some(nonce), None).await
}
