//! When a batch leaves, how large it is, and when one that fails is split.

use std::collections::VecDeque;
use std::time::Duration;

use super::Envelope;
use super::failure::Kind;
use crate::basics::time::Moment;
use crate::config::Batch;
use crate::event::Seq;
use crate::store::Item;

/// After this a receiver gets the chance to show that it has changed.
const LESSON_LIFETIME: Duration = Duration::from_secs(3600);

/// A batch stays whole through a brief fault, so that a receiver can drop a repeat by the batch's id.
/// By default these attempts come after 40 seconds and after 9 minutes.
const SPLIT_REJECTED_AT: u32 = 4;
const SPLIT_UNANSWERED_AT: u32 = 8;

pub struct Batcher {
    last_departure: Moment,
    /// A size learned from 413 answers, and when it lapses.
    limit: Option<(usize, Moment)>,
    /// Events up to this one have done their waiting.
    overdue_through: Option<Seq>,
    /// The failure that last caused a split.
    split_for: Option<Kind>,
    /// A failure that splitting has cured, and when that knowledge lapses.
    cured_by_splitting: Option<(Kind, Moment)>,
}

impl Batcher {
    pub fn new(now: Moment) -> Self {
        Self {
            last_departure: now,
            limit: None,
            overdue_through: None,
            split_for: None,
            cured_by_splitting: None,
        }
    }

    pub fn deadline(&self, batch: &Batch) -> Moment {
        self.last_departure + batch.timeout
    }

    /// How many of `waiting` make the next batch, and whether that is full.
    pub fn next_batch(
        &self,
        now: Moment,
        batch: &Batch,
        waiting: &VecDeque<Item<Envelope>>,
    ) -> (usize, bool) {
        let max_size = batch.max_size.min(self.limit_at(now));
        // An array takes two brackets, and one comma fewer than it has members.
        let (mut count, mut size) = (0, 1);
        for item in waiting {
            size += item.prepared.body.len() + 1;
            count += usize::from(count == 0 || size <= max_size);
            if size >= max_size || count == batch.max_events {
                return (count, true);
            }
        }
        (count, false)
    }

    /// Whether a batch that is not full has waited long enough.
    pub fn is_due(&self, now: Moment, batch: &Batch, waiting: &VecDeque<Item<Envelope>>) -> bool {
        now >= self.deadline(batch)
            || waiting.front().is_some_and(|first| Some(first.seq) <= self.overdue_through)
    }

    pub fn should_split(&self, now: Moment, kind: Kind, attempt: u32) -> bool {
        let has_helped = self.cured_by_splitting.is_some_and(|(cured, lapses)| cured == kind && now < lapses);
        has_helped || attempt >= if kind == Kind::Rejected { SPLIT_REJECTED_AT } else { SPLIT_UNANSWERED_AT }
    }

    pub fn note_split(&mut self, kind: Kind) {
        self.split_for = Some(kind);
    }

    pub fn note_good_half(&mut self, now: Moment) {
        self.cured_by_splitting = self.split_for.map(|kind| (kind, now + LESSON_LIFETIME));
    }

    pub fn note_departure(&mut self, now: Moment) {
        self.last_departure = now;
    }

    pub fn note_too_large(&mut self, now: Moment, size: usize) {
        self.limit = Some((self.limit_at(now).min(size.div_ceil(2)), now + LESSON_LIFETIME));
    }

    pub fn flush_through(&mut self, last: Option<Seq>) {
        self.overdue_through = self.overdue_through.max(last);
    }

    pub fn forget_limit(&mut self) {
        self.limit = None;
    }

    fn limit_at(&self, now: Moment) -> usize {
        self.limit.filter(|(_, lapses)| now < *lapses).map_or(usize::MAX, |(limit, _)| limit)
    }
}
