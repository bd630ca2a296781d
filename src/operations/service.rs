//! What all callers share, and what may be known before there is one.

use std::net::SocketAddr;
use std::sync::Arc;

use super::rate_limit::RateLimits;
use crate::config::Portal;
use crate::daemon::Daemon;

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
}
