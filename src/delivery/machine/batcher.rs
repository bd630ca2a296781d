//! When a batch leaves, and how large it is.

use std::collections::VecDeque;
use std::time::Duration;

use super::Envelope;
use crate::config::Batch;
use crate::event::Seq;
use crate::store::Item;
use crate::time::Moment;

/// After this a receiver gets the chance to show that it takes larger batches again.
const LIMIT_LIFETIME: Duration = Duration::from_secs(3600);

pub struct Batcher {
    last_departure: Moment,
    /// A size learned from 413 answers, and when it lapses.
    limit: Option<(usize, Moment)>,
    /// Events up to this one have done their waiting.
    overdue_through: Option<Seq>,
}

impl Batcher {
    pub fn new(now: Moment) -> Self {
        Self { last_departure: now, limit: None, overdue_through: None }
    }

    pub fn deadline(&self, batch: &Batch) -> Moment {
        self.last_departure + batch.timeout
    }

    /// How many of `waiting` should leave now. `more_wait` says that the store has others to add.
    pub fn ready(
        &self,
        now: Moment,
        batch: &Batch,
        waiting: &VecDeque<Item<Envelope>>,
        more_wait: bool,
    ) -> usize {
        let max_size = batch.max_size.min(self.limit_at(now));
        // An array takes two brackets, and one comma fewer than it has members.
        let (mut count, mut size) = (0, 1);
        for item in waiting {
            size += item.prepared.body.len() + 1;
            count += usize::from(count == 0 || size <= max_size);
            if size >= max_size || count == batch.max_events {
                return count;
            }
        }
        let is_overdue = waiting.front().is_some_and(|first| Some(first.seq) <= self.overdue_through);
        if !more_wait && (is_overdue || now >= self.deadline(batch)) { count } else { 0 }
    }

    pub fn note_departure(&mut self, now: Moment) {
        self.last_departure = now;
    }

    pub fn note_too_large(&mut self, now: Moment, size: usize) {
        self.limit = Some((self.limit_at(now).min(size.div_ceil(2)), now + LIMIT_LIFETIME));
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
