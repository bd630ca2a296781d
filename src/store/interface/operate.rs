//! What an operator can do to the queues.

use std::io;
use std::ops::Range;

use super::{Death, Wait};
use crate::basics::name::QueueId;
use crate::basics::time::{Moment, WallTime};
use crate::event::{Event, Seq};
use crate::store::runs::{EVERYTHING, Runs};

/// All of it may block. Each number is one of events.
pub trait Operate {
    fn count_pending(&self, queue: &QueueId, choice: &PendingChoice) -> io::Result<u64>;

    /// Also drops those that are in flight.
    fn purge_some_pending(&self, queue: &QueueId, choice: &PendingChoice, why: &str) -> io::Result<u64>;

    fn purge_pending(&self, queue: &QueueId, why: &str) -> io::Result<u64> {
        self.purge_some_pending(queue, &PendingChoice::default(), why)
    }

    fn count_dead(&self, queue: &QueueId, choice: &DeadChoice) -> io::Result<u64>;

    fn purge_dead(&self, queue: &QueueId, choice: &DeadChoice) -> io::Result<u64>;

    /// A replayed event starts afresh, without its `ttl`.
    fn replay_dead(&self, queue: &QueueId, choice: &DeadChoice) -> io::Result<u64>;

    /// The wanted events that went to the endpoint's name, are settled and still kept, and are of a tenant that
    /// it has now.
    fn settled_events(&self, queue: &QueueId, is_wanted: &dyn Fn(&Event) -> bool) -> io::Result<Runs>;

    /// Queues again those of `events` that [`Self::settled_events`] would give.
    fn replay_settled(&self, queue: &QueueId, events: &Runs) -> io::Result<u64>;
}

/// Some of one endpoint's pending events. `None` sets no bound.
#[derive(Clone, Debug, Default)]
pub struct PendingChoice {
    pub events: Option<Runs>,
    /// Leaves out what has entered the queue later, as a replayed event does anew.
    pub queued_by: Option<Moment>,
}

impl PendingChoice {
    /// The ranges to walk. They end before `end`, so that no walk chases new events.
    pub(in crate::store) fn stretches(&self, end: Seq) -> Vec<Range<Seq>> {
        stretches(&self.events).into_iter().map(|stretch| stretch.start..stretch.end.min(end)).collect()
    }

    pub(in crate::store) fn includes(&self, wait: &Wait) -> bool {
        self.queued_by.is_none_or(|latest| wait.since <= latest)
    }
}

/// Some of one endpoint's dead events. `None` sets no bound.
#[derive(Clone, Debug, Default)]
pub struct DeadChoice {
    pub events: Option<Runs>,
    pub died: Option<Range<WallTime>>,
    /// Leaves out what has died later. Unlike the wall clock, this never steps.
    pub died_by: Option<Moment>,
}

impl DeadChoice {
    pub(in crate::store) fn runs(&self) -> &[Range<Seq>] {
        self.events.as_ref().map_or(std::slice::from_ref(&EVERYTHING), Runs::runs)
    }

    /// Fewer ranges to walk than [`Self::runs`], with other events among them.
    pub(in crate::store) fn stretches(&self) -> Vec<Range<Seq>> {
        stretches(&self.events)
    }

    pub(in crate::store) fn includes(&self, death: &Death) -> bool {
        self.died.as_ref().is_none_or(|period| period.contains(&death.at.wall))
            && self.died_by.is_none_or(|latest| death.at.moment <= latest)
    }
}

fn stretches(events: &Option<Runs>) -> Vec<Range<Seq>> {
    events.as_ref().map_or_else(|| vec![EVERYTHING], Runs::stretches)
}
