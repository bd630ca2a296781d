//! How many queues hold each event. It is worked out from the queues at every start.
//!
//! The counts are binary numbers with one bitmap for each digit, so an event that one queue holds
//! costs one bit, however tenants interleave.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::event::Seq;
use crate::store::runs::{Runs, length, overlap};

const WORDS: usize = 32;
const EVENTS_PER_CHUNK: u64 = WORDS as u64 * 64;

/// A chunk's bitmaps, from the lowest digit up. The last is never all zeros.
type Digits = Vec<[u64; WORDS]>;

#[derive(Default)]
pub struct Holders(BTreeMap<u64, Digits>);

impl Holders {
    pub fn add(&mut self, events: &Range<Seq>) {
        for chunk in chunks(events) {
            let digits = self.0.entry(chunk).or_default();
            for (word, mut carry) in words(chunk, events) {
                for digit in digits.iter_mut() {
                    (digit[word], carry) = (digit[word] ^ carry, digit[word] & carry);
                }
                if carry != 0 {
                    digits.reserve_exact(1);
                    digits.push(std::array::from_fn(|at| if at == word { carry } else { 0 }));
                }
            }
        }
    }

    /// All of `events` must be held.
    pub fn remove(&mut self, events: &Range<Seq>) {
        for chunk in chunks(events) {
            let Some(digits) = self.0.get_mut(&chunk) else { continue };
            for (word, mut borrow) in words(chunk, events) {
                for digit in digits.iter_mut() {
                    (digit[word], borrow) = (digit[word] ^ borrow, !digit[word] & borrow);
                }
            }
            while digits.last() == Some(&[0; WORDS]) {
                digits.pop();
            }
            if digits.is_empty() {
                self.0.remove(&chunk);
            }
        }
    }

    /// The events in `within` that some queue holds.
    pub fn held(&self, within: &Range<Seq>) -> Runs {
        let mut held = Runs::default();
        for (&chunk, digits) in self.0.range(chunks(within)) {
            for (word, mask) in words(chunk, within) {
                let first = chunk * EVENTS_PER_CHUNK + word as u64 * 64;
                let mut bits = digits.iter().fold(0, |bits, digit| bits | digit[word]) & mask;
                while bits != 0 {
                    let start = bits.trailing_zeros();
                    let end = start + (bits >> start).trailing_ones();
                    held.push(first + u64::from(start)..first + u64::from(end));
                    bits &= u64::MAX.unbounded_shl(end);
                }
            }
        }
        held
    }
}

fn chunks(events: &Range<Seq>) -> Range<u64> {
    if events.is_empty() {
        0..0
    } else {
        events.start / EVENTS_PER_CHUNK..events.end.div_ceil(EVENTS_PER_CHUNK)
    }
}

/// The chunk's words that `events` touch, each with their bits in it.
fn words(chunk: u64, events: &Range<Seq>) -> impl Iterator<Item = (usize, u64)> {
    let first = chunk * EVENTS_PER_CHUNK;
    let bits = events.start.saturating_sub(first)..(events.end - first).min(EVENTS_PER_CHUNK);
    (bits.start / 64..bits.end.div_ceil(64)).map(move |word| {
        let part = overlap(&bits, &(word * 64..word * 64 + 64));
        (word as usize, u64::MAX >> (64 - length(&part)) << (part.start % 64))
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::basics::seeded(32))]

        #[test]
        fn an_event_is_held_until_every_holder_has_let_go(
            runs in prop::collection::vec((0..5000u64, 1..2500u64), 1..30),
            from in 0..5000u64,
        ) {
            let mut runs: Vec<_> = runs.into_iter().map(|(start, count)| start..start + count).collect();
            let mut holders = Holders::default();
            runs.iter().for_each(|run| holders.add(run));
            while !runs.is_empty() {
                let expected = Runs::from_unsorted(runs.iter().map(|run| overlap(run, &(from..6000))));
                prop_assert_eq!(holders.held(&(from..6000)), expected);
                holders.remove(&runs.swap_remove(0));
            }
            prop_assert!(holders.0.is_empty());
        }
    }
}
