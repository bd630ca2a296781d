//! All queues, kept in sled and brought up to date there by checkpoints.
//!
//! One lock guards it, so nothing here does more than a page of work at a time.

mod attach;
mod bulk;
mod claims;
mod database;
mod holders;
mod key_order;
mod queue;
mod row_keys;
mod rows;
mod run_map;
mod run_rows;
mod save;

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use smallvec::SmallVec;

pub use bulk::{Page, Part, Sweep};
pub use database::Database;
use holders::Holders;
pub use queue::{ClaimDetails, Queue, Unsaved};
pub use rows::{Position, Slot};
pub use run_rows::Run;
pub use save::{Deferred, stored_position};

use super::details::Details;
use super::journal::Journal;
use crate::basics::name::{EndpointName, QueueId};
use crate::event::Seq;
use crate::store::backlogs::Backlogs;
use crate::store::runs::{Runs, length};
use crate::store::{Death, Wait};

/// A name has several queues only if it has served several tenants.
type Namesakes = SmallVec<[Box<Queue>; 1]>;

pub struct Ledger {
    pub db: Database,
    journal: Arc<Journal>,
    backlogs: Arc<Backlogs>,
    queues: HashMap<EndpointName, Namesakes>,
    holders: Holders,
    /// Every event before this has entered its queues.
    pub next_seq: Seq,
    saving: save::Progress,
}

/// One queue, open for changes.
pub struct Editor<'a> {
    pub queue: &'a mut Queue,
    db: &'a Database,
    journal: &'a Journal,
    backlogs: &'a Backlogs,
    holders: &'a mut Holders,
}

impl Ledger {
    /// Reads every row once. Counts are derived here rather than stored, so they cannot drift.
    pub fn load(db: Database, journal: Arc<Journal>, backlogs: Arc<Backlogs>) -> io::Result<Self> {
        let (mut queues, mut holders) = (HashMap::default(), Holders::default());
        for row in db.rows(vec![]..=vec![u8::MAX])? {
            let (key, row) = row?;
            if let Some((kind, id)) = row_keys::split(&key) {
                find_or_add(&mut queues, &id).load(kind, &row, |run| holders.add(run))?;
            }
        }
        let stored = stored_position(&db)?;
        let next_seq = stored.map_or(0, |at| at.next_seq);
        Ok(Self { db, journal, backlogs, queues, holders, next_seq, saving: save::Progress::new(stored) })
    }

    pub fn queue(&self, id: &QueueId) -> Option<&Queue> {
        self.named(id.endpoint()).find(|queue| queue.id == *id)
    }

    pub fn named<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a Queue> + use<'a> {
        self.queues.get(name).into_iter().flatten().map(Box::as_ref)
    }

    pub fn queues(&self) -> impl Iterator<Item = &Queue> {
        self.queues.values().flatten().map(Box::as_ref)
    }

    /// The number of endpoint names that have a queue.
    pub fn names(&self) -> usize {
        self.queues.len()
    }

    pub fn select(&self, wanted: impl Fn(&Queue) -> bool) -> Vec<QueueId> {
        self.queues().filter(|queue| wanted(queue)).map(|queue| queue.id.clone()).collect()
    }

    pub fn edit(&mut self, id: &QueueId) -> Editor<'_> {
        let queue = find_or_add(&mut self.queues, id);
        if !std::mem::replace(&mut queue.is_touched, true) {
            self.saving.touched.push(queue.id.clone());
        }
        let Self { db, journal, backlogs, holders, .. } = self;
        Editor { queue, db, journal, backlogs, holders }
    }

    /// Puts new events into a queue, unless it was saved with them before a restart.
    pub fn enqueue(&mut self, id: &QueueId, run: Range<Seq>, wait: Wait, bytes: u64) {
        self.saving.received_runs += 1;
        let Editor { queue, holders, .. } = self.edit(id);
        if run.start >= queue.profile.next_seq {
            holders.add(&run);
            queue.receive(run, wait, bytes);
            if queue.watcher.is_none() {
                self.offer_for_adoption(id);
            }
        }
    }

    /// Time with the daemon stopped does not count towards an outage.
    pub fn excuse(&mut self, downtime: Duration) {
        for id in self.select(|queue| queue.profile.health.outage.is_some()) {
            if let Some(outage) = &mut self.edit(&id).queue.edit_profile(Unsaved::Urgent).health.outage {
                outage.excused += downtime;
            }
        }
    }

    /// Exactly the events in `within` that some queue still holds.
    pub fn needed(&self, within: &Range<Seq>) -> Runs {
        self.holders.held(within)
    }
}

fn find_or_add<'a>(queues: &'a mut HashMap<EndpointName, Namesakes>, id: &QueueId) -> &'a mut Queue {
    if !queues.contains_key(id.endpoint()) {
        queues.insert(id.endpoint().clone(), Namesakes::new());
    }
    let namesakes = queues.get_mut(id.endpoint()).expect("it was just made sure of");
    let at = namesakes.iter().position(|queue| queue.id == *id).unwrap_or(namesakes.len());
    if at == namesakes.len() {
        namesakes.push(Box::new(Queue::new(id)));
    }
    &mut namesakes[at]
}

impl Editor<'_> {
    /// Accounts for old events that enter the queue.
    fn hold(&mut self, run: &Range<Seq>, details: &Details) {
        let (held_before, bytes) = (self.holders.held(run), details.bytes(run));
        self.holders.add(run);
        self.journal.need(details.within(run).iter().filter(|detail| !held_before.contains(detail.seq)));
        self.queue.profile.bytes += bytes;
        self.backlogs.add(&self.queue.id, bytes);
    }

    /// Accounts for events that have left the queue for good.
    fn release(&mut self, run: &Range<Seq>, details: &Details) {
        self.holders.remove(run);
        let (still_held, known) = (self.holders.held(run), details.within(run));
        self.journal.release(known.iter().filter(|detail| !still_held.contains(detail.seq)));
        if (known.len() as u64) < length(run) {
            self.journal.doubt_needed_bytes(run);
        }
        // Nobody knows the size of a lost event, so it counts until the queue is empty.
        let all = self.queue.profile.bytes;
        let bytes = if self.queue.is_empty() { all } else { details.bytes(run).min(all) };
        self.queue.profile.bytes -= bytes;
        self.backlogs.subtract(&self.queue.id, bytes);
    }

    fn move_to_dead(&mut self, run: Range<Seq>, death: Death) {
        self.queue.profile.totals.died += length(&run);
        self.queue.add_dead(run, death);
    }
}
