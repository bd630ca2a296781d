//! A request for a page, from the admin or from a tenant.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use axum::extract::FromRequestParts;
use axum::response::{IntoResponse, Redirect, Response};
use http::header::AUTHORIZATION;
use http::request::Parts;
use http::{HeaderValue, Method};
use maud::Markup;
use parking_lot::Mutex;
use sha2::{Digest, Sha256};

use super::Shared;
use super::session::SessionKey;
use super::widgets::{Severity, note};
use crate::admin::Caller;
use crate::event::{Code, Refusal};
use crate::text::url_encoded;

const FLASH_LIFETIME: Duration = Duration::from_secs(60);

/// What is shown once, on the page after a redirect.
#[derive(Default)]
pub struct Flashes(Mutex<HashMap<SessionKey, (Instant, Markup)>>);

pub struct Visit {
    pub site: Shared,
    pub caller: Caller,
    pub key: SessionKey,
    /// `None` in the portal, where a browser sends no credential by itself.
    pub csrf: Option<String>,
    /// The path and query, as a link.
    pub here: String,
    /// The script asks for the page again, and will take only its live parts.
    is_refresh: bool,
}

impl Visit {
    /// The first argument of the API's handlers.
    pub fn caller(&self) -> Caller {
        self.caller.clone()
    }

    pub fn take_flash(&self) -> Option<Markup> {
        if self.is_refresh {
            return None;
        }
        let (expires, flash) = self.site.flashes.0.lock().remove(&self.key)?;
        (Instant::now() < expires).then_some(flash)
    }

    /// Redirecting keeps a reload of the page from doing the deed again.
    pub fn go_to(&self, link: &str, outcome: Result<Markup, Refusal>) -> Response {
        let flash = outcome.unwrap_or_else(|refusal| note(Severity::Bad, &refusal.message));
        let (mut flashes, now) = (self.site.flashes.0.lock(), Instant::now());
        flashes.retain(|_, (expires, _)| now < *expires);
        flashes.insert(self.key, (now + FLASH_LIFETIME, flash));
        let base = self.site.base();
        let path = Some(format!("{base}{}", link.trim_start_matches("./"))).filter(|path| is_local(path));
        Redirect::to(&path.unwrap_or(base)).into_response()
    }
}

/// Browsers read `//host` and `/\host` as other sites.
pub fn is_local(path: &str) -> bool {
    path.starts_with('/')
        && !path.starts_with("//")
        && path.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'\\')
}

impl FromRequestParts<Shared> for Visit {
    type Rejection = Response;

    async fn from_request_parts(parts: &mut Parts, site: &Shared) -> Result<Self, Response> {
        let wanted = parts.uri.path_and_query().map_or("/", |wanted| wanted.as_str());
        let (caller, key, csrf) = match &site.operator {
            Some(operator) => {
                let session = site.sessions.find(&parts.headers, site.daemon.config().listen.token.as_ref());
                let (key, csrf) = session.ok_or_else(|| to_login(&parts.method, wanted).into_response())?;
                (operator.clone(), key, Some(csrf))
            }
            None => {
                let credentials = parts.headers.get(AUTHORIZATION).map(HeaderValue::as_bytes);
                let admitted = parts.extensions.remove::<Result<Caller, Refusal>>();
                match admitted.unwrap_or_else(|| Err(Code::Unauthorized.because("give a token"))) {
                    Ok(caller) => (caller, Sha256::digest(credentials.unwrap_or_default()).into(), None),
                    Err(_) if credentials.is_none() && parts.method.is_safe() => return Err(site.entrance()),
                    Err(refusal) => return Err(site.turn_away(&refusal)),
                }
            }
        };
        let is_refresh = parts.headers.contains_key("hookspool-refresh");
        Ok(Self { site: site.clone(), caller, key, csrf, here: format!(".{wanted}"), is_refresh })
    }
}

fn to_login(method: &Method, wanted: &str) -> Redirect {
    if method == Method::GET && wanted != "/" {
        Redirect::to(&format!("/login?next={}", url_encoded(wanted)))
    } else {
        Redirect::to("/login")
    }
}
