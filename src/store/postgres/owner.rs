//! A queue that this node owns, and the walks through it that only its owner makes.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering};

use parking_lot::Mutex;
use rangemap::RangeMap;
use tokio::sync::Notify;

use super::PostgresStore;
use super::batcher::table_locked;
use super::columns::micros;
use super::connection::{Connection, Durability, Statement, sql};
use super::edit::turns::KeyOrder;
use super::edit::{self, Edit, QueueRow};
use super::entries::{PENDING, RETRYING, State};
use crate::basics::name::QueueId;
use crate::basics::time::Moment;
use crate::event::Seq;
use crate::store::runs::EVERYTHING;
use crate::store::salt::Salt;
use crate::store::{Attempt, DeadCount, Death, Runs, Settlement, StoredHealth, Wait};

pub struct Ownership {
    pub id: QueueId,
    /// Its `id` in the database.
    pub queue: i64,
    pub node: i64,
    pub epoch: i64,
    /// Of the queue's fingerprints.
    pub salt: Salt,
    /// As it was when the queue was taken.
    pub health: StoredHealth,
    pub arrivals: Arc<Notify>,
    /// The driver was told that events are waiting, and will come back for them unasked.
    pub knows_of_waiting: AtomicBool,
    /// The last version of the queue's arrivals that this node has seen.
    pub seen_version: AtomicI64,
    /// Counts the times that this node has heard of a change to the queue.
    pub news: AtomicU64,
    /// The driver's calls never overlap, so it need not stay locked across a round trip.
    pub progress: Mutex<Progress>,
}

#[derive(Default)]
pub struct Progress {
    /// Each with its batch, if it is a retry.
    pub claims: RangeMap<Seq, Option<i64>>,
    /// The queue's, after this node's last change. Under any other, the next two mean nothing.
    pub revision: i64,
    /// Every waiting event before this is claimed. It keeps reads clear of the rows that await a vacuum.
    pub read_from: Seq,
    /// No pending event entered the queue earlier.
    pub oldest: Moment,
    /// What [`Ownership::news`] was just before the queue was found with no pending event.
    pub empty_at: Option<u64>,
    /// The queue's key order is not off.
    pub has_turns: bool,
    /// A removed queue of its name may hold events for it.
    pub must_adopt: bool,
    pub stored_health: StoredHealth,
    pub unsaved_health: Option<StoredHealth>,
    pub unsaved_attempts: Vec<Attempt>,
    /// Outcomes for which the database's disk had no room. Their events stay claimed.
    pub unsaved_outcomes: VecDeque<Settlement>,
    /// Why the driver's last request failed, if a row of this queue was the cause.
    pub fault: Option<String>,
}

impl Progress {
    /// Says whether somebody else has changed the queue.
    pub fn note_row(&mut self, row: &QueueRow) -> bool {
        self.has_turns = row.key_order != KeyOrder::Off;
        let has_changed = std::mem::replace(&mut self.revision, row.revision) != row.revision;
        if has_changed {
            (self.read_from, self.oldest) = (0, Moment::default());
        }
        has_changed
    }

    /// Call it once the edit is committed.
    pub fn note_saved(&mut self, edit: &Edit) {
        (self.revision, self.has_turns) = (edit.row.revision, edit.row.key_order != KeyOrder::Off);
        self.read_from = self.read_from.min(edit.first_requeued.unwrap_or(Seq::MAX));
    }

    pub fn release(&mut self, events: &Runs) {
        events.runs().iter().for_each(|run| self.claims.remove(run.clone()));
    }
}

impl Ownership {
    /// A queue whose last outcomes the database has lost must be taken anew. This driver would repeat those
    /// events and then pass over the ones that it has sent since, which is out of order.
    pub fn holds_for(&self, row: &QueueRow) -> bool {
        (row.owner, row.epoch) == (Some(self.node), self.epoch)
            && row.revision >= self.progress.lock().revision
    }

    /// A queue that is not empty after all will be announced.
    pub fn is_known_empty(&self) -> bool {
        let progress = self.progress.lock();
        !progress.must_adopt && progress.empty_at == Some(self.news.load(Ordering::SeqCst))
    }
}

/// Why a queue was left out of a batch.
#[derive(Clone, Copy, PartialEq)]
pub enum Skipped {
    /// Another transaction has it, and the batch does not wait for that.
    Locked,
    NotOwned,
}

/// Begins one transaction for many queues, in one round trip. `select` gives the bodies and the queues of rows
/// to load. Gives the edits, and for each queue why it has none, if so.
///
/// The tables are locked first. Any later wait is then for one queue's row, and the transaction soon gives up on it.
pub async fn begin_edits<'a>(
    connection: &'a Connection,
    durability: Durability,
    owned: &[&Ownership],
    select: Statement<'_>,
) -> io::Result<(Vec<Edit<'a>>, Vec<Result<(), Skipped>>)> {
    let queues = Vec::from_iter(owned.iter().map(|own| own.queue));
    let lock = sql!("SELECT id FROM queues WHERE id = ANY ($1) FOR NO KEY UPDATE SKIP LOCKED", &queues);
    let statements = [
        lock,
        select,
        QueueRow::select(&queues),
        sql!("LOCK queues, queue_counts, entries, turns, attempts, released IN ROW EXCLUSIVE MODE"),
        sql!("SET LOCAL lock_timeout = '50ms'"),
    ];
    let results = connection.begin_with_all(durability, &statements).await.map_err(table_locked)?;
    let mut locked = Vec::from_iter(results[0].iter().map(|row| row.get::<_, i64>(0)));
    locked.sort_unstable();
    let (mut edits, rows) = (Vec::new(), QueueRow::by_id(&results[2]));
    let begin = |own: &&Ownership| {
        let row = *rows.get(&own.queue).filter(|row| own.holds_for(row)).ok_or(Skipped::NotOwned)?;
        locked.binary_search(&own.queue).map_err(|_| Skipped::Locked)?;
        own.progress.lock().note_row(&row);
        edits.push(Edit::locked(connection, own.queue, row));
        Ok(())
    };
    let begun = owned.iter().map(begin).collect();
    edit::load_all(&mut edits, &results[1])?;
    Ok((edits, begun))
}

/// Those of a batch that [`begin_edits`] has given an edit, in the same order.
pub fn with_edits<'a, T>(batch: &'a [T], begun: &'a [Result<(), Skipped>]) -> impl Iterator<Item = &'a T> {
    batch.iter().zip(begun).filter(|(_, begun)| begun.is_ok()).map(|(request, _)| request)
}

/// Work on one queue that takes a connection of its own, and a transaction for each page.
pub struct Owner<'a> {
    pub store: &'a PostgresStore,
    pub connection: &'a Connection,
    pub own: &'a Ownership,
}

pub fn not_owned() -> io::Error {
    io::Error::new(io::ErrorKind::NotFound, "the endpoint has moved to another node")
}

impl<'a> Owner<'a> {
    pub async fn begin(&self) -> io::Result<Edit<'a>> {
        let edit = Edit::begin(self.connection, Durability::Lazy, self.own.queue).await?;
        let edit =
            edit.filter(|edit| self.own.holds_for(&edit.row)).ok_or_else(|| self.store.lose(self.own))?;
        self.own.progress.lock().note_row(&edit.row);
        Ok(edit)
    }

    pub async fn commit(&self, mut edit: Edit<'a>) -> io::Result<()> {
        self.connection.commit_after(edit.save().await?).await?;
        self.own.progress.lock().note_saved(&edit);
        Ok(())
    }

    /// What is claimed is spared.
    pub async fn sweep(
        &self,
        verdict: &(impl Fn(&Wait) -> Option<Arc<str>> + ?Sized),
    ) -> io::Result<DeadCount> {
        let (now, mut dead_count, mut within) = (self.store.clock.read(), DeadCount::default(), EVERYTHING);
        let (mut oldest, claims) = (now.moment, self.own.progress.lock().claims.clone());
        while !within.is_empty() {
            let mut edit = self.begin().await?;
            for seq in edit.load_page(PENDING, &mut within).await? {
                let entry = &edit.entries[&seq];
                let Some(reason) = verdict(&entry.wait).filter(|_| !claims.contains_key(&seq)) else {
                    oldest = oldest.min(entry.wait.since);
                    continue;
                };
                let attempts =
                    if let State::Retrying { tries, .. } = entry.state { tries.attempts } else { 0 };
                dead_count.add(1, entry.wait.own);
                edit.move_to_dead(seq, Death { at: now, attempts, reason, own: entry.wait.own });
            }
            self.commit(edit).await?;
        }
        self.own.progress.lock().oldest = oldest;
        Ok(dead_count)
    }

    pub async fn retry_now(&self) -> io::Result<u64> {
        let any_later = "SELECT FROM entries WHERE queue = $1 AND state = 2 AND at > $2 LIMIT 1";
        let (now, mut moved, mut within) = (self.store.clock.now(), 0, EVERYTHING);
        if self.connection.query_opt(any_later, &[&self.own.queue, &micros(now)]).await?.is_none() {
            return Ok(0);
        }
        while !within.is_empty() {
            let mut edit = self.begin().await?;
            edit.load_page(&[RETRYING], &mut within).await?;
            for entry in edit.entries.values_mut() {
                if let State::Retrying { due, .. } = &mut entry.state
                    && *due > now
                {
                    *due = now;
                    moved += 1;
                }
            }
            self.commit(edit).await?;
        }
        Ok(moved)
    }
}
