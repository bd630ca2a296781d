//! Reads the parts of a request, and refuses in the API's own words.

use axum::extract::{FromRequest, FromRequestParts, Path, Request};
use http::header::IF_MATCH;
use http::request::Parts;
use http::{HeaderName, Method};
use serde::de::DeserializeOwned;

use crate::basics::text::{self, excerpt};
use crate::event::{Code, Refusal};
use crate::operations::{Caller, Conditions, Idempotency, links};

const LARGEST_BODY: usize = 4 << 20;
const BODY_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(30);

static IDEMPOTENCY_KEY: HeaderName = HeaderName::from_static("idempotency-key");

/// The name or id in the path.
pub struct Named(pub String);

/// The query. An empty value counts as absent, as forms and templates leave them.
pub struct Params<T>(pub T);

/// A JSON body, whatever its `Content-Type` says. No body, or `null`, means `{}`.
pub struct Given<T>(pub T);

/// A request that no listener has vouched for gets nowhere.
impl<S: Send + Sync> FromRequestParts<S> for Caller {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Refusal> {
        parts.extensions.get().cloned().ok_or_else(|| Code::Unauthorized.because("give a token"))
    }
}

/// Gives the request's caller its `If-Match` and its `Idempotency-Key`.
pub async fn read_conditions(caller: Caller, request: Request) -> Result<Request, Refusal> {
    let (mut parts, mut body) = request.into_parts();
    let tags = parts
        .headers
        .get_all(IF_MATCH)
        .iter()
        .map(|tags| String::from_utf8_lossy(tags.as_bytes()).into_owned());
    let mut conditions =
        Conditions { if_match: tags.reduce(|all, tags| all + "," + &tags), idempotency: None };
    // Where events are submitted, the key is the event's id.
    let takes_key = parts.method == Method::POST && !parts.uri.path().ends_with("/events");
    if let Some(key) = parts.headers.get(&IDEMPOTENCY_KEY).filter(|key| takes_key && !key.is_empty()) {
        let bytes = read_body(body, LARGEST_BODY).await?;
        conditions.idempotency =
            Some(Idempotency::new(&text::unquoted(key.as_bytes()), parts.uri.path(), &bytes));
        body = bytes.into();
    }
    parts.extensions.insert(caller.with(conditions));
    Ok(Request::from_parts(parts, body))
}

impl<S: Send + Sync> FromRequestParts<S> for Named {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Refusal> {
        let path = Path::from_request_parts(parts, state).await;
        path.map(|Path(name)| Self(name)).map_err(|_| Code::Malformed.because("the path is not valid UTF-8"))
    }
}

impl<S: Send + Sync, T: DeserializeOwned> FromRequestParts<S> for Params<T> {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Refusal> {
        let query = parts.uri.query().unwrap_or_default();
        let tenant = url::form_urlencoded::parse(query.as_bytes()).find(|(name, _)| name == "tenant");
        if let Some((caller, (_, tenant))) = parts.extensions.get::<Caller>().zip(tenant) {
            links::check_tenant_filter(caller, &tenant).await?;
        }
        let pairs = query.split('&');
        let given: Vec<_> =
            pairs.filter(|pair| pair.split_once('=').is_some_and(|(_, value)| !value.is_empty())).collect();
        let params = serde_urlencoded::from_str(&given.join("&"));
        params.map(Self).map_err(|error| {
            Code::InvalidField.because(format!("in the query: {}", excerpt(&error.to_string(), 300)))
        })
    }
}

impl<S: Send + Sync, T: DeserializeOwned> FromRequest<S> for Given<T> {
    type Rejection = Refusal;

    async fn from_request(request: Request, _: &S) -> Result<Self, Refusal> {
        let body = read_body(request.into_body(), LARGEST_BODY).await?;
        let text = text::decode(&body).map_err(|why| Code::Malformed.because(why))?;
        match text.trim() {
            "" | "null" => serde_json::from_str("{}"),
            // serde's own complaint would quote the text, which may be a secret.
            text if !text.starts_with('{') => {
                return Err(Code::Malformed.because("the body must be a JSON object"));
            }
            text => serde_json::from_str(text),
        }
        .map(Self)
        .map_err(|error| {
            if error.is_data() { Code::InvalidField } else { Code::Malformed }
                .because(excerpt(&error.to_string(), 300))
        })
    }
}

/// For a route that drops events: a filter or `dry_run` in the query must not be silently ignored.
pub async fn refuse_query(request: Request) -> Result<Request, Refusal> {
    if request.uri().query().is_some_and(|query| !query.is_empty()) {
        return Err(Code::InvalidField.because("this route takes no query, so nothing was purged"));
    }
    Ok(request)
}

pub async fn read_body(body: axum::body::Body, limit: usize) -> Result<bytes::Bytes, Refusal> {
    let read = tokio::time::timeout(BODY_TIMEOUT, axum::body::to_bytes(body, limit)).await;
    let too_large = |_| {
        Code::TooLarge.because(format!(
            "the body is larger than {}, or was cut short",
            crate::basics::units::show_size(limit as u64)
        ))
    };
    read.map_err(|_| Code::Timeout.because("the body did not arrive in time"))?.map_err(too_large)
}
