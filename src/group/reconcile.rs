//! The one task that brings the database and the drivers in line with this node's config.
//!
//! Any step may fail halfway. [`State`] says what is left to do, and the next round does it.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use tokio::sync::MutexGuard;
use tokio::task::block_in_place;
use tokio::time::sleep;
use tracing::info;

use super::{Node, State, Term};
use crate::basics::fault_log::FaultLog;
use crate::basics::name::QueueId;
use crate::config::{Endpoint, Update};
use crate::store::postgres::Activity;

const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(250);
const TIDYING_INTERVAL: Duration = Duration::from_secs(60);

/// While it exists, the node applies no change to the registry.
pub struct Reload<'a> {
    node: &'a Node,
    state: MutexGuard<'a, State>,
}

impl Reload<'_> {
    /// If the database is down, the group learns of the update later.
    pub async fn apply(self, update: &Update) {
        let Self { node, mut state } = self;
        node.apply(update, &mut state).await;
        state.published_in = None;
        if let Ok(term) = node.term() {
            let _ = node.reconcile_once(&term, &mut state).await;
        }
    }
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
        if is_joining || self.view().registry_version != state.registry.applied {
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

    pub async fn begin_reload(&self) -> Reload<'_> {
        Reload { node: self, state: self.state.lock().await }
    }

    /// Puts an update to use here. The group learns of it from the caller.
    pub(super) async fn apply(&self, update: &Update, state: &mut State) {
        let Update { config, changed, gone, .. } = update;
        self.config.configure_queues(changed);
        self.config.switch_to(update);
        self.stop_drivers(gone).await;
        gone.iter().for_each(|endpoint| self.spool.store.unconfigure(&endpoint.queue));
        self.drivers.update(changed, &config.network).await;
        if !changed.is_empty() || !gone.is_empty() {
            state.balance.expect_change();
        }
    }

    pub(super) async fn stop_drivers(&self, endpoints: &[Arc<Endpoint>]) {
        self.drivers.remove(Vec::from_iter(endpoints.iter().map(|endpoint| endpoint.name.clone()))).await;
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
