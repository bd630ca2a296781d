//! An endpoint's secrets, which are taken out of what its receiver says, since error pages echo requests.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::OnceLock;

use aho_corasick::{AhoCorasick, Input};

use crate::basics::text::automaton;
use crate::transport::HIDDEN;

/// Up to this many are sought one by one, which is quick and needs no automaton in memory.
const FEW: usize = 32;

/// Among many, a secret is recognised by this much of its start. That bounds the work for each byte of a text.
/// Where only the start occurs, as many bytes are hidden as the whole secret has.
const RECOGNISED_BYTES: usize = 64;

pub struct Secrets {
    all: Vec<String>,
    /// For many secrets, built when it is first needed.
    starts: OnceLock<Option<Starts>>,
}

struct Starts {
    automaton: AhoCorasick,
    /// For each of its patterns, the length of the longest secret that starts so.
    lengths: Vec<usize>,
}

impl Secrets {
    pub fn new(secrets: impl IntoIterator<Item = String>) -> Self {
        let all = BTreeSet::from_iter(secrets.into_iter().filter(|secret| !secret.is_empty()));
        Self { all: all.into_iter().collect(), starts: OnceLock::new() }
    }

    /// Whether [`Self::redact`] may take milliseconds.
    pub fn are_many(&self) -> bool {
        self.all.len() > FEW
    }

    /// Secrets that overlap are hidden together, so that no part of either is left.
    pub fn redact(&self, text: &str) -> String {
        let (mut redacted, mut done) = (String::with_capacity(text.len()), 0);
        for secret in self.places_in(text) {
            if secret.start >= done {
                redacted.extend([&text[done..secret.start], HIDDEN]);
            }
            done = done.max(text.ceil_char_boundary(secret.end));
        }
        redacted + &text[done..]
    }

    /// In the order in which they start.
    fn places_in(&self, text: &str) -> Vec<Range<usize>> {
        let starts = self.are_many().then(|| self.starts.get_or_init(|| Starts::of(&self.all)).as_ref());
        if let Some(starts) = starts.flatten() {
            return starts.places_in(text);
        }
        let found = self.all.iter().flat_map(|secret| text.match_indices(secret));
        let mut places = Vec::from_iter(found.map(|(start, secret)| start..start + secret.len()));
        places.sort_unstable_by_key(|place| place.start);
        places
    }
}

impl Starts {
    fn of(secrets: &[String]) -> Option<Self> {
        let mut longest = BTreeMap::<&[u8], usize>::new();
        for secret in secrets {
            let length = longest.entry(&secret.as_bytes()[..secret.len().min(RECOGNISED_BYTES)]).or_default();
            *length = secret.len().max(*length);
        }
        Some(Self { automaton: automaton(longest.keys())?, lengths: longest.into_values().collect() })
    }

    fn places_in(&self, text: &str) -> Vec<Range<usize>> {
        let (mut places, mut from) = (Vec::new(), 0);
        while let Some(found) = self.automaton.find(Input::new(text).range(from..)) {
            places.push(found.start()..text.len().min(found.start() + self.lengths[found.pattern()]));
            from = found.start() + 1;
        }
        places
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Alone, and among so many others that the automaton is used.
    fn redacted(secrets: &[&str], text: &str) -> [String; 2] {
        [0, FEW].map(|others| {
            let others = (0..others).map(|number| format!("other-{number}"));
            Secrets::new(secrets.iter().map(|secret| secret.to_string()).chain(others)).redact(text)
        })
    }

    #[test]
    fn long_nested_and_overlapping_secrets_are_hidden_whole() {
        let long = String::from_iter((0..60).map(|number| format!("é{number}")));
        for (secrets, text, expected) in [
            (&["sesame", "sesame-abc"], "key=sesame, sesame-abc.", "key=…, ….".into()),
            (&["v2ab", "abcdefgh"], "/v2abcdefgh/", "/…/".to_string()),
            (&[&long, "none"], &*format!("<{long}>"), "<…>".into()),
        ] {
            assert_eq!(redacted(secrets, text), [expected.clone(), expected]);
        }
    }

    proptest! {
        #![proptest_config(crate::basics::seeded(200))]

        #[test]
        fn no_secret_is_left_and_other_text_stays(
            secrets in prop::collection::vec("[abé]{2,5}", 1..6),
            text in "[abé-]{0,60}",
        ) {
            let secrets = Vec::from_iter(secrets.iter().map(|secret| &**secret));
            for shown in redacted(&secrets, &text) {
                prop_assert!(!secrets.iter().any(|secret| shown.contains(secret)));
                prop_assert_eq!(shown.matches('-').count(), text.matches('-').count());
                prop_assert_eq!(shown == text, !secrets.iter().any(|secret| text.contains(secret)));
            }
        }
    }
}
