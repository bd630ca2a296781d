//! The one task that brings the database and the drivers in line with this node's config.
//!
//! Any step may fail halfway. [`State`] says what is left to do, and the next round does it.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use tokio::task::block_in_place;
use tokio::time::sleep;
use tracing::info;

use super::balance::{Balance, has_queue};
use super::registrations::Registrations;
use super::{Node, Term};
use crate::basics::fault_log::FaultLog;
use crate::basics::name::QueueId;
use crate::config::{Config, ConfigError, Endpoint};
use crate::store::postgres::Activity;
use crate::store::postgres::group::NodeId;

const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(250);
const TIDYING_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct State {
    pub registrations: Registrations,
    pub balance: Balance,
    /// The term in which the database was last told all of this node's endpoints, if that still holds.
    published_in: Option<NodeId>,
}

impl Node {
    pub(super) async fn reconcile(self: Arc<Self>, term: Term) {
        let mut faults = FaultLog::new("cannot keep in step with the group", "in step with the group again");
        let (mut views, mut tidied_at) = (self.view.subscribe(), Instant::now());
        while !term.ended.is_cancelled() {
            let result = self.reconcile_once(&term, &mut *self.state.lock().await).await;
            if term.ended.is_cancelled() {
                return;
            }
            self.store.faults.note(Activity::MovingEndpoints, &result);
            if faults.note(result).is_none() {
                sleep(PAUSE_AFTER_ERROR).await;
                continue;
            }
            if tidied_at.elapsed() >= TIDYING_INTERVAL && self.view().is_eldest(term.id) {
                tidied_at = Instant::now();
                faults.note(term.run(self.tables.tidy()).await);
            }
            term.ended.run_until_cancelled(views.changed()).await;
        }
    }

    async fn reconcile_once(&self, term: &Term, state: &mut State) -> io::Result<()> {
        let is_joining = self.term.load().id != term.id;
        if !term.lease.is_held() || is_joining && self.view().node(term.id).is_none() {
            return Ok(());
        }
        if is_joining {
            // One may have started just as the last lease ended.
            self.drivers.begin_stopping_all(Instant::now());
        }
        if is_joining || self.view().registry_version != state.registrations.applied {
            self.catch_up(term, state).await?;
        }
        self.acknowledge(term, state).await?;
        self.publish_endpoints(term, state).await?;
        self.give_up_stopped(term, state).await?;
        self.balance_if_due(term, state).await?;
        if is_joining {
            self.store.faults.forget_failures();
            self.term.store(Arc::new(term.clone()));
            self.spool.require(term.lease.clone());
            let nodes = self.view().live_besides(term.id).count() + 1;
            info!(node = self.name, nodes, "joined the group");
            self.has_joined.cancel();
        }
        Ok(())
    }

    async fn publish_endpoints(&self, term: &Term, state: &mut State) -> io::Result<()> {
        if state.published_in == Some(term.id) {
            return Ok(());
        }
        let config = self.config.get();
        let queues: Vec<_> = config.endpoints.values().map(|endpoint| endpoint.queue.clone()).collect();
        let (sections, endpoints) =
            block_in_place(|| (self.hash_sections(&config), self.hash_endpoints(&config)));
        // In this order, no other node finds one of these queues configured and had by nobody.
        term.run(self.tables.replace_endpoints(term.id, &endpoints)).await?;
        term.run(self.store.declare(&queues)).await?;
        term.run(self.tables.note_config(term.id, &sections)).await?;
        state.published_in = Some(term.id);
        state.balance.demand();
        self.pace.hurry();
        Ok(())
    }

    /// Puts a config that has just been read to use, with the registered endpoints added, and gives their
    /// warnings. `if_valid` sees it first. If the database is down, the group learns of it later.
    pub async fn reload(
        &self,
        config: Config,
        if_valid: impl FnOnce(&Config),
    ) -> Result<Vec<String>, ConfigError> {
        let state = &mut *self.state.lock().await;
        let (config, warnings) = self.add_registrations(config, state).await?;
        if_valid(&config);
        let former = self.config.get();
        let gone = former.endpoints.values().filter(|endpoint| !has_queue(&config, &endpoint.queue));
        let gone: Vec<_> = gone.cloned().collect();
        let endpoints: Vec<_> = config.endpoints.values().cloned().collect();
        self.configure(&endpoints);
        self.config.replace(Arc::new(config));
        self.drop_endpoints(&gone, state).await;
        self.drivers.update(&endpoints, &self.config.get().network).await;
        state.published_in = None;
        if let Ok(term) = self.term() {
            let _ = self.reconcile_once(&term, state).await;
        }
        Ok(warnings)
    }

    pub(super) fn configure<'a>(&self, endpoints: impl IntoIterator<Item = &'a Arc<Endpoint>>) {
        for endpoint in endpoints {
            self.spool.store.configure(&endpoint.queue, endpoint.queue_settings);
        }
    }

    /// Stops sending to endpoints that this node no longer has.
    pub(super) async fn drop_endpoints(&self, gone: &[Arc<Endpoint>], state: &mut State) {
        if gone.is_empty() {
            return;
        }
        self.drivers.remove(gone.iter().map(|endpoint| endpoint.name.clone())).await;
        gone.iter().for_each(|endpoint| self.spool.store.unconfigure(&endpoint.queue));
        state.balance.expect_change();
    }

    /// Takes those of these queues that no other node owns, and starts their drivers. Gives their number.
    pub(super) async fn take(&self, term: &Term, queues: &[QueueId]) -> io::Result<usize> {
        if queues.is_empty() || self.is_leaving.load(Ordering::SeqCst) {
            return Ok(0);
        }
        let (taken, config) = (term.run(self.store.take(term.id, queues)).await?, self.config.get());
        let endpoints = taken.iter().filter_map(|queue| config.endpoints.get(queue.endpoint()));
        self.drivers.start_under(&term.lease, endpoints, &config.network);
        Ok(taken.len())
    }
}
