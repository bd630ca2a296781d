//! What an endpoint's deliverer asks of the store. All of it may block on the disk.

use std::io;
use std::ops::{ControlFlow, Range};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use tokio::sync::Notify;

use super::Store;
use super::history::{Attempt, Verdict};
use super::ledger::{
    DeadCount, Editor, Outcome, QueueHints, Settlement, Slot, StoredHealth, Sweep, Tries, Wait, Want,
};
use super::runs::{EVERYTHING, Runs};
use crate::event::{Event, Seq};
use crate::name::EndpointName;
use crate::time::Moment;

/// A claimed event, as the deliverer has prepared it.
#[derive(Clone, Debug, PartialEq)]
pub struct Item<T> {
    pub seq: Seq,
    pub wait: Wait,
    pub prepared: T,
}

/// Each item must come back in a [`Settlement`].
#[derive(Debug)]
pub struct Claimed<T> {
    pub fresh: Vec<Item<T>>,
    /// The members of failed requests, with the tries made so far.
    pub retries: Vec<(Tries, Vec<Item<T>>)>,
    pub hints: QueueHints,
}

impl Store {
    /// Marks an endpoint as configured. The [`Notify`] rings when its queue has news.
    pub fn attach(&self, name: &EndpointName) -> (StoredHealth, Arc<Notify>) {
        let mut ledger = self.ledger.lock();
        let queue = ledger.edit(name).queue;
        if queue.is_obsolete() {
            queue.profile = Default::default();
        }
        queue.profile.removed_at = None;
        queue.claims.clear();
        (queue.profile.health.clone(), queue.watcher.insert(Arc::default()).clone())
    }

    /// Marks an endpoint as removed. Its backlog stays.
    pub fn detach(&self, name: &EndpointName) {
        let mut ledger = self.ledger.lock();
        let queue = ledger.edit(name).queue;
        queue.profile.removed_at = Some(self.clock.now());
        queue.watcher = None;
        queue.claims.clear();
    }

    pub fn set_health(&self, name: &EndpointName, health: StoredHealth) {
        self.ledger.lock().edit(name).queue.profile.health = health;
    }

    pub fn record_attempts(&self, name: &EndpointName, attempts: &[Attempt]) {
        self.history.record(name, attempts);
        let failed = attempts
            .iter()
            .filter(|attempt| attempt.verdict == Verdict::Failed && !attempt.events.is_empty())
            .count();
        if failed > 0 {
            self.ledger.lock().edit(name).queue.profile.totals.failed_requests += failed as u64;
        }
    }

    /// Takes from `settlements` those that it has applied, which after an error is not all.
    pub fn settle(&self, name: &EndpointName, settlements: &mut Vec<Settlement>) -> io::Result<()> {
        if settlements.is_empty() {
            return Ok(());
        }
        let (now, mut ledger) = (self.clock.read(), self.ledger.lock());
        let (mut editor, mut applied) = (ledger.edit(name), 0);
        let result = settlements
            .iter()
            .try_for_each(|settlement| editor.settle(settlement, now).map(|()| applied += 1));
        settlements.drain(..applied);
        result
    }

    /// Claims events and reads them. `prepare` makes of each what the deliverer will send.
    pub fn claim<T>(
        &self,
        name: &EndpointName,
        want: Want,
        mut prepare: impl FnMut(&Event) -> T,
    ) -> io::Result<Claimed<T>> {
        let now = self.clock.now();
        let mut ledger = self.ledger.lock();
        let mut editor = ledger.edit(name);
        let (due, next_due) = editor.claim_due(now, want)?;
        let blocked = want.ordered && editor.queue.retrying.count() > 0;
        let fresh =
            if blocked { Ok((Vec::new(), false)) } else { editor.claim_fresh(want.start, want.fresh_events) };
        let has_fresh = fresh.as_ref().is_ok_and(|(_, more)| *more);
        editor.queue.watcher_knows = has_fresh || blocked;
        let earliest = if editor.queue.pending() > 0 { editor.queue.earliest } else { Default::default() };
        drop(ledger);

        let mut claimed = Claimed {
            fresh: Vec::new(),
            retries: Vec::new(),
            hints: QueueHints { has_fresh, next_due, earliest },
        };
        let claims =
            due.iter().map(|request| &request.members).chain(fresh.as_ref().ok().map(|(fresh, _)| fresh));
        let everything: Vec<Runs> = claims.map(|claim| events_of(claim)).collect();
        let mut reader = Reader { store: self, name, room: want.bytes, returned: Vec::new() };
        let read = fresh.and_then(|(fresh, _)| {
            for request in &due {
                if reader.room == 0 {
                    reader.give_back(events_of(&request.members), Outcome::Released);
                    claimed.hints.next_due = Some(now);
                } else {
                    let (items, _) = reader.read(&request.members, false, &mut prepare)?;
                    claimed.retries.extend((!items.is_empty()).then_some((request.tries, items)));
                }
            }
            let (items, stopped_early) = reader.read(&fresh, true, &mut prepare)?;
            claimed.fresh = items;
            claimed.hints.has_fresh |= stopped_early;
            Ok(())
        });
        if read.is_err() {
            everything.into_iter().for_each(|events| reader.give_back(events, Outcome::Released));
        }
        self.settle(name, &mut reader.returned)?;
        read.map(|()| claimed)
    }

    /// Moves to the dead queue every pending event that `verdict` gives a reason for.
    pub fn sweep(
        &self,
        name: &EndpointName,
        verdict: &dyn Fn(&Wait) -> Option<Arc<str>>,
    ) -> io::Result<DeadCount> {
        let mut sweep = Sweep { now: self.clock.read(), verdict, dead_count: DeadCount::default() };
        let earliest = self.ledger.lock().edit(name).forget_earliest();
        self.in_pages(name, EVERYTHING, |editor, within| editor.sweep_waiting(within, &mut sweep))
            .and_then(|()| {
                self.in_pages(name, EVERYTHING, |editor, within| editor.sweep_retrying(within, &mut sweep))
            })
            .inspect_err(|_| self.ledger.lock().edit(name).queue.earliest = earliest)?;
        Ok(sweep.dead_count)
    }

    /// Makes all of an endpoint's retries due now. Gives the number of events that were not.
    pub fn retry_now(&self, name: &EndpointName) -> io::Result<u64> {
        let now = Moment::from_micros(self.clock.now().as_micros() / 1000 * 1000);
        let (later, mut moved) = (Slot::at(now + std::time::Duration::from_millis(1), 0), 0);
        self.in_pages(name, later.0..u64::MAX, |editor, slots| {
            editor.retry_now(slots, now).map(|events| moved += events)
        })?;
        Ok(moved)
    }

    /// Repeats `step` until it has used up `within`, letting others at the ledger in between.
    pub(super) fn in_pages(
        &self,
        name: &EndpointName,
        mut within: Range<u64>,
        mut step: impl FnMut(&mut Editor, &mut Range<u64>) -> io::Result<()>,
    ) -> io::Result<()> {
        while !within.is_empty() {
            let mut ledger = self.ledger.lock();
            step(&mut ledger.edit(name), &mut within)?;
            parking_lot::MutexGuard::unlock_fair(ledger);
        }
        Ok(())
    }
}

fn events_of(claim: &[(Range<Seq>, Wait)]) -> Runs {
    claim.iter().map(|(run, _)| run.clone()).collect()
}

/// Reads claimed events from the journal, and collects the claims that must be given up.
struct Reader<'a> {
    store: &'a Store,
    name: &'a EndpointName,
    room: usize,
    returned: Vec<Settlement>,
}

impl Reader<'_> {
    /// Also says whether it stopped for lack of room.
    fn read<T>(
        &mut self,
        claim: &[(Range<Seq>, Wait)],
        may_stop: bool,
        prepare: &mut impl FnMut(&Event) -> T,
    ) -> io::Result<(Vec<Item<T>>, bool)> {
        let events = events_of(claim);
        let mut items = Vec::with_capacity(events.count() as usize);
        let mut expected =
            claim.iter().flat_map(|(run, wait)| run.clone().map(move |seq| (seq, *wait))).peekable();
        let (mut lost, mut stopped) = (Runs::default(), false);
        self.store.journal.read(events.runs(), |record| {
            let event = &record.event;
            while let Some((seq, wait)) = expected.next_if(|(seq, _)| *seq <= event.seq) {
                if seq == event.seq {
                    items.push(Item { seq, wait, prepared: prepare(event) })
                } else {
                    lost.push(seq..seq + 1)
                }
            }
            self.room = self.room.saturating_sub(event.payload.len());
            stopped = may_stop && self.room == 0 && expected.peek().is_some();
            if stopped { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })?;
        let rest = expected.map(|(seq, _)| seq);
        if stopped {
            self.give_back(rest.collect(), Outcome::Released);
        } else {
            rest.for_each(|seq| lost.push(seq..seq + 1));
        }
        if !lost.is_empty() {
            let (endpoint, events) = (&self.name, lost.count());
            tracing::error!(%endpoint, events, "events are missing from the journal, and cannot be delivered");
            self.store.lost_events.fetch_add(events, Ordering::Relaxed);
            self.give_back(lost, Outcome::Lost);
        }
        Ok((items, stopped))
    }

    fn give_back(&mut self, events: Runs, outcome: Outcome) {
        self.returned.push(Settlement { events, outcome });
    }
}
