//! Claiming events for delivery: the ledger says which, and the journal has their content.

use std::io;
use std::ops::{ControlFlow, Range};
use std::sync::atomic::Ordering;

use super::LocalStore;
use super::details::{Detail, Details};
use super::journal::Record;
use super::ledger::{ClaimDetails, Page, Part, Run, Unsaved};
use crate::basics::name::QueueId;
use crate::event::{Event, Seq};
use crate::store::runs::{EVERYTHING, Runs};
use crate::store::{Claimed, Consume, Item, Outcome, QueueHints, Settlement, Start, Wait, Want};

/// A claim that meets this many blocked events ends, and asks to be repeated.
const MOST_EXAMINED: u64 = 8192;
const EXAMINED_AT_ONCE: u64 = 128;

impl LocalStore {
    /// Claims events and reads them. `prepare` makes of each what the deliverer will send.
    pub(super) fn claim<T>(
        &self,
        queue: &QueueId,
        want: Want,
        prepare: impl FnMut(&Event) -> T,
    ) -> io::Result<Claimed<T>> {
        let details = ClaimDetails::default();
        let claimed = self.try_claim(queue, want, &details, prepare);
        claimed.inspect_err(|_| self.ledger.lock().edit(queue).cancel_claim(&details))
    }

    fn try_claim<T>(
        &self,
        queue: &QueueId,
        want: Want,
        details: &ClaimDetails,
        mut prepare: impl FnMut(&Event) -> T,
    ) -> io::Result<Claimed<T>> {
        let (now, by_key) = (self.clock.now(), self.backlogs.settings(queue).ordered_by_key);
        let mut ledger = self.ledger.lock();
        if ledger.edit(queue).needs_setting_up(by_key) {
            drop(ledger);
            self.set_up(queue, by_key)?;
            ledger = self.ledger.lock();
        }
        let mut editor = ledger.edit(queue);
        let (due, next_due) = editor.claim_due(now, want, details)?;
        let (mut fresh, mut has_fresh) = (Vec::new(), false);
        if want.ordered && editor.queue.retrying.count() > 0 {
            editor.queue.watcher_knows = true;
        } else if by_key {
            (_, has_fresh) = editor.claim_fresh(None, 0, details)?;
        } else {
            let first = editor.first_to_claim(want.start, Seq::MAX)?;
            (fresh, has_fresh) = editor.claim_fresh(first, want.fresh_events, details)?;
        }
        let earliest = if editor.queue.pending() > 0 { editor.queue.earliest } else { Default::default() };
        drop(ledger);
        if by_key && has_fresh {
            (fresh, has_fresh) = self.claim_in_turn(queue, want, details)?;
        }
        let has_blocked = by_key && self.step(queue, |editor| editor.queue.blocked.count() > 0);

        let hints = QueueHints { has_fresh, has_blocked, next_due, earliest };
        let mut claimed = Claimed { fresh: Vec::new(), retries: Vec::new(), hints };
        let mut reader =
            Reader { store: self, queue, room: want.bytes, details: Vec::new(), returned: Vec::new() };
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
        details.0.get_or_init(|| Details::new(reader.details));
        self.settle(queue, &mut reader.returned).map(|()| claimed)
    }

    /// Claims waiting events that no earlier one of their key holds up. Also says whether more may be left.
    fn claim_in_turn(
        &self,
        queue: &QueueId,
        want: Want,
        claim: &ClaimDetails,
    ) -> io::Result<(Vec<Run<Wait>>, bool)> {
        let (wanted, mut first) = (want.fresh_events, None);
        if want.start != Start::Oldest {
            let examined = self.give_turns_ahead(queue, claim)?;
            first = self.step(queue, |editor| editor.first_to_claim(want.start, examined))?;
        }
        let (mut kept, mut has_more, mut examined) = (Vec::new(), true, 0);
        while has_more && (kept.len() as u64) < wanted && examined < wanted + MOST_EXAMINED {
            let most = if examined == 0 { wanted.min(EXAMINED_AT_ONCE) } else { EXAMINED_AT_ONCE };
            let (candidates, more_wait) =
                self.step(queue, |editor| editor.claim_fresh(first.take(), most, claim))?;
            let details = self.details(&events_of(&candidates))?;
            let left_over = self
                .step(queue, |editor| editor.keep_those_in_turn(&candidates, &details, &mut kept, wanted))?;
            (has_more, examined) = (more_wait || left_over, examined + most);
        }
        kept.sort_unstable_by_key(|(event, _)| event.start);
        Ok((kept, has_more))
    }

    /// Turns are given in order, so a probe can pass over only events that have theirs. Gives how far that is.
    fn give_turns_ahead(&self, queue: &QueueId, claim: &ClaimDetails) -> io::Result<Seq> {
        for _ in 0..MOST_EXAMINED / EXAMINED_AT_ONCE {
            let (from, (candidates, _)) = self.step(queue, |editor| {
                let from = editor.queue.turns_given_to;
                editor.claim_fresh(Some(from), EXAMINED_AT_ONCE, claim).map(|claimed| (from, claimed))
            })?;
            let events = events_of(&candidates);
            if events.is_empty() {
                break;
            }
            let details = self.details(&events)?;
            self.step(queue, |editor| {
                editor.keep_those_in_turn(&candidates, &details, &mut Vec::new(), u64::MAX)?;
                events.runs().iter().for_each(|run| editor.queue.claims.remove(run.clone()));
                // A replay may have put older events back meanwhile.
                if editor.queue.turns_given_to == from {
                    editor.queue.turns_given_to = events.span().end;
                }
                io::Result::Ok(())
            })?;
        }
        Ok(self.step(queue, |editor| editor.queue.turns_given_to))
    }

    /// Catches up with a change of the endpoint's tenant or order.
    fn set_up(&self, queue: &QueueId, by_key: bool) -> io::Result<()> {
        if self.step(queue, |editor| editor.queue.may_adopt) {
            self.adopt(queue)?;
        }
        if self.step(queue, |editor| editor.is_set_up_for(by_key)) {
            return Ok(());
        }
        self.step(queue, |editor| editor.forget_turns());
        while self.step(queue, |editor| editor.unblock_some())? {}
        if by_key {
            let in_flight = self.step(queue, |editor| {
                Runs::from_iter(editor.queue.claims.iter().map(|(run, _)| run.clone()))
            });
            let sent_before = |page: &Page| {
                let in_flight = page.waiting.iter().flat_map(|(run, _)| in_flight.within(run));
                Runs::from_unsorted(in_flight.chain(page.retrying.iter().map(|(run, _)| run.clone())))
            };
            self.change_chosen(queue, (Part::Pending, EVERYTHING), sent_before, |editor, page, details| {
                editor.give_turns(page, details)
            })?;
            self.step(queue, |editor| editor.queue.edit_profile(Unsaved::Urgent).ordered_by_key = true);
        }
        Ok(())
    }
}

fn events_of(claim: &[Run<Wait>]) -> Runs {
    claim.iter().map(|(run, _)| run.clone()).collect()
}

/// Reads claimed events from the journal, and collects the claims that must be given up.
struct Reader<'a> {
    store: &'a LocalStore,
    queue: &'a QueueId,
    room: usize,
    details: Vec<Detail>,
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
        let (store, events) = (self.store, events_of(claim));
        let mut items = Vec::with_capacity(events.count() as usize);
        self.details.reserve(items.capacity());
        let mut expected =
            claim.iter().flat_map(|(run, wait)| run.clone().map(move |seq| (seq, *wait))).peekable();
        let (mut lost, mut stopped) = (Runs::default(), false);
        store.journal.read(events.runs(), |record| {
            let event = &record.event;
            while let Some((seq, wait)) = expected.next_if(|(seq, _)| *seq <= event.seq) {
                if seq < event.seq {
                    lost.push(seq..seq + 1);
                } else if self.accept(&record) {
                    items.push(Item { seq, wait, prepared: prepare(event) });
                }
            }
            self.room = self.room.saturating_sub(event.size());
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
            let (endpoint, events) = (self.queue.endpoint(), lost.count());
            tracing::error!(%endpoint, events, "events are missing from the journal, and cannot be delivered");
            store.lost_events.fetch_add(events, Ordering::Relaxed);
            self.give_back(lost, Outcome::Lost);
        }
        Ok((items, stopped))
    }

    /// Only a queue database that belongs to another journal can hold another tenant's event.
    fn accept(&mut self, record: &Record) -> bool {
        self.details.push(self.store.detail(record));
        let is_admitted = self.queue.tenant().admits(record.event.tenant);
        if !is_admitted {
            tracing::error!(endpoint = %self.queue.endpoint(), "another tenant's event was queued, and is not sent");
            let outcome = Outcome::Dead { attempts: 0, reason: "it is another tenant's".into() };
            self.give_back(Runs::one(record.event.seq), outcome);
        }
        is_admitted
    }

    fn give_back(&mut self, events: Runs, outcome: Outcome) {
        self.returned.push(Settlement { events, outcome });
    }
}
