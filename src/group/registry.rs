//! The registry as one node sees it. Every node applies every change in the same way, its own included.

use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use super::{Node, State, Term};
use crate::basics::blocking;
use crate::config::Update;
use crate::event::{Code, Refusal};
use crate::registry::{Edit, Kind};
use crate::store::postgres::group::{Changes, NodeId, RegistryLock};

/// Several leases, so only a node that is alive and stuck takes this long.
const APPLYING_TIMEOUT: Duration = Duration::from_secs(30);

/// How far the node has followed the registry.
#[derive(Default)]
pub struct Progress {
    pub applied: i64,
    /// What the database has been told of that, and in which term.
    acknowledged: (NodeId, i64),
    /// Changes may be forgotten while a node is away, so each term begins by reading all.
    read_in: NodeId,
}

/// The right to change the registry, on a node that has applied all earlier changes.
pub struct RegistryChange<'a> {
    node: &'a Node,
    term: Arc<Term>,
    lock: RegistryLock<'a>,
}

impl RegistryChange<'_> {
    /// Returns once every live node has applied it.
    pub async fn commit(self, edit: Edit) -> Result<(), Refusal> {
        let Self { node, term, lock } = self;
        let deleted = (edit.kind == Kind::Endpoint && edit.record.is_none()).then(|| edit.name.clone());
        let active = node.view().active();
        let lightest = node.state.lock().await.balance.loads.lightest(&active);
        let version = term.run(lock.commit(edit, lightest.unwrap_or(term.id))).await?;
        let (applied, awaited) =
            tokio::join!(node.apply_up_to(&term, version), node.await_others(&term, version));
        applied?;
        awaited?;
        if let Some(name) = deleted {
            // Balancing would do this too, but only after the answer.
            let had_by_none = term.run(node.tables.had_by_none(&name)).await?;
            term.run(node.store.retire(&had_by_none)).await?;
        }
        Ok(())
    }
}

impl Node {
    pub async fn begin_change(&self) -> Result<RegistryChange<'_>, Refusal> {
        let term = self.term()?;
        let lock = term.run(self.tables.lock_registry()).await?;
        self.apply_up_to(&term, lock.version).await?;
        Ok(RegistryChange { node: self, term, lock })
    }

    async fn apply_up_to(&self, term: &Term, version: i64) -> io::Result<()> {
        let state = &mut *self.state.lock().await;
        if state.registry.applied != version {
            self.catch_up(term, state).await?;
        }
        Ok(())
    }

    async fn await_others(&self, term: &Term, version: i64) -> Result<(), Refusal> {
        let mut views = self.view.subscribe();
        // A node that joins after this view was taken reads the change as it does.
        let mut view = Arc::new(term.run(self.tables.view(term.id)).await?);
        self.pace.hurry();
        let all_applied = async {
            while view.live_besides(term.id).any(|node| node.applied < version) {
                let _ = views.changed().await;
                view = Some(self.view())
                    .filter(|newer| newer.registry_version >= version)
                    .unwrap_or(view.clone());
            }
            Ok(())
        };
        let late =
            |_| Code::StorageFailed.because("the change is stored, but not every node has applied it yet");
        Ok(timeout(APPLYING_TIMEOUT, term.run(all_applied)).await.map_err(late)??)
    }

    pub(super) async fn acknowledge(&self, term: &Term, state: &mut State) -> io::Result<()> {
        let Progress { applied, acknowledged, .. } = &mut state.registry;
        if *acknowledged != (term.id, *applied) {
            term.run(self.tables.note_applied(term.id, *applied)).await?;
            *acknowledged = (term.id, *applied);
        }
        Ok(())
    }

    pub(super) async fn catch_up(&self, term: &Term, state: &mut State) -> io::Result<()> {
        let (Changes { version, edits }, former) =
            (self.read_changes(term, &state.registry).await?, self.config.get());
        let owner_of = |(edit, owner): &(Edit, Option<NodeId>)| {
            owner.filter(|_| edit.kind == Kind::Endpoint).map(|owner| (edit.name.clone(), owner))
        };
        let first_owners: HashMap<_, _> = edits.iter().filter_map(owner_of).collect();
        let edits = edits.into_iter().map(|(edit, _)| edit).collect();
        let update = blocking(move || Update::of_edits(&former, edits, None)).await;
        // No other node may take a queue while its driver still runs here.
        self.stop_drivers(&update.gone).await;
        // A node that is joining publishes all its endpoints next.
        if state.registry.read_in == term.id {
            self.publish_difference(term, &update).await?;
        }
        self.apply(&update, state).await;
        (state.registry.applied, state.registry.read_in) = (version, term.id);

        let mut own = Vec::new();
        for queue in update.new {
            if let Some(&owner) = first_owners.get(&**queue.endpoint()) {
                state.balance.loads.add(owner);
                own.extend((owner == term.id).then_some(queue));
            }
        }
        self.take(term, &own).await.map(drop)
    }

    /// The edits that bring this node's records in line with the database's.
    async fn read_changes(&self, term: &Term, progress: &Progress) -> io::Result<Changes> {
        let (records, mut recent) = (self.config.get().records.clone(), None);
        if progress.read_in == term.id {
            recent = Some(term.run(self.tables.changes_since(progress.applied)).await?);
        }
        // A failover to a standby that was behind takes changes back.
        let mut changes = match recent.filter(|recent| recent.version >= progress.applied) {
            Some(recent) => recent,
            None => {
                let mut all = term.run(self.tables.changes_since(0)).await?;
                let listed: HashSet<_> = all.edits.iter().map(|(edit, _)| (edit.kind, &*edit.name)).collect();
                let mut missing = records.to_edits();
                missing.retain(|own| !listed.contains(&(own.kind, &*own.name)));
                all.edits.extend(missing.into_iter().map(|own| (Edit { record: None, ..own }, None)));
                all
            }
        };
        changes.edits.retain(|(edit, _)| records.get(edit.kind, &edit.name) != edit.record.as_ref());
        Ok(changes)
    }

    async fn publish_difference(&self, term: &Term, Update { gone, new, .. }: &Update) -> io::Result<()> {
        if !gone.is_empty() {
            let queues: Vec<_> = gone.iter().map(|endpoint| endpoint.queue.clone()).collect();
            term.run(self.tables.remove_endpoints(term.id, &queues)).await?;
        }
        if !new.is_empty() {
            let endpoints: Vec<_> = new.iter().map(|queue| (queue.clone(), 0)).collect();
            term.run(self.tables.add_endpoints(term.id, &endpoints)).await?;
            term.run(self.store.declare(new)).await?;
        }
        Ok(())
    }
}
