//! Where callers come from.

use std::sync::Arc;
use std::time::Instant;

use super::rate_limit::Activity;
use super::{Caller, Conditions, Scope, Service, tokens};
use crate::basics::time::WallTime;
use crate::event::{Code, Refusal};

impl Service {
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
