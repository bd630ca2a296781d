//! The store of a group: any number of daemons share one PostgreSQL, and keep nothing themselves.
//!
//! Invariants:
//! - A producer is answered only after a commit that the database has confirmed (`commit.rs`).
//! - A queue's entries change only under the lock of its row (`edit.rs`).
//! - An outcome is stored only by the queue's owner, under the epoch at which it took it (`owner.rs`).
//! - An event is deleted only after every queue has let go of it (`reclaim.rs`).
//! - Locks are taken in this order: queues by id, then `upkeep`, the table `outbox`, then `head`.
//! - No transaction waits for anything but the database, and none leaves a setting behind (`connection/`).
//! - Only a node that knows the schema's version writes to it (`schema/guard.sql`).
//!
//! `schema/` describes the tables.

mod additions;
pub mod address;
mod adopt;
mod arrivals;
mod batcher;
mod claim;
mod columns;
mod commit;
mod connection;
mod consume;
mod database;
mod edit;
mod entries;
mod events;
mod faults;
pub mod group;
mod history;
mod ids;
mod import;
mod inspect;
mod janitor;
mod key_order;
mod monitor;
mod offers;
mod operate;
mod outbox;
mod owner;
mod ownership;
mod reclaim;
mod replication;
mod reports;
mod schema;
mod schema_name;
mod settle;
mod writer;

use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::{Mutex, RwLock};
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio_util::task::AbortOnDropHandle;

pub use address::Address;
pub use connection::{Connection, Durability};
pub use database::{Database, DatabaseConfig, Purpose};
pub use faults::{Activity, Fault, FaultKind, Faults};
pub use import::{Import, ImportError, Imported};
pub use monitor::OldTransaction;
pub use outbox::{OutboxFate, OutboxPlace, OutboxReport, OutboxRow, OutboxRows, RoutedRow};
pub use replication::Replication;
pub use schema_name::SchemaName;
pub use writer::deliveries;

use self::batcher::Batcher;
use super::backlogs::Backlogs;
use super::salt::Salt;
use super::{Job, Limits, Overflow, QueueSettings, Store};
use crate::basics::name::QueueId;
use crate::basics::time::{Clock, Reading, WallTime};

/// The number of migrations in `schema`.
pub const SCHEMA_VERSION: i32 = 2;

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error(
        "the database has version {found} of hookspool's schema, and this hookspool knows up to \
         {SCHEMA_VERSION}; it was left untouched, so run a newer hookspool on it"
    )]
    Newer { found: i32 },
    #[error("the database's encoding is {0}, and hookspool needs UTF8")]
    Encoding(String),
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl OpenError {
    /// Whether another session held a lock, such as a dump while the schema was to be migrated.
    pub fn is_locked(&self) -> bool {
        matches!(self, Self::Io(error) if error.kind() == connection::LOCKED)
    }

    /// Whether somebody has to put it right. If not, waiting may help.
    pub fn is_lasting(&self) -> bool {
        let Self::Io(error) = self else { return true };
        let refusal = error.get_ref().and_then(|inner| inner.downcast_ref::<address::ConnectError>());
        refusal.is_some_and(address::ConnectError::is_lasting)
            || matches!(error.kind(), io::ErrorKind::PermissionDenied | io::ErrorKind::AlreadyExists)
    }
}

pub struct PostgresStore {
    pub faults: Faults,
    database: Database,
    runtime: Handle,
    salt: Salt,
    clock: Clock,
    limits: Mutex<Limits>,
    /// Only the settings and the overflows. The bytes are read anew for each commit.
    backlogs: Backlogs,
    messages: mpsc::UnboundedSender<writer::Message>,
    settles: Batcher<settle::Settle>,
    offers: Batcher<offers::Ask>,
    turns: Batcher<key_order::GiveTurns>,
    walks: Semaphore,
    old_transaction: Mutex<Option<OldTransaction>>,
    /// By [`Self::queue_number`].
    owned: RwLock<HashMap<i64, Arc<owner::Ownership>>>,
    lost: Mutex<HashSet<QueueId>>,
    lost_events: AtomicU64,
    tasks: Mutex<Vec<AbortOnDropHandle<()>>>,
}

impl PostgresStore {
    /// Creates or migrates the schema. It needs a runtime with worker threads.
    pub async fn open(config: DatabaseConfig, limits: Limits) -> Result<Arc<Self>, OpenError> {
        let database = Database::new(config);
        let connection = database.connection(Purpose::Lengthy).await?;
        let salt = schema::prepare(&connection, &database.config().schema).await?;
        let now =
            connection.query_one("SELECT (extract(epoch FROM clock_timestamp()) * 1e6)::int8", &[]).await?;
        let reading = columns::moment(&now, 0).map(|moment| Reading { moment, wall: WallTime::now() });
        drop(connection);

        let (messages, writers_messages) = mpsc::unbounded_channel();
        let ((settles, to_settle), (offers, to_offer), (turns, to_give_turns)) =
            (Batcher::new(), Batcher::new(), Batcher::new());
        let store = Arc::new(Self {
            faults: Faults::default(),
            settles,
            offers,
            turns,
            walks: Semaphore::new(database.config().max_connections / 4),
            old_transaction: Mutex::default(),
            database,
            runtime: Handle::current(),
            salt,
            clock: Clock::resume(reading),
            limits: Mutex::new(limits),
            backlogs: Backlogs::default(),
            messages,
            owned: RwLock::default(),
            lost: Mutex::default(),
            lost_events: 0.into(),
            tasks: Mutex::default(),
        });
        store.spawn(writer::run(store.clone(), writers_messages));
        store.spawn(arrivals::watch(store.clone()));
        store.spawn(batcher::work(store.clone(), to_settle));
        store.spawn(batcher::work(store.clone(), to_give_turns));
        // Two, so that a small claim need not wait for a large one.
        store.spawn(batcher::work(store.clone(), to_offer.clone()));
        store.spawn(batcher::work(store.clone(), to_offer));
        Ok(store)
    }

    pub fn database(&self) -> &Database {
        &self.database
    }

    /// The task ends when the store is closed.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.tasks.lock().push(AbortOnDropHandle::new(self.runtime.spawn(task)));
    }

    /// For the blocking methods of [`Store`].
    fn block_on<T>(&self, work: impl AsyncFnOnce(&Connection) -> io::Result<T>) -> io::Result<T> {
        self.wait_for(async { work(&*self.database.connection(Purpose::Lengthy).await?).await })
    }

    fn wait_for<T>(&self, work: impl Future<Output = T>) -> T {
        tokio::task::block_in_place(|| self.runtime.block_on(work))
    }
}

impl Store for PostgresStore {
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
        self.spawn(janitor::run(self.clone()));
        self.spawn(monitor::run(self.clone()));
        Ok(())
    }

    fn ping(&self) {
        drop(self.owned.read());
    }

    /// A confirmed commit takes all earlier ones with it. This one also frees the room of what was purged.
    fn checkpoint(&self) -> io::Result<()> {
        const MOST_STEPS: usize = 16;
        self.block_on(async |connection| {
            for _ in 0..MOST_STEPS {
                if !reclaim::step(connection, &self.limits(), self.clock.now(), Durability::Confirmed).await?
                {
                    break;
                }
            }
            Ok(())
        })
    }

    /// The database has all that was acknowledged, so there is nothing to save.
    fn close(&self) -> io::Result<()> {
        let (stop, stopped) = oneshot::channel();
        let _ = self.messages.send(writer::Message::Stop(stop));
        let _ = tokio::task::block_in_place(|| self.runtime.block_on(stopped));
        self.tasks.lock().clear();
        self.database.close_idle();
        Ok(())
    }
}

#[cfg(test)]
mod tests;
