//! Where callers come from, and what may be known before there is one.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use super::rate_limit::{Activity, RateLimits};
use super::{Caller, Conditions, Scope, tokens};
use crate::basics::time::WallTime;
use crate::config::Portal;
use crate::daemon::Daemon;
use crate::event::{Code, Refusal};

pub struct Service {
    pub(super) daemon: Arc<Daemon>,
    pub(super) rate_limits: RateLimits,
    /// The real address of the portal's listener.
    pub portal_address: Option<SocketAddr>,
}

impl Service {
    pub fn new(daemon: Arc<Daemon>, portal_address: Option<SocketAddr>) -> Arc<Self> {
        Arc::new(Self { daemon, rate_limits: RateLimits::default(), portal_address })
    }

    pub fn portal_settings(&self) -> Option<Arc<Portal>> {
        self.daemon.config().portal.clone()
    }

    /// Where tenants reach the portal, with no slash at the end.
    pub fn portal_url(&self) -> Option<String> {
        let (address, configured) = (self.portal_address?, self.portal_settings()?.url.clone());
        Some(configured.unwrap_or_else(|| format!("http://{address}")))
    }

    /// For a listener that has checked who is asking.
    pub fn operator(self: &Arc<Self>) -> Caller {
        Caller::new(self.scope())
    }

    /// Every request to the portal's listener that is about a tenant passes here. `client` is its address.
    pub async fn admit_tenant(
        self: &Arc<Self>,
        token: Option<&str>,
        client: &str,
    ) -> Result<Caller, Refusal> {
        let token = token
            .ok_or_else(|| Code::Unauthorized.because("give a token, as `Authorization: Bearer TOKEN`"))?;
        let grant = tokens::check(&self.daemon.current_config()?.records, token, WallTime::now());
        // A token cannot be guessed, so a good one passes even from an address that sends bad ones.
        let Some(grant) = grant else {
            // Customers may share an address, and each must learn that its link has ended, to ask for another.
            if !tokens::is_well_formed(token) {
                self.rate_limits.spend(
                    Activity::FailedSignIn,
                    &format!("portal {client}"),
                    Instant::now(),
                )?;
            }
            return Err(
                Code::Unauthorized.because("the token has expired, or is not valid; ask for a new one")
            );
        };
        let _permit = self.rate_limits.request(&grant.tenant).await.map(Arc::new);
        let scope = Scope { grant: Some(Arc::new(grant)), _permit, ..self.scope() };
        scope.spend(Activity::Request)?;
        Ok(Caller::new(scope))
    }

    fn scope(self: &Arc<Self>) -> Scope {
        let (daemon, service) = (self.daemon.clone(), self.clone());
        Scope { daemon, service, conditions: Conditions::default(), grant: None, _permit: None }
    }
}
