//! Who is signed in, and whether a form really comes from one of our pages.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::response::{IntoResponse, Redirect, Response};
use http::header::COOKIE;
use http::request::Parts;
use http::{HeaderMap, Method};
use maud::Markup;
use parking_lot::Mutex;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::Shared;
use crate::admin::read_body;
use crate::config::Token;
use crate::event::{Code, Refusal};
use crate::format::random_text;
use crate::text::url_encoded;

pub const COOKIE_NAME: &str = "hookspool_session";
const LIFETIME: Duration = Duration::from_secs(12 * 3600);
const LARGEST_FORM: usize = 256 << 10;

/// The hash of a cookie, so that the time a lookup takes says nothing about one.
type SessionKey = [u8; 32];

#[derive(Default)]
pub struct Sessions(Mutex<HashMap<SessionKey, Session>>);

struct Session {
    /// A new token signs everybody out.
    token: Token,
    expires: Instant,
    csrf: String,
    /// Shown once, on the next page.
    flash: Option<Markup>,
}

impl Sessions {
    /// Gives the cookie's value.
    pub fn open(&self, token: Token) -> String {
        let (cookie, mut sessions) = (random_text(43), self.0.lock());
        sessions.retain(|_, session| Instant::now() < session.expires);
        let session =
            Session { token, expires: Instant::now() + LIFETIME, csrf: random_text(43), flash: None };
        sessions.insert(Sha256::digest(&cookie).into(), session);
        cookie
    }
}

/// A request from someone who is signed in.
pub struct Visit {
    pub dashboard: Shared,
    pub csrf: String,
    pub path: String,
    key: SessionKey,
}

impl Visit {
    pub fn take_flash(&self) -> Option<Markup> {
        self.dashboard.sessions.0.lock().get_mut(&self.key)?.flash.take()
    }

    /// Redirecting keeps a reload of the page from doing the deed again.
    pub fn go_to(&self, path: &str, flash: Markup) -> Response {
        if let Some(session) = self.dashboard.sessions.0.lock().get_mut(&self.key) {
            session.flash = Some(flash);
        }
        Redirect::to(path).into_response()
    }

    pub fn sign_out(&self) {
        self.dashboard.sessions.0.lock().remove(&self.key);
    }
}

impl FromRequestParts<Shared> for Visit {
    type Rejection = Redirect;

    async fn from_request_parts(parts: &mut Parts, dashboard: &Shared) -> Result<Self, Redirect> {
        let (config, sessions) = (dashboard.daemon.config(), dashboard.sessions.0.lock());
        // Bytes, since other applications on the same host may set cookies that are not ASCII.
        let headers = parts.headers.get_all(COOKIE).into_iter();
        let cookies = headers.flat_map(|header| header.as_bytes().split(|byte| *byte == b';'));
        let mut ours = cookies.filter_map(|cookie| {
            cookie.trim_ascii().strip_prefix(COOKIE_NAME.as_bytes())?.strip_prefix(b"=")
        });
        let visit = ours.find_map(|cookie| {
            let key = Sha256::digest(cookie).into();
            let session = sessions.get(&key)?;
            let is_valid =
                Instant::now() < session.expires && config.listen.token.as_ref() == Some(&session.token);
            is_valid.then(|| Self {
                dashboard: dashboard.clone(),
                csrf: session.csrf.clone(),
                path: parts.uri.path().into(),
                key,
            })
        });
        visit.ok_or_else(|| {
            match parts.uri.path_and_query().filter(|wanted| parts.method == Method::GET && *wanted != "/") {
                Some(wanted) => Redirect::to(&format!("/login?next={}", url_encoded(wanted.as_str()))),
                None => Redirect::to("/login"),
            }
        })
    }
}

#[derive(Default)]
pub struct Form(Vec<(String, String)>);

impl Form {
    pub async fn read(request: Request) -> Result<Self, Refusal> {
        if is_from_another_site(request.headers()) {
            return Err(Code::Forbidden.because("the form was sent from another site"));
        }
        let body = read_body(request.into_body(), LARGEST_FORM).await?;
        Ok(Self(url::form_urlencoded::parse(&body).into_owned().collect()))
    }

    /// Without the blank ones.
    pub fn all(&self, name: &str) -> impl Iterator<Item = &str> {
        self.0
            .iter()
            .filter(move |(key, _)| key == name)
            .map(|(_, value)| value.trim())
            .filter(|value| !value.is_empty())
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.all(name).next()
    }

    /// For a value that nobody typed, such as an id, which may end in a space.
    pub fn untrimmed(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|(key, _)| key == name).map(|(_, value)| &**value)
    }
}

fn is_from_another_site(headers: &HeaderMap) -> bool {
    headers.get("sec-fetch-site").is_some_and(|site| site != "same-origin" && site != "none")
}

/// A form that carries its session's CSRF token.
pub struct Posted(pub Visit, pub Form);

impl FromRequest<Shared> for Posted {
    type Rejection = Response;

    async fn from_request(request: Request, dashboard: &Shared) -> Result<Self, Response> {
        let (mut parts, body) = request.into_parts();
        let visit =
            Visit::from_request_parts(&mut parts, dashboard).await.map_err(IntoResponse::into_response)?;
        let form = Form::read(Request::from_parts(parts, body)).await.and_then(|form| {
            let is_ours = form.get("csrf").unwrap_or_default().as_bytes().ct_eq(visit.csrf.as_bytes());
            bool::from(is_ours)
                .then_some(form)
                .ok_or(Code::Forbidden.because("the form is out of date; load the page again"))
        });
        match form {
            Ok(form) => Ok(Self(visit, form)),
            Err(refusal) => Err(visit.page("Refused", Err(refusal))),
        }
    }
}
