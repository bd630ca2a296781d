//! The events that are claimed and ready to leave.

use std::collections::VecDeque;

use super::Envelope;
use crate::event::Seq;
use crate::store::{Item, Runs};

#[derive(Default)]
pub struct Hand {
    /// In order of acceptance.
    fresh: VecDeque<Item<Envelope>>,
    retries: VecDeque<(u32, Vec<Item<Envelope>>)>,
    pub fresh_bytes: usize,
    pub retry_bytes: usize,
}

pub fn bytes_of<'a>(items: impl IntoIterator<Item = &'a Item<Envelope>>) -> usize {
    items.into_iter().map(|item| item.prepared.body.len()).sum()
}

impl Hand {
    pub fn fresh(&self) -> &VecDeque<Item<Envelope>> {
        &self.fresh
    }

    pub fn last_fresh(&self) -> Option<Seq> {
        self.fresh.back().map(|item| item.seq)
    }

    pub fn retries(&self) -> usize {
        self.retries.len()
    }

    pub fn is_empty(&self) -> bool {
        self.fresh.is_empty() && self.retries.is_empty()
    }

    pub fn add_fresh(&mut self, items: Vec<Item<Envelope>>) {
        let are_older = items.first().is_some_and(|first| Some(first.seq) < self.last_fresh());
        self.fresh_bytes += bytes_of(&items);
        self.fresh.extend(items);
        if are_older {
            self.fresh.make_contiguous().sort_by_key(|item| item.seq);
        }
    }

    pub fn add_retry(&mut self, attempts: u32, items: Vec<Item<Envelope>>) {
        self.retry_bytes += bytes_of(&items);
        self.retries.extend((!items.is_empty()).then_some((attempts, items)));
    }

    pub fn take_fresh(&mut self, count: usize) -> Vec<Item<Envelope>> {
        let items: Vec<_> = self.fresh.drain(..count).collect();
        self.fresh_bytes -= bytes_of(&items);
        if self.fresh.is_empty() {
            self.fresh = VecDeque::new();
        }
        items
    }

    /// `singly` takes apart a batch that failed before batching was turned off.
    pub fn take_retry(&mut self, singly: bool) -> Option<(u32, Vec<Item<Envelope>>)> {
        let (attempts, mut items) = self.retries.pop_front()?;
        if singly && items.len() > 1 {
            self.retries.push_front((attempts, items.split_off(1)));
        }
        self.retry_bytes -= bytes_of(&items);
        Some((attempts, items))
    }

    pub fn clear(&mut self) -> Runs {
        let Self { fresh, retries, .. } = std::mem::take(self);
        let mut seqs: Vec<_> =
            fresh.iter().chain(retries.iter().flat_map(|(_, items)| items)).map(|item| item.seq).collect();
        seqs.sort_unstable();
        seqs.into_iter().collect()
    }
}
