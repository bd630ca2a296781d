//! What an operator can do to the queues.

use std::io;
use std::ops::Range;

use super::Death;
use crate::basics::name::QueueId;
use crate::basics::time::WallTime;
use crate::event::Seq;
use crate::store::runs::{EVERYTHING, Runs};

/// All of it may block. Each number is one of events.
pub trait Operate {
    fn purge_pending(&self, queue: &QueueId, why: &str) -> io::Result<u64>;

    fn purge_dead(&self, queue: &QueueId, choice: &DeadChoice) -> io::Result<u64>;

    /// A replayed event starts afresh, without its `ttl`.
    fn replay_dead(&self, queue: &QueueId, choice: &DeadChoice) -> io::Result<u64>;

    /// Queues again the settled events that went to the endpoint's name in `period`, are still kept, and
    /// are of a tenant that it has now.
    fn replay_settled(&self, queue: &QueueId, period: &Range<WallTime>) -> io::Result<u64>;

    fn count_dead(&self, queue: &QueueId, choice: &DeadChoice) -> io::Result<u64>;

    /// How many events [`Self::replay_settled`] would take.
    fn count_settled(&self, queue: &QueueId, period: &Range<WallTime>) -> io::Result<u64>;
}

/// Some of one endpoint's dead events.
#[derive(Clone, Debug, Default)]
pub struct DeadChoice {
    pub events: Option<Runs>,
    pub died_since: Option<WallTime>,
}

impl DeadChoice {
    pub(in crate::store) fn runs(&self) -> &[Range<Seq>] {
        self.events.as_ref().map_or(std::slice::from_ref(&EVERYTHING), Runs::runs)
    }

    pub(in crate::store) fn includes(&self, death: &Death) -> bool {
        self.died_since.is_none_or(|since| death.at.wall >= since)
    }
}
