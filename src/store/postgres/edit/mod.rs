//! A change to one queue, under the lock of its row: load some entries, change them in memory, and save.
//!
//! Everything that follows from a change is worked out here, from the difference: the rows, the counts,
//! the events that the queue has let go of, and the turns that have ended. The edits of many queues can
//! share a transaction, and are then saved with the same few statements as one.

pub mod turns;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;

use foldhash::HashMap;
use tokio_postgres::Row;

use turns::{KeyOrder, Turn};

use super::columns::{bigint, unsigned};
use super::connection::{Connection, Durability, Statement, sql};
use super::entries::{self, Entry, Run, State};
use super::reclaim::Released;
use crate::event::Seq;
use crate::store::{Death, Totals};

pub struct Edit<'a> {
    pub connection: &'a Connection,
    pub queue: i64,
    pub row: QueueRow,
    /// Those that have been loaded, as they are to be.
    pub entries: BTreeMap<Seq, Entry>,
    /// To be added to the queue's.
    pub totals: Totals,
    pub released: Released,
    /// They go with the next round trip.
    pub statements: Vec<Statement<'a>>,
    /// The loaded rows as the database has them, by their last events.
    stored: BTreeMap<Seq, Run>,
    /// Events that go on in another queue.
    moved: BTreeSet<Seq>,
    counts: Counts,
    /// The first event that is waiting now, and was not before. It is known after saving.
    pub first_requeued: Option<Seq>,
}

/// A row of `queue_states`. Saving an edit brings it up to date.
#[derive(Clone, Copy)]
pub struct QueueRow {
    pub owner: Option<i64>,
    pub epoch: i64,
    pub revision: i64,
    pub is_removed: bool,
    pub key_order: KeyOrder,
    pub turns_given_to: Seq,
    pub pending: u64,
    pub blocked: u64,
    pub retrying: u64,
}

macro_rules! queue_row_columns {
    () => {
        "id, owner, epoch, revision, removed_at IS NOT NULL, key_order, turns_given_to, held - dead, blocked, retrying"
    };
}
pub(super) use queue_row_columns;

impl QueueRow {
    /// The number of [`queue_row_columns`].
    pub const COLUMNS: usize = 10;

    /// It must be a later statement than the lock, to see the counts of whoever held that before.
    pub fn select<'a>(queues: &[i64]) -> Statement<'a> {
        sql!(
            concat!("SELECT ", queue_row_columns!(), " FROM queue_states WHERE id = ANY ($1)"),
            queues.to_vec()
        )
    }

    pub fn of(row: &Row) -> Self {
        Self {
            owner: row.get(1),
            epoch: row.get(2),
            revision: row.get(3),
            is_removed: row.get(4),
            key_order: KeyOrder::of_column(row.get(5)),
            turns_given_to: unsigned(row, 6),
            pending: unsigned(row, 7),
            blocked: unsigned(row, 8),
            retrying: unsigned(row, 9),
        }
    }

    pub fn by_id(rows: &[Row]) -> HashMap<i64, Self> {
        rows.iter().map(|row| (row.get(0), Self::of(row))).collect()
    }
}

/// By how much the queue's counts change.
#[derive(Default)]
struct Counts {
    held: i64,
    bytes: i64,
    blocked: i64,
    retrying: i64,
    dead: i64,
}

impl Counts {
    fn add(&mut self, entry: &Entry, times: i64) {
        self.held += times;
        self.bytes += times * i64::from(entry.size);
        match entry.state {
            State::Waiting => {}
            State::Blocked => self.blocked += times,
            State::Retrying { .. } => self.retrying += times,
            State::Dead(_) => self.dead += times,
        }
    }
}

impl<'a> Edit<'a> {
    /// Begins a transaction. `None` if there is no such queue, and then it has ended.
    pub async fn begin(
        connection: &'a Connection,
        durability: Durability,
        queue: i64,
    ) -> io::Result<Option<Self>> {
        let rows = connection.begin_with(durability, lock(queue)).await?;
        if rows.is_empty() {
            connection.commit().await?;
        }
        Ok(rows.first().map(|row| Self::locked(connection, queue, QueueRow::of(row))))
    }

    /// Within a transaction that has begun.
    pub async fn lock(connection: &'a Connection, queue: i64) -> io::Result<Option<Self>> {
        let rows = connection.run(&lock(queue)).await?.pop().unwrap_or_default();
        Ok(rows.first().map(|row| Self::locked(connection, queue, QueueRow::of(row))))
    }

    pub fn locked(connection: &'a Connection, queue: i64, row: QueueRow) -> Self {
        Self {
            connection,
            queue,
            row,
            entries: BTreeMap::new(),
            totals: Totals::default(),
            released: Released::default(),
            statements: Vec::new(),
            stored: BTreeMap::new(),
            moved: BTreeSet::new(),
            counts: Counts::default(),
            first_requeued: None,
        }
    }

    /// Adds to `entries` the rows that a statement selects by their bodies.
    pub async fn load(&mut self, select: Statement<'a>) -> io::Result<Vec<Row>> {
        let rows = query_after(std::slice::from_mut(self), select).await?;
        rows.iter().try_for_each(|row| self.add_row(row)).map(|()| rows)
    }

    fn add_row(&mut self, row: &Row) -> io::Result<()> {
        let run = Run::of(row)?;
        if !self.stored.contains_key(&run.last_seq()) {
            self.entries.extend(run.entries().map(|entry| (entry.seq, entry)));
            self.stored.insert(run.last_seq(), run);
        }
        Ok(())
    }

    /// Loads a page from the front of `within`, and gives the events on it.
    pub async fn load_page(
        &mut self,
        states: &'static [i16],
        within: &mut Range<Seq>,
    ) -> io::Result<Vec<Seq>> {
        let rows = self.load(entries::select_page(self.queue, states, within)).await?;
        let on_page = self.entries.range(entries::advance(within, &rows)).map(|(_, entry)| entry);
        Ok(on_page.filter(|entry| states.contains(&entry.state.column())).map(|entry| entry.seq).collect())
    }

    pub fn loaded_rows(&self) -> usize {
        self.stored.len()
    }

    pub fn set_state(&mut self, seq: Seq, state: State) {
        if let Some(entry) = self.entries.get_mut(&seq) {
            entry.state = state;
        }
    }

    pub fn move_to_dead(&mut self, seq: Seq, death: Death) {
        self.totals.died += 1;
        self.set_state(seq, State::Dead(death));
    }

    /// Puts in an event that has no turn, if it has a key.
    pub fn put(&mut self, entry: Entry) {
        match entry.state {
            State::Waiting | State::Blocked => {
                self.row.turns_given_to = self.row.turns_given_to.min(entry.seq)
            }
            State::Retrying { .. } if self.row.key_order == KeyOrder::On => {
                self.row.key_order = KeyOrder::Changing
            }
            State::Retrying { .. } | State::Dead(_) => {}
        }
        let state = if entry.state == State::Blocked { State::Waiting } else { entry.state };
        self.entries.insert(entry.seq, Entry { state, ..entry });
    }

    /// Takes out an event that another queue will hold instead.
    pub fn hand_over(&mut self, seq: Seq) -> Option<Entry> {
        self.moved.insert(seq);
        self.entries.remove(&seq)
    }

    /// Saves and ends the transaction, for somebody who is not the queue's owner.
    pub async fn commit_and_tell_owner(mut self) -> io::Result<()> {
        let mut statements = self.save().await?;
        if self.first_requeued.is_some() || self.counts.retrying != 0 {
            statements.extend(super::arrivals::announce(self.queue));
        }
        self.connection.commit_after(statements).await
    }

    /// Gives what the transaction must still run.
    pub async fn save(&mut self) -> io::Result<Vec<Statement<'a>>> {
        save_all(std::slice::from_mut(self), Released::default()).await
    }

    /// Unloads all entries, and notes in `changes` what follows.
    fn unload(&mut self, changes: &mut Changes) {
        let (mut stored, entries) = (std::mem::take(&mut self.stored), std::mem::take(&mut self.entries));
        let (queue, mut were_waiting) = (self.queue, Vec::new());
        for before in stored.values().flat_map(Run::entries) {
            let after = entries.get(&before.seq);
            self.counts.add(&before, -1);
            if after.is_none() && !self.moved.contains(&before.seq) {
                self.released.add_event(before.seq, before.size, before.is_shared);
            }
            let has_finished =
                before.state.is_pending() && !after.is_some_and(|after| after.state.is_pending());
            if has_finished && self.row.key_order != KeyOrder::Off {
                changes.finished.extend(before.key.map(|key| Turn { queue, key, seq: before.seq }));
            }
            if before.state == State::Waiting {
                were_waiting.push(before.seq);
            }
        }
        let mut runs = Vec::new();
        for entry in entries.values() {
            self.counts.add(entry, 1);
            if entry.state == State::Waiting && were_waiting.binary_search(&entry.seq).is_err() {
                self.first_requeued =
                    Some(self.first_requeued.map_or(entry.seq, |first| first.min(entry.seq)));
            }
            entries::push(&mut runs, entry);
        }
        for run in runs {
            if stored.get(&run.last_seq()) == Some(&run) {
                stored.remove(&run.last_seq());
            } else {
                changes.inserted.push((queue, run));
            }
        }
        changes.deleted.extend(stored.into_values().map(|run| (queue, run)));
    }
}

/// The rows of entries that go and come, each with its queue.
#[derive(Default)]
struct Changes {
    deleted: Vec<(i64, Run)>,
    inserted: Vec<(i64, Run)>,
    /// Keyed events that are pending no more, and may have had their keys' turns.
    finished: Vec<Turn>,
}

/// Runs a statement, after those that are waiting in the edits of one transaction.
pub async fn query_after<'a>(edits: &mut [Edit<'a>], statement: Statement<'a>) -> io::Result<Vec<Row>> {
    let Some(connection) = edits.first().map(|edit| edit.connection) else { return Ok(Vec::new()) };
    let mut statements = take_statements(edits);
    statements.push(statement);
    Ok(connection.run(&statements).await?.pop().unwrap_or_default())
}

fn take_statements<'a>(edits: &mut [Edit<'a>]) -> Vec<Statement<'a>> {
    edits.iter_mut().flat_map(|edit| std::mem::take(&mut edit.statements)).collect()
}

/// Where each queue's edit is.
pub fn places(edits: &[Edit]) -> HashMap<i64, usize> {
    edits.iter().enumerate().map(|(place, edit)| (edit.queue, place)).collect()
}

/// Adds rows of entries, whose first columns are the body and the queue, to the edits of their queues.
pub fn load_all(edits: &mut [Edit], rows: &[Row]) -> io::Result<()> {
    let places = places(edits);
    rows.iter().try_for_each(|row| places.get(&row.get(1)).map_or(Ok(()), |place| edits[*place].add_row(row)))
}

/// Gives what the edits' transaction must still run. Their releases are added to `released`.
pub async fn save_all<'a>(edits: &mut [Edit<'a>], mut released: Released) -> io::Result<Vec<Statement<'a>>> {
    let finished = unload_all(edits);
    if !finished.is_empty() {
        turns::pass_on(edits, &finished).await?;
        unload_all(edits);
    }
    let mut statements = take_statements(edits);
    let first_changes =
        Vec::from_iter(edits.iter().filter(|edit| edit.row.revision == 0).map(|edit| edit.queue));
    if !first_changes.is_empty() {
        statements.push(sql!(
            "INSERT INTO queue_counts (queue, revision) SELECT unnest($1::int8[]), 0",
            first_changes
        ));
    }
    let revisions = Vec::from_iter(edits.iter().map(|edit| edit.row.revision));
    for Edit { row, counts, released: own, .. } in edits.iter_mut() {
        released.append(std::mem::take(own));
        row.revision = revision_after(row.revision);
        row.pending = row.pending.saturating_add_signed(counts.held - counts.dead);
        row.blocked = row.blocked.saturating_add_signed(counts.blocked);
        row.retrying = row.retrying.saturating_add_signed(counts.retrying);
    }
    statements.push(update_counts(edits, revisions));
    statements.extend(released.insert());
    Ok(statements)
}

/// Leaves the statements that write the entries waiting, after all others. Gives [`Changes::finished`].
fn unload_all(edits: &mut [Edit]) -> Vec<Turn> {
    let mut changes = Changes::default();
    edits.iter_mut().for_each(|edit| edit.unload(&mut changes));
    let Changes { deleted, inserted, finished } = changes;
    if let Some(last) = edits.last_mut() {
        let inserted = Vec::from_iter(inserted.iter().map(|(queue, run)| (*queue, run)));
        last.statements.extend((!deleted.is_empty()).then(|| entries::delete(&deleted)));
        last.statements.extend((!inserted.is_empty()).then(|| entries::insert(&inserted)));
    }
    finished
}

/// `revisions` are the former ones.
fn update_counts<'a>(edits: &[Edit], revisions: Vec<i64>) -> Statement<'a> {
    let column = |value: fn(&Edit) -> i64| Vec::from_iter(edits.iter().map(value));
    sql!(
        "UPDATE queue_counts counts SET revision = next, key_order = change.key_order, turns_given_to = given_to,
             held = counts.held + change.held, bytes = counts.bytes + change.bytes,
             blocked = counts.blocked + change.blocked, retrying = counts.retrying + change.retrying,
             dead = counts.dead + change.dead, delivered = counts.delivered + change.delivered,
             failed_requests = counts.failed_requests + change.failed, died = counts.died + change.died
         FROM (
             SELECT *, (SELECT ctid FROM queue_counts WHERE queue = id AND revision = former) AS place
             FROM unnest($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13)
                 given (id, former, next, key_order, given_to, held, bytes, blocked, retrying, dead, delivered, failed, died)
             OFFSET 0
         ) change WHERE counts.ctid = place",
        column(|edit| edit.queue),
        revisions,
        column(|edit| edit.row.revision),
        column(|edit| edit.row.key_order as i64),
        column(|edit| bigint(edit.row.turns_given_to)),
        column(|edit| edit.counts.held),
        column(|edit| edit.counts.bytes),
        column(|edit| edit.counts.blocked),
        column(|edit| edit.counts.retrying),
        column(|edit| edit.counts.dead),
        column(|edit| bigint(edit.totals.delivered)),
        column(|edit| bigint(edit.totals.failed_requests)),
        column(|edit| bigint(edit.totals.died)),
    )
}

/// It grows, so that the owner can tell when a crash of the database has undone its changes. It grows by a
/// random step, so that other changes do not then arrive at the same revision.
fn revision_after(revision: i64) -> i64 {
    const STEP: i64 = 1 << 20;
    revision + rand::random_range(STEP..2 * STEP)
}

fn lock<'a>(queue: i64) -> Vec<Statement<'a>> {
    vec![sql!("SELECT FROM queues WHERE id = $1 FOR NO KEY UPDATE", queue), QueueRow::select(&[queue])]
}
