//! The ledger's part in claiming events, and in settling them.

use std::io;
use std::ops::Range;
use std::time::Duration;

use super::Editor;
use super::queue::{Claim, ClaimDetails};
use super::rows::{Retry, Slot};
use super::run_rows::Run;
use crate::basics::time::{Moment, Reading};
use crate::event::Seq;
use crate::store::local::details::Details;
use crate::store::runs::{EVERYTHING, length, overlap};
use crate::store::{Death, Outcome, Settlement, Start, Tries, Wait, Want};

/// A purge or a sweep may leave millions. One claim clears this many, and asks to be repeated.
const MOST_EMPTIED_SLOTS: usize = 256;

/// The members of one failed request, claimed.
pub struct DueRequest {
    pub tries: Tries,
    pub members: Vec<Run<Wait>>,
}

impl Editor<'_> {
    /// The first number to look at, if older events are to be passed over. It is less than `before`.
    pub fn first_to_claim(&self, start: Start, before: Seq) -> io::Result<Option<Seq>> {
        if start == Start::Oldest {
            return Ok(None);
        }
        let span = self.queue.waiting.span(self.db)?.map(|span| overlap(&span, &(0..before)));
        let Some(span) = span.filter(|span| !span.is_empty()) else { return Ok(None) };
        let first = match start {
            Start::Anywhere(random) => span.start + random % length(&span),
            _ => span.end - 1,
        };
        Ok((first > span.start).then_some(first))
    }

    /// Claims up to `limit` waiting events, in order from `first`. Also says whether more are left.
    pub fn claim_fresh(
        &mut self,
        first: Option<Seq>,
        mut limit: u64,
        details: &ClaimDetails,
    ) -> io::Result<(Vec<Run<Wait>>, bool)> {
        let (mut claimed, mut more) = (Vec::new(), first.is_some());
        'scan: for run in self.queue.waiting.scan(self.db, first.unwrap_or(0)..EVERYTHING.end) {
            let (run, wait) = run?;
            for free in self.queue.claims.gaps(&run) {
                let taken = length(&free).min(limit);
                limit -= taken;
                claimed.extend((taken > 0).then_some((free.start..free.start + taken, wait)));
                if taken < length(&free) {
                    more = true;
                    break 'scan;
                }
            }
        }
        self.mark_claimed(&claimed, false, details);
        self.queue.watcher_knows = more;
        Ok((claimed, more))
    }

    /// Claims requests that are due. Also says when the next one is.
    pub fn claim_due(
        &mut self,
        now: Moment,
        want: Want,
        details: &ClaimDetails,
    ) -> io::Result<(Vec<DueRequest>, Option<Moment>)> {
        let mut slots = EVERYTHING;
        if want.ordered {
            let head = self.queue.retrying.first(self.db, EVERYTHING)?;
            slots = head.map_or(0..0, |(_, retry)| retry.slot.run());
        }
        let (mut due, mut emptied, mut next_due) = (Vec::new(), Vec::new(), None);
        'scan: for entry in self.queue.timetable.scan(self.db, slots) {
            // Neighbouring slots with the same span are merged into one run.
            let (run, span) = entry?;
            for slot in run.map(Slot) {
                match self.members(slot, span.clone())? {
                    None if emptied.len() == MOST_EMPTIED_SLOTS => {
                        next_due = Some(now);
                        break 'scan;
                    }
                    None => emptied.push(slot),
                    Some(request)
                        if request.members.iter().any(|(run, _)| self.queue.claims.overlaps(run)) => {}
                    Some(request) if slot.due() <= now && due.len() < want.retries => due.push(request),
                    Some(_) => {
                        next_due = Some(slot.due());
                        break 'scan;
                    }
                }
            }
        }
        emptied.into_iter().for_each(|slot| self.queue.timetable.remove(slot.run()));
        due.iter().for_each(|request| self.mark_claimed(&request.members, true, details));
        Ok((due, next_due))
    }

    fn mark_claimed(&mut self, events: &[Run<Wait>], retrying: bool, details: &ClaimDetails) {
        for (run, wait) in events {
            self.queue.claims.insert(run.clone(), Claim { wait: *wait, retrying, details: details.clone() });
        }
    }

    /// Gives up all that was claimed with these details.
    pub fn cancel_claim(&mut self, details: &ClaimDetails) {
        let claims = std::mem::take(&mut self.queue.claims);
        self.queue.claims = claims.into_iter().filter(|(_, claim)| claim.details != *details).collect();
    }

    pub(super) fn members(&self, slot: Slot, span: Range<Seq>) -> io::Result<Option<DueRequest>> {
        let mut request = None;
        for run in self.queue.retrying.scan(self.db, span) {
            let (run, retry) = run?;
            if retry.slot == slot {
                let request = request.get_or_insert(DueRequest { tries: retry.tries, members: Vec::new() });
                request.members.push((run, retry.wait));
            }
        }
        Ok(request)
    }

    /// Applies an outcome to those of the events that are still claimed; a purge takes claims away.
    pub fn settle(&mut self, Settlement { events, outcome }: &Settlement, now: Reading) -> io::Result<()> {
        let claims = &self.queue.claims;
        let claimed = events
            .runs()
            .iter()
            .flat_map(|run| claims.overlapping(run).map(|(held, claim)| (overlap(held, run), claim.clone())));
        let claimed: Vec<_> = claimed.collect();
        let slot = match outcome {
            Outcome::Retry { due, .. } if !claimed.is_empty() => self.book_slot(*due, events.span())?,
            _ => Slot(0),
        };
        let unread = Details::default();
        for (run, Claim { wait, retrying, details }) in claimed {
            let details = details.0.get().unwrap_or(&unread);
            if matches!(outcome, Outcome::Delivered | Outcome::Dead { .. } | Outcome::Lost) {
                self.end_turns(&run, details)?;
            }
            self.queue.claims.remove(run.clone());
            match outcome {
                Outcome::Released => continue,
                Outcome::Regroup if !retrying => continue,
                _ if retrying => self.queue.retrying.remove(run.clone()),
                _ => self.queue.waiting.remove(run.clone()),
            }
            match outcome {
                Outcome::Delivered => {
                    self.queue.profile.totals.delivered += length(&run);
                    self.release(&run, details);
                }
                Outcome::Retry { tries, .. } => {
                    self.queue.retrying.insert(run, Retry { wait, tries: *tries, slot })
                }
                Outcome::Dead { attempts, reason } => {
                    self.move_to_dead(
                        run,
                        Death { at: now, attempts: *attempts, reason: reason.clone(), own: wait.own },
                    );
                }
                Outcome::Regroup | Outcome::Released => self.queue.waiting.insert(run, wait),
                Outcome::Lost => self.release(&run, details),
            }
        }
        // An emptied map keeps its last node, which adds up over thousands of endpoints.
        if self.queue.claims.is_empty() {
            self.queue.claims = Default::default();
        }
        Ok(())
    }

    pub(super) fn book_slot(&mut self, mut due: Moment, span: Range<Seq>) -> io::Result<Slot> {
        // Counting up finds a free slot at once, unless it meets those from before a restart.
        let mut slot = Slot::at(due, self.queue.slots_booked);
        while self.queue.timetable.get(self.db, slot.0)?.is_some() {
            self.queue.slots_booked = rand::random::<u32>().into();
            due = due + Duration::from_micros(1);
            slot = Slot::at(due, self.queue.slots_booked);
        }
        self.queue.slots_booked += 1;
        self.queue.timetable.insert(slot.run(), span);
        Ok(slot)
    }
}
