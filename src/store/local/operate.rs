//! What an operator can do to the queues.

use std::io;
use std::ops::Range;

use super::LocalStore;
use super::details::Details;
use super::ledger::{Editor, Page, Part};
use crate::basics::name::{QueueId, Tenant};
use crate::basics::time::Moment;
use crate::event::{Event, Seq};
use crate::store::runs::{EVERYTHING, Runs, overlap};
use crate::store::{Attempt, DeadChoice, Operate, PendingChoice};

/// Settled events that are looked at in one step of a replay.
const REPLAY_PAGE: usize = 1024;

impl Operate for LocalStore {
    fn count_pending(&self, queue: &QueueId, choice: &PendingChoice) -> io::Result<u64> {
        self.count(queue, Part::Pending, choice.stretches(self.queued_end()?), |page| {
            chosen_pending(page, choice)
        })
    }

    fn purge_some_pending(&self, queue: &QueueId, choice: &PendingChoice, why: &str) -> io::Result<u64> {
        let purge =
            |within| self.purge(queue, (Part::Pending, within), why, |page| chosen_pending(page, choice));
        choice.stretches(self.queued_end()?).into_iter().map(purge).sum()
    }

    fn count_dead(&self, queue: &QueueId, choice: &DeadChoice) -> io::Result<u64> {
        self.count(queue, Part::Dead, choice.stretches(), |page| chosen_dead(page, choice))
    }

    fn purge_dead(&self, queue: &QueueId, choice: &DeadChoice) -> io::Result<u64> {
        let why = "purged from the dead queue";
        let purge = |within| self.purge(queue, (Part::Dead, within), why, |page| chosen_dead(page, choice));
        choice.stretches().into_iter().map(purge).sum()
    }

    fn replay_dead(&self, queue: &QueueId, choice: &DeadChoice) -> io::Result<u64> {
        let mut replayed = 0;
        for mut within in choice.stretches() {
            while !within.is_empty() {
                replayed += self.step(queue, |editor| {
                    let (_, page) = editor.next_page(Part::Dead, &mut within)?;
                    let chosen = chosen_dead(&page, choice);
                    editor.replay_dead(page.only(&chosen), self.clock.now());
                    io::Result::Ok(chosen.count())
                })?;
            }
        }
        Ok(replayed)
    }

    fn settled_events(&self, queue: &QueueId, is_wanted: &dyn Fn(&Event) -> bool) -> io::Result<Runs> {
        let queued = 0..self.queued_end()?;
        let candidates = match queue.tenant() {
            Tenant::One(tenant) => self.tenant_events(tenant, 0..queued.end, u64::MAX)?,
            _ => self.journal.segments().iter().map(|segment| overlap(&segment.seqs, &queued)).collect(),
        };
        let mut settled = Runs::default();
        self.visit_settled(queue, &candidates, is_wanted, |_, events, _| {
            events.runs().iter().for_each(|run| settled.push(run.clone()))
        })?;
        Ok(settled)
    }

    fn replay_settled(&self, queue: &QueueId, events: &Runs) -> io::Result<u64> {
        let (queued, mut replayed) = (events.within(&(0..self.queued_end()?)).collect(), 0);
        self.visit_settled(queue, &queued, &|_| true, |editor, events, details| {
            editor.replay_settled(events, self.clock.now(), details);
            replayed += events.count();
        })?;
        Ok(replayed)
    }
}

fn chosen_pending(page: &Page, choice: &PendingChoice) -> Runs {
    let runs = page.pending().filter(|(_, wait)| choice.includes(wait)).map(|(run, _)| run);
    Runs::from_unsorted(runs).among(choice.events.as_ref())
}

fn chosen_dead(page: &Page, choice: &DeadChoice) -> Runs {
    page.dead_events(|death| choice.includes(death)).among(choice.events.as_ref())
}

impl LocalStore {
    pub(super) fn expire_dead(&self, queue: &QueueId, cutoff: Moment) -> io::Result<u64> {
        let (oldest, mut oldest_kept) = (self.step(queue, |editor| editor.queue.oldest_death.take()), None);
        let expired = self.purge(queue, (Part::Dead, EVERYTHING), "dead for longer than keep_dead", |page| {
            page.dead_events(|death| {
                oldest_kept = Moment::earliest(oldest_kept, Some(death.at.moment).filter(|at| *at >= cutoff));
                death.at.moment < cutoff
            })
        });
        let oldest = if expired.is_ok() { oldest_kept } else { oldest };
        self.step(queue, |editor| {
            editor.queue.oldest_death = Moment::earliest(editor.queue.oldest_death, oldest)
        });
        expired
    }

    fn purge(
        &self,
        queue: &QueueId,
        among: (Part, Range<Seq>),
        why: &str,
        choose: impl FnMut(&Page) -> Runs,
    ) -> io::Result<u64> {
        let mut purged = 0;
        self.change_chosen(queue, among, choose, |editor, page, details| {
            editor.purge(&page, details)?;
            let events = page.events();
            purged += events.count();
            self.history.record(queue, &(!events.is_empty()).then(|| Attempt::purge(events, why)));
            Ok(())
        })?;
        Ok(purged)
    }

    /// Every event before this that has a receipt is in its queues.
    fn queued_end(&self) -> io::Result<Seq> {
        self.catch_up().map(|()| self.ledger.lock().next_seq)
    }

    fn count(
        &self,
        queue: &QueueId,
        part: Part,
        stretches: Vec<Range<Seq>>,
        choose: impl Fn(&Page) -> Runs,
    ) -> io::Result<u64> {
        let mut count = 0;
        for mut within in stretches {
            while !within.is_empty() {
                count += choose(&self.next_page(queue, part, &mut within)?.1).count();
            }
        }
        Ok(count)
    }

    fn visit_settled(
        &self,
        queue: &QueueId,
        candidates: &Runs,
        is_wanted: &dyn Fn(&Event) -> bool,
        mut visit: impl FnMut(&mut Editor, &Runs, &Details),
    ) -> io::Result<()> {
        let mut candidates = candidates.seqs().peekable();
        while candidates.peek().is_some() {
            let (events, _no_reclaiming) =
                (candidates.by_ref().take(REPLAY_PAGE).collect(), self.reclaiming.lock());
            let details = self.details_of_routed(&events, queue.endpoint(), queue.tenant(), is_wanted)?;
            self.step(queue, |editor| {
                editor.missing(&details.events()).map(|settled| visit(editor, &settled, &details))
            })?;
        }
        Ok(())
    }
}
