//! What the queues store about events and endpoints. The order of fields is the stored format.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bincode::de::Decoder;
use bincode::enc::Encoder;
use bincode::error::{DecodeError, EncodeError};
use bincode::{Decode, Encode};

use crate::event::Seq;
use crate::store::codec;
use crate::time::{Moment, Reading};

/// An event that has not been tried yet.
#[derive(Clone, Copy, Debug, PartialEq, Encode, Decode)]
pub struct Wait {
    /// When it entered the queue, rounded up to a second so that neighbours share a run.
    pub since: Moment,
    pub expires: Option<Moment>,
    /// One of the daemon's reports on itself, which must never cause another.
    pub own: bool,
}

impl Wait {
    pub fn new(now: Moment, ttl: Option<Duration>, own: bool) -> Self {
        Self { since: now.round_up_to(Duration::from_secs(1)), expires: ttl.map(|ttl| now + ttl), own }
    }
}

/// A place in the timetable: a due time in milliseconds, above a counter that tells requests apart.
#[derive(Clone, Copy, Debug, PartialEq, Encode, Decode)]
pub struct Slot(pub u64);

impl Slot {
    const COUNTER_BITS: u32 = 20;
    pub const PER_MILLISECOND: u64 = 1 << Self::COUNTER_BITS;

    pub fn at(due: Moment, counter: u64) -> Self {
        Self((due.as_micros().div_ceil(1000) << Self::COUNTER_BITS) + counter % (1 << Self::COUNTER_BITS))
    }

    pub fn due(self) -> Moment {
        Moment::from_micros((self.0 >> Self::COUNTER_BITS) * 1000)
    }

    pub fn run(self) -> Range<u64> {
        self.0..self.0 + 1
    }
}

/// How often an event has been sent in vain.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tries {
    /// Those that count towards the schedule.
    pub attempts: u32,
    /// Those that do not, because the receiver was only asking for a slower pace.
    pub deferrals: u8,
}

impl Tries {
    /// Both are stored as one number, which is the attempts alone where nothing was deferred.
    const ATTEMPT_BITS: u32 = 24;

    pub fn of_attempts(attempts: u32) -> Self {
        Self { attempts, deferrals: 0 }
    }
}

impl Encode for Tries {
    fn encode<E: Encoder>(&self, encoder: &mut E) -> Result<(), EncodeError> {
        let attempts = self.attempts.min((1 << Self::ATTEMPT_BITS) - 1);
        (u32::from(self.deferrals) << Self::ATTEMPT_BITS | attempts).encode(encoder)
    }
}

impl<Context> Decode<Context> for Tries {
    fn decode<D: Decoder<Context = Context>>(decoder: &mut D) -> Result<Self, DecodeError> {
        let both = u32::decode(decoder)?;
        Ok(Self { attempts: both % (1 << Self::ATTEMPT_BITS), deferrals: (both >> Self::ATTEMPT_BITS) as u8 })
    }
}

bincode::impl_borrow_decode!(Tries);

/// An event that has failed. The members of a batch share a slot.
#[derive(Clone, Copy, Debug, PartialEq, Encode, Decode)]
pub struct Retry {
    pub wait: Wait,
    pub tries: Tries,
    pub slot: Slot,
}

/// Where to look for the events that a slot stands for.
pub type Members = Range<Seq>;

#[derive(Clone, Debug, PartialEq, Encode, Decode)]
pub struct Death {
    pub at: Reading,
    pub attempts: u32,
    pub reason: Arc<str>,
    pub own: bool,
}

/// The part of an endpoint's condition that survives a restart.
#[derive(Clone, Debug, Default, PartialEq, Encode, Decode)]
pub struct StoredHealth {
    /// The settings that the rest was learned under.
    pub fingerprint: Fingerprint,
    pub paused: bool,
    /// `paused` as the config last had it: only a change there overrides the operator.
    pub configured_paused: bool,
    pub verified: bool,
    pub disabled: Option<Arc<str>>,
    pub failures_in_a_row: u32,
    /// Like `failures_in_a_row`, without the answers that refused one event for good.
    pub outage_failures: u32,
    pub outage: Option<Outage>,
    /// From `Retry-After`.
    pub resting_until: Option<Moment>,
}

impl StoredHealth {
    /// Whether it differs by more than one more failed request changes.
    pub(in crate::store) fn differs_in_kind(&self, other: &Self) -> bool {
        let Self { failures_in_a_row, outage_failures, resting_until, .. } = *other;
        Self { failures_in_a_row, outage_failures, resting_until, ..self.clone() } != *other
    }
}

/// Salted hashes, since URLs and secrets must not be stored here.
#[derive(Clone, Copy, Debug, Default, PartialEq, Encode, Decode)]
pub struct Fingerprint {
    pub url: u64,
    /// Of everything that shapes a request.
    pub request: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Encode, Decode)]
pub struct Outage {
    pub since: Moment,
    /// How much of it the daemon was not running for.
    pub excused: Duration,
    pub announced: bool,
}

/// Counted since the queue was made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Encode, Decode)]
pub struct Totals {
    pub queued: u64,
    pub delivered: u64,
    pub failed_requests: u64,
    pub died: u64,
    /// Events that were left out because the backlog was full.
    pub skipped: u64,
}

/// The one row that each queue has.
#[derive(Clone, Debug, Default, PartialEq, Encode, Decode)]
pub struct Profile {
    pub health: StoredHealth,
    pub totals: Totals,
    pub removed_at: Option<Moment>,
    /// One past the last event that came from the journal. Queues are saved one by one, so each says
    /// how far it has got.
    pub next_seq: Seq,
    /// What its pending and dead events take in the journal.
    pub bytes: u64,
    /// Every event that has been tried has its [`Turn`].
    pub ordered_by_key: bool,
}

impl Profile {
    /// Format 1 did not count bytes, so they are still to be measured.
    pub fn from_format_1(row: &[u8]) -> Option<Self> {
        let (health, (queued, delivered, failed_requests, died), removed_at) = codec::decode(row)?;
        let totals = Totals { queued, delivered, failed_requests, died, skipped: 0 };
        Some(Self { health, totals, removed_at, ..Self::default() })
    }
}

/// An event's place among the pending events of its key.
#[derive(Clone, Copy, Debug, PartialEq, Encode, Decode)]
pub enum Turn {
    /// The one that may be sent.
    Current,
    Blocked,
}

/// The row that says what a checkpoint covers.
#[derive(Clone, Copy, Debug, PartialEq, Encode, Decode)]
pub struct Position {
    /// Every event before this is in its queues, or settled.
    pub next_seq: Seq,
    pub taken: Reading,
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::WallTime;

    #[test]
    fn the_layout_is_fixed() {
        let at = Moment::from_micros;
        let taken = Reading { moment: at(1), wall: WallTime::from_millis(2) };
        let wait = Wait { since: at(1), expires: Some(at(2)), own: true };
        let health = StoredHealth {
            fingerprint: Fingerprint { url: 1, request: 2 },
            paused: true,
            configured_paused: false,
            verified: true,
            disabled: Some("d".into()),
            failures_in_a_row: 3,
            outage_failures: 4,
            outage: Some(Outage { since: at(5), excused: Duration::new(6, 7), announced: true }),
            resting_until: Some(at(8)),
        };
        let totals = Totals { queued: 9, delivered: 10, failed_requests: 11, died: 12, skipped: 0 };
        let old = Profile { health, totals, removed_at: Some(at(13)), ..Profile::default() };
        let row = hex::decode("0102010001010164030401050607010108090a0b0c010d").unwrap();
        assert_eq!(Profile::from_format_1(&row).as_ref(), Some(&old));
        for (bytes, golden) in [
            (
                codec::encode(&Retry { wait, tries: Tries::of_attempts(3), slot: Slot::at(at(1000), 4) }),
                "0101020103fc04001000",
            ),
            (
                codec::encode(&Death { at: taken, attempts: 3, reason: "r".into(), own: false }),
                "010403017200",
            ),
            (codec::encode(&Tries { attempts: 3, deferrals: 2 }), "fc03000002"),
            (codec::encode(&Position { next_seq: 9, taken }), "090104"),
            (
                codec::encode(&Profile { next_seq: 14, bytes: 15, ordered_by_key: true, ..old }),
                "0102010001010164030401050607010108090a0b0c00010d0e0f01",
            ),
            (codec::encode(&[Turn::Current, Turn::Blocked]), "0001"),
        ] {
            assert_eq!(hex::encode(bytes), golden);
        }
    }
}
