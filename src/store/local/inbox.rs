//! Events that are in the journal, on their way into the queues.
//!
//! The writer leaves them here, so that no receipt waits for the ledger. If the ledger falls far behind
//! they are not kept in memory, but read from the journal again, as they are after a restart.

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::ops::{ControlFlow, Range};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use foldhash::HashMap;
use parking_lot::{Mutex, MutexGuard};

use super::LocalStore;
use super::arrival::Arrival;
use super::ledger::{Ledger, Unsaved};
use super::overtaking::{FLOOD, Overtaking};
use crate::basics::name::QueueId;
use crate::event::{OWN_PREFIX, Seq};
use crate::store::Wait;

const MOST_ARRIVALS: usize = 32 << 10;

/// Insertions into queues for one hold of the ledger, and for the writer's own thread.
const PAGE: usize = 2048;
const EASY: usize = 256;

#[derive(Default)]
pub struct Inbox {
    state: Mutex<State>,
    /// Held by whoever takes events out.
    taking: Mutex<()>,
    /// The ledger's `next_seq`, for those who need not lock it.
    queued_end: AtomicU64,
}

#[derive(Default)]
struct State {
    arrivals: VecDeque<Arrival>,
    /// Of `arrivals`.
    work: usize,
    /// Where `arrivals` stop, if they stop before `end`.
    missed_from: Option<Seq>,
    end: Seq,
    skipped: HashMap<QueueId, u64>,
    /// From when a flood comes until the inbox is empty.
    overtaking: Option<Overtaking>,
}

/// The next events to enter the queues.
enum Page {
    /// With the number that they go up to.
    Kept((Vec<Arrival>, Seq)),
    /// They must be read from the journal.
    Missed(Range<Seq>),
}

impl Inbox {
    pub fn start_at(&self, end: Seq) {
        self.state.lock().end = end;
        self.queued_end.store(end, Ordering::Release);
    }

    /// Every event before this is on stable storage.
    pub fn end(&self) -> Seq {
        self.state.lock().end
    }

    pub fn push(&self, arrivals: Vec<Arrival>, end: Seq) {
        let state = &mut *self.state.lock();
        let work = arrivals.iter().map(Arrival::work).sum::<usize>();
        if state.overtaking.is_none() && state.missed_from.is_none() && state.work + work > FLOOD {
            state.overtaking = Some(Overtaking::begin(&mut state.arrivals));
        }
        if let Some(overtaking) = &mut state.overtaking {
            overtaking.offer(&arrivals);
        }
        if state.missed_from.is_none() && state.arrivals.len() + arrivals.len() <= MOST_ARRIVALS {
            state.arrivals.extend(arrivals);
            state.work += work;
        } else {
            state.missed_from = state.missed_from.or(Some(state.end));
        }
        state.end = end;
    }

    pub fn note_skipped(&self, queue: QueueId, events: u64) {
        *self.state.lock().skipped.entry(queue).or_default() += events;
    }
}

impl State {
    /// Arrivals worth about `most` insertions, and the number that they go up to.
    fn take(&mut self, most: usize) -> (Vec<Arrival>, Seq) {
        let mut work = 0;
        let fits = |arrival: &&Arrival| {
            let was_short = work < most;
            work += arrival.work();
            was_short
        };
        let count = self.arrivals.iter().take_while(fits).count();
        let taken = Vec::from_iter(self.arrivals.drain(..count));
        self.work -= taken.iter().map(Arrival::work).sum::<usize>();
        let next = self.arrivals.front().map(|next| next.events.start);
        if next.is_none() {
            self.arrivals.shrink_to(EASY);
        }
        self.end_overtaking_if_empty();
        (taken, next.or(self.missed_from).unwrap_or(self.end))
    }

    fn end_overtaking_if_empty(&mut self) {
        if self.arrivals.is_empty() && self.missed_from.is_none() {
            self.overtaking = None;
        }
    }

    fn is_easy(&self) -> bool {
        self.missed_from.is_none() && self.work <= EASY
    }
}

impl LocalStore {
    /// Returns once every event that has a receipt is in its queues.
    pub(super) fn catch_up(&self) -> io::Result<()> {
        let (target, mut can_save) = (self.inbox.end(), true);
        while self.inbox.queued_end.load(Ordering::Acquire) < target {
            let taking = self.inbox.taking.lock();
            let (arrivals, end) = self.next_arrivals()?;
            let mut ledger = self.ledger.lock();
            self.enqueue(&mut ledger, &arrivals, end);
            arrivals
                .iter()
                .flat_map(|arrival| &*arrival.queues)
                .for_each(|queue| ledger.save_if_much_changed(queue));
            let must_save = can_save && ledger.is_far_behind();
            MutexGuard::unlock_fair(ledger);
            if must_save {
                // The thread that makes checkpoints reports a failure.
                can_save = self.take_checkpoint().is_ok();
            }
            MutexGuard::unlock_fair(taking);
        }
        Ok(())
    }

    /// Catches up if that means no waiting and little work, which saves a switch of threads.
    pub(super) fn catch_up_if_easy(&self) -> bool {
        let (Some(_taking), Some(mut ledger)) = (self.inbox.taking.try_lock(), self.ledger.try_lock()) else {
            return false;
        };
        let mut state = self.inbox.state.lock();
        if !state.is_easy() {
            return false;
        }
        let (arrivals, end) = state.take(usize::MAX);
        drop(state);
        self.enqueue(&mut ledger, &arrivals, end);
        true
    }

    /// Enqueues what overtakes, and then gives the next page in order.
    fn next_arrivals(&self) -> io::Result<(Vec<Arrival>, Seq)> {
        // Both are chosen under one lock, so the page holds no part of a run whose copy has yet to be enqueued.
        let mut state = self.inbox.state.lock();
        let overtaking = state.overtaking.as_mut().map(Overtaking::take).unwrap_or_default();
        let page = match state.missed_from.filter(|_| state.arrivals.is_empty()) {
            None => Page::Kept(state.take(PAGE)),
            Some(from) => Page::Missed(from..state.end),
        };
        drop(state);
        if !overtaking.is_empty() {
            insert(&mut self.ledger.lock(), &overtaking);
        }
        let mut missed = match page {
            Page::Kept(page) => return Ok(page),
            Page::Missed(missed) => missed,
        };
        let arrivals = self.read_arrivals(&mut missed)?;
        let mut state = self.inbox.state.lock();
        state.missed_from = Some(missed.start).filter(|from| *from < state.end);
        state.end_overtaking_if_empty();
        Ok((arrivals, missed.start))
    }

    fn enqueue(&self, ledger: &mut Ledger, arrivals: &[Arrival], end: Seq) {
        insert(ledger, arrivals);
        let skipped = std::mem::take(&mut self.inbox.state.lock().skipped);
        for (queue, events) in skipped {
            ledger.edit(&queue).queue.edit_profile(Unsaved::Deferrable).totals.skipped += events;
        }
        ledger.next_seq = end;
        self.inbox.queued_end.store(end, Ordering::Release);
    }

    /// Reads a page of events from the front of `within`, one arrival each, and moves past them.
    pub(super) fn read_arrivals(&self, within: &mut Range<Seq>) -> io::Result<Vec<Arrival>> {
        let (mut arrivals, mut work, mut next, mut failure) = (Vec::new(), 0, within.end, None);
        let (mut known, hasher) = (HashMap::<u64, Arc<[QueueId]>>::default(), RandomState::new());
        self.journal.read(std::slice::from_ref(within), |record| {
            let (event, listed) = (&record.event, hasher.hash_one((record.listed, record.event.tenant)));
            let queues = match known.get(&listed) {
                Some(known) => Ok(Some(known.clone())),
                None => record.recipients().map(|queues| queues.map(Arc::from)),
            };
            let queues = match queues {
                Ok(Some(queues)) => known.entry(listed).or_insert(queues).clone(),
                Ok(None) => {
                    tracing::error!(id = &*event.id, "an event's recipients are missing from the journal");
                    self.lost_events.fetch_add(1, Ordering::Relaxed);
                    Arc::default()
                }
                Err(error) => {
                    failure = Some(error);
                    return ControlFlow::Break(());
                }
            };
            work += queues.len().max(1);
            let wait = Wait::new(record.stamp.accepted.moment, event.ttl, event.kind.starts_with(OWN_PREFIX));
            arrivals.push(Arrival { events: event.seq..event.seq + 1, queues, wait, bytes: record.bytes });
            if work < 4 * PAGE {
                return ControlFlow::Continue(());
            }
            next = event.seq + 1;
            ControlFlow::Break(())
        })?;
        failure.map_or(Ok(()), Err)?;
        within.start = next;
        Ok(arrivals)
    }
}

fn insert(ledger: &mut Ledger, arrivals: &[Arrival]) {
    for Arrival { events, queues, wait, bytes } in arrivals {
        queues.iter().for_each(|queue| ledger.enqueue(queue, events.clone(), *wait, *bytes));
    }
}
