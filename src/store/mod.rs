//! Durable storage: a journal of events in front of queues in sled.
//!
//! The rest of the daemon knows only [`Store`]'s public methods and the plain types exported here,
//! most of them from `interface`.
//!
//! | who | calls | in |
//! |---|---|---|
//! | intake | `submit`, `submit_each` | this file |
//! | delivery | `attach`, `detach`, `claim`, `settle`, `sweep`, `retry_now`, `set_health`, `record_attempts` | `consume.rs`, `claim.rs` |
//! | operators | `purge_pending`, `purge_dead`, `replay_dead`, `replay_settled`, `checkpoint` | `operate.rs` |
//! | status and lists | reports, events by id, tenant or queue, `deliveries`, `attempts` | `inspect.rs`, `browse.rs`, `ids`, `timeline.rs` |
//! | the daemon | `open`, `configure`, `set_limits`, `start_upkeep`, `ping`, `close` | `recover.rs`, `upkeep.rs` |
//!
//! Invariants:
//! - A producer is answered only after its event's journal write has been synced.
//! - A queue is an endpoint's name and tenant, and gives out only events that this tenant admits.
//! - Each queue is stored together with the journal position that it covers.
//! - An event leaves the journal only after a checkpoint in which no queue holds it.
//! - So the journal alone can rebuild the queues. That may repeat deliveries, and loses none.
//!
//! docs/architecture.md lists the files.

mod admission;
mod adopt;
mod backlogs;
mod browse;
mod checkpoint;
mod claim;
mod codec;
mod consume;
mod details;
mod folder;
mod frame;
mod history;
mod ids;
mod inbox;
mod index;
mod inspect;
mod interface;
/// Public for its fuzz target alone.
#[doc(hidden)]
pub mod journal;
mod ledger;
mod migrate;
mod operate;
mod pages;
mod recover;
mod runs;
mod submission;
mod timeline;
mod upkeep;
mod writer;

use std::hash::Hasher;
use std::io;
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use parking_lot::Mutex;
use tokio::sync::oneshot;

pub use browse::Among;
pub use folder::{FORMAT_VERSION, OpenError};
pub use history::{Attempt, Found, Search, Verdict};
pub use interface::*;
pub use operate::DeadChoice;
pub use runs::Runs;
pub use submission::{Receipt, Submission};

use crate::event::Refusal;
use crate::time::Clock;

/// Left free whatever `min_free` says, so that the queues can record deliveries and give space back.
const MIN_FREE_BYTES: u64 = 4 << 20;

impl Limits {
    /// Space comes back a segment at a time, so small limits get small segments.
    fn segment_size(&self) -> u64 {
        (self.max_size / 8).min((self.history_size / 8).max(1 << 20)).clamp(16 << 10, 16 << 20)
    }

    fn kept_free(&self) -> u64 {
        self.min_free.max(MIN_FREE_BYTES)
    }

    /// Beyond this, room is kept for tenants that hold little.
    fn reserve_start(&self) -> u64 {
        self.max_size - self.max_size / 10
    }

    fn attempts_budget(&self) -> u64 {
        self.history_size / 4
    }

    fn events_budget(&self) -> u64 {
        self.history_size - self.attempts_budget()
    }
}

pub struct Store {
    folder: folder::Folder,
    journal: Arc<journal::Journal>,
    ids: index::Index,
    timeline: index::Index,
    backlogs: Arc<backlogs::Backlogs>,
    inbox: inbox::Inbox,
    history: history::History,
    ledger: Mutex<ledger::Ledger>,
    pub clock: Clock,
    limits: Mutex<Limits>,
    messages: mpsc::Sender<writer::Message>,
    /// The most free space that a commit has needed since space was last reclaimed.
    free_bytes_wanted: AtomicU64,
    lost_events: AtomicU64,
    checkpointing: Mutex<()>,
    /// Held while settled events are being deleted, or queued again.
    reclaiming: Mutex<()>,
    adopting: Mutex<()>,
    /// Dropping a sender asks its thread to stop.
    threads: Mutex<Vec<(mpsc::Sender<()>, JoinHandle<()>)>>,
}

impl Store {
    /// Hands the events to the writer at once, to be stored whole or not at all. The future gives a
    /// receipt for each, once all are on stable storage.
    pub fn submit(
        &self,
        submission: Submission,
    ) -> impl Future<Output = Result<Vec<Receipt>, Refusal>> + use<> {
        let stored = self.hand_over(submission, true);
        async { Ok(stored.await?.receipts) }
    }

    /// As [`Self::submit`], but an event for which there is no room is refused alone.
    pub fn submit_each(
        &self,
        submission: Submission,
    ) -> impl Future<Output = Vec<Result<Receipt, Refusal>>> + use<> {
        let (events, stored) = (submission.entries.len(), self.hand_over(submission, false));
        async move {
            let writer::Stored { receipts, refusals } = match stored.await {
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

    fn hand_over(
        &self,
        submission: Submission,
        is_atomic: bool,
    ) -> impl Future<Output = writer::Answer> + use<> {
        let (producer, answer) = oneshot::channel();
        // If the writer has stopped, `producer` is dropped and the answer says so.
        let _ = self.messages.send(writer::Message::Store(writer::Job { submission, is_atomic, producer }));
        async { answer.await.unwrap_or_else(|_| Err(Refusal::shutting_down())) }
    }

    pub fn dir(&self) -> &Path {
        self.folder.path()
    }

    pub fn limits(&self) -> Limits {
        *self.limits.lock()
    }

    pub fn set_limits(&self, limits: Limits) {
        *self.limits.lock() = limits;
    }

    /// A hash that is stable for this data folder, and means nothing without it.
    pub fn fingerprint<'a>(&self, parts: impl IntoIterator<Item = &'a [u8]>) -> u64 {
        let mut hasher = siphasher::sip::SipHasher24::new_with_key(&self.folder.salt.0);
        for part in parts {
            hasher.write(&(part.len() as u64).to_le_bytes());
            hasher.write(part);
        }
        hasher.finish()
    }

    /// Finishes the commits that are waiting, and takes a last checkpoint.
    pub fn close(&self) -> io::Result<()> {
        self.stop_threads();
        self.catch_up().and(self.checkpoint_with(ledger::Deferred::Save))
    }

    fn stop_threads(&self) {
        let _ = self.messages.send(writer::Message::Stop);
        let (stops, threads): (Vec<_>, Vec<_>) = self.threads.lock().drain(..).unzip();
        drop(stops);
        for thread in threads {
            thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        }
    }

    fn spawn(&self, name: &str, work: impl FnOnce(mpsc::Receiver<()>) + Send + 'static) -> io::Result<()> {
        let (stop, stopped) = mpsc::channel();
        let thread = thread::Builder::new().name(name.into()).spawn(move || work(stopped))?;
        self.threads.lock().push((stop, thread));
        Ok(())
    }
}

#[cfg(test)]
mod tests;
