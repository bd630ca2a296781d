//! Forms that are sent to us, and whether they really come from one of our pages.

use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::response::Response;
use http::HeaderMap;
use subtle::ConstantTimeEq;

use super::Shared;
use super::visit::Visit;
use crate::api::read_body;
use crate::event::{Code, Refusal};
use crate::operations::paging::When;
use crate::operations::{Conditions, Idempotency};

const LARGEST_FORM: usize = 512 << 10;
pub const FORM_KEY: &str = "form_key";

#[derive(Clone, Default)]
pub struct Form(pub Vec<(String, String)>);

impl Form {
    pub async fn read(request: Request) -> Result<Self, Refusal> {
        if is_from_another_site(request.headers()) {
            return Err(Code::Forbidden.because("the form was sent from another site"));
        }
        let body = read_body(request.into_body(), LARGEST_FORM).await?;
        let fields = url::form_urlencoded::parse(&body);
        Ok(Self(fields.map(|(name, value)| (name.into(), value.replace("\r\n", "\n"))).collect()))
    }

    pub fn add(&mut self, name: impl Into<String>, value: impl ToString) {
        self.0.push((name.into(), value.to_string()));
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
    pub fn untrimmed(&self, name: &str) -> Option<String> {
        self.0.iter().find(|(key, value)| key == name && !value.is_empty()).map(|(_, value)| value.clone())
    }

    pub fn time(&self, name: &str) -> Result<Option<When>, Refusal> {
        self.get(name).map(str::parse).transpose().map_err(|why: String| Code::InvalidField.because(why))
    }

    /// `2h` must mean the same when the question is answered as when it was asked.
    pub fn fix_time(&mut self, name: &str, time: When) {
        self.0.retain(|(key, _)| key != name);
        self.add(name, time.0);
    }

    /// Another button or another input on the same page makes another request, and so another key. Signing in
    /// again between two tries does not.
    fn idempotency(&self, path: &str) -> Option<Idempotency> {
        let fields: Vec<_> = self.0.iter().filter(|(name, _)| name != "csrf").collect();
        let (whole, form_key) = (serde_json::json!([path, fields]).to_string(), self.get(FORM_KEY)?);
        // One form adds one endpoint, even if its user adds what they forgot before the second try.
        let key = if path == "./add" { form_key } else { &whole };
        Some(Idempotency::new(key.as_bytes(), path, whole.as_bytes()))
    }

    /// Whether it comes from the page that asked.
    pub fn is_confirmed(&self) -> bool {
        self.get("confirmed").is_some()
    }
}

fn is_from_another_site(headers: &HeaderMap) -> bool {
    headers.get("sec-fetch-site").is_some_and(|site| site != "same-origin" && site != "none")
}

/// A form from someone who may change things. In the dashboard it carries its session's CSRF token.
pub struct Posted(pub Visit, pub Form);

impl FromRequest<Shared> for Posted {
    type Rejection = Response;

    async fn from_request(request: Request, site: &Shared) -> Result<Self, Response> {
        let (mut parts, body) = request.into_parts();
        let mut visit = Visit::from_request_parts(&mut parts, site).await?;
        let form = Form::read(Request::from_parts(parts, body)).await.and_then(|form| {
            let given = form.get("csrf").unwrap_or_default().as_bytes();
            if visit.csrf.as_ref().is_some_and(|csrf| !bool::from(given.ct_eq(csrf.as_bytes()))) {
                return Err(Code::Forbidden.because("the form is out of date; load the page again"));
            }
            visit.caller.must_manage().map(|()| form)
        });
        match form {
            Ok(form) => {
                let idempotency = form.idempotency(&visit.here);
                visit.caller = visit.caller.with(Conditions { idempotency, if_match: None });
                Ok(Self(visit, form))
            }
            Err(refusal) => Err(visit.page("Refused", Err(refusal))),
        }
    }
}
