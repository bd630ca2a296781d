//! What an operator can do to the queues. All of it may block on the disk.

use std::io;
use std::ops::Range;

use super::Store;
use super::history::Attempt;
use super::ledger::{Death, Editor, Wait};
use super::runs::{EVERYTHING, Runs};
use crate::event::{OWN_PREFIX, Seq};
use crate::name::EndpointName;
use crate::time::{Moment, WallTime};

/// Some of one endpoint's dead events.
#[derive(Clone, Debug, Default)]
pub struct DeadChoice {
    pub events: Option<Runs>,
    pub died_since: Option<WallTime>,
}

impl DeadChoice {
    pub(super) fn runs(&self) -> &[Range<Seq>] {
        self.events.as_ref().map_or(std::slice::from_ref(&EVERYTHING), Runs::runs)
    }

    pub(super) fn includes(&self, death: &Death) -> bool {
        self.died_since.is_none_or(|since| death.at.wall >= since)
    }
}

impl Store {
    /// Drops an endpoint's waiting and retrying events. Gives their number.
    pub fn purge_pending(&self, name: &EndpointName, why: &str) -> io::Result<u64> {
        // An event can move between the two while this runs, but only into the second.
        let accepted_so_far = 0..self.ledger.lock().next_seq;
        let waiting =
            self.purge(name, accepted_so_far.clone(), why, |editor, within| editor.purge_waiting(within))?;
        Ok(waiting
            + self.purge(name, accepted_so_far, why, |editor, within| editor.purge_retrying(within))?)
    }

    pub fn purge_dead(&self, name: &EndpointName, choice: &DeadChoice) -> io::Result<u64> {
        let why = "purged from the dead queue";
        let purge = |run: &Range<Seq>| {
            self.purge(name, run.clone(), why, |editor, within| {
                editor.purge_dead(within, |death| choice.includes(death))
            })
        };
        choice.runs().iter().map(purge).sum()
    }

    pub(super) fn expire_dead(&self, name: &EndpointName, cutoff: Moment) -> io::Result<u64> {
        let oldest = self.ledger.lock().edit(name).queue.oldest_death.take();
        let expired = self.purge(name, EVERYTHING, "dead for longer than keep_dead", |editor, within| {
            let mut oldest_kept = editor.queue.oldest_death;
            let purged = editor.purge_dead(within, |death| {
                oldest_kept = Moment::earliest(oldest_kept, Some(death.at.moment).filter(|at| *at >= cutoff));
                death.at.moment < cutoff
            });
            editor.queue.oldest_death = oldest_kept;
            purged
        });
        expired.inspect_err(|_| self.ledger.lock().edit(name).queue.oldest_death = oldest)
    }

    fn purge(
        &self,
        name: &EndpointName,
        within: Range<Seq>,
        why: &str,
        mut page: impl FnMut(&mut Editor, &mut Range<Seq>) -> io::Result<Runs>,
    ) -> io::Result<u64> {
        let mut purged = 0;
        self.in_pages(name, within, |editor, within| {
            let events = page(editor, within)?;
            purged += events.count();
            self.history.record(name, &(!events.is_empty()).then(|| Attempt::purge(events, why)));
            Ok(())
        })?;
        Ok(purged)
    }

    pub fn replay_dead(&self, name: &EndpointName, choice: &DeadChoice) -> io::Result<u64> {
        let (now, mut replayed) = (self.clock.now(), 0);
        for run in choice.runs() {
            self.in_pages(name, run.clone(), |editor, within| {
                editor
                    .replay_dead(within, now, |death| choice.includes(death))
                    .map(|events| replayed += events)
            })?;
        }
        Ok(replayed)
    }

    /// Queues again the endpoint's settled events that were accepted in `period` and are still kept.
    pub fn replay_settled(&self, name: &EndpointName, period: &Range<WallTime>) -> io::Result<u64> {
        let _no_reclaiming = self.reclaiming.lock();
        let (now, queued_end, mut replayed) = (self.clock.now(), self.ledger.lock().next_seq, 0);
        for segment in self.journal.segments() {
            let mut chosen = [Runs::default(), Runs::default()];
            self.journal.read_all(
                std::slice::from_ref(&(segment.seqs.start..segment.seqs.end.min(queued_end))),
                |record| {
                    let event = &record.event;
                    if period.contains(&event.accepted_at)
                        && record.recipients().any(|recipient| recipient == &**name)
                    {
                        chosen[usize::from(event.kind.starts_with(OWN_PREFIX))]
                            .push(event.seq..event.seq + 1);
                    }
                },
            )?;
            for (events, own) in chosen.iter().zip([false, true]) {
                for run in events.runs() {
                    replayed +=
                        self.ledger.lock().edit(name).replay_settled(run, Wait::new(now, None, own))?;
                }
            }
        }
        self.journal.forget_surveys();
        Ok(replayed)
    }
}
