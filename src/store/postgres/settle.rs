//! Stores the outcomes, the attempts and the health of many queues in one transaction of two round trips.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::PostgresStore;
use super::batcher::Request;
use super::connection::{Connection, Durability};
use super::edit::{self, Edit};
use super::entries::{self, PENDING, State, WAITING};
use super::faults::Activity;
use super::owner::{Ownership, Progress, Skipped, begin_edits, with_edits};
use super::reclaim::Released;
use super::{history, ownership};
use crate::basics::time::Reading;
use crate::store::{Death, Outcome, Runs, Settlement, Urgency, Verdict, codec};

/// How many outcomes of one queue are kept in memory while the disk is full. Then its deliveries stop.
const MOST_UNSAVED: usize = 100_000;
/// One request catches up with about this many of their events.
const CATCH_UP_EVENTS: u64 = 4096;

/// Also stores the attempts and the health that the queue's [`Progress`] has.
#[derive(Clone)]
pub struct Settle {
    own: Arc<Ownership>,
    settlements: Arc<[Settlement]>,
    events: Runs,
}

/// What is known of a queue after its outcomes.
pub struct Settled {
    pub may_have_retries: bool,
}

impl PostgresStore {
    /// It can be repeated after an error. `is_ordered` says that nothing may pass an event that awaits a retry.
    pub(super) async fn settle_owned(
        &self,
        own: &Arc<Ownership>,
        settlements: &[Settlement],
        is_ordered: bool,
        urgency: Urgency,
    ) -> io::Result<Option<Settled>> {
        let (released, decided): (Vec<_>, Vec<_>) =
            settlements.iter().cloned().partition(|settlement| settlement.outcome == Outcome::Released);
        let settled = match self.save_in_order(own, &decided, urgency).await {
            Err(error) if error.kind() == io::ErrorKind::StorageFull => {
                let mut progress = own.progress.lock();
                if !progress.may_put_off(&decided, is_ordered) {
                    return Err(error);
                }
                progress.unsaved_outcomes.extend(decided);
                None
            }
            saved => saved?,
        };
        released.iter().for_each(|settlement| own.progress.lock().end_claims(settlement));
        Ok(settled)
    }

    /// First the outcomes that were put off, and then these. `None` if there was nothing to store.
    async fn save_in_order(
        &self,
        own: &Arc<Ownership>,
        decided: &[Settlement],
        urgency: Urgency,
    ) -> io::Result<Option<Settled>> {
        loop {
            let (earlier, is_last, has_news) = {
                let mut progress = own.progress.lock();
                if self.faults.is_disk_full() {
                    // Whatever room there is must go to the outcomes.
                    progress.unsaved_attempts = Vec::new();
                }
                let earlier = progress.first_unsaved_outcomes();
                let is_last = earlier.len() == progress.unsaved_outcomes.len();
                (earlier, is_last, progress.unsaved_health.is_some() || !progress.unsaved_attempts.is_empty())
            };
            let settlements: Arc<[_]> = [&earlier[..], if is_last { decided } else { &[] }].concat().into();
            if settlements.is_empty() && !has_news {
                return Ok(None);
            }
            self.faults.check_room()?;
            let events =
                Runs::from_unsorted(settlements.iter().flat_map(|each| each.events.runs().iter().cloned()));
            let settle = Settle { own: own.clone(), settlements: settlements.clone(), events };
            let settled = self.ask_until_unlocked(&self.settles, own, urgency, settle).await?;

            let mut progress = own.progress.lock();
            progress.unsaved_outcomes.drain(..earlier.len());
            settlements.iter().for_each(|settlement| progress.end_claims(settlement));
            if is_last {
                progress.unsaved_outcomes.shrink_to_fit();
                return Ok(Some(settled));
            }
        }
    }

    pub(super) fn wake_those_with_unsaved_outcomes(&self) {
        for own in self.owned.read().values() {
            let progress = own.progress.lock();
            if !progress.unsaved_outcomes.is_empty() || progress.unsaved_health.is_some() {
                own.arrivals.notify_one();
            }
        }
    }
}

impl Progress {
    fn first_unsaved_outcomes(&self) -> Vec<Settlement> {
        let mut events = 0;
        let has_room = |settlement: &&Settlement| {
            let before = events;
            events += settlement.events.count();
            before < CATCH_UP_EVENTS
        };
        self.unsaved_outcomes.iter().take_while(has_room).cloned().collect()
    }

    /// Whether delivery can go on as if these were stored. If the node stops first, their events are repeated.
    fn may_put_off(&self, decided: &[Settlement], is_ordered: bool) -> bool {
        let stays =
            |settlement: &Settlement| matches!(settlement.outcome, Outcome::Retry { .. } | Outcome::Regroup);
        self.unsaved_outcomes.len() < MOST_UNSAVED
            && !self.has_urgent_health()
            && !(is_ordered && decided.iter().any(stays))
    }

    /// A lost outcome costs a repeat, but a pause that was confirmed must hold.
    fn has_urgent_health(&self) -> bool {
        self.unsaved_health.as_ref().is_some_and(|health| health.differs_in_kind(&self.stored_health))
    }

    fn end_claims(&mut self, Settlement { events, outcome }: &Settlement) {
        self.release(events);
        if matches!(outcome, Outcome::Released | Outcome::Regroup) && !events.is_empty() {
            self.read_from = self.read_from.min(events.span().start);
        }
    }
}

impl Request for Settle {
    type Reply = Result<Settled, Skipped>;

    const ACTIVITY: Activity = Activity::Settling;

    fn queue(&self) -> i64 {
        self.own.queue
    }

    fn bytes(&self) -> usize {
        self.events.count() as usize * 512
    }

    async fn carry_out(
        store: &PostgresStore,
        connection: &Connection,
        batch: &[Self],
    ) -> io::Result<Vec<Self::Reply>> {
        let owned = Vec::from_iter(batch.iter().map(|settle| &*settle.own));
        let news = Vec::from_iter(owned.iter().map(|own| own.news.load(Ordering::SeqCst)));
        let is_urgent = owned.iter().any(|own| own.progress.lock().has_urgent_health());
        let durability = if is_urgent { Durability::Confirmed } else { Durability::Lazy };
        let select = entries::select_holding_in(
            batch.iter().map(|settle| (settle.own.queue, settle.states(), settle.events.runs())),
        );
        let (mut edits, begun) = begin_edits(connection, durability, &owned, select).await?;

        let (now, mut records, mut healths) = (store.clock.read(), Vec::new(), Vec::new());
        for (settle, edit) in with_edits(batch, &begun).zip(&mut edits) {
            let progress = settle.own.progress.lock();
            settle.apply(&progress, edit, now);
            records.extend(
                progress.unsaved_attempts.iter().map(|attempt| history::Record::new(&settle.own.id, attempt)),
            );
            healths
                .extend(progress.unsaved_health.as_ref().map(|health| (edit.queue, codec::encode(health))));
        }
        let mut released = Released::default();
        let attempts = history::insert(records, &mut released);
        let mut statements = edit::save_all(&mut edits, released).await?;
        statements.extend(attempts);
        statements.extend(ownership::update_healths(healths));
        connection.commit_after(statements).await?;

        let mut edits = edits.iter();
        let finish = |((own, news), begun): ((&&Ownership, u64), Result<(), Skipped>)| {
            let edit = begun.and_then(|()| edits.next().ok_or(Skipped::NotOwned))?;
            let mut progress = own.progress.lock();
            progress.note_saved(edit);
            progress.empty_at = (edit.row.pending == 0).then_some(news);
            progress.unsaved_attempts = Vec::new();
            if let Some(health) = progress.unsaved_health.take() {
                progress.stored_health = health;
            }
            Ok(Settled { may_have_retries: edit.row.retrying > 0 })
        };
        Ok(owned.iter().zip(news).zip(begun).map(finish).collect())
    }
}

impl Settle {
    /// Those that its events can be in.
    fn states(&self) -> &'static [i16] {
        let progress = self.own.progress.lock();
        let mut claims = self.events.runs().iter().flat_map(|run| progress.claims.overlapping(run));
        if progress.has_turns || claims.any(|(_, batch)| batch.is_some()) { PENDING } else { &[WAITING] }
    }

    fn apply(&self, progress: &Progress, edit: &mut Edit, now: Reading) {
        for Settlement { events, outcome } in &*self.settlements {
            // A purge may have taken some.
            for seq in events.seqs().filter(|seq| progress.claims.contains_key(seq)) {
                let Some(entry) = edit.entries.get_mut(&seq) else { continue };
                match outcome {
                    Outcome::Delivered | Outcome::Lost => {
                        edit.entries.remove(&seq);
                        edit.totals.delivered += u64::from(*outcome == Outcome::Delivered);
                    }
                    // It was in flight when order by key began, and another has the turn.
                    Outcome::Retry { .. } | Outcome::Regroup if entry.state == State::Blocked => {}
                    Outcome::Retry { tries, due } => {
                        entry.state =
                            State::Retrying { tries: *tries, due: *due, batch: events.span().start as i64 }
                    }
                    Outcome::Dead { attempts, reason } => {
                        let death = Death {
                            at: now,
                            attempts: *attempts,
                            reason: reason.clone(),
                            own: entry.wait.own,
                        };
                        edit.move_to_dead(seq, death);
                    }
                    Outcome::Regroup => entry.state = State::Waiting,
                    Outcome::Released => {}
                }
            }
        }
        let attempts = progress.unsaved_attempts.iter();
        let failed =
            attempts.filter(|attempt| attempt.verdict == Verdict::Failed && !attempt.events.is_empty());
        edit.totals.failed_requests = failed.count() as u64;
    }
}
