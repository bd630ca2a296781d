//! Links to the portal, and the tenant that a pasted name stands for.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;

use super::paging::{TextOrNumber, duration_in};
use super::tokens::{self, Access, Grant};
use super::{Action, Caller, Right, Scope};
use crate::basics::time::WallTime;
use crate::event::{Code, Refusal, Seq};
use crate::registry::{Kind, PORTAL_KEY, tenant_hash};
use crate::store::Among;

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

/// Whether the tenant has an endpoint, or an event that is kept.
pub async fn is_known_tenant(caller: &Caller, tenant: &str) -> Result<bool, Refusal> {
    is_known(caller.admit(Right::Operate)?, tenant).await
}

async fn is_known(scope: &Scope, tenant: &str) -> Result<bool, Refusal> {
    if scope
        .daemon
        .config()
        .endpoints
        .of_tenant(tenant)
        .any(|each| each.queue.tenant().name() == Some(tenant))
    {
        return Ok(true);
    }
    let among = Among::OfTenant(tenant.into());
    scope.blocking(move |scope| Ok(!scope.daemon.store.events_before(&among, Seq::MAX, 1)?.is_empty())).await
}

/// The name without the spaces around it, if it has some and no tenant is known by that very name.
pub async fn meant_tenant(caller: &Caller, given: &str) -> Result<Option<String>, Refusal> {
    meant(caller.admit(Right::Operate)?, given).await
}

async fn meant(scope: &Scope, given: &str) -> Result<Option<String>, Refusal> {
    // Text that is copied from a page or a spreadsheet can bring spaces of no width.
    let trimmed = given.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{200b}' | '\u{feff}'));
    Ok((trimmed != given && !is_known(scope, given).await?).then(|| trimmed.into()))
}

/// A program's name is never trimmed for it: a new tenant `"acme "` would be given what is `"acme"`'s.
fn no_such_tenant(given: &str, meant: &str) -> Refusal {
    Code::NotFound.because(format!(
        "there is no such tenant: no endpoint or event has {given:?}, with its spaces; did you mean {meant:?}?"
    ))
}

/// Refuses a filter that finds nothing only because of the spaces around its tenant.
pub async fn check_tenant_filter(caller: &Caller, given: &str) -> Result<(), Refusal> {
    let Ok(scope) = caller.admit(Right::Operate) else { return Ok(()) };
    match meant(scope, given).await? {
        Some(meant) if is_known(scope, &meant).await? => Err(no_such_tenant(given, &meant)),
        _ => Ok(()),
    }
}

/// Makes a link to a tenant's portal.
pub async fn link(caller: &Caller, tenant: String, request: LinkRequest) -> Result<Link, Refusal> {
    let action = Action::on_tenant("portal.link", &tenant).for_the_operator().once();
    caller.perform(action, |scope| make_link(scope, tenant, request)).await
}

async fn make_link(scope: &Scope, tenant: String, request: LinkRequest) -> Result<Link, Refusal> {
    check_tenant(&tenant)?;
    if let Some(meant) = meant(scope, &tenant).await? {
        return Err(no_such_tenant(&tenant, &meant));
    }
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
    change.commit((Kind::Revocation, &tenant_hash(&tenant)), Some(nonce), None).await?;
    // The revocation comes first, since a tenant's links can outlive its endpoints and events.
    meant(scope, &tenant).await?.map_or(Ok(()), |meant| Err(no_such_tenant(&tenant, &meant)))
}
