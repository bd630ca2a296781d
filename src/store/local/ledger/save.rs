//! Writing queues to the database, a few at a time.
//!
//! Each queue is written atomically, with the last event that it has received. The position is written
//! after them, and moves only when no queue was left out.

use std::io;
use std::time::{Duration, Instant};

use super::database::{Batch, Database};
use super::row_keys::{self, POSITION, RowKind};
use super::{Ledger, Position, Queue, Unsaved, find_or_add};
use crate::basics::name::QueueId;
use crate::basics::time::Reading;
use crate::event::Seq;
use crate::store::codec;

/// Up to this many queues are not worth deferring.
const FEW_QUEUES: usize = 64;
const LONGEST_DEFERRAL: Duration = Duration::from_secs(15);

/// Bounds the memory of deferred queues, at a few bytes a run.
const MOST_DEFERRED_RUNS: usize = 512 << 10;

/// What a checkpoint does with queues whose changes can wait.
#[derive(Clone, Copy, PartialEq)]
pub enum Deferred {
    SaveIfDue,
    Save,
}

pub(super) struct Progress {
    pub touched: Vec<QueueId>,
    /// Since all queues were last saved.
    pub received_runs: usize,
    all_saved_at: Instant,
    stored: Option<Position>,
}

impl Progress {
    pub fn new(stored: Option<Position>) -> Self {
        Self { touched: Vec::new(), received_runs: 0, all_saved_at: Instant::now(), stored }
    }
}

pub fn stored_position(db: &Database) -> io::Result<Option<Position>> {
    let row = db.rows(POSITION.to_vec()..=POSITION.to_vec())?.next().transpose()?;
    Ok(row.and_then(|(_, row)| codec::decode(&row)))
}

impl Ledger {
    pub fn has_deferred_too_much(&self) -> bool {
        self.saving.received_runs >= MOST_DEFERRED_RUNS
    }

    /// Checkpoints are not keeping up, so new events had better stay in the journal for now.
    pub fn is_far_behind(&self) -> bool {
        self.saving.received_runs >= 3 * MOST_DEFERRED_RUNS
    }

    /// The queues that a checkpoint must save, and the position that it will then cover.
    pub fn plan_checkpoint(&mut self, deferred: Deferred) -> (Vec<QueueId>, Seq) {
        let (mut urgent, mut deferrable) = (Vec::new(), Vec::new());
        self.saving.touched.retain(|id| {
            let queue = find_or_add(&mut self.queues, id);
            match queue.unsaved() {
                Unsaved::Nothing => queue.is_touched = false,
                Unsaved::Deferrable => deferrable.push(id.clone()),
                Unsaved::Urgent => urgent.push(id.clone()),
            }
            queue.is_touched
        });
        let is_due = deferred == Deferred::Save
            || deferrable.len() <= FEW_QUEUES
            || self.has_deferred_too_much()
            || self.saving.all_saved_at.elapsed() >= LONGEST_DEFERRAL;
        if !is_due {
            return (urgent, self.stored_next_seq());
        }
        (self.saving.received_runs, self.saving.all_saved_at) = (0, Instant::now());
        urgent.append(&mut deferrable);
        (urgent, self.next_seq)
    }

    /// Saves queues from the front of `ids` in one small batch, and moves past them.
    pub fn save_some(&mut self, ids: &mut &[QueueId]) -> io::Result<()> {
        const MOST_ROWS: usize = 96;
        let (mut batch, mut staged) = (Batch::new(), Vec::new());
        while batch.len() < MOST_ROWS
            && let Some(id) = ids.split_off_first()
        {
            if self.queue(id).is_some_and(|queue| queue.unsaved() > Unsaved::Nothing) {
                find_or_add(&mut self.queues, id).stage(&self.db, &mut batch)?;
                staged.push(id);
            }
        }
        self.db.write(batch)?;
        staged.into_iter().for_each(|id| find_or_add(&mut self.queues, id).saved());
        Ok(())
    }

    pub fn save(&mut self, id: &QueueId) -> io::Result<()> {
        self.save_some(&mut std::slice::from_ref(id))
    }

    /// Long operations call this as they go, so that no checkpoint meets a great pile of changes.
    pub fn save_if_much_changed(&mut self, id: &QueueId) {
        if self.queue(id).is_some_and(Queue::has_much_to_save) {
            // The next checkpoint tries again, and reports a failure.
            let _ = self.save(id);
        }
    }

    pub fn save_position(&mut self, next_seq: Seq, now: Reading) -> io::Result<()> {
        let holds = |stored: Position| stored.next_seq == next_seq && in_step(stored.taken, now);
        if self.db.unsynced_bytes() > 0 || !self.saving.stored.is_some_and(holds) {
            let position = Position { next_seq, taken: now };
            self.db.write(Batch::from([(POSITION.to_vec(), Some(codec::encode(&position)))]))?;
            self.saving.stored = Some(position);
        }
        Ok(())
    }

    /// Forgets an obsolete queue, once no recovery could give it its events again.
    pub fn forget_if_obsolete(&mut self, id: &QueueId) -> io::Result<()> {
        let is_done = |queue: &Queue| {
            queue.is_obsolete() && !queue.is_touched && queue.profile.next_seq <= self.stored_next_seq()
        };
        if self.queue(id).is_some_and(is_done) {
            self.db.write(Batch::from([(row_keys::prefix(RowKind::Profile, id), None)]))?;
            let mut namesakes = self.queues.remove(id.endpoint()).unwrap_or_default();
            namesakes.retain(|queue| queue.id != *id);
            if !namesakes.is_empty() {
                self.queues.insert(id.endpoint().clone(), namesakes);
            }
        }
        Ok(())
    }

    fn stored_next_seq(&self) -> Seq {
        self.saving.stored.map_or(0, |at| at.next_seq)
    }
}

/// False once the wall clock has stepped, which the next start must not mistake for downtime.
fn in_step(earlier: Reading, now: Reading) -> bool {
    let stepped = (now.wall.as_millis() - earlier.wall.as_millis())
        - now.moment.since(earlier.moment).as_millis() as i64;
    stepped.abs() < 1000
}
