//! The queues of all endpoints, kept in sled and brought up to date there by checkpoints.

mod bulk;
mod claims;
mod queue;
mod run_map;
mod table;
mod tags;

use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use rangemap::RangeSet;

pub use bulk::{DeadCount, Sweep};
pub use claims::{Outcome, QueueHints, Settlement, Start, Want};
pub use queue::{EarliestTimes, Place, Queue};
use table::Batch;
pub use table::Table;
pub use tags::{Death, Fingerprint, Outage, Position, Slot, StoredHealth, Totals, Tries, Wait};

use super::codec;
use super::journal::Journal;
use super::runs::{Runs, length};
use crate::event::Seq;
use crate::name::EndpointName;
use crate::time::Reading;

const POSITION_KEY: &[u8] = b"@";
const QUEUES_PER_PART: usize = 256;

pub struct Ledger {
    pub table: Table,
    journal: Arc<Journal>,
    queues: HashMap<EndpointName, Box<Queue>>,
    changed: Vec<EndpointName>,
    /// Every event before this has entered its queues.
    pub next_seq: Seq,
    stored: Option<Position>,
}

/// One queue, open for changes.
pub struct Editor<'a> {
    pub queue: &'a mut Queue,
    table: &'a Table,
    journal: &'a Journal,
}

pub fn stored_position(table: &Table) -> io::Result<Option<Position>> {
    let row = table.rows(POSITION_KEY.to_vec()..=POSITION_KEY.to_vec())?.next().transpose()?;
    Ok(row.and_then(|(_, row)| codec::decode(&row)))
}

impl Ledger {
    /// Reads every row once. Counts are derived here rather than stored, so they cannot drift.
    pub fn load(table: Table, journal: Arc<Journal>) -> io::Result<Self> {
        let mut queues = HashMap::new();
        for row in table.rows(vec![]..=vec![u8::MAX])? {
            let (key, row) = row?;
            if let Some((kind, name)) = queue::split_key(&key) {
                queues.entry(name).or_insert_with_key(|name| Box::new(Queue::new(name))).load(
                    kind,
                    &row,
                    |run| journal.hold(run),
                )?;
            }
        }
        let stored = stored_position(&table)?;
        Ok(Self {
            table,
            journal,
            queues,
            changed: Vec::new(),
            next_seq: stored.map_or(0, |at| at.next_seq),
            stored,
        })
    }

    pub fn queue(&self, name: &str) -> Option<&Queue> {
        self.queues.get(name).map(Box::as_ref)
    }

    pub fn queues(&self) -> impl Iterator<Item = (&EndpointName, &Queue)> {
        self.queues.iter().map(|(name, queue)| (name, &**queue))
    }

    pub fn edit(&mut self, name: &EndpointName) -> Editor<'_> {
        let queue = self.queues.entry(name.clone()).or_insert_with_key(|name| Box::new(Queue::new(name)));
        if !std::mem::replace(&mut queue.changed, true) {
            self.changed.push(name.clone());
        }
        Editor { queue, table: &self.table, journal: &self.journal }
    }

    pub fn enqueue(&mut self, name: &EndpointName, run: Range<Seq>, wait: Wait) {
        self.journal.hold(&run);
        let queue = self.edit(name).queue;
        queue.profile.totals.queued += length(&run);
        queue.enqueue(run, wait);
    }

    /// Time with the daemon stopped does not count towards an outage.
    pub fn excuse(&mut self, downtime: Duration) {
        let failing = self.queues().filter(|(_, queue)| queue.profile.health.outage.is_some());
        for name in failing.map(|(name, _)| name.clone()).collect::<Vec<_>>() {
            if let Some(outage) = &mut self.edit(&name).queue.profile.health.outage {
                outage.excused += downtime;
            }
        }
    }

    /// Exactly the events in `within` that some queue still holds.
    pub fn needed(&self, within: &Range<Seq>) -> io::Result<Runs> {
        let runs = self.queues.values().flat_map(|queue| queue.unsettled(&self.table, within));
        Ok(runs.collect::<io::Result<RangeSet<Seq>>>()?.into_iter().collect())
    }

    /// Writes all changes to the table, if there are any.
    pub fn write_changes(&mut self, now: Reading) -> io::Result<()> {
        self.table.mend()?;
        let unmoved = self.stored.filter(|stored| stored.next_seq == self.next_seq);
        // A new position must come with every queue. Else they may go in parts, which spares sled's memory.
        while unmoved.is_some() && self.changed.len() > QUEUES_PER_PART {
            self.write_queues(self.changed.len() - QUEUES_PER_PART, now)?;
        }
        if self.changed.is_empty() && unmoved.is_some_and(|stored| in_step(stored.taken, now)) {
            return Ok(());
        }
        self.write_queues(0, now)
    }

    /// Writes the position, and the changed queues from the `first` on, as one atomic batch.
    fn write_queues(&mut self, first: usize, now: Reading) -> io::Result<()> {
        let position = Position { next_seq: self.next_seq, taken: now };
        let mut batch = Batch::from([(POSITION_KEY.to_vec(), Some(codec::encode(&position)))]);
        for name in &self.changed[first..] {
            self.queues.get_mut(name).map(|queue| queue.stage(&self.table, &mut batch)).transpose()?;
        }
        self.table.write(batch)?;
        self.stored = Some(position);
        for name in self.changed.drain(first..) {
            match self.queues.get_mut(&name) {
                Some(queue) if !queue.is_obsolete() => queue.staged(),
                _ => _ = self.queues.remove(&name),
            }
        }
        Ok(())
    }
}

/// False once the wall clock has stepped, which the next start must not mistake for downtime.
fn in_step(earlier: Reading, now: Reading) -> bool {
    let stepped = (now.wall.as_millis() - earlier.wall.as_millis())
        - now.moment.since(earlier.moment).as_millis() as i64;
    stepped.abs() < 1000
}
