//! The running daemon's parts, and changes to its config.

mod free_memory;
mod last_attempts;
pub mod log_queue;
mod logging;
mod reach;
mod registry;
mod reload;
mod storage_watch;
pub mod supervisor;

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::OptionFuture;
use parking_lot::Mutex;

pub use logging::Logging;
pub use registry::Change;
use registry::FolderRegistry;
pub use storage_watch::shortage;

use crate::basics::time::WallTime;
use crate::config::{Config, ConfigError};
use crate::delivery::Drivers;
use crate::event::{Code, Refusal};
use crate::group::{Fault, GroupStatus, Node};
use crate::intake::Intake;
use crate::spool::{ConfigInUse, Spool};
use crate::store::local::LocalStore;
use crate::store::postgres::PostgresStore;
use crate::store::{Store, Submission};

const HEALTH_TIMEOUT: Duration = Duration::from_secs(5);

pub enum Storage {
    Folder(Arc<LocalStore>),
    Postgres(Arc<PostgresStore>),
}

pub struct Daemon {
    pub store: Arc<dyn Store>,
    pub drivers: Arc<Drivers>,
    pub intake: Arc<Intake>,
    pub started_at: WallTime,
    /// The TCP listener's real address.
    pub http: Option<SocketAddr>,
    /// Why the file on disk is not the config in use.
    pub reload_error: Mutex<Option<ConfigError>>,
    role: Role,
    last_attempts: last_attempts::Cache,
    pub spool: Arc<Spool>,
    config: Arc<ConfigInUse>,
    config_path: PathBuf,
    /// Held by a reload, and by a change to the registry.
    changing: tokio::sync::Mutex<()>,
    logging: Logging,
}

/// Whether the daemon has a data folder, or is one of a group. Nothing above this folder asks.
enum Role {
    Alone(Arc<FolderRegistry>),
    Node(Arc<Node>),
}

impl Daemon {
    /// A node returns once it has joined its group.
    pub async fn start(
        storage: Storage,
        config_path: PathBuf,
        config: Config,
        http: Option<SocketAddr>,
        logging: Logging,
    ) -> Arc<Self> {
        let store: Arc<dyn Store> = match &storage {
            Storage::Folder(store) => store.clone(),
            Storage::Postgres(store) => store.clone(),
        };
        let spool = Arc::new(Spool::new(store.clone()));
        let drivers = Arc::new(Drivers::new(spool.clone()));
        // Routing comes first, since a driver may have news for another endpoint as soon as it starts.
        let in_use = Arc::new(ConfigInUse::new(config.clone(), spool.clone()));
        let intake = Arc::new(Intake::new(spool.clone(), config.limits.intake));
        let role = match storage {
            Storage::Folder(_) => Role::Alone(FolderRegistry::open(config.data_dir.clone())),
            Storage::Postgres(store) => {
                // It takes nothing until the node has joined.
                store.spawn(intake.clone().drain_outbox(store.clone()));
                Role::Node(Node::new(store, spool.clone(), drivers.clone(), in_use.clone()))
            }
        };
        let daemon = Arc::new(Self {
            intake,
            started_at: WallTime::now(),
            http,
            reload_error: Mutex::default(),
            config: in_use,
            changing: tokio::sync::Mutex::default(),
            last_attempts: last_attempts::Cache::default(),
            store,
            role,
            drivers,
            spool,
            config_path,
            logging,
        });
        daemon.drivers.set_limits(config.limits.max_requests, config.limits.max_delivery_memory);
        daemon.spool.tracer.configure(config.telemetry.clone());
        let endpoints = Vec::from_iter(config.endpoints.values().cloned());
        daemon.config.configure_queues(&endpoints);
        match daemon.node() {
            Some(node) => node.join().await,
            None => daemon.drivers.start_or_update(&endpoints, &config.network).await,
        }
        tokio::spawn(storage_watch::run(daemon.clone()));
        let spool = daemon.spool.clone();
        tokio::spawn(async move { spool.tracer.export().await });
        tokio::spawn(free_memory::run());
        daemon
    }

    pub fn config(&self) -> Arc<Config> {
        self.config.get()
    }

    /// `None` for a daemon with a data folder.
    fn node(&self) -> Option<&Arc<Node>> {
        match &self.role {
            Role::Alone(_) => None,
            Role::Node(node) => Some(node),
        }
    }

    /// Does work that may wait for the store on a thread of its own. A node that is cut off from its
    /// database stops waiting for it.
    pub async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        match self.node() {
            Some(node) => node.unless_cut_off(crate::basics::blocking(work)).await,
            None => crate::basics::blocking(work).await,
        }
    }

    /// A node without a lease may have missed a change to the registry.
    pub fn current_config(&self) -> Result<Arc<Config>, Refusal> {
        self.node().map_or(Ok(()), |node| node.check_membership()).map(|()| self.config())
    }

    /// Whether the daemon can accept and deliver. The error says why not.
    pub async fn check_health(&self) -> Result<(), Refusal> {
        self.node().map_or(Ok(()), |node| node.check_health())?;
        tokio::time::timeout(HEALTH_TIMEOUT, self.prove_alive()).await.map_err(|_| {
            Code::StorageFailed.because(match self.role {
                Role::Alone(_) => "the store does not answer; its disk may be stalled",
                Role::Node(_) => "the database does not answer",
            })
        })?
    }

    /// `None` for a daemon with a data folder.
    pub async fn group_status(&self) -> Result<Option<GroupStatus>, Refusal> {
        OptionFuture::from(self.node().map(|node| node.status())).await.transpose()
    }

    /// What keeps a node from accepting or delivering, without asking the database. `None` with a data folder.
    pub fn group_faults(&self) -> Option<Vec<Fault>> {
        self.node().map(|node| node.faults())
    }

    /// Completes once the store's writer and its queues have both answered. The error says what ails them.
    async fn prove_alive(&self) -> Result<(), Refusal> {
        self.node().map_or(Ok(()), |node| node.check_membership())?;
        let store = self.store.clone();
        crate::basics::blocking(move || store.ping()).await;
        match self.store.submit(Submission::default()).await {
            Err(Refusal { code: code @ Code::StorageFailed, message, .. }) => {
                let medium = if self.node().is_some() { "database" } else { "disk" };
                Err(code.because(format!("the {medium} does not take new events: {message}")))
            }
            answer => answer.map(drop),
        }
    }

    /// Requests in flight have until `deadline`.
    pub async fn stop_delivering(&self, deadline: Instant) {
        match self.node() {
            Some(node) => node.stop_delivering(deadline).await,
            None => self.drivers.shut_down(deadline).await,
        }
    }

    pub async fn close(&self) -> io::Result<()> {
        let store = self.store.clone();
        let closing = crate::basics::blocking(move || store.close());
        let closing = async {
            let Some(node) = self.node() else { return closing.await };
            node.leave(closing).await;
            Ok(())
        };
        tokio::join!(closing, self.spool.tracer.flush()).0
    }
}
