//! What a receiver's answer says, and what of it may be kept.

use std::time::{Duration, SystemTime};

use http::HeaderMap;
use http::header::{DATE, LOCATION, RETRY_AFTER};

use super::machine::{Failure, Symptom};
use crate::config::Endpoint;
use crate::text::clipped;
use crate::transport::{HIDDEN, Response};

const KEPT_RESPONSE_BYTES: usize = 1024;

pub fn judge(endpoint: &Endpoint, Response { status, headers, .. }: &Response) -> Result<(), Failure> {
    if status.is_success() {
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
pub fn fit_to_keep(endpoint: &Endpoint, said: &[u8]) -> String {
    // Nearly every success says "ok" or nothing.
    if said.len() < 4 {
        return String::from_utf8_lossy(said).into();
    }
    // Cutting only afterwards leaves no half of a secret.
    let said =
        endpoint.target.redact(&String::from_utf8_lossy(&said[..said.len().min(4 * KEPT_RESPONSE_BYTES)]));
    let keys = &endpoint.wire.keys;
    let mut said =
        keys.current.iter().chain(&keys.previous).fold(said, |said, key| said.replace(key.text(), HIDDEN));
    said.truncate(said.floor_char_boundary(KEPT_RESPONSE_BYTES));
    said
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
