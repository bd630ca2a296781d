//! Durable storage: in a folder of the daemon's own (`local`), or in PostgreSQL for a group of daemons.
//!
//! The rest of the daemon knows only [`Store`] and the plain types of `interface`. The files beside this
//! one are what both stores share: how an event is encoded, admitted and found by its id.

mod admission;
mod backlogs;
mod codec;
mod ids;
mod index_entry;
mod interface;
mod job;
pub mod local;
pub mod postgres;
/// These two are public for a fuzz target alone.
#[doc(hidden)]
pub mod recipients;
#[doc(hidden)]
pub mod record;
mod runs;
mod salt;
mod submission;
mod visibility;

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;

pub use interface::*;
pub use job::Job;
pub use runs::Runs;
pub use submission::{Receipt, Submission};

use crate::basics::name::QueueId;
use crate::basics::time::Clock;
use crate::event::{Event, Refusal};

pub trait Store: Consume + Operate + Inspect + Send + Sync + 'static {
    /// Gives the writer a job, without waiting. A writer that has stopped drops it.
    fn hand_over(&self, job: Job);

    fn clock(&self) -> Clock;

    fn limits(&self) -> Limits;

    fn set_limits(&self, limits: Limits);

    fn configure(&self, queue: &QueueId, settings: QueueSettings);

    fn unconfigure(&self, queue: &QueueId);

    /// What full backlogs have turned away since the last call.
    fn take_overflows(&self) -> Vec<(QueueId, Overflow)>;

    /// Starts the work that gives space back. Call it once every configured endpoint is attached.
    fn start_upkeep(self: Arc<Self>) -> io::Result<()>;

    /// Returns once nothing within the store is stuck.
    fn ping(&self);

    /// Makes every change so far survive a crash.
    fn checkpoint(&self) -> io::Result<()>;

    /// Finishes the commits that are waiting, and takes a last checkpoint.
    fn close(&self) -> io::Result<()>;
}

impl dyn Store {
    /// Hands the events to the writer at once, to be stored whole or not at all. The future gives a
    /// receipt for each, once all are on stable storage.
    pub fn submit(
        &self,
        submission: Submission,
    ) -> impl Future<Output = Result<Vec<Receipt>, Refusal>> + use<> {
        let stored = self.start_job(submission, true);
        async { Ok(stored.await?.receipts) }
    }

    /// As [`Self::submit`], but an event for which there is no room is refused alone.
    pub fn submit_each(
        &self,
        submission: Submission,
    ) -> impl Future<Output = Vec<Result<Receipt, Refusal>>> + use<> {
        let (events, stored) = (submission.entries.len(), self.start_job(submission, false));
        async move {
            let job::Stored { receipts, refusals } = match stored.await {
                Ok(stored) => stored,
                Err(refusal) => return vec![Err(refusal); events],
            };
            let (mut receipts, mut answers) = (receipts.into_iter().map(Ok), Vec::with_capacity(events));
            for (index, refusal) in refusals {
                answers.extend(receipts.by_ref().take(index - answers.len()));
                answers.push(Err(refusal));
            }
            answers.extend(receipts);
            answers
        }
    }

    fn start_job(
        &self,
        submission: Submission,
        is_atomic: bool,
    ) -> impl Future<Output = job::Answer> + use<> {
        let (producer, answer) = oneshot::channel();
        self.hand_over(Job { submission, is_atomic, producer });
        async { answer.await.unwrap_or_else(|_| Err(Refusal::shutting_down())) }
    }

    /// Claims events and reads them. `prepare` makes of each what the deliverer will send.
    pub fn claim<T>(
        &self,
        queue: &QueueId,
        want: Want,
        mut prepare: impl FnMut(&Event) -> T,
    ) -> io::Result<Claimed<T>> {
        let mut prepared = Vec::new();
        let claimed = self.claim_events(queue, want, &mut |event| prepared.push(prepare(event)))?;
        Ok(fill_in(claimed, prepared))
    }

    /// As [`Consume::exchange`]. `prepare` makes of each claimed event what the deliverer will send.
    pub async fn exchange_preparing<T: Send + 'static>(
        self: Arc<Self>,
        queue: QueueId,
        exchange: Exchange,
        mut prepare: impl FnMut(&Event) -> T + Send + 'static,
    ) -> Exchanged<T> {
        let prepared = Arc::new(Mutex::new(Vec::new()));
        let so_far = prepared.clone();
        let read = Box::new(move |event: &Event| so_far.lock().push(prepare(event)));
        let Exchanged { left, swept, claimed } = self.exchange(queue, exchange, read).await;
        let prepared = std::mem::take(&mut *prepared.lock());
        Exchanged { left, swept, claimed: claimed.map(|claimed| fill_in(claimed, prepared)) }
    }
}

/// `prepared` is in the order in which the events were read.
fn fill_in<T>(Claimed { retries, fresh, hints }: Claimed<()>, prepared: Vec<T>) -> Claimed<T> {
    let mut prepared = prepared.into_iter();
    let mut fill = |items: Vec<Item<()>>| -> Vec<Item<T>> {
        let pairs = items.into_iter().zip(&mut prepared);
        pairs.map(|(Item { seq, wait, .. }, prepared)| Item { seq, wait, prepared }).collect()
    };
    let retries = retries.into_iter().map(|(tries, items)| (tries, fill(items))).collect();
    Claimed { retries, fresh: fill(fresh), hints }
}

#[cfg(test)]
mod tests;
