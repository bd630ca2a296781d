//! The events that are claimed and ready to leave.

use std::collections::VecDeque;

use super::Envelope;
use crate::basics::time::Moment;
use crate::event::Seq;
use crate::store::{Item, Outcome, Runs, Settlement, Tries};

/// The members of one request.
#[derive(Default)]
pub struct Group {
    pub items: Vec<Item<Envelope>>,
    pub tries: Tries,
    /// When it was cut from a batch that had failed, if it was.
    pub split_at: Option<Moment>,
}

#[derive(Default)]
pub struct Prefetch {
    /// In order of acceptance.
    fresh: VecDeque<Item<Envelope>>,
    retries: VecDeque<Group>,
    /// Halves of failed batches. The next to leave is the last.
    halves: Vec<Group>,
    pub fresh_bytes: usize,
    /// Of the halves too.
    pub retry_bytes: usize,
}

/// The memory that these take.
pub fn bytes_of(items: &[Item<Envelope>]) -> usize {
    items.iter().map(|item| size_of_val(item) + item.prepared.body.len()).sum()
}

pub fn events_of<T>(items: &[Item<T>]) -> Runs {
    items.iter().map(|item| item.seq).collect()
}

impl Prefetch {
    pub fn fresh(&self) -> &VecDeque<Item<Envelope>> {
        &self.fresh
    }

    pub fn last_fresh(&self) -> Option<Seq> {
        self.fresh.back().map(|item| item.seq)
    }

    pub fn retries(&self) -> usize {
        self.retries.len()
    }

    pub fn next_retry(&self) -> Option<Tries> {
        self.retries.front().map(|group| group.tries)
    }

    pub fn has_halves(&self) -> bool {
        !self.halves.is_empty()
    }

    pub fn is_empty(&self) -> bool {
        self.fresh.is_empty() && self.retries.is_empty() && self.halves.is_empty()
    }

    pub fn bytes(&self) -> usize {
        self.fresh_bytes + self.retry_bytes
    }

    pub fn add_fresh(&mut self, items: Vec<Item<Envelope>>) {
        let are_older = items.first().is_some_and(|first| Some(first.seq) < self.last_fresh());
        self.fresh_bytes += bytes_of(&items);
        self.fresh.extend(items);
        if are_older {
            self.fresh.make_contiguous().sort_by_key(|item| item.seq);
        }
    }

    pub fn add_retry(&mut self, tries: Tries, items: Vec<Item<Envelope>>) {
        if !items.is_empty() {
            self.retry_bytes += bytes_of(&items);
            self.retries.push_back(Group { items, tries, split_at: None });
        }
    }

    pub fn add_halves(&mut self, now: Moment, tries: Tries, mut items: Vec<Item<Envelope>>) {
        self.retry_bytes += bytes_of(&items);
        let second = items.split_off(items.len() / 2);
        self.halves.extend([second, items].map(|items| Group { items, tries, split_at: Some(now) }));
    }

    pub fn take_fresh(&mut self, count: usize) -> Group {
        let items: Vec<_> = self.fresh.drain(..count).collect();
        self.fresh_bytes -= bytes_of(&items);
        if self.fresh.is_empty() {
            self.fresh = VecDeque::new();
        }
        Group { items, ..Group::default() }
    }

    /// `singly` takes apart a batch that failed before batching was turned off.
    pub fn take_retry(&mut self, singly: bool) -> Option<Group> {
        let mut group = self.retries.pop_front()?;
        if singly && group.items.len() > 1 {
            self.retries.push_front(Group { items: group.items.split_off(1), ..group });
        }
        self.retry_bytes -= bytes_of(&group.items);
        Some(group)
    }

    pub fn take_half(&mut self) -> Option<Group> {
        self.halves.pop().inspect(|group| self.retry_bytes -= bytes_of(&group.items))
    }

    /// Says how to give it all back. Halves stay apart, so that no splitting is done twice.
    pub fn clear(&mut self) -> Vec<Settlement> {
        let Self { fresh, retries, halves, .. } = std::mem::take(self);
        let mut seqs: Vec<_> =
            fresh.iter().chain(retries.iter().flat_map(|group| &group.items)).map(|item| item.seq).collect();
        seqs.sort_unstable();
        let mut settlements =
            vec![Settlement { events: seqs.into_iter().collect(), outcome: Outcome::Released }];
        for Group { items, tries, split_at } in halves {
            let outcome = Outcome::Retry { tries, due: split_at.unwrap_or_default() };
            settlements.push(Settlement { events: events_of(&items), outcome });
        }
        settlements
    }
}
