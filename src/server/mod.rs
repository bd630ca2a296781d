//! The daemon's life, from opening the store to the last checkpoint, and its listeners.

mod accept;
mod connection_limit;
mod forwarded;
mod http;
mod listeners;
mod portal;
mod signals;
mod storage;
mod stream;
mod waiting;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tracing::{info, warn};

use connection_limit::ConnectionLimit;
use listeners::{Inherited, Listeners};
pub use signals::{Signal, Signals};
use waiting::Waiting;

use crate::config::Config;
use crate::daemon::{Daemon, Logging, supervisor};
use crate::operations::Service;
use crate::store::local::OpenError;
use crate::{api, dashboard, transport};

/// Past `shutdown_timeout`, for answering the last producers and the last checkpoint.
const FINAL_GRACE: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Store(#[from] OpenError),
    #[error("cannot use the database: {0}")]
    Database(String),
    #[error("stopped before the database answered")]
    Stopped,
    #[error("cannot listen on {address}: {error}")]
    Listen { address: String, error: io::Error },
}

pub struct Server {
    pub daemon: Arc<Daemon>,
    api: axum::Router,
    dashboard: axum::Router,
    service: Arc<Service>,
    portal_api: axum::Router,
    portal_pages: axum::Router,
    connection_limit: ConnectionLimit,
    /// Apart, so that whatever comes from the internet keeps no producer out.
    portal_connection_limit: ConnectionLimit,
    stopping: CancellationToken,
    /// Listeners and connections.
    tasks: TaskTracker,
}

impl Server {
    pub async fn start(
        config_path: PathBuf,
        config: Config,
        logging: Logging,
        signals: &mut Signals,
    ) -> Result<Arc<Self>, StartError> {
        let (mut inherited, waiting) = (listeners::inherited(), Arc::new(Waiting::new(&config.listen)));
        if config.postgres.is_none() {
            return Self::open(config_path, config, logging, inherited, &waiting).await;
        }
        let (http, admin) =
            (inherited.bind_http_early(&config.listen)?, inherited.open_admin_early(&config.listen)?);
        tokio::select! {
            started = Self::open(config_path, config, logging, inherited, &waiting) => started,
            never = waiting.answer_over_tcp(http) => match never {},
            never = waiting.answer_admin(admin) => match never {},
            () = signals.stop() => Err(StartError::Stopped),
        }
    }

    async fn open(
        config_path: PathBuf,
        config: Config,
        logging: Logging,
        inherited: Inherited,
        waiting: &Waiting,
    ) -> Result<Arc<Self>, StartError> {
        let most_files = raise_file_limit();
        // Producers may have half of the files, and the store needs some.
        transport::set_max_sockets(usize::try_from(most_files / 8 * 3).unwrap_or(usize::MAX));
        // The store's lock comes first, so that a second daemon touches no socket.
        let storage = storage::open(&config, waiting).await?;
        let listeners =
            Listeners::open(&config.listen, config.portal.as_ref().map(|portal| portal.listen), inherited)?;
        let (socket, http) = (config.listen.sockets.events.clone(), listeners.http_address());
        let daemon = Daemon::start(storage, config_path, config, http, logging).await;
        let (store, endpoints) = (daemon.store.clone(), daemon.config().endpoints.len());
        store.clone().start_upkeep().map_err(OpenError::Io)?;

        let service = Service::new(daemon.clone(), listeners.portal_address());
        let server = Arc::new(Self {
            api: api::router(service.operator()),
            dashboard: dashboard::router(service.clone()),
            portal_api: api::portal_router(),
            portal_pages: dashboard::portal_router(service.clone()),
            service,
            connection_limit: ConnectionLimit::new(most_files),
            portal_connection_limit: ConnectionLimit::new(most_files / 8),
            stopping: CancellationToken::new(),
            tasks: TaskTracker::new(),
            daemon,
        });
        let pending = server.daemon.blocking(move || Ok(store.pending_and_dead()?.0)).await.ok();
        // Nothing is awaited from here on, so a daemon that has answered anybody stops in good order.
        server.listen(listeners);
        tokio::spawn(supervisor::attend(server.daemon.clone()));
        let version = env!("CARGO_PKG_VERSION");
        let http = http.map(tracing::field::display);
        let portal = server.service.portal_address.map(tracing::field::display);
        info!(version, socket = %socket.display(), http, portal, endpoints, pending, "ready");
        Ok(server)
    }

    /// Returns after a signal to stop, once everything is stored.
    pub async fn run(&self, mut signals: Signals) -> io::Result<()> {
        while signals.next().await == Signal::Reload {
            let daemon = self.daemon.clone();
            // It logs its own result. A file that never opens must not keep the daemon from stopping.
            tokio::spawn(async move { daemon.reload().await });
        }
        let shutdown_timeout = self.daemon.config().limits.shutdown_timeout;
        let deadline = Instant::now() + shutdown_timeout;
        info!("stopping");
        supervisor::announce_stop(shutdown_timeout + 10 * FINAL_GRACE);
        self.stopping.cancel();
        self.tasks.close();
        let producers = tokio::time::timeout(shutdown_timeout.max(FINAL_GRACE), self.tasks.wait());
        tokio::select! {
            _ = async { tokio::join!(producers, self.daemon.stop_delivering(deadline)) } => {}
            () = signals.stop() => {
                warn!("told again to stop; the requests in flight will be repeated");
            }
        }
        self.daemon.close().await?;
        info!("stopped");
        Ok(())
    }
}

/// Gives the number of files that may now be open.
fn raise_file_limit() -> u64 {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}
