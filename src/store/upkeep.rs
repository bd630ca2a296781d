//! The store's background work: checkpoints, and giving space back.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use super::Store;
use super::journal::Usage;
use crate::fault_log::FaultLog;
use crate::name::EndpointName;
use crate::time::Moment;

const CHECKPOINT_INTERVAL: Duration = Duration::from_millis(250);
const RECLAIM_INTERVAL: Duration = Duration::from_millis(500);

/// Segments rewritten or surveyed in one round, which a shutdown has to wait for.
const MOST_PER_ROUND: usize = 16;

impl Store {
    /// Call once every configured endpoint is attached: any other counts as removed from then on.
    pub fn start_upkeep(self: &Arc<Self>) -> io::Result<()> {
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
            repeat(&stop, RECLAIM_INTERVAL, faults, || janitor.tidy());
        })
    }

    /// Puts the queues, as they are now, on stable storage.
    pub fn checkpoint(&self) -> io::Result<()> {
        let _one_at_a_time = self.checkpointing.lock();
        self.history.flush();
        self.measure_needed_bytes();
        let mut ledger = self.ledger.lock();
        ledger.write_changes(self.clock.read())?;
        let Some(handle) = ledger.table.unsynced()? else { return Ok(()) };
        drop(ledger);
        let synced = handle.sync();
        self.ledger.lock().table.note_sync(synced.is_ok());
        synced
    }

    /// One round of everything that gives space back.
    pub fn tidy(&self) -> io::Result<()> {
        let limits = self.limits();
        // History is a convenience; accepting events is the job.
        let wanted = limits.kept_free().max(self.free_bytes_wanted.swap(0, Ordering::Relaxed));
        let short_of_room = self.folder.free_bytes()? < wanted;
        let trimmed = self.history.trim(if short_of_room {
            limits.attempts_budget() / 8
        } else {
            limits.attempts_budget()
        });
        let expired = self.expire(self.clock.now() - limits.keep_dead);
        let reclaimed =
            self.reclaim(if short_of_room { 0 } else { limits.events_budget() }, limits.segment_size());
        trimmed.and(expired).and(reclaimed).and(self.tidy_ids(limits.dedupe_window))
    }

    /// Drops events that died, and the backlogs of endpoints that were removed, before `cutoff`.
    fn expire(&self, cutoff: Moment) -> io::Result<()> {
        let (mut newly_removed, mut long_removed, mut long_dead) =
            (Vec::new(), Vec::new(), Vec::<EndpointName>::new());
        let mut ledger = self.ledger.lock();
        for (name, queue) in ledger.queues() {
            match queue.profile.removed_at {
                None if queue.watcher.is_none() => newly_removed.push(name.clone()),
                Some(at) if at < cutoff && queue.pending() > 0 => long_removed.push(name.clone()),
                _ => {}
            }
            long_dead.extend(queue.oldest_death.is_some_and(|at| at < cutoff).then(|| name.clone()));
        }
        newly_removed
            .iter()
            .for_each(|name| ledger.edit(name).queue.profile.removed_at = Some(self.clock.now()));
        drop(ledger);

        for name in long_removed {
            let events =
                self.purge_pending(&name, "its endpoint had been removed for longer than keep_dead")?;
            tracing::warn!(endpoint = %name, events, "dropped the backlog of a removed endpoint: keep_dead has passed");
        }
        for name in long_dead {
            let events = self.expire_dead(&name, cutoff)?;
            tracing::debug!(endpoint = %name, events, "dropped dead events: keep_dead has passed");
        }
        Ok(())
    }

    /// Keeps the newest `budget` bytes of settled events, and rewrites older segments without them.
    fn reclaim(&self, budget: u64, segment_size: u64) -> io::Result<()> {
        let _no_replays = self.reclaiming.lock();
        let segments = self.journal.segments();
        let sealed = &segments[..segments.len() - 1];
        for segment in sealed.iter().filter(|segment| segment.wants_survey()).take(MOST_PER_ROUND) {
            let needed = self.ledger.lock().needed(&segment.seqs)?;
            self.journal.survey(segment, &needed)?;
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
            if segment.holds > 0 && rewritten == MOST_PER_ROUND {
                continue;
            }
            rewritten += usize::from(segment.holds > 0);
            self.rewrite(segment, segment_size)?;
        }
        Ok(())
    }

    fn rewrite(&self, segment: &Usage, segment_size: u64) -> io::Result<()> {
        // Joining a small predecessor keeps scattered survivors from becoming a file each.
        let previous =
            self.journal.segments().into_iter().rfind(|other| other.seqs.start < segment.seqs.start);
        let previous = previous.filter(|previous| segment.holds > 0 && previous.bytes < segment_size / 16);
        let firsts: Vec<_> = previous.iter().chain([segment]).map(|segment| segment.seqs.start).collect();
        let needed = self.ledger.lock().needed(&(firsts[0]..segment.seqs.end))?;
        // The stored queues must have let go of the rest before it leaves the disk.
        self.checkpoint()?;
        self.journal.rewrite(&firsts, &needed)
    }

    /// An id is kept while it dedupes, and while its event may still be looked up.
    fn tidy_ids(&self, dedupe_window: Duration) -> io::Result<()> {
        let (segments, since) = (self.journal.segments(), self.clock.now() - dedupe_window);
        let in_journal = |seq| {
            segments
                .get(segments.partition_point(|segment| segment.seqs.end <= seq))
                .is_some_and(|segment| segment.seqs.contains(&seq))
        };
        self.ids.tidy(dedupe_window.max(Duration::from_secs(60)), |entry| {
            entry.accepted >= since || in_journal(entry.seq)
        })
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
