//! How much of a segment is still needed.
//!
//! These are estimates that steer reclaiming and `max_size`. Nothing is deleted on their word
//! alone: the queues are asked first.

use std::ops::Range;
use std::time::{Duration, Instant};

use super::segment::Layout;
use crate::event::Seq;

/// A segment that was let go of more recently than this is probably draining by itself.
const QUIET_AFTER: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug)]
pub struct Survey {
    /// The segment's `holds` at the time.
    pub holds: u64,
    pub events: u64,
    pub bytes: u64,
}

#[derive(Clone, Debug)]
pub struct Usage {
    pub seqs: Range<Seq>,
    pub events: u64,
    pub bytes: u64,
    /// One for each event in each queue that it is in.
    pub holds: u64,
    /// The exact needed part, as last measured.
    pub survey: Option<Survey>,
    pub last_release: Option<Instant>,
}

impl Usage {
    pub fn new(first: Seq, layout: &Layout) -> Self {
        let seqs = first..layout.end.max(first);
        Self { seqs, events: layout.events, bytes: layout.bytes, holds: 0, survey: None, last_release: None }
    }

    pub fn needed_bytes(&self) -> u64 {
        let (events, bytes) =
            self.survey.map_or((self.events, self.bytes), |survey| (survey.events, survey.bytes));
        (u128::from(bytes) * u128::from(self.holds.min(events)) / u128::from(events.max(1))) as u64
    }

    /// Bytes of settled events, which serve as history.
    pub fn spare_bytes(&self) -> u64 {
        self.bytes.saturating_sub(self.needed_bytes())
    }

    pub fn wants_survey(&self) -> bool {
        self.holds > 0 && self.is_quiet() && self.survey.is_none_or(|survey| self.holds <= survey.holds / 2)
    }

    pub fn is_worth_rewriting(&self) -> bool {
        let needed = self.needed_bytes();
        self.holds == 0 || needed < self.bytes / 16 || (needed < self.bytes / 2 && self.is_quiet())
    }

    fn is_quiet(&self) -> bool {
        self.last_release.is_none_or(|at| at.elapsed() >= QUIET_AFTER)
    }
}
