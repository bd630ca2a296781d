//! Takes and gives up queues until this node has its share, and marks as removed those that no node has.
//!
//! It reads every queue, so it runs only after a change, and for at most a tenth of the time.

use std::collections::HashSet;
use std::io;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use tracing::{info, warn};

use super::spread::{Choice, Loads, spread};
use super::{Node, State, Term};
use crate::basics::name::QueueId;
use crate::store::postgres::group::{NodeId, NodeState, Placement, View};

/// For what no node could announce, because it died halfway.
const LONGEST_INTERVAL: Duration = Duration::from_secs(30);
/// For a change that the others may still be applying, and for a queue that was locked.
const SHORT_DELAY: Duration = Duration::from_millis(500);
const LONGEST_REST: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Balance {
    /// `None` means now.
    due: Option<Instant>,
    rests_until: Option<Instant>,
    /// The nodes as they were the last time.
    seen: Vec<(NodeId, NodeState, i64)>,
    pub loads: Loads,
    /// Queues that other nodes are to hand to this one, and the nodes as they were at the last try to take them.
    awaited: (Vec<QueueId>, Vec<(NodeId, NodeState, i64)>),
}

impl Balance {
    pub fn demand(&mut self) {
        (self.due, self.rests_until) = (None, None);
    }

    pub fn expect_change(&mut self) {
        self.due = self.due.min(Some(Instant::now() + SHORT_DELAY));
    }

    fn is_due(&self, view: &View) -> bool {
        let now = Some(Instant::now());
        self.rests_until <= now && (self.due <= now || self.seen != summary(view))
    }
}

fn summary(view: &View) -> Vec<(NodeId, NodeState, i64)> {
    view.nodes.iter().map(|node| (node.id, node.state, node.changes)).collect()
}

/// This node's part in getting from what is to what should be.
#[derive(Default)]
struct Steps {
    take: Vec<QueueId>,
    /// To be taken once their owners have given them up.
    awaited: Vec<QueueId>,
    hand_over: Vec<QueueId>,
    /// Owned by this node, which has no driver for them.
    give_up: Vec<QueueId>,
    retire: Vec<QueueId>,
    declare: Vec<QueueId>,
}

impl Node {
    /// Also stops the drivers whose queues have been taken from them.
    pub(super) async fn give_up_stopped(&self, term: &Term, state: &mut State) -> io::Result<()> {
        let lost = self.store.take_lost();
        if !lost.is_empty() {
            self.drivers.begin_stopping(&lost, Instant::now());
            state.balance.expect_change();
        }
        let stopped = self.drivers.take_stopped();
        if !stopped.is_empty() {
            state.balance.expect_change();
            term.run(self.store.give_up(term.id, &stopped)).await?;
            term.run(self.tables.note_change(term.id)).await?;
        }
        Ok(())
    }

    /// No node sends to these endpoints meanwhile, so they do not wait for the next reading of all queues.
    async fn take_awaited(&self, term: &Term, state: &mut State) -> io::Result<()> {
        let ((awaited, tried_at), nodes) = (&mut state.balance.awaited, summary(&self.view()));
        if awaited.is_empty() || *tried_at == nodes {
            return Ok(());
        }
        *tried_at = nodes;
        let config = self.config.get();
        awaited.retain(|queue| config.has_queue(queue) && !self.drivers.has(queue.endpoint()));
        let taken = self.take(term, awaited).await?;
        if taken > 0 {
            info!(taken, handed_over = 0, "endpoints have moved");
            term.run(self.tables.note_change(term.id)).await?;
        }
        Ok(())
    }

    pub(super) async fn balance_if_due(&self, term: &Term, state: &mut State) -> io::Result<()> {
        self.take_awaited(term, state).await?;
        if self.is_leaving.load(Ordering::SeqCst) || !state.balance.is_due(&self.view()) {
            return Ok(());
        }
        state.balance.due = None;
        let began = Instant::now();
        let (view, queues) = self.survey(term).await?;
        let (mut steps, loads) = self.plan(term, &view, &queues);
        let awaited = (std::mem::take(&mut steps.awaited), summary(&view));
        self.compare_configs(&view, &queues);
        let rest = LONGEST_REST.min(began.elapsed() * 9);
        let has_orphans = queues.iter().any(|placed| placed.owner.is_some_and(|id| view.node(id).is_none()));
        let is_complete = self.follow(term, steps).await? && !has_orphans;
        let now = Instant::now();
        let due = now + if is_complete { LONGEST_INTERVAL } else { SHORT_DELAY };
        state.balance =
            Balance { due: Some(due), rests_until: Some(now + rest), seen: summary(&view), loads, awaited };
        Ok(())
    }

    /// First frees the queues of nodes that are gone. One whose row is locked keeps its owner for now.
    async fn survey(&self, term: &Term) -> io::Result<(View, Vec<Placement>)> {
        loop {
            let view = term.run(self.tables.view(term.id)).await?;
            let mut changes = 0;
            for node in view.nodes.iter().filter(|node| node.state == NodeState::Lapsed) {
                term.run(self.tables.remove_node(node.id)).await?;
                changes += 1;
            }
            for node in term.run(self.tables.unknown_owners()).await? {
                changes += term.run(self.store.disown(node, self.spool.store.clock().now())).await?;
            }
            if changes == 0 {
                return Ok((view, term.run(self.tables.placements()).await?));
            }
            term.run(self.tables.note_change(term.id)).await?;
        }
    }

    fn plan(&self, term: &Term, view: &View, queues: &[Placement]) -> (Steps, Loads) {
        let (config, active, mut steps) = (self.config.get(), view.active(), Steps::default());

        // A node that is leaving or silent keeps its queues for the moment.
        let movable: Vec<_> =
            queues.iter().filter(|placed| placed.owner.is_none_or(|owner| active.contains(&owner))).collect();
        let choice = |placed: &&Placement| Choice {
            owner: placed.owner,
            candidates: placed.holders.iter().copied().filter(|node| active.contains(node)).collect(),
        };
        let (targets, loads) = spread(&movable.iter().map(choice).collect::<Vec<_>>());
        for (Placement { queue, owner, .. }, target) in movable.into_iter().zip(targets) {
            let (is_owned, is_wanted) =
                (*owner == Some(term.id), target == Some(term.id) && config.has_queue(queue));
            let step = match (self.drivers.has(queue.endpoint()), is_owned, is_wanted) {
                (false, _, true) if is_owned || owner.is_none() => &mut steps.take,
                (false, false, true) => &mut steps.awaited,
                (false, true, false) => &mut steps.give_up,
                (true, true, false) => &mut steps.hand_over,
                _ => continue,
            };
            step.push(queue.clone());
        }

        let owned: HashSet<_> = queues
            .iter()
            .filter(|placed| placed.owner == Some(term.id))
            .map(|placed| &placed.queue)
            .collect();
        let lost: Vec<_> = self.drivers.queues().into_iter().filter(|queue| !owned.contains(queue)).collect();
        self.drivers.begin_stopping(&lost, Instant::now());

        // A joining node may have any of them.
        if view.nodes.iter().all(|node| node.state != NodeState::Joining) {
            let had_by_none = queues.iter().filter(|placed| placed.holders.is_empty());
            steps.retire = had_by_none.map(|placed| placed.queue.clone()).collect();
        }
        let names: HashSet<_> = queues.iter().map(|placed| placed.queue.endpoint()).collect();
        let undeclared = config.endpoints.values().filter(|endpoint| !names.contains(&endpoint.name));
        steps.declare = undeclared.map(|endpoint| endpoint.queue.clone()).collect();
        (steps, loads)
    }

    /// Says whether it could take, give up and retire all that it should.
    async fn follow(&self, term: &Term, steps: Steps) -> io::Result<bool> {
        let Steps { take, hand_over, give_up, retire, declare, .. } = steps;
        let deadline = Instant::now() + self.config.get().limits.shutdown_timeout;
        let handed_over = self.drivers.begin_stopping(&hand_over, deadline);
        let taken = self.take(term, &take).await?;
        if taken + handed_over > 0 {
            info!(taken, handed_over, "endpoints have moved");
            self.pace.hurry();
        }
        let mut changed = taken;
        if !give_up.is_empty() {
            changed += term.run(self.store.give_up(term.id, &give_up)).await?;
        }
        if !retire.is_empty() {
            changed += term.run(self.store.retire_unlocked(&retire)).await?;
        }
        if !declare.is_empty() {
            warn!(
                endpoints = declare.len(),
                "endpoints of this node were marked as removed, and are put back"
            );
            term.run(self.store.declare(&declare)).await?;
        }
        if changed + declare.len() > 0 {
            term.run(self.tables.note_change(term.id)).await?;
        }
        Ok(changed == take.len() + give_up.len() + retire.len())
    }
}
