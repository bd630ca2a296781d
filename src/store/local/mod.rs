//! The default store: a journal of events in front of queues in sled, in one folder.
//!
//! Invariants:
//! - A producer is answered only after its event's journal write has been synced.
//! - A queue is an endpoint's name and tenant, and gives out only events that this tenant admits.
//! - Each queue is stored together with the journal position that it covers.
//! - An event leaves the journal only after a checkpoint in which no queue holds it.
//! - So the journal alone can rebuild the queues. That may repeat deliveries, and loses none.
//!
//! docs/architecture.md lists the files.

mod adopt;
mod arrival;
mod browse;
mod checkpoint;
mod claim;
mod consume;
mod details;
mod export;
mod folder;
mod frame;
mod history;
mod ids;
mod inbox;
mod index;
mod inspect;
/// Public for its fuzz target alone.
#[doc(hidden)]
pub mod journal;
mod ledger;
mod migrate;
mod operate;
mod overtaking;
mod pages;
mod recover;
mod timeline;
mod upkeep;
mod writer;

use std::io;
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use parking_lot::Mutex;

pub(super) use export::{ExportedQueue, ExportedState};
pub use folder::{FORMAT_VERSION, OpenError};

use super::backlogs::Backlogs;
use super::{Job, Limits, Overflow, QueueSettings, Store};
use crate::basics::files::WithPath;
use crate::basics::name::QueueId;
use crate::basics::time::Clock;

impl Limits {
    /// Space comes back a segment at a time, so small limits get small segments.
    fn segment_size(&self) -> u64 {
        (self.max_size / 8).min((self.history_size / 8).max(1 << 20)).clamp(16 << 10, 16 << 20)
    }
}

pub struct LocalStore {
    folder: folder::Folder,
    journal: Arc<journal::Journal>,
    ids: index::Index,
    timeline: index::Index,
    backlogs: Arc<Backlogs>,
    inbox: inbox::Inbox,
    history: history::History,
    ledger: Mutex<ledger::Ledger>,
    clock: Clock,
    limits: Mutex<Limits>,
    messages: mpsc::Sender<writer::Message>,
    /// The most free space that a commit has needed since space was last reclaimed.
    free_bytes_wanted: AtomicU64,
    lost_events: AtomicU64,
    permits: consume::Permits,
    checkpointing: Mutex<()>,
    /// Held while settled events are being deleted, or queued again.
    reclaiming: Mutex<()>,
    adopting: Mutex<()>,
    /// Dropping a sender asks its thread to stop.
    threads: Mutex<Vec<(mpsc::Sender<()>, JoinHandle<()>)>>,
}

impl Store for LocalStore {
    fn hand_over(&self, job: Job) {
        let _ = self.messages.send(writer::Message::Store(job));
    }

    fn clock(&self) -> Clock {
        self.clock
    }

    fn limits(&self) -> Limits {
        *self.limits.lock()
    }

    fn set_limits(&self, limits: Limits) {
        *self.limits.lock() = limits;
    }

    fn configure(&self, queue: &QueueId, settings: QueueSettings) {
        self.backlogs.configure(queue, Some(settings));
    }

    fn unconfigure(&self, queue: &QueueId) {
        self.backlogs.configure(queue, None);
    }

    fn take_overflows(&self) -> Vec<(QueueId, Overflow)> {
        self.backlogs.take_overflows()
    }

    fn start_upkeep(self: Arc<Self>) -> io::Result<()> {
        self.spawn_upkeep()
    }

    fn ping(&self) {
        drop(self.checkpointing.lock());
        drop(self.ledger.lock());
    }

    fn checkpoint(&self) -> io::Result<()> {
        self.take_checkpoint()
    }

    fn close(&self) -> io::Result<()> {
        self.stop_threads();
        self.catch_up().and(self.checkpoint_with(ledger::Deferred::Save))
    }
}

impl LocalStore {
    /// Whether a daemon has kept its data there.
    pub fn exists_in(dir: &Path) -> io::Result<bool> {
        dir.join(folder::FORMAT_FILE).try_exists().at(dir)
    }

    pub fn dir(&self) -> &Path {
        self.folder.path()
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
