//! An endpoint's `keywords`, sought in one pass over a text however many there are.

use std::fmt;
use std::ops::Deref;
use std::sync::OnceLock;

use aho_corasick::AhoCorasick;

use super::allowance::{Allowance, TooDear};
use crate::basics::text::automaton;

/// Up to this many are sought one by one, which is as quick and needs no automaton in memory.
const FEW: usize = 16;
const AUTOMATON_UNITS_PER_BYTE: usize = 8;

#[derive(Clone, Default, serde::Serialize)]
#[serde(transparent)]
pub struct Keywords {
    /// In lower case.
    words: Vec<String>,
    /// Built for the first event that needs it, in its tenant's time.
    #[serde(skip)]
    automaton: OnceLock<Option<AhoCorasick>>,
}

impl Keywords {
    pub fn new(lower_case_words: Vec<String>) -> Self {
        Self { words: lower_case_words, automaton: OnceLock::new() }
    }

    pub(super) fn occur_in(&self, text: &str, allowance: &mut Allowance) -> Result<bool, TooDear> {
        if self.words.len() > FEW {
            if self.automaton.get().is_none() {
                allowance.require_unlimited()?;
            }
            if let Some(automaton) = self.automaton.get_or_init(|| automaton(&self.words)) {
                allowance.spend(AUTOMATON_UNITS_PER_BYTE * text.len())?;
                return Ok(automaton.is_match(text));
            }
        }
        allowance.spend(self.words.len() * (16 + text.len() / 2))?;
        Ok(self.words.iter().any(|word| text.contains(word)))
    }
}

impl Deref for Keywords {
    type Target = [String];

    fn deref(&self) -> &[String] {
        &self.words
    }
}

/// Nodes compare their configs by this text, so it must not depend on whether the automaton is built.
impl fmt::Debug for Keywords {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.words.fmt(f)
    }
}
