//! The history of attempts: one entry, and a search for some.

use std::sync::Arc;

use bincode::de::Decoder;
use bincode::enc::Encoder;
use bincode::error::{DecodeError, EncodeError};
use bincode::{Decode, Encode};

use crate::basics::name::{QueueId, Tenant};
use crate::basics::time::WallTime;
use crate::store::runs::Runs;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
pub enum Verdict {
    Delivered,
    Failed,
    /// No request was made: the events were dropped from the queue.
    Purged,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Attempt {
    pub verdict: Verdict,
    pub at: WallTime,
    /// Empty for a test or a handshake.
    pub events: Runs,
    /// The event's id, or the batch's.
    pub delivery_id: String,
    /// The events' type, or `batch` if they differ.
    pub kind: String,
    /// Counted from 1.
    pub number: u32,
    pub micros: u64,
    pub status: Option<u16>,
    pub error: Option<Arc<str>>,
    pub response: String,
    /// Lines of `name: value`. The log stores them at its entry's end, since format 1 has none.
    pub response_headers: String,
}

impl Encode for Attempt {
    fn encode<E: Encoder>(&self, encoder: &mut E) -> Result<(), EncodeError> {
        let Self { verdict, at, events, delivery_id, kind, number, micros, status, error, response, .. } =
            self;
        (verdict, at, events, delivery_id, kind, number, micros, status, error, response).encode(encoder)
    }
}

impl<Context> Decode<Context> for Attempt {
    fn decode<D: Decoder<Context = Context>>(decoder: &mut D) -> Result<Self, DecodeError> {
        let (verdict, at, events, delivery_id, kind, number, micros, status, error, response) =
            Decode::decode(decoder)?;
        let response_headers = String::new();
        Ok(Self {
            verdict,
            at,
            events,
            delivery_id,
            kind,
            number,
            micros,
            status,
            error,
            response,
            response_headers,
        })
    }
}

bincode::impl_borrow_decode!(Attempt);

impl Attempt {
    pub fn purge(events: Runs, why: &str) -> Self {
        Self::without_request(Verdict::Purged, events, why)
    }

    pub fn without_request(verdict: Verdict, events: Runs, why: &str) -> Self {
        Self {
            verdict,
            at: WallTime::now(),
            events,
            delivery_id: String::new(),
            kind: String::new(),
            number: 0,
            micros: 0,
            status: None,
            error: Some(why.into()),
            response: String::new(),
            response_headers: String::new(),
        }
    }
}

/// All that is given must hold.
#[derive(Clone, Debug, Default)]
pub struct Search {
    /// As a [`QueueReport`](super::QueueReport) names it. Its former tenants' attempts are left out.
    pub endpoint: Option<String>,
    /// The one tenant that the endpoint had then.
    pub tenant: Option<String>,
    /// Any of these events.
    pub events: Option<Runs>,
    pub delivery_id: Option<String>,
    pub verdicts: Vec<Verdict>,
    pub since: Option<WallTime>,
    pub until: Option<WallTime>,
    pub before_serial: Option<u64>,
    pub after_serial: Option<u64>,
    pub limit: usize,
}

#[derive(Clone, Debug)]
pub struct Found {
    pub serial: u64,
    pub endpoint: String,
    /// The endpoint's at the time, if that was recorded.
    pub tenant: Option<Tenant>,
    pub attempt: Attempt,
}

/// The newest attempts of one queue that carried events, as far as the history has them.
#[derive(Clone, Debug, Default)]
pub struct LastAttempts {
    pub success: Option<WallTime>,
    pub failure: Option<(WallTime, Arc<str>)>,
}

impl LastAttempts {
    /// Passes over tests, handshakes, purges, and the attempts of a name under another tenant.
    pub(in crate::store) fn include(&mut self, queue: &QueueId, tenant: Option<&Tenant>, attempt: Attempt) {
        // Format 1 recorded no tenant, so its attempts are not shown to any.
        let is_own = tenant.map_or(!matches!(queue.tenant(), Tenant::One(_)), |then| then == queue.tenant());
        match attempt.verdict {
            _ if !is_own || attempt.events.is_empty() => {}
            Verdict::Delivered => self.success = self.success.max(Some(attempt.at)),
            Verdict::Failed => {
                self.failure = self.failure.take().max(attempt.error.map(|error| (attempt.at, error)))
            }
            Verdict::Purged => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_layout_is_fixed() {
        let attempt = Attempt {
            verdict: Verdict::Failed,
            at: WallTime::from_millis(1),
            events: Runs::one(3),
            delivery_id: "d".into(),
            kind: "k".into(),
            number: 5,
            micros: 6,
            status: Some(500),
            error: Some("e".into()),
            response: "r".into(),
            response_headers: String::new(),
        };
        assert_eq!(
            hex::encode(crate::store::codec::encode(&attempt)),
            "01020103040164016b050601fbf4010101650172"
        );
    }
}
