//! Questions about what the store holds.

use std::io;
use std::ops::ControlFlow;

use super::{DeadChoice, Death, Delivery, Found, LastAttempts, QueueReport, Search, StorageReport};
use crate::basics::name::QueueId;
use crate::event::{Event, Seq};
use crate::store::Runs;

/// All of them may block. A `name` is a queue's, as a [`QueueReport`] gives it.
pub trait Inspect {
    /// Of every endpoint that is configured or has left events behind, in order.
    fn queue_names(&self) -> io::Result<Vec<String>>;

    fn queue_report(&self, name: &str) -> io::Result<Option<QueueReport>>;

    /// In order of name.
    fn queue_reports(&self) -> io::Result<Vec<QueueReport>>;

    /// Summed over all endpoints.
    fn pending_and_dead(&self) -> io::Result<(u64, u64)>;

    fn storage_report(&self) -> io::Result<StorageReport>;

    /// Visits those of `events` that are still kept, in order.
    fn read_events(&self, events: &Runs, visit: &mut dyn FnMut(&Event)) -> io::Result<()>;

    /// All events that have had this id, whatever their tenant and type, and whether or not they are still kept.
    fn events_with_id(&self, id: &str) -> io::Result<Runs>;

    /// Up to `most` of the last events before `before`, and none only if there are no more. Some of them
    /// may have been reclaimed.
    fn events_before(&self, among: &Among, before: Seq, most: u64) -> io::Result<Runs>;

    /// As [`Self::events_before`], for the first events from `from` on, of one tenant or of all. No event that is
    /// stored later comes before the last of them.
    fn events_from(&self, tenant: Option<&str>, from: Seq, most: u64) -> io::Result<Runs>;

    /// Those of `events` that went to an endpoint, and that it may have.
    fn routed_to(&self, name: &str, events: &Runs) -> io::Result<Runs>;

    /// Where each of `events` that is kept stands with each of its recipients, in order.
    fn all_deliveries(&self, events: &Runs) -> io::Result<Vec<(Seq, Vec<Delivery>)>>;

    /// As [`Self::all_deliveries`], for one event.
    fn deliveries(&self, seq: Seq) -> io::Result<Vec<Delivery>> {
        Ok(self.all_deliveries(&Runs::one(seq))?.pop().map(|(_, all)| all).unwrap_or_default())
    }

    /// Visits the pending events in order, starting at `from`. Gives the one at which `visit` broke.
    fn pending_events(
        &self,
        queue: &QueueId,
        from: Seq,
        visit: &mut dyn FnMut(&Event) -> ControlFlow<()>,
    ) -> io::Result<Option<Seq>>;

    /// As [`Self::pending_events`], for the chosen dead ones.
    fn dead_events(
        &self,
        queue: &QueueId,
        choice: &DeadChoice,
        from: Seq,
        visit: &mut dyn FnMut(&Event, &Death) -> ControlFlow<()>,
    ) -> io::Result<Option<Seq>>;

    /// The newest matches, newest first.
    fn attempts(&self, search: &Search) -> io::Result<Vec<Found>>;

    /// One for each queue, in order. It costs one search, however many they are.
    fn last_attempts(&self, queues: &[QueueId]) -> io::Result<Vec<LastAttempts>>;
}

/// Where to look for events.
pub enum Among {
    All,
    OfTenant(String),
    PendingIn(Vec<QueueId>),
    DeadIn(Vec<QueueId>),
}
