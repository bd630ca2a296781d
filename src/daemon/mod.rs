//! The running daemon's parts, and changes to its config.

mod free_memory;
pub mod log_queue;
mod logging;
mod reach;
mod registry;
mod storage_watch;
pub mod supervisor;

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use tracing::{error, info, warn};

pub use logging::Logging;
pub use registry::{Change, ExpiringKey, FolderRegistry, Registry};
pub use storage_watch::shortage;

use crate::basics::time::WallTime;
use crate::config::{Config, ConfigError, Endpoint};
use crate::config_in_use::ConfigInUse;
use crate::delivery::Drivers;
use crate::event::{Code, Refusal};
use crate::group::Node;
use crate::intake::Intake;
use crate::spool::Spool;
use crate::store::local::LocalStore;
use crate::store::postgres::PostgresStore;
use crate::store::{Store, Submission};
use crate::transport::Network;

pub enum Storage {
    Folder(Arc<LocalStore>, Arc<FolderRegistry>),
    Postgres(Arc<PostgresStore>),
}

pub struct Daemon {
    pub store: Arc<dyn Store>,
    pub registry: Registry,
    pub drivers: Arc<Drivers>,
    pub intake: Arc<Intake>,
    pub started_at: WallTime,
    /// The TCP listener's real address.
    pub http: Option<SocketAddr>,
    /// Why the file on disk is not the config in use.
    pub reload_error: Mutex<Option<ConfigError>>,
    spool: Arc<Spool>,
    config: Arc<ConfigInUse>,
    config_path: PathBuf,
    changing: tokio::sync::Mutex<()>,
    logging: Logging,
}

/// While it is held, neither a reload nor another request to this daemon changes the endpoints.
pub type Turn<'a> = tokio::sync::MutexGuard<'a, ()>;

pub struct Reloaded {
    pub warnings: Vec<String>,
    /// Keys that have changed in the file, and keep their old value until a restart.
    pub need_restart: Vec<&'static str>,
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
            Storage::Folder(store, _) => store.clone(),
            Storage::Postgres(store) => store.clone(),
        };
        let spool = Arc::new(Spool::new(store.clone()));
        let drivers = Arc::new(Drivers::new(spool.clone()));
        // Routing comes first, since a driver may have news for another endpoint as soon as it starts.
        let in_use = Arc::new(ConfigInUse::new(config.clone(), spool.clone()));
        let intake = Arc::new(Intake::new(spool.clone(), config.limits.intake));
        let registry = match storage {
            Storage::Folder(_, folder) => Registry::Folder(folder),
            Storage::Postgres(store) => {
                // It takes nothing until the node has joined.
                store.spawn(intake.clone().drain_outbox(store.clone()));
                Registry::Group(Node::new(store, spool.clone(), drivers.clone(), in_use.clone()))
            }
        };
        let daemon = Arc::new(Self {
            intake,
            started_at: WallTime::now(),
            http,
            reload_error: Mutex::default(),
            config: in_use,
            changing: tokio::sync::Mutex::default(),
            store,
            registry,
            drivers,
            spool,
            config_path,
            logging,
        });
        daemon.drivers.set_limits(config.limits.max_requests, config.limits.max_delivery_memory);
        daemon.spool.tracer.configure(config.telemetry.clone());
        match daemon.node() {
            Some(node) => node.join().await,
            None => daemon.start_or_update(config.endpoints.values(), &config.network).await,
        }
        tokio::spawn(storage_watch::run(daemon.clone()));
        let spool = daemon.spool.clone();
        tokio::spawn(async move { spool.tracer.export().await });
        tokio::spawn(free_memory::run());
        daemon
    }

    async fn start_or_update(&self, endpoints: impl Iterator<Item = &Arc<Endpoint>>, network: &Arc<Network>) {
        let endpoints: Vec<_> = endpoints.cloned().collect();
        endpoints.iter().for_each(|endpoint| self.store.configure(&endpoint.queue, endpoint.queue_settings));
        self.drivers.start_or_update(&endpoints, network).await;
    }

    pub fn config(&self) -> Arc<Config> {
        self.config.get()
    }

    /// `None` for a daemon with a data folder.
    pub fn node(&self) -> Option<&Arc<Node>> {
        match &self.registry {
            Registry::Folder(_) => None,
            Registry::Group(node) => Some(node),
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

    /// The config is then current, and stays so until the change is made or dropped.
    pub async fn change(&self) -> Result<(Change<'_>, Turn<'_>), Refusal> {
        let turn = self.changing.lock().await;
        let change = match &self.registry {
            Registry::Folder(folder) => Change::Folder(self, folder.clone()),
            Registry::Group(node) => Change::Group(node.begin_change().await?),
        };
        Ok((change, turn))
    }

    /// Completes once the store's writer and its queues have both answered. The error says what ails them.
    pub async fn prove_alive(&self) -> Result<(), Refusal> {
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

    /// Applies all of a valid file, or none of an invalid one.
    pub async fn reload(&self) -> Result<Reloaded, ConfigError> {
        let _turn = self.changing.lock().await;
        let reloaded = self.load_and_apply().await;
        *self.reload_error.lock() = reloaded.as_ref().err().cloned();
        match &reloaded {
            Ok(_) => info!(endpoints = self.config().endpoints.len(), "reloaded the config"),
            Err(error) => error!(%error, "the config was not reloaded; the old one stays"),
        }
        reloaded
    }

    async fn load_and_apply(&self) -> Result<Reloaded, ConfigError> {
        let (path, old) = (self.config_path.clone(), self.config());
        let data_dir = self.node().is_none().then(|| old.data_dir.clone());
        let load =
            move || data_dir.map_or_else(|| Config::load_files(&path), |dir| Config::load(&path, Some(&dir)));
        let (mut config, mut warnings) = crate::basics::blocking(load).await?;
        let need_restart = keep_fixed_keys(&old, &mut config);
        match self.node() {
            Some(node) => warnings.extend(node.reload(config, |config| self.apply_settings(config)).await?),
            None => {
                self.apply_settings(&config);
                self.start_or_update(config.endpoints.values(), &config.network).await;
                let config = Arc::new(config);
                self.config.replace(config.clone());
                let gone = old.endpoints.keys().filter(|name| !config.endpoints.contains_key(name));
                self.drivers.remove(gone.cloned().collect::<Vec<_>>()).await;
            }
        }
        warnings.iter().for_each(|warning| warn!("{warning}"));
        need_restart.iter().for_each(|key| warn!("`{key}` has changed, which needs a restart"));
        Ok(Reloaded { warnings, need_restart })
    }

    /// All but the endpoints.
    fn apply_settings(&self, config: &Config) {
        self.logging.set_level(config.log.level);
        self.spool.tracer.configure(config.telemetry.clone());
        self.store.set_limits(config.storage);
        self.intake.set_limits(config.limits.intake);
        self.drivers.set_limits(config.limits.max_requests, config.limits.max_delivery_memory);
        self.drivers.refresh_trust();
    }
}

/// Puts back the values that cannot change while the daemon runs, and names them.
fn keep_fixed_keys(old: &Config, new: &mut Config) -> Vec<&'static str> {
    fn keep<T: Clone + PartialEq>(key: &'static str, old: &T, new: &mut T) -> Option<&'static str> {
        (std::mem::replace(new, old.clone()) != *old).then_some(key)
    }
    let address = |config: &Config| config.portal.as_ref().map(|portal| portal.listen);
    let portal_moved = address(old) != address(new);
    if portal_moved {
        new.portal = old.portal.clone();
    }
    let changed = [
        portal_moved.then_some("portal.listen"),
        keep("listen.socket", &old.listen.sockets.events, &mut new.listen.sockets.events),
        keep("listen.admin_socket", &old.listen.sockets.admin, &mut new.listen.sockets.admin),
        keep("listen.socket_mode", &old.listen.socket_mode, &mut new.listen.socket_mode),
        keep("listen.http", &old.listen.http, &mut new.listen.http),
        keep("storage.dir", &old.data_dir, &mut new.data_dir),
        keep("storage.postgres", &old.postgres, &mut new.postgres),
        keep("log.format", &old.log.format, &mut new.log.format),
    ];
    changed.into_iter().flatten().collect()
}
