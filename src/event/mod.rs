//! Events: what producers submit, and what the store gives back.

mod fields;
mod parse;
mod refusal;

use std::borrow::Cow;
use std::time::Duration;

use smallstr::SmallString;

pub use fields::check_type;
pub use parse::{Drafts, NOT_AN_OBJECT, invalid_json, parse_one};
pub use refusal::{Code, Refusal};

use crate::time::WallTime;

/// An event's place in the order of acceptance. It starts at 1 and is never used twice.
pub type Seq = u64;

/// An event's id, or a batch's. One as long as a UUID needs no allocation.
pub type Id = SmallString<[u8; 40]>;

/// The daemon's reports on itself have types that start with this.
pub const OWN_PREFIX: &str = "hookspool.";

/// A valid event that has not been accepted yet. `payload` and `context` are JSON text.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Draft<'a> {
    pub kind: Cow<'a, str>,
    pub payload: &'a str,
    pub id: Option<Cow<'a, str>>,
    pub timestamp: Option<WallTime>,
    pub tenant: Option<Cow<'a, str>>,
    pub context: Option<&'a str>,
    pub ttl: Option<Duration>,
}

/// An accepted event, with its defaults filled in.
#[derive(Clone, Debug, PartialEq)]
pub struct Event<'a> {
    pub seq: Seq,
    pub id: Id,
    pub kind: &'a str,
    pub payload: &'a str,
    pub timestamp: WallTime,
    pub accepted_at: WallTime,
    pub tenant: Option<&'a str>,
    pub context: Option<&'a str>,
    pub ttl: Option<Duration>,
}

impl<'a> Event<'a> {
    /// An event that goes straight to a receiver without being stored, such as a test.
    pub fn unstored(kind: &'a str, payload: &'a str) -> Self {
        let now = WallTime::now();
        let id = uuid::Builder::from_unix_timestamp_millis(now.as_millis() as u64, &rand::random());
        Self {
            seq: 0,
            id: uuid_text(id.into_uuid()),
            kind,
            payload,
            timestamp: now,
            accepted_at: now,
            tenant: None,
            context: None,
            ttl: None,
        }
    }
}

pub fn uuid_text(uuid: uuid::Uuid) -> Id {
    Id::from_str(uuid.hyphenated().encode_lower(&mut uuid::Uuid::encode_buffer()))
}
