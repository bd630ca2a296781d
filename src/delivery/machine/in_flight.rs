//! A request that awaits its answer.

use std::sync::Arc;

use super::Envelope;
use super::prefetch::events_of;
use crate::basics::time::Moment;
use crate::store::{DeadCount, Item, Runs, Tries};

pub struct InFlight {
    pub items: Arc<Vec<Item<Envelope>>>,
    pub bytes: usize,
    pub tries: Tries,
    /// It is a part of a batch that has just failed.
    pub is_half: bool,
    pub sent_at: Moment,
    /// The requests in flight when it was sent, itself included.
    pub load: usize,
}

impl InFlight {
    pub fn events(&self) -> Runs {
        events_of(&self.items)
    }

    pub fn earlier_tries(&self) -> u32 {
        self.tries.attempts + u32::from(self.tries.deferrals)
    }

    /// What it would add to the dead queue.
    pub fn dead_count(&self) -> DeadCount {
        let mut count = DeadCount::default();
        self.items.iter().for_each(|item| count.add(1, item.wait.own));
        count
    }

    pub fn body_size(&self) -> usize {
        self.items.iter().map(|item| item.prepared.body.len() + 1).sum::<usize>() + 1
    }
}
