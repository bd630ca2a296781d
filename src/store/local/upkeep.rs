//! The store's background work: checkpoints, and giving space back.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use super::LocalStore;
use super::journal::Usage;
use super::ledger::{Queue, Unsaved};
use crate::basics::fault_log::FaultLog;
use crate::basics::name::QueueId;
use crate::basics::time::Moment;
use crate::basics::units::show_duration;
use crate::store::ids;
use crate::store::{Operate, Runs, Store};

const CHECKPOINT_INTERVAL: Duration = Duration::from_millis(250);
const RECLAIM_INTERVAL: Duration = Duration::from_millis(500);

/// Segments rewritten or measured in one round, which a shutdown has to wait for.
const MOST_PER_ROUND: usize = 16;

/// Looking at every queue is most of an idle daemon's work, so beyond this many it skips rounds.
const QUEUES_PER_ROUND: usize = 2500;

/// What the janitor has to do for one queue.
enum Chore {
    Adopt,
    MarkRemoved,
    DropBacklog,
    ExpireDead,
    Forget,
}

impl Chore {
    fn of(queue: &Queue, now: Moment, keep_dead: Duration) -> Option<Self> {
        // Each expiry walks all of a queue's dead events, so some are left to gather.
        let overdue = now - keep_dead - (keep_dead / 20).min(Duration::from_secs(600));
        match queue.profile.removed_at {
            _ if queue.may_adopt => Some(Self::Adopt),
            None if queue.watcher.is_none() => Some(Self::MarkRemoved),
            Some(_) if queue.is_empty() => Some(Self::Forget),
            Some(at) if at < now - keep_dead && queue.pending() > 0 => Some(Self::DropBacklog),
            _ => queue.oldest_death.is_some_and(|at| at < overdue).then_some(Self::ExpireDead),
        }
    }
}

impl LocalStore {
    pub(super) fn spawn_upkeep(self: &Arc<Self>) -> io::Result<()> {
        // So that each backlog shows under its endpoint from the first. The janitor reports a failure.
        let _ = self.adopt_all();
        let (checkpointer, janitor) = (self.clone(), self.clone());
        self.spawn("checkpoint", move |stop| {
            let faults = FaultLog::new(
                "the queues cannot be saved; a restart would repeat deliveries",
                "the queues are saved again",
            );
            repeat(&stop, CHECKPOINT_INTERVAL, faults, || checkpointer.checkpoint());
        })?;
        self.spawn("janitor", move |stop| {
            let faults = FaultLog::new("space cannot be reclaimed", "space is reclaimed again");
            let mut round = 0;
            repeat(&stop, RECLAIM_INTERVAL, faults, || {
                round += 1;
                janitor.tidy(round - 1)
            });
        })
    }

    /// One round of everything that gives space back.
    pub(super) fn tidy(&self, round: usize) -> io::Result<()> {
        let limits = self.limits();
        // History is a convenience; accepting events is the job.
        let wanted = limits.kept_free().max(self.free_bytes_wanted.swap(0, Ordering::Relaxed));
        let short_of_room = self.folder.free_bytes()? < wanted;
        let trimmed = self.history.trim(if short_of_room {
            limits.attempts_budget() / 8
        } else {
            limits.attempts_budget()
        });
        let expired = self.tidy_queues(round, limits.keep_dead);
        let reclaimed =
            self.reclaim(if short_of_room { 0 } else { limits.events_budget() }, limits.segment_size());
        trimmed.and(expired).and(reclaimed).and(self.tidy_indexes(limits.dedupe_window))
    }

    fn tidy_queues(&self, round: usize, keep_dead: Duration) -> io::Result<()> {
        if !round.is_multiple_of(1 + self.ledger.lock().names() / QUEUES_PER_ROUND) {
            return Ok(());
        }
        let now = self.clock.now();
        let chores: Vec<_> = {
            let ledger = self.ledger.lock();
            ledger
                .queues()
                .filter_map(|queue| Some((queue.id.clone(), Chore::of(queue, now, keep_dead)?)))
                .collect()
        };
        chores.iter().try_for_each(|(queue, chore)| self.do_chore(queue, chore, keep_dead))
    }

    fn do_chore(&self, queue: &QueueId, chore: &Chore, keep_dead: Duration) -> io::Result<()> {
        let (now, endpoint) = (self.clock.now(), queue.endpoint());
        match chore {
            Chore::Adopt => self.adopt(queue)?,
            Chore::MarkRemoved => self.step(queue, |editor| {
                if editor.queue.watcher.is_none() {
                    editor.queue.edit_profile(Unsaved::Urgent).removed_at = Some(now);
                }
            }),
            // An endpoint may have returned while the chores before this were done.
            Chore::DropBacklog if self.step(queue, |editor| editor.queue.watcher.is_some()) => {}
            Chore::DropBacklog => {
                let events =
                    self.purge_pending(queue, "its endpoint had been removed for longer than keep_dead")?;
                tracing::warn!(%endpoint, events, "dropped the backlog of a removed endpoint: keep_dead has passed");
            }
            Chore::ExpireDead => {
                let (events, keep_dead) =
                    (self.expire_dead(queue, now - keep_dead)?, show_duration(keep_dead));
                if events > 0 {
                    tracing::warn!(%endpoint, events, keep_dead, "dropped dead events: keep_dead has passed");
                }
            }
            Chore::Forget => self.ledger.lock().forget_if_obsolete(queue)?,
        }
        Ok(())
    }

    /// Replaces the estimate of a segment's needed bytes. Nothing may be appended to it meanwhile.
    pub(super) fn measure(&self, segment: &Usage) -> io::Result<()> {
        let ledger = self.ledger.lock();
        let (needed, estimate) =
            (ledger.needed(&segment.seqs), self.journal.begin_measuring(segment.seqs.start));
        drop(ledger);
        let mut bytes = 0;
        self.journal
            .read_all(needed.runs(), |record| bytes += record.bytes as i64)
            .inspect_err(|_| self.journal.doubt_needed_bytes(&segment.seqs))?;
        self.journal.correct_needed_bytes(segment.seqs.start, bytes - estimate);
        Ok(())
    }

    /// Keeps the newest `budget` bytes of settled events, and rewrites older segments without them.
    fn reclaim(&self, budget: u64, segment_size: u64) -> io::Result<()> {
        let segments = self.journal.segments();
        let sealed = &segments[..segments.len() - 1];
        // An event that has not reached its queues would pass for settled.
        self.catch_up()?;
        for segment in sealed.iter().filter(|segment| segment.is_estimate).take(MOST_PER_ROUND) {
            self.measure(segment)?;
        }

        let mut spare = 0;
        let recent = segments.iter().rev().take_while(|segment| {
            spare += segment.spare_bytes();
            spare <= budget
        });
        let old = (segments.len() - recent.count()).min(sealed.len());
        let doomed = (0..sealed.len())
            .filter(|&at| sealed[at].events == 0 || (at < old && sealed[at].is_worth_rewriting()));
        let mut rewritten = 0;
        for at in doomed {
            let segment = &sealed[at];
            if segment.needed_bytes() > 0 && rewritten == MOST_PER_ROUND {
                continue;
            }
            rewritten += usize::from(segment.needed_bytes() > 0);
            self.rewrite(segment, segment_size)?;
        }
        Ok(())
    }

    fn rewrite(&self, segment: &Usage, segment_size: u64) -> io::Result<()> {
        if segment.events == 0 {
            return self.journal.rewrite(&[segment.seqs.start], &Runs::default());
        }
        let _no_replays = self.reclaiming.lock();
        // Joining a small predecessor keeps scattered survivors from becoming a file each.
        let previous =
            self.journal.segments().into_iter().rfind(|other| other.seqs.start < segment.seqs.start);
        let previous =
            previous.filter(|previous| segment.needed_bytes() > 0 && previous.bytes < segment_size / 16);
        let firsts: Vec<_> = previous.iter().chain([segment]).map(|segment| segment.seqs.start).collect();
        let needed = self.ledger.lock().needed(&(firsts[0]..segment.seqs.end));
        // The stored queues must have let go of the rest before it leaves the disk.
        self.checkpoint()?;
        self.journal.rewrite(&firsts, &needed)
    }

    /// An id is kept while it dedupes, and while its event may still be looked up.
    fn tidy_indexes(&self, dedupe_window: Duration) -> io::Result<()> {
        let (segments, since) = (self.journal.segments(), self.clock.now() - dedupe_window);
        let in_journal = |seq| {
            segments
                .get(segments.partition_point(|segment| segment.seqs.end <= seq))
                .is_some_and(|segment| segment.seqs.contains(&seq))
        };
        let max_age = dedupe_window.max(Duration::from_secs(60));
        self.ids.tidy(max_age, |entry| ids::accepted(entry) >= since || in_journal(entry.seq))?;
        self.timeline.tidy(max_age, |entry| in_journal(entry.seq))
    }
}

fn repeat(
    stop: &Receiver<()>,
    interval: Duration,
    mut faults: FaultLog,
    mut work: impl FnMut() -> io::Result<()>,
) {
    let mut pause = interval;
    while stop.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
        let started = Instant::now();
        faults.note(work());
        // Slow rounds must leave the ledger to others most of the time.
        pause = interval.max(started.elapsed().min(Duration::from_secs(2)));
    }
}
