//! What a receiver's answer says, and what of it may be kept.

use std::time::{Duration, SystemTime};

use http::header::{self, DATE, LOCATION, RETRY_AFTER};
use http::{HeaderMap, HeaderName};

use super::machine::{Failure, Symptom};
use crate::basics::text::clipped;
use crate::config::Endpoint;
use crate::processor;
use crate::transport::{HIDDEN, Response};

const KEPT_RESPONSE_BYTES: usize = 1024;

/// These echo nothing of a request, so most answers need no search for secrets.
static PLAIN_HEADERS: [HeaderName; 7] = [
    DATE,
    RETRY_AFTER,
    header::CONNECTION,
    header::CONTENT_LENGTH,
    header::CONTENT_TYPE,
    header::SERVER,
    header::TRANSFER_ENCODING,
];
static SECRET_HEADERS: [HeaderName; 3] = [header::SET_COOKIE, header::COOKIE, header::AUTHORIZATION];

/// An answer's verdict, and the parts of it that go into the history.
pub struct Answer {
    pub reply: Result<(), Failure>,
    pub body: String,
    pub headers: String,
}

/// A tenant can give its endpoint thousands of secrets, and then the search for them takes that tenant's time.
pub async fn read(endpoint: &Endpoint, response: &Response) -> Answer {
    let read = || Answer {
        reply: judge(endpoint, response),
        body: fit_to_keep(endpoint, &response.body),
        headers: headers_to_keep(endpoint, &response.headers),
    };
    if endpoint.secrets().are_many() {
        Box::pin(processor::slice(endpoint.queue.tenant().name(), |_| read())).await
    } else {
        read()
    }
}

fn judge(endpoint: &Endpoint, Response { status, headers, .. }: &Response) -> Result<(), Failure> {
    if endpoint.policy.retry.is_success(*status) {
        return Ok(());
    }
    let mut error = format!("HTTP {} {}", status.as_u16(), status.canonical_reason().unwrap_or_default());
    if let Some(location) = headers.get(LOCATION).filter(|_| status.is_redirection()) {
        error += &format!(": not following the redirect to {}", fit_to_keep(endpoint, location.as_bytes()));
    }
    let retry_after = retry_after(headers);
    Err(Failure { symptom: Symptom::Status(status.as_u16()), retry_after, error: clipped(error.trim_end()) })
}

/// The start of what a receiver said, without the endpoint's secrets.
fn fit_to_keep(endpoint: &Endpoint, said: &[u8]) -> String {
    // Nearly every success says "ok" or nothing.
    if said.len() < 4 {
        return String::from_utf8_lossy(said).into();
    }
    // Cutting only afterwards leaves no half of a secret.
    let start = String::from_utf8_lossy(&said[..said.len().min(4 * KEPT_RESPONSE_BYTES)]);
    let mut said = endpoint.secrets().redact(&start);
    said.truncate(said.floor_char_boundary(KEPT_RESPONSE_BYTES));
    said
}

/// The first headers of an answer as lines, without the endpoint's secrets or the receiver's cookies.
fn headers_to_keep(endpoint: &Endpoint, headers: &HeaderMap) -> String {
    let (mut lines, mut are_plain) = (Vec::with_capacity(128), true);
    for (name, value) in headers {
        let value = if SECRET_HEADERS.contains(name) { HIDDEN.as_bytes() } else { value.as_bytes() };
        if lines.len() + name.as_str().len() + value.len() < KEPT_RESPONSE_BYTES {
            are_plain &= PLAIN_HEADERS.contains(name);
            for part in [name.as_str().as_bytes(), b": ", value, b"\n"] {
                lines.extend_from_slice(part);
            }
        }
    }
    if are_plain { String::from_utf8_lossy(&lines).into() } else { fit_to_keep(endpoint, &lines) }
}

/// Seconds, or a date, which is read by the receiver's own clock if it says what that shows.
fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = |name| Some(headers.get(name)?.to_str().ok()?.trim());
    let date = |name| httpdate::parse_http_date(text(name)?).ok();
    match text(RETRY_AFTER)?.parse::<f64>() {
        Ok(seconds) if seconds.is_finite() => Duration::try_from_secs_f64(seconds.min(1e9)).ok(),
        _ => date(RETRY_AFTER)?.duration_since(date(DATE).unwrap_or_else(SystemTime::now)).ok(),
    }
}
