//! What one endpoint wants to be sent.

use std::sync::Arc;

use super::Keywords;
pub use crate::basics::name::Tenant;
use crate::event::LONGEST_TYPE;
use crate::template::Condition;

#[derive(Clone, Debug)]
pub struct Interest {
    pub events: Vec<Subscription>,
    pub keywords: Keywords,
    pub tenant: Tenant,
    pub when: Option<Arc<Condition>>,
}

#[derive(Clone, Debug)]
pub struct Subscription {
    pub pattern: String,
    /// Each filter's name, and the values of which one must match.
    pub filters: Vec<(String, Vec<String>)>,
}

impl Subscription {
    pub fn to(pattern: &str) -> Self {
        Self { pattern: pattern.into(), filters: Vec::new() }
    }
}

/// A pattern that matches the same types and is quick to try, however long the given one is.
pub fn shortest_pattern(pattern: &str) -> String {
    let mut characters = Vec::from_iter(pattern.chars());
    characters.dedup_by(|next, last| *next == '*' && *last == '*');
    // This many hold more than any type besides their stars, and so match nothing, as the whole would.
    characters.truncate(2 * LONGEST_TYPE + 2);
    characters.into_iter().collect()
}

/// `*` matches any run of characters.
pub fn matches_pattern(pattern: &str, kind: &str) -> bool {
    let Some((head, rest)) = pattern.split_once('*') else { return pattern == kind };
    if rest.is_empty() {
        return kind.starts_with(head);
    }
    let (middle, tail) = rest.rsplit_once('*').unwrap_or(("", rest));
    let between = kind.strip_prefix(head).and_then(|kind| kind.strip_suffix(tail));
    between.is_some_and(|between| {
        middle.split('*').try_fold(between, |rest, part| Some(rest.split_once(part)?.1)).is_some()
    })
}
