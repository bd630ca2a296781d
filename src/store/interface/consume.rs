//! What an endpoint's deliverer asks of the store.

use std::io;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::sync::Notify;

use super::{Attempt, Claimed, DeadCount, Settlement, StoredHealth, Wait, Want};
use crate::basics::name::QueueId;
use crate::event::Event;

/// All that a deliverer has to tell and to ask at one time. It is carried out in the order of its fields.
pub struct Exchange {
    pub attempts: Vec<Attempt>,
    pub health: Option<StoredHealth>,
    pub settlements: Vec<Settlement>,
    pub retry_now: bool,
    pub sweep: Option<SweepRule>,
    pub want: Want,
    pub urgency: Urgency,
}

/// Gives the reason why a pending event must go to the dead queue, if it must.
pub type SweepRule = Box<dyn Fn(&Wait) -> Option<Arc<str>> + Send + Sync>;

/// Is shown each claimed event, and must be quick.
pub type Reader = Box<dyn FnMut(&Event) + Send>;

/// What the endpoint's last request says about it. A store serves each kind apart, so that a thousand failing
/// endpoints do not delay a healthy one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Urgency {
    Responsive,
    Untried,
    Unresponsive,
}

pub struct Exchanged<T> {
    /// After an error, it has the settlements and the `retry_now` that were not carried out.
    pub left: Exchange,
    pub swept: DeadCount,
    pub claimed: io::Result<Claimed<T>>,
}

/// Calls for one queue never overlap. A deliverer uses [`Self::exchange`]. The methods after that one are its
/// single steps, and those of them that can fail may block.
pub trait Consume {
    /// Begins delivery from a queue, and marks any other of its name as removed. The [`Notify`] rings when
    /// the queue has news, and at once if it may hold events already.
    fn attach(&self, queue: &QueueId) -> (StoredHealth, Arc<Notify>);

    /// Ends delivery from a queue. Its backlog stays.
    fn detach(&self, queue: &QueueId);

    /// A hash that is stable for this queue, and means nothing without the store.
    fn fingerprint(&self, queue: &QueueId, parts: &mut dyn Iterator<Item = &[u8]>) -> u64;

    /// Each store schedules these in its own way.
    fn exchange(
        self: Arc<Self>,
        queue: QueueId,
        exchange: Exchange,
        read: Reader,
    ) -> BoxFuture<'static, Exchanged<()>>;

    /// It is stored by the end of the next [`Self::settle`].
    fn set_health(&self, queue: &QueueId, health: StoredHealth);

    /// They are stored by the end of the next [`Self::settle`].
    fn record_attempts(&self, queue: &QueueId, attempts: &[Attempt]);

    /// Takes from `settlements` those that it has applied, which after an error is not all.
    fn settle(&self, queue: &QueueId, settlements: &mut Vec<Settlement>) -> io::Result<()>;

    /// Claims events, and shows each to `read`: the retries, then the fresh ones, as the result lists them.
    fn claim_events(
        &self,
        queue: &QueueId,
        want: Want,
        read: &mut dyn FnMut(&Event),
    ) -> io::Result<Claimed<()>>;

    /// Moves to the dead queue every pending event that `verdict` gives a reason for.
    fn sweep(&self, queue: &QueueId, verdict: &dyn Fn(&Wait) -> Option<Arc<str>>) -> io::Result<DeadCount>;

    /// Makes all of a queue's retries due now. Gives the number of events that were not.
    fn retry_now(&self, queue: &QueueId) -> io::Result<u64>;
}
