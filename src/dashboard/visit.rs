//! A request for a page, from the admin or from a tenant.

use axum::Extension;
use axum::extract::{FromRequestParts, State};
use axum::response::{IntoResponse, Redirect, Response};
use http::header::AUTHORIZATION;
use http::request::Parts;
use http::{HeaderValue, Method};
use maud::{Markup, PreEscaped};
use sha2::{Digest, Sha256};

use super::{Shared, cookie};
use crate::basics::text::{link_to, url_encoded};
use crate::event::{Code, Refusal};
use crate::format::random_text;
use crate::operations::sessions::Session;
use crate::operations::{Caller, links};
use crate::registry::ExpiringKey;

/// What is shown once, on the page after a redirect.
#[derive(Clone)]
struct Flash(ExpiringKey, String);

pub async fn keep_flash(State(site): State<Shared>, mut response: Response) -> Response {
    if let Some(Flash(key, html)) = response.extensions_mut().remove() {
        // If the database is down, the next page says that instead.
        let _ = site.service.put_flash(&key, html).await;
    }
    response
}

pub struct Visit {
    pub site: Shared,
    pub caller: Caller,
    pub key: ExpiringKey,
    /// `None` in the portal, where a browser sends no credential by itself.
    pub csrf: Option<String>,
    /// New for each page. Its forms carry it, so that one that is sent twice takes effect once.
    pub form_key: String,
    /// The path and query, as a link.
    pub here: String,
    pub flash: Option<Markup>,
}

impl Visit {
    /// Redirecting keeps a reload of the page from doing the deed again.
    pub fn go_to(&self, link: &str, outcome: Result<Markup, Refusal>) -> Response {
        let flash = outcome.unwrap_or_else(|refusal| self.explain(&refusal));
        let flash = Extension(Flash(self.key, flash.into_string()));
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
        let (caller, key, csrf) = match site.is_portal {
            false => {
                let session = site.service.find_session(&cookie::values(site, &parts.headers)).await;
                let session = session.map_err(|refusal| site.turn_away(&refusal))?;
                let Session { key, csrf } =
                    session.ok_or_else(|| to_login(&parts.method, wanted).into_response())?;
                (site.service.operator(), key, Some(csrf))
            }
            true => {
                let credentials = parts.headers.get(AUTHORIZATION).map(HeaderValue::as_bytes);
                let admitted = parts.extensions.remove::<Result<Caller, Refusal>>();
                match admitted.unwrap_or_else(|| Err(Code::Unauthorized.because("give a token"))) {
                    Ok(caller) => (caller, Sha256::digest(credentials.unwrap_or_default()).into(), None),
                    Err(_) if credentials.is_none() && parts.method.is_safe() => {
                        return Err(site.entrance(&parts.headers));
                    }
                    Err(refusal) => return Err(site.turn_away(&refusal)),
                }
            }
        };
        if let Some(trimmed) = with_tenant_trimmed(&caller, parts).await {
            return Err(Redirect::to(&trimmed).into_response());
        }
        // The script asks for a page again and again, and takes only its live parts.
        let flash = match parts.headers.contains_key("hookspool-refresh") {
            true => None,
            false => site.service.take_flash(&key).await.ok().flatten().map(PreEscaped),
        };
        Ok(Self {
            site: site.clone(),
            caller,
            key,
            csrf,
            form_key: random_text(22),
            here: format!(".{wanted}"),
            flash,
        })
    }
}

/// The address that was meant, if the operator pasted a tenant with spaces around it into a filter.
async fn with_tenant_trimmed(caller: &Caller, parts: &Parts) -> Option<String> {
    let query = parts.uri.query().filter(|_| caller.is_operator() && parts.method == Method::GET)?;
    let mut pairs: Vec<_> = url::form_urlencoded::parse(query.as_bytes()).into_owned().collect();
    let (_, tenant) = pairs.iter_mut().find(|(name, _)| name == "tenant")?;
    // If the store is down, the page says so.
    *tenant = links::meant_tenant(caller, tenant).await.ok()??;
    Some(link_to(parts.uri.path(), &pairs)).filter(|link| is_local(link))
}

fn to_login(method: &Method, wanted: &str) -> Redirect {
    if method == Method::GET && wanted != "/" {
        Redirect::to(&format!("/login?next={}", url_encoded(wanted)))
    } else {
        Redirect::to("/login")
    }
}
