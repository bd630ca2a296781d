//! What an operator can do to the queues.

use std::io;
use std::ops::Range;

use super::LocalStore;
use super::details::Details;
use super::ledger::{Editor, Page, Part};
use crate::basics::name::{QueueId, Tenant};
use crate::basics::time::{Moment, WallTime};
use crate::event::{Event, Seq};
use crate::store::runs::{EVERYTHING, Runs, overlap};
use crate::store::{Attempt, DeadChoice, Operate};

/// Settled events that are looked at in one step of a replay.
const REPLAY_PAGE: usize = 1024;

impl Operate for LocalStore {
    fn purge_pending(&self, queue: &QueueId, why: &str) -> io::Result<u64> {
        self.catch_up()?;
        let accepted_so_far = 0..self.ledger.lock().next_seq;
        self.purge(queue, (Part::Pending, accepted_so_far), why, Page::events)
    }

    fn purge_dead(&self, queue: &QueueId, choice: &DeadChoice) -> io::Result<u64> {
        let purge = |run: &Range<Seq>| {
            self.purge(queue, (Part::Dead, run.clone()), "purged from the dead queue", |page| {
                page.dead_events(|death| choice.includes(death))
            })
        };
        choice.runs().iter().map(purge).sum()
    }

    fn replay_dead(&self, queue: &QueueId, choice: &DeadChoice) -> io::Result<u64> {
        let (now, mut replayed) = (self.clock.now(), 0);
        for mut within in choice.runs().iter().cloned() {
            while !within.is_empty() {
                replayed += self.step(queue, |editor| {
                    let (_, page) = editor.next_page(Part::Dead, &mut within)?;
                    let chosen = page.dead_events(|death| choice.includes(death));
                    editor.replay_dead(page.only(&chosen), now);
                    io::Result::Ok(chosen.count())
                })?;
            }
        }
        Ok(replayed)
    }

    fn replay_settled(&self, queue: &QueueId, period: &Range<WallTime>) -> io::Result<u64> {
        let now = self.clock.now();
        self.visit_settled(queue, period, |editor, events, details| {
            editor.replay_settled(events, now, details)
        })
    }

    fn count_dead(&self, queue: &QueueId, choice: &DeadChoice) -> io::Result<u64> {
        let mut count = 0;
        for mut within in choice.runs().iter().cloned() {
            while !within.is_empty() {
                let (_, page) = self.next_page(queue, Part::Dead, &mut within)?;
                count += page.dead_events(|death| choice.includes(death)).count();
            }
        }
        Ok(count)
    }

    fn count_settled(&self, queue: &QueueId, period: &Range<WallTime>) -> io::Result<u64> {
        self.visit_settled(queue, period, |_, _, _| {})
    }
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

    fn visit_settled(
        &self,
        queue: &QueueId,
        period: &Range<WallTime>,
        visit: impl Fn(&mut Editor, &Runs, &Details),
    ) -> io::Result<u64> {
        self.catch_up()?;
        let (queued_end, mut visited) = (self.ledger.lock().next_seq, 0);
        let candidates = match queue.tenant() {
            Tenant::One(tenant) => self.tenant_events(tenant, queued_end, u64::MAX)?,
            _ => self
                .journal
                .segments()
                .iter()
                .map(|segment| overlap(&segment.seqs, &(0..queued_end)))
                .collect(),
        };
        let mut candidates = candidates.seqs().peekable();
        while candidates.peek().is_some() {
            let (events, _no_reclaiming) =
                (candidates.by_ref().take(REPLAY_PAGE).collect(), self.reclaiming.lock());
            let in_period = |event: &Event| period.contains(&event.accepted_at);
            let details = self.details_of_routed(&events, queue.endpoint(), queue.tenant(), in_period)?;
            visited += self.step(queue, |editor| {
                let settled = editor.missing(&details.events())?;
                visit(editor, &settled, &details);
                io::Result::Ok(settled.count())
            })?;
        }
        Ok(visited)
    }
}
