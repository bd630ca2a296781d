//! What lists and selections share: pages, and points in time.

use std::time::Duration;

use serde::{Deserialize, Deserializer, Serialize};
use utoipa::ToSchema;

use crate::basics::time::WallTime;
use crate::basics::units::parse_duration;
use crate::event::{Code, Refusal};

/// A page of events ends early once their sizes add up to this.
pub(super) const MOST_PAGE_BYTES: usize = 4 << 20;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Page<T> {
    pub items: Vec<T>,
    /// The `cursor` of the next page, if there is one.
    pub next: Option<String>,
}

pub fn page_size(limit: Option<usize>) -> Result<usize, Refusal> {
    match limit.unwrap_or(100) {
        0 => Err(Code::InvalidField.because("`limit` must be at least 1")),
        limit => Ok(limit.min(1000)),
    }
}

/// A field of a body, given as text or as a number of seconds.
pub fn duration_in(field: &str, given: Option<serde_json::Value>) -> Result<Option<Duration>, Refusal> {
    let text = given.map(|given| given.as_str().map_or_else(|| given.to_string(), Into::into));
    text.as_deref()
        .map(parse_duration)
        .transpose()
        .map_err(|why| Code::InvalidField.because(format!("`{field}`: {why}")))
}

pub fn bad_cursor() -> Refusal {
    Code::InvalidField.because("`cursor` must be the `next` of an earlier page")
}

/// RFC 3339, a date in UTC, Unix seconds or milliseconds, or a duration such as `2h` for that long ago.
#[derive(Clone, Copy, Debug, Serialize, ToSchema)]
#[schema(value_type = TextOrNumber)]
pub struct When(pub WallTime);

/// Only describes a field in `/openapi.json`.
#[derive(Serialize, ToSchema)]
#[serde(untagged)]
pub enum TextOrNumber {
    Text(String),
    Number(f64),
}

impl std::str::FromStr for When {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // A query turns the `+` of an offset into a space.
        let time = text.parse().or_else(|why| text.replace(' ', "+").parse().map_err(|_| why));
        let ago = |why| {
            parse_duration(text)
                .map(|ago| WallTime::now() - ago)
                .map_err(|_| format!("not a time: {why}, or like 2h"))
        };
        time.or_else(ago).map(Self)
    }
}

impl<'de> Deserialize<'de> for When {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let given = serde_json::Value::deserialize(deserializer)?;
        given.as_str().map_or_else(|| given.to_string().parse(), str::parse).map_err(serde::de::Error::custom)
    }
}
