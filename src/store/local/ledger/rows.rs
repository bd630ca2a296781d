//! What the queues store about events and endpoints. The order of fields is the stored format.

use std::ops::Range;

use bincode::{Decode, Encode};

use crate::basics::time::{Moment, Reading};
use crate::event::Seq;
use crate::store::codec;
use crate::store::{StoredHealth, Totals, Tries, Wait};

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

/// An event that has failed. The members of a batch share a slot.
#[derive(Clone, Copy, Debug, PartialEq, Encode, Decode)]
pub struct Retry {
    pub wait: Wait,
    pub tries: Tries,
    pub slot: Slot,
}

/// Where to look for the events that a slot stands for.
pub type Members = Range<Seq>;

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
    use std::time::Duration;

    use super::*;
    use crate::basics::time::WallTime;
    use crate::store::{Death, Fingerprint, Outage};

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
