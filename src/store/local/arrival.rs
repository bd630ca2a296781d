//! Events on their way from the journal into their queues.

use std::ops::Range;
use std::sync::Arc;

use crate::basics::name::QueueId;
use crate::event::Seq;
use crate::store::Wait;

/// Consecutive events that enter the same queues in the same way.
#[derive(Clone)]
pub struct Arrival {
    pub events: Range<Seq>,
    pub queues: Arc<[QueueId]>,
    pub wait: Wait,
    pub bytes: u64,
}

impl Arrival {
    /// In insertions. One that enters no queue takes time too.
    pub fn work(&self) -> usize {
        self.queues.len().max(1)
    }
}
