//! A set of events, kept as runs of consecutive sequence numbers.

use std::ops::Range;

use bincode::{Decode, Encode};

use crate::event::Seq;

/// Runs must be added in ascending order.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct Runs(Vec<Range<Seq>>);

impl Runs {
    pub fn one(seq: Seq) -> Self {
        Self::from_iter(std::iter::once(seq..seq.saturating_add(1)))
    }

    pub fn push(&mut self, run: Range<Seq>) {
        match self.0.last_mut() {
            _ if run.is_empty() => {}
            Some(last) if last.end == run.start => last.end = run.end,
            _ => self.0.push(run),
        }
    }

    pub fn runs(&self) -> &[Range<Seq>] {
        &self.0
    }

    pub fn seqs(&self) -> impl Iterator<Item = Seq> + '_ {
        self.0.iter().cloned().flatten()
    }

    pub fn count(&self) -> u64 {
        self.0.iter().map(length).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn contains(&self, seq: Seq) -> bool {
        self.0.get(self.0.partition_point(|run| run.end <= seq)).is_some_and(|run| run.contains(&seq))
    }

    /// Its parts that lie in `within`.
    pub fn within(&self, within: &Range<Seq>) -> impl Iterator<Item = Range<Seq>> {
        let from = self.0.partition_point(|run| run.end <= within.start);
        let parts = self.0[from..].iter().map(|run| overlap(run, within));
        parts.take_while(|part| !part.is_empty())
    }

    pub fn first(&self, most: u64) -> Self {
        self.seqs().take(most as usize).collect()
    }

    pub fn last(&self, most: u64) -> Self {
        let newest_first = self.runs().iter().rev().flat_map(|run| run.clone().rev());
        let from = newest_first.take(most as usize).last().unwrap_or(Seq::MAX);
        self.within(&(from..Seq::MAX)).collect()
    }

    /// Those that are among `others` too. `None` stands for all events.
    pub fn among(self, others: Option<&Self>) -> Self {
        match others {
            Some(others) => self.0.iter().flat_map(|run| others.within(run)).collect(),
            None => self,
        }
    }

    pub fn without(&self, others: &Self) -> Self {
        let mut left = Self::default();
        for run in &self.0 {
            let mut start = run.start;
            for gap in others.within(run) {
                left.push(start..gap.start);
                start = gap.end;
            }
            left.push(start..run.end);
        }
        left
    }

    pub fn from_unsorted(runs: impl IntoIterator<Item = Range<Seq>>) -> Self {
        let mut runs = Vec::from_iter(runs);
        runs.sort_unstable_by_key(|run| run.start);
        let mut end = 0;
        let mut new_part = |run: Range<Seq>| {
            let part = run.start.max(end)..run.end;
            end = end.max(run.end);
            part
        };
        runs.into_iter().map(&mut new_part).collect()
    }

    /// Ranges that cover the events and short gaps between them, which cost less to read than to skip.
    pub fn stretches(&self) -> Vec<Range<Seq>> {
        const LONGEST_GAP: u64 = 64;
        let near = self.0.chunk_by(|run, next| next.start - run.end <= LONGEST_GAP);
        near.map(|runs| runs[0].start..runs[runs.len() - 1].end).collect()
    }

    /// From the first event to the last, gaps included.
    pub fn span(&self) -> Range<Seq> {
        self.0.first().zip(self.0.last()).map_or(0..0, |(first, last)| first.start..last.end)
    }
}

impl FromIterator<Range<Seq>> for Runs {
    fn from_iter<I: IntoIterator<Item = Range<Seq>>>(runs: I) -> Self {
        let mut all = Self::default();
        runs.into_iter().for_each(|run| all.push(run));
        all
    }
}

impl FromIterator<Seq> for Runs {
    fn from_iter<I: IntoIterator<Item = Seq>>(seqs: I) -> Self {
        seqs.into_iter().map(|seq| seq..seq + 1).collect()
    }
}

pub const EVERYTHING: Range<Seq> = 0..Seq::MAX;

pub fn length(run: &Range<Seq>) -> u64 {
    run.end.saturating_sub(run.start)
}

pub fn overlap<N: Copy + Ord>(one: &Range<N>, other: &Range<N>) -> Range<N> {
    one.start.max(other.start)..one.end.min(other.end)
}
