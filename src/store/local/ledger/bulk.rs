//! Changes to many events at once, one [`Page`] at a time.
//!
//! A page is a stretch of sequence numbers in all of a queue's maps. Events move between the maps but
//! keep their numbers, so a walk through the pages misses none, whatever happens between two of them.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::claims::DueRequest;
use super::database::Database;
use super::rows::{Retry, Slot};
use super::{Editor, Queue, Run, Unsaved};
use crate::basics::time::{Moment, Reading};
use crate::event::Seq;
use crate::store::local::details::Details;
use crate::store::runs::{Runs, length};
use crate::store::{DeadCount, Death, EarliestTimes, Wait};

/// A walk over all pending events that moves the overdue ones to the dead queue.
pub struct Sweep<'a> {
    pub now: Reading,
    /// Why an event must die, if it must.
    pub verdict: &'a dyn Fn(&Wait) -> Option<Arc<str>>,
    pub dead_count: DeadCount,
}

/// Which of a queue's events a page has.
#[derive(Clone, Copy, PartialEq)]
pub enum Part {
    Pending,
    Dead,
    All,
}

#[derive(Clone, Default)]
pub struct Page {
    pub waiting: Vec<Run<Wait>>,
    pub blocked: Vec<Run<Wait>>,
    pub retrying: Vec<Run<Retry>>,
    pub dead: Vec<Run<Death>>,
}

impl Page {
    pub fn pending(&self) -> impl Iterator<Item = (Range<Seq>, &Wait)> {
        let untried = self.waiting.iter().chain(&self.blocked).map(|(run, wait)| (run.clone(), wait));
        untried.chain(self.retrying.iter().map(|(run, retry)| (run.clone(), &retry.wait)))
    }

    pub fn dead_events(&self, mut wanted: impl FnMut(&Death) -> bool) -> Runs {
        self.dead.iter().filter(|(_, death)| wanted(death)).map(|(run, _)| run.clone()).collect()
    }

    pub fn events(&self) -> Runs {
        let dead = self.dead.iter().map(|(run, _)| run.clone());
        Runs::from_unsorted(self.pending().map(|(run, _)| run).chain(dead))
    }

    pub fn only(self, events: &Runs) -> Self {
        fn only<T: Clone>(runs: Vec<Run<T>>, events: &Runs) -> Vec<Run<T>> {
            runs.iter().flat_map(|(run, tag)| events.within(run).map(|part| (part, tag.clone()))).collect()
        }
        Self {
            waiting: only(self.waiting, events),
            blocked: only(self.blocked, events),
            retrying: only(self.retrying, events),
            dead: only(self.dead, events),
        }
    }
}

impl Queue {
    /// Takes a page from the front of `within`. Gives its stretch as well.
    pub fn next_page(
        &self,
        db: &Database,
        part: Part,
        within: &mut Range<Seq>,
    ) -> io::Result<(Range<Seq>, Page)> {
        // Each event with a key costs a look-up of its own.
        let most = if self.turns.count() > 0 { 128 } else { 1024 };
        let mut stretch = within.clone();
        if part != Part::Dead {
            stretch.end = self.waiting.page_end(db, &stretch, most)?;
            stretch.end = self.blocked.page_end(db, &stretch, most)?;
            stretch.end = self.retrying.page_end(db, &stretch, most)?;
        }
        if part != Part::Pending {
            stretch.end = self.dead.page_end(db, &stretch, most)?;
        }
        within.start = stretch.end;
        self.page(db, part, &stretch).map(|page| (stretch, page))
    }

    fn page(&self, db: &Database, part: Part, stretch: &Range<Seq>) -> io::Result<Page> {
        let mut page = Page::default();
        if part != Part::Dead {
            page.waiting = self.waiting.list(db, stretch)?;
            page.blocked = self.blocked.list(db, stretch)?;
            page.retrying = self.retrying.list(db, stretch)?;
        }
        if part != Part::Pending {
            page.dead = self.dead.list(db, stretch)?;
        }
        Ok(page)
    }
}

impl Editor<'_> {
    pub fn next_page(&self, part: Part, within: &mut Range<Seq>) -> io::Result<(Range<Seq>, Page)> {
        self.queue.next_page(self.db, part, within)
    }

    pub fn page(&self, part: Part, stretch: &Range<Seq>) -> io::Result<Page> {
        self.queue.page(self.db, part, stretch)
    }

    /// Takes the page's pending events out of their maps, and passes them on with the attempts made.
    fn take_pending(
        &mut self,
        page: &Page,
        details: &Details,
        mut then: impl FnMut(&mut Self, Range<Seq>, &Wait, u32),
    ) -> io::Result<()> {
        // The blocked go first, since the end of another's turn would move them.
        for (run, wait) in &page.blocked {
            self.end_turns(run, details)?;
            self.queue.blocked.remove(run.clone());
            then(self, run.clone(), wait, 0);
        }
        for (run, wait) in &page.waiting {
            self.end_turns(run, details)?;
            self.queue.waiting.remove(run.clone());
            then(self, run.clone(), wait, 0);
        }
        for (run, retry) in &page.retrying {
            self.end_turns(run, details)?;
            self.queue.retrying.remove(run.clone());
            then(self, run.clone(), &retry.wait, retry.tries.attempts);
        }
        Ok(())
    }

    /// Starts a sweep, which works the earliest times out anew from the survivors.
    pub fn forget_earliest(&mut self) -> EarliestTimes {
        std::mem::take(&mut self.queue.earliest)
    }

    /// What is in flight is spared.
    pub fn sweep(&mut self, page: Page, details: &Details, sweep: &mut Sweep) -> io::Result<()> {
        let mut overdue = Vec::new();
        for (run, wait) in page.pending() {
            let is_overdue = (sweep.verdict)(wait).is_some();
            if is_overdue {
                overdue.extend(self.queue.claims.gaps(&run));
            }
            if !is_overdue || self.queue.claims.overlaps(&run) {
                self.queue.earliest.include(wait);
            }
        }
        self.take_pending(
            &page.only(&Runs::from_unsorted(overdue)),
            details,
            |editor, run, wait, attempts| {
                let reason = (sweep.verdict)(wait).unwrap_or_default();
                sweep.dead_count.add(length(&run), wait.own);
                editor.move_to_dead(run, Death { at: sweep.now, attempts, reason, own: wait.own });
            },
        )
    }

    /// Makes a page of the retries in these slots due `now`. Gives the number of events.
    pub fn retry_now(&mut self, slots: &mut Range<u64>, now: Moment) -> io::Result<u64> {
        let page = slots.start..self.queue.timetable.page_end(self.db, slots, 64)?;
        let mut moved = 0;
        for (old_slots, span) in self.queue.timetable.list(self.db, &page)? {
            for old in old_slots.map(Slot) {
                if let Some(DueRequest { tries, members }) = self.members(old, span.clone())? {
                    let slot = self.book_slot(now, span.clone())?;
                    for (run, wait) in members {
                        moved += length(&run);
                        self.queue.retrying.remove(run.clone());
                        self.queue.retrying.insert(run, Retry { wait, tries, slot });
                    }
                }
                self.queue.timetable.remove(old.run());
            }
        }
        slots.start = page.end;
        Ok(moved)
    }

    /// Drops all of the page's events, also those in flight.
    pub fn purge(&mut self, page: &Page, details: &Details) -> io::Result<()> {
        for (run, _) in &page.dead {
            self.queue.dead.remove(run.clone());
            self.release(run, details);
        }
        self.take_pending(page, details, |editor, run, _, _| {
            editor.queue.claims.remove(run.clone());
            editor.release(&run, details);
        })
    }

    /// A replayed event starts afresh, without its `ttl`.
    pub fn replay_dead(&mut self, page: Page, now: Moment) {
        for (run, death) in page.dead {
            self.queue.dead.remove(run.clone());
            self.queue.requeue(run, Wait::new(now, None, death.own));
        }
    }

    /// Those of `events` that the queue does not hold.
    pub fn missing(&self, events: &Runs) -> io::Result<Runs> {
        let (mut missing, mut within) = (Runs::default(), events.span());
        loop {
            let Some(first) = events.within(&within).next() else { return Ok(missing) };
            within.start = first.start;
            let (stretch, page) = self.next_page(Part::All, &mut within)?;
            let held = page.events();
            for seq in events.within(&stretch).flatten().filter(|seq| !held.contains(*seq)) {
                missing.push(seq..seq + 1);
            }
        }
    }

    /// Queues events that the queue does not hold.
    pub fn replay_settled(&mut self, events: &Runs, now: Moment, details: &Details) {
        for run in events.runs() {
            self.hold(run, details);
            for detail in details.within(run) {
                self.queue.requeue(detail.seq..detail.seq + 1, Wait::new(now, None, detail.own));
            }
        }
    }

    /// Takes in a page of another queue's events as they are. It must hold none of them.
    pub fn adopt(&mut self, page: Page, slots: &[(Slot, Range<Seq>)], details: &Details) -> io::Result<()> {
        // With the same slot and span, a batch stays whole across pages.
        for (slot, span) in slots {
            let mut span = span.clone();
            if let Some(taken) = self.queue.timetable.get(self.db, slot.0)? {
                span = span.start.min(taken.start)..span.end.max(taken.end);
                self.queue.timetable.remove(slot.run());
            }
            self.queue.timetable.insert(slot.run(), span);
        }
        page.events().runs().iter().for_each(|run| self.hold(run, details));
        for (run, wait) in page.waiting.into_iter().chain(page.blocked) {
            self.queue.requeue(run, wait);
        }
        for (run, retry) in page.retrying {
            self.queue.announce(&retry.wait);
            self.queue.retrying.insert(run, retry);
            self.queue.edit_profile(Unsaved::Urgent).ordered_by_key = false;
        }
        for (run, death) in page.dead {
            self.queue.add_dead(run, death);
        }
        Ok(())
    }

    /// The timetable's entries for the page's retries.
    pub fn slots(&self, page: &Page) -> io::Result<Vec<(Slot, Range<Seq>)>> {
        let entry = |(run, Retry { slot, .. }): &Run<Retry>| {
            Ok((*slot, self.queue.timetable.get(self.db, slot.0)?.unwrap_or(run.clone())))
        };
        page.retrying.iter().map(entry).collect()
    }
}
