//! Changes to many events at once.
//!
//! Each call does one page of `within` and shrinks it, so that the caller can let go of the ledger
//! between pages.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use rangemap::RangeSet;

use super::Editor;
use super::claims::DueRequest;
use super::queue::EarliestTimes;
use super::tags::{Death, Retry, Slot, Wait};
use crate::event::Seq;
use crate::store::runs::{Runs, length};
use crate::time::{Moment, Reading};

const PAGE: usize = 1024;

/// Events that went to the dead queue.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct DeadCount {
    pub events: u64,
    /// Those that were not the daemon's own reports.
    pub reportable: u64,
}

impl DeadCount {
    pub fn add(&mut self, events: u64, own: bool) {
        self.events += events;
        self.reportable += if own { 0 } else { events };
    }
}

/// A walk over all pending events that buries the overdue ones.
pub struct Sweep<'a> {
    pub now: Reading,
    /// Why an event must die, if it must.
    pub verdict: &'a dyn Fn(&Wait) -> Option<Arc<str>>,
    pub dead_count: DeadCount,
}

impl Editor<'_> {
    /// Starts a sweep, which works the earliest times out anew from the survivors.
    pub fn forget_earliest(&mut self) -> EarliestTimes {
        std::mem::take(&mut self.queue.earliest)
    }

    pub fn sweep_waiting(&mut self, within: &mut Range<Seq>, sweep: &mut Sweep) -> io::Result<()> {
        for (run, wait) in self.queue.waiting.take_page(self.table, within, PAGE)? {
            self.judge(run, wait, 0, sweep).into_iter().for_each(|run| self.queue.waiting.remove(run));
        }
        Ok(())
    }

    pub fn sweep_retrying(&mut self, within: &mut Range<Seq>, sweep: &mut Sweep) -> io::Result<()> {
        for (run, retry) in self.queue.retrying.take_page(self.table, within, PAGE)? {
            self.judge(run, retry.wait, retry.tries.attempts, sweep)
                .into_iter()
                .for_each(|run| self.queue.retrying.remove(run));
        }
        Ok(())
    }

    /// Buries what is condemned and not in flight, and says what that was.
    fn judge(&mut self, run: Range<Seq>, wait: Wait, attempts: u32, sweep: &mut Sweep) -> Vec<Range<Seq>> {
        let verdict = (sweep.verdict)(&wait);
        if verdict.is_none() || self.queue.claims.overlaps(&run) {
            self.queue.earliest.include(&wait);
        }
        let Some(reason) = verdict else { return Vec::new() };
        let died: Vec<_> = self.queue.claims.gaps(&run).collect();
        for run in &died {
            sweep.dead_count.add(length(run), wait.own);
            self.queue.move_to_dead(
                run.clone(),
                Death { at: sweep.now, attempts, reason: reason.clone(), own: wait.own },
            );
        }
        died
    }

    /// Makes the retries in these slots due `now`. Gives the number of events.
    pub fn retry_now(&mut self, slots: &mut Range<u64>, now: Moment) -> io::Result<u64> {
        let mut moved = 0;
        for (old, span) in self.queue.timetable.take_page(self.table, slots, PAGE)? {
            if let Some(DueRequest { tries, members }) = self.members(Slot(old.start), span.clone())? {
                let slot = self.book_slot(now, span)?;
                for (run, wait) in members {
                    moved += length(&run);
                    self.queue.retrying.remove(run.clone());
                    self.queue.retrying.insert(run, Retry { wait, tries, slot });
                }
            }
            self.queue.timetable.remove(old);
        }
        Ok(moved)
    }

    pub fn purge_waiting(&mut self, within: &mut Range<Seq>) -> io::Result<Runs> {
        let purged: Runs =
            self.queue.waiting.take_page(self.table, within, PAGE)?.into_iter().map(|(run, _)| run).collect();
        purged.runs().iter().for_each(|run| self.queue.waiting.remove(run.clone()));
        Ok(self.let_go(purged))
    }

    pub fn purge_retrying(&mut self, within: &mut Range<Seq>) -> io::Result<Runs> {
        let purged: Runs = self
            .queue
            .retrying
            .take_page(self.table, within, PAGE)?
            .into_iter()
            .map(|(run, _)| run)
            .collect();
        purged.runs().iter().for_each(|run| self.queue.retrying.remove(run.clone()));
        Ok(self.let_go(purged))
    }

    pub fn purge_dead(
        &mut self,
        within: &mut Range<Seq>,
        chosen: impl FnMut(&Death) -> bool,
    ) -> io::Result<Runs> {
        let purged = self.take_dead(within, chosen)?.into_iter().map(|(run, _)| run).collect();
        Ok(self.let_go(purged))
    }

    /// A replayed event starts afresh, without its `ttl`.
    pub fn replay_dead(
        &mut self,
        within: &mut Range<Seq>,
        now: Moment,
        chosen: impl FnMut(&Death) -> bool,
    ) -> io::Result<u64> {
        let mut replayed = 0;
        for (run, death) in self.take_dead(within, chosen)? {
            replayed += length(&run);
            self.queue.enqueue(run, Wait::new(now, None, death.own));
        }
        Ok(replayed)
    }

    /// Queues again those of these events that are settled. Gives their number.
    pub fn replay_settled(&mut self, run: &Range<Seq>, wait: Wait) -> io::Result<u64> {
        let unsettled: RangeSet<Seq> = self.queue.unsettled(self.table, run).collect::<Result<_, _>>()?;
        let mut replayed = 0;
        for settled in unsettled.gaps(run) {
            replayed += length(&settled);
            self.journal.hold(&settled);
            self.queue.enqueue(settled, wait);
        }
        Ok(replayed)
    }

    fn take_dead(
        &mut self,
        within: &mut Range<Seq>,
        mut chosen: impl FnMut(&Death) -> bool,
    ) -> io::Result<Vec<(Range<Seq>, Death)>> {
        let mut page = self.queue.dead.take_page(self.table, within, PAGE)?;
        page.retain(|(_, death)| chosen(death));
        page.iter().for_each(|(run, _)| self.queue.dead.remove(run.clone()));
        Ok(page)
    }

    fn let_go(&mut self, events: Runs) -> Runs {
        for run in events.runs() {
            self.queue.claims.remove(run.clone());
            self.journal.release(run);
        }
        events
    }
}
