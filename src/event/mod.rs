//! Events: what producers submit, and what the store gives back.

mod base64_data;
pub mod cloud_event;
mod fields;
mod id;
mod parse;
mod refusal;
mod traceparent;

use std::borrow::Cow;
use std::time::Duration;

pub use base64_data::with_data_decoded;
pub use fields::{LONGEST_TYPE, check_type};
pub use id::{ID_PREFIX, Id, IdClash, check_id, prefix_twin, uuid_text};
pub use parse::{Drafts, NOT_AN_OBJECT, invalid_json, parse_one};
pub use refusal::{Code, Refusal};
pub use traceparent::TraceParent;

use crate::basics::time::WallTime;

/// An event's place in the order of acceptance. It starts at 1 and is never used twice.
pub type Seq = u64;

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
    pub context: Option<Cow<'a, str>>,
    pub ttl: Option<Duration>,
    /// Events of one key go in order, to an endpoint that asks for that.
    pub key: Option<Cow<'a, str>>,
    /// Who gave the id. The same id from two sources names two events.
    pub source: Option<Cow<'a, str>>,
    pub traceparent: Option<TraceParent>,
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
    pub key: Option<&'a str>,
    pub source: Option<&'a str>,
    pub traceparent: Option<TraceParent>,
    pub clash: IdClash,
}

impl<'a> Event<'a> {
    /// The bytes of the fields that only `max_event_size` limits.
    pub fn size(&self) -> usize {
        self.payload.len() + self.context.map_or(0, str::len)
    }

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
            key: None,
            source: None,
            traceparent: None,
            clash: IdClash::default(),
        }
    }
}
