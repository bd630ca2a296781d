//! Reads flags' values, and warns of those that may have been meant otherwise.

use std::convert::Infallible;
use std::time::Duration;

use super::output;
use crate::basics::time::doubt_about_time;
use crate::basics::units::{DAY, doubt_about_duration};
use crate::operations::paging::When;

fn warn(text: &str, doubt: Option<String>) {
    if let Some(doubt) = doubt {
        output::warning(&format!("{text}: {doubt}"));
    }
}

/// A time, or a duration ago.
pub fn when(text: &str) -> Result<When, String> {
    let doubt = doubt_about_time(text).or_else(|| doubt_about_duration(text, Duration::ZERO..=Duration::MAX));
    warn(text, doubt);
    text.parse()
}

pub fn timestamp(text: &str) -> Result<String, Infallible> {
    warn(text, doubt_about_time(text));
    Ok(text.into())
}

pub fn ttl(text: &str) -> Result<String, Infallible> {
    warn(text, doubt_about_duration(text, Duration::ZERO..=30 * DAY));
    Ok(text.into())
}

/// How long a secret or a link stays valid.
pub fn lifetime(text: &str) -> Result<String, Infallible> {
    warn(text, doubt_about_duration(text, Duration::from_secs(100)..=366 * DAY));
    Ok(text.into())
}
