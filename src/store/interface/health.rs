//! What a deliverer keeps in the store about its endpoint.

use std::sync::Arc;
use std::time::Duration;

use bincode::{Decode, Encode};

use crate::basics::time::Moment;

/// The part of an endpoint's condition that survives a restart.
#[derive(Clone, Debug, Default, PartialEq, Encode, Decode)]
pub struct StoredHealth {
    /// The settings that the rest was learned under.
    pub fingerprint: Fingerprint,
    pub paused: bool,
    /// `paused` as the config last had it: only a change there overrides the operator.
    pub configured_paused: bool,
    pub verified: bool,
    pub disabled: Option<Arc<str>>,
    pub failures_in_a_row: u32,
    /// Like `failures_in_a_row`, without the answers that refused one event for good.
    pub outage_failures: u32,
    pub outage: Option<Outage>,
    /// From `Retry-After`.
    pub resting_until: Option<Moment>,
}

impl StoredHealth {
    /// Whether it differs by more than one more failed request changes.
    pub(in crate::store) fn differs_in_kind(&self, other: &Self) -> bool {
        let Self { failures_in_a_row, outage_failures, resting_until, .. } = *other;
        Self { failures_in_a_row, outage_failures, resting_until, ..self.clone() } != *other
    }
}

/// Salted hashes, since URLs and secrets must not be stored here.
#[derive(Clone, Copy, Debug, Default, PartialEq, Encode, Decode)]
pub struct Fingerprint {
    pub url: u64,
    /// Of everything that shapes a request.
    pub request: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Encode, Decode)]
pub struct Outage {
    pub since: Moment,
    /// How much of it the daemon was not running for.
    pub excused: Duration,
    pub announced: bool,
}
