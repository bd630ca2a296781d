//! What the store tells an operator.

use std::sync::Arc;

use bincode::{Decode, Encode};

use crate::basics::name::QueueId;
use crate::basics::time::{Moment, Reading};

#[derive(Clone, Debug)]
pub struct QueueReport {
    pub id: QueueId,
    /// The endpoint's name, or `NAME/TENANT` once the name has gone to another tenant.
    pub name: String,
    pub pending: u64,
    pub retrying: u64,
    /// Pending events that wait for an earlier one of their key.
    pub blocked: u64,
    pub dead: u64,
    /// Of the pending and dead events.
    pub bytes: u64,
    pub totals: Totals,
    pub waiting_since: Option<Moment>,
}

/// Counted since the queue was made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Encode, Decode)]
pub struct Totals {
    pub queued: u64,
    pub delivered: u64,
    pub failed_requests: u64,
    pub died: u64,
    /// Events that were left out because the backlog was full.
    pub skipped: u64,
}

/// What a full backlog has turned away.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Overflow {
    pub skipped: u64,
    pub refused: u64,
}

impl std::ops::AddAssign for Overflow {
    fn add_assign(&mut self, more: Self) {
        self.skipped += more.skipped;
        self.refused += more.refused;
    }
}

#[derive(Clone, Copy, Debug)]
pub struct StorageReport {
    pub needed_bytes: u64,
    pub history_bytes: u64,
    pub index_bytes: u64,
    /// `None` for a database, whose disk cannot be seen.
    pub free_bytes: Option<u64>,
    pub damaged_places: u64,
    pub lost_events: u64,
}

/// One recipient of one event.
#[derive(Clone, Debug, PartialEq)]
pub struct Delivery {
    /// The queue that the event was accepted for.
    pub routed_to: QueueId,
    /// As in [`QueueReport`].
    pub queue_name: String,
    /// `None` once the event is settled.
    pub place: Option<Place>,
    /// Another queue than `routed_to` holds it, since the endpoint's `tenant` has changed.
    pub has_moved: bool,
}

/// Where one unsettled event is.
#[derive(Clone, Debug, PartialEq)]
pub enum Place {
    Waiting,
    Retrying { attempts: u32, due: Moment },
    Dead(Death),
}

#[derive(Clone, Debug, PartialEq, Encode, Decode)]
pub struct Death {
    pub at: Reading,
    pub attempts: u32,
    pub reason: Arc<str>,
    pub own: bool,
}
