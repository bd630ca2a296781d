//! Which browsers are signed in to the dashboard, and what a page is to show once after a redirect.

use std::time::{Duration, Instant};

use sha2::{Digest, Sha256};

use super::Service;
use super::rate_limit::Activity;
use crate::event::{Code, Refusal};
use crate::format::random_text;
use crate::registry::ExpiringKey;

const SESSION_LIFETIME: Duration = Duration::from_secs(12 * 3600);
const FLASH_LIFETIME: Duration = Duration::from_secs(60);

pub struct Session {
    pub key: ExpiringKey,
    pub csrf: String,
}

impl Service {
    /// The same wherever a session holds: on one daemon, or on all nodes of a group.
    pub fn session_realm(&self) -> u64 {
        self.daemon.registry_id()
    }

    /// Gives the cookie's value. A session is found through the token too, so a new token signs everybody out.
    pub async fn sign_in(&self, given_token: &str, client: &str) -> Result<String, Refusal> {
        // The limit comes before the comparison, or a guesser would learn of a hit all the same.
        self.rate_limits.spend(Activity::FailedSignIn, client, Instant::now())?;
        let token = self.daemon.config().listen.token.clone().filter(|token| token.is(given_token));
        let token = token.ok_or_else(|| Code::Forbidden.because("that is not the admin token."))?;
        self.rate_limits.refund(Activity::FailedSignIn, client);
        let (cookie, csrf) = (random_text(43), random_text(43));
        self.daemon.put_expiring(token.hash_with(cookie.as_bytes()), csrf, SESSION_LIFETIME).await?;
        Ok(cookie)
    }

    /// The first session that one of these values of the cookie names.
    pub async fn find_session(&self, cookies: &[&[u8]]) -> Result<Option<Session>, Refusal> {
        let Some(token) = self.daemon.config().listen.token.clone() else { return Ok(None) };
        for cookie in cookies {
            let key = token.hash_with(cookie);
            if let Some(csrf) = self.daemon.get_expiring(&key).await? {
                return Ok(Some(Session { key, csrf }));
            }
        }
        Ok(None)
    }

    pub async fn sign_out(&self, session: &ExpiringKey) -> Result<(), Refusal> {
        self.daemon.take_expiring(session).await.map(drop)
    }

    /// The next page may come from another node.
    pub async fn put_flash(&self, session: &ExpiringKey, html: String) -> Result<(), Refusal> {
        self.daemon.put_expiring(flash_key(session), html, FLASH_LIFETIME).await
    }

    pub async fn take_flash(&self, session: &ExpiringKey) -> Result<Option<String>, Refusal> {
        self.daemon.take_expiring(&flash_key(session)).await
    }
}

fn flash_key(session: &ExpiringKey) -> ExpiringKey {
    Sha256::new_with_prefix("flash").chain_update(session).finalize().into()
}
