//! Which browsers are signed in to the dashboard. The portal needs none of this: it sets no cookie.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use http::HeaderMap;
use http::header::COOKIE;
use parking_lot::Mutex;
use sha2::{Digest, Sha256};

use crate::config::Token;
use crate::format::random_text;

pub const COOKIE_NAME: &str = "hookspool_session";
const LIFETIME: Duration = Duration::from_secs(12 * 3600);

/// The hash of a cookie or token, so that the time a lookup takes says nothing about one.
pub type SessionKey = [u8; 32];

#[derive(Default)]
pub struct Sessions(Mutex<HashMap<SessionKey, Session>>);

struct Session {
    /// A new token signs everybody out.
    token: Token,
    expires: Instant,
    csrf: String,
}

impl Sessions {
    /// Gives the cookie's value.
    pub fn open(&self, token: Token) -> String {
        let (cookie, mut sessions) = (random_text(43), self.0.lock());
        sessions.retain(|_, session| Instant::now() < session.expires);
        let session = Session { token, expires: Instant::now() + LIFETIME, csrf: random_text(43) };
        sessions.insert(Sha256::digest(&cookie).into(), session);
        cookie
    }

    /// The session that a request's cookie names, and its CSRF token.
    pub fn find(&self, headers: &HeaderMap, token: Option<&Token>) -> Option<(SessionKey, String)> {
        let sessions = self.0.lock();
        // Bytes, since other applications on the same host may set cookies that are not ASCII.
        let headers = headers.get_all(COOKIE).into_iter();
        let cookies = headers.flat_map(|header| header.as_bytes().split(|byte| *byte == b';'));
        let mut ours = cookies.filter_map(|cookie| {
            cookie.trim_ascii().strip_prefix(COOKIE_NAME.as_bytes())?.strip_prefix(b"=")
        });
        ours.find_map(|cookie| {
            let key = Sha256::digest(cookie).into();
            let session = sessions.get(&key)?;
            let is_valid = Instant::now() < session.expires && token == Some(&session.token);
            is_valid.then(|| (key, session.csrf.clone()))
        })
    }

    pub fn close(&self, key: &SessionKey) {
        self.0.lock().remove(key);
    }
}
