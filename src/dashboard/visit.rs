//! A request for a page, from the admin or from a tenant.

use std::time::Duration;

use axum::Extension;
use axum::extract::{FromRequestParts, State};
use axum::response::{IntoResponse, Redirect, Response};
use http::header::AUTHORIZATION;
use http::request::Parts;
use http::{HeaderValue, Method};
use maud::{Markup, PreEscaped};
use sha2::{Digest, Sha256};

use super::{Shared, session};
use crate::admin::Caller;
use crate::basics::text::url_encoded;
use crate::daemon::ExpiringKey;
use crate::event::{Code, Refusal};

const FLASH_LIFETIME: Duration = Duration::from_secs(60);

/// What is shown once, on the page after a redirect.
#[derive(Clone)]
struct Flash(ExpiringKey, String);

fn flash_key(session: &ExpiringKey) -> ExpiringKey {
    Sha256::new_with_prefix("flash").chain_update(session).finalize().into()
}

/// The next page may come from another node.
pub async fn keep_flash(State(site): State<Shared>, mut response: Response) -> Response {
    if let Some(Flash(key, html)) = response.extensions_mut().remove() {
        // If the database is down, the next page says that instead.
        let _ = site.daemon.registry.put_expiring(key, html, FLASH_LIFETIME).await;
    }
    response
}

pub struct Visit {
    pub site: Shared,
    pub caller: Caller,
    pub key: ExpiringKey,
    /// `None` in the portal, where a browser sends no credential by itself.
    pub csrf: Option<String>,
    /// The path and query, as a link.
    pub here: String,
    pub flash: Option<Markup>,
}

impl Visit {
    /// The first argument of the API's handlers.
    pub fn caller(&self) -> Caller {
        self.caller.clone()
    }

    /// Redirecting keeps a reload of the page from doing the deed again.
    pub fn go_to(&self, link: &str, outcome: Result<Markup, Refusal>) -> Response {
        let flash = outcome.unwrap_or_else(|refusal| self.explain(&refusal));
        let flash = Extension(Flash(flash_key(&self.key), flash.into_string()));
        let base = self.site.base();
        let path = Some(format!("{base}{}", link.trim_start_matches("./"))).filter(|path| is_local(path));
        (flash, Redirect::to(&path.unwrap_or(base))).into_response()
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
                let session = session::find(&site.daemon, &parts.headers).await;
                let session = session.map_err(|refusal| site.turn_away(&refusal))?;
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
        // The script asks for a page again and again, and takes only its live parts.
        let flash = match parts.headers.contains_key("hookspool-refresh") {
            true => None,
            false => {
                site.daemon.registry.take_expiring(&flash_key(&key)).await.ok().flatten().map(PreEscaped)
            }
        };
        Ok(Self { site: site.clone(), caller, key, csrf, here: format!(".{wanted}"), flash })
    }
}

fn to_login(method: &Method, wanted: &str) -> Redirect {
    if method == Method::GET && wanted != "/" {
        Redirect::to(&format!("/login?next={}", url_encoded(wanted)))
    } else {
        Redirect::to("/login")
    }
}
