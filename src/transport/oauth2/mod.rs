//! OAuth2 client credentials (RFC 6749, 4.4): one token for all of an endpoint's requests.

mod issuer;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use http::header::AUTHORIZATION;
use http::{HeaderName, HeaderValue, StatusCode};
use parking_lot::Mutex;
use secrecy::ExposeSecret;

use super::dial::Dialer;
use super::target::Spellings;
use super::{Error, OAuth2, Response};
use issuer::Authentication;

/// A token is renewed this long before it expires, or with a third of its life left.
const MARGIN: Duration = Duration::from_secs(60);

/// Between failed renewals of a token that is still good.
const RENEWAL_PAUSE: Duration = Duration::from_secs(5);

/// Spares the issuer when a receiver answers 401 to every token.
const REPLACEMENT_PAUSE: Duration = Duration::from_secs(30);

pub struct Token {
    pub header: (HeaderName, HeaderValue),
    /// What to remove from a receiver's answers.
    pub spellings: Spellings,
    issued: Instant,
    lifetime: Duration,
    /// It was fetched after a 401, and no request has got past 401 with it yet.
    is_in_doubt: AtomicBool,
    is_rejected: AtomicBool,
}

#[derive(Default)]
pub struct Tokens {
    current: Mutex<Option<Arc<Token>>>,
    /// Held by the one request that is asking the issuer.
    issuer: tokio::sync::Mutex<Issuer>,
}

#[derive(Default)]
struct Issuer {
    last_failure: Option<(Instant, Error)>,
    /// The way that last worked.
    authentication: Authentication,
}

impl Token {
    /// `None` if no header can hold it.
    fn new(token: &str, issued: Instant, lifetime: Duration) -> Option<Self> {
        let mut header =
            HeaderValue::try_from(format!("Bearer {token}")).ok().filter(|_| token.is_ascii())?;
        header.set_sensitive(true);
        let (is_in_doubt, is_rejected) = Default::default();
        let (header, spellings) = ((AUTHORIZATION, header), Spellings::of(token));
        Some(Self { header, spellings, issued, lifetime, is_in_doubt, is_rejected })
    }

    fn is_valid(&self) -> bool {
        self.issued.elapsed() < self.lifetime && !self.is_rejected.load(Ordering::Relaxed)
    }

    fn is_due(&self) -> bool {
        self.issued.elapsed() + MARGIN.min(self.lifetime / 3) >= self.lifetime
    }

    /// Notes the receiver's answer, and says whether a new token is worth a try.
    pub fn is_rejected_by(&self, response: &Response) -> bool {
        if response.status != StatusCode::UNAUTHORIZED {
            self.is_in_doubt.store(false, Ordering::Relaxed);
            return false;
        }
        if self.is_in_doubt.load(Ordering::Relaxed) && self.issued.elapsed() < REPLACEMENT_PAUSE {
            return false;
        }
        self.is_rejected.store(true, Ordering::Relaxed);
        true
    }
}

impl Tokens {
    /// `dialer` is the endpoint's, whose guard, proxy and TLS settings hold for the issuer too.
    pub async fn get(&self, oauth2: &OAuth2, dialer: &Dialer) -> Result<Arc<Token>, Error> {
        let (asked, old) = (Instant::now(), self.current.lock().clone());
        let Some(valid) = old.clone().filter(|token| token.is_valid()) else {
            let mut issuer = self.issuer.lock().await;
            // Those who waited for a fetch share its result.
            let newest = self.current.lock().clone();
            return match (newest.filter(|token| token.is_valid()), &issuer.last_failure) {
                (Some(token), _) => Ok(token),
                (_, Some((at, error))) if *at >= asked => Err(error.clone()),
                _ => Box::pin(self.renew(&mut issuer, oauth2, dialer)).await,
            };
        };
        if valid.is_due()
            && let Ok(mut issuer) = self.issuer.try_lock()
            && self.current.lock().as_ref().is_some_and(|current| Arc::ptr_eq(current, &valid))
            && issuer.last_failure.as_ref().is_none_or(|(at, _)| at.elapsed() >= RENEWAL_PAUSE)
        {
            let renewed = Box::pin(self.renew(&mut issuer, oauth2, dialer)).await;
            return renewed.or_else(|error| if valid.is_valid() { Ok(valid) } else { Err(error) });
        }
        Ok(valid)
    }

    async fn renew(
        &self,
        issuer: &mut Issuer,
        oauth2: &OAuth2,
        dialer: &Dialer,
    ) -> Result<Arc<Token>, Error> {
        let follows_401 =
            self.current.lock().as_ref().is_some_and(|old| old.is_rejected.load(Ordering::Relaxed));
        // Whatever keeps us from a token, the receiver has not seen the event.
        let fetched = oauth2
            .fetch(&mut issuer.authentication, dialer)
            .await
            .map_err(|error| error.before_sending().within("OAuth2"));
        issuer.last_failure = fetched.as_ref().err().map(|error| (Instant::now(), error.clone()));
        let token = Arc::new(Token { is_in_doubt: follows_401.into(), ..fetched? });
        *self.current.lock() = Some(token.clone());
        Ok(token)
    }
}

impl OAuth2 {
    /// All of them, the secret too, to tell whether they have changed.
    pub fn expose_settings(&self) -> String {
        let Self { token_url, client_id, client_secret, scope, audience, resource } = self;
        let settings = (token_url.expose(), client_id, client_secret.expose_secret(), scope, audience);
        // A `resource` that is not set adds nothing, so that an upgrade changes no fingerprint.
        format!("{settings:?}{}", resource.as_deref().unwrap_or_default())
    }
}
