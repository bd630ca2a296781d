//! Order by key: of a key's pending events, only the one in the table `turns` may be sent.
//!
//! The queue's owner gives turns in order, a little ahead of its claims, so intake knows nothing of keys.
//! An event whose key is taken is blocked, and no claim meets it until the turn is passed to it. Each
//! waiting event before `turns_given_to` has its turn, or has no key.

use std::collections::hash_map;
use std::io;
use std::sync::Arc;

use foldhash::HashMap;

use super::PostgresStore;
use super::batcher::Request;
use super::columns::{bigint, unsigned};
use super::connection::{Connection, Durability, Statement, sql};
use super::edit::{self, Edit, QueueRow};
use super::entries::{self, BLOCKED, PAGE_ROWS, PENDING, RETRYING, State};
use super::faults::Activity;
use super::owner::{Owner, Ownership, Progress, Skipped, begin_edits, with_edits};
use super::reclaim::Released;
use crate::event::Seq;
use crate::store::runs::EVERYTHING;

/// A row of `turns`.
#[derive(Clone, Copy)]
pub struct Turn {
    pub queue: i64,
    pub key: i64,
    pub seq: Seq,
}

#[derive(Clone, Copy, PartialEq)]
pub enum KeyOrder {
    Off = 0,
    /// Some events have turns, and the owner must set the queue up again.
    Changing = 1,
    On = 2,
}

impl KeyOrder {
    pub fn of_column(value: i16) -> Self {
        [Self::Off, Self::On].into_iter().find(|order| *order as i16 == value).unwrap_or(Self::Changing)
    }
}

impl QueueRow {
    /// Whether order by key can begin with no set-up: no event has been sent, or has or awaits a turn.
    pub fn may_begin_turns(&self, progress: &Progress) -> bool {
        self.key_order == KeyOrder::Off && self.retrying + self.blocked == 0 && progress.claims.is_empty()
    }
}

impl Edit<'_> {
    /// The turns that those of these loaded events want that have a key.
    fn wanted_turns(&self, events: impl IntoIterator<Item = Seq>) -> Vec<Turn> {
        let wanted = |seq| Some(Turn { queue: self.queue, key: self.entries.get(&seq)?.key?, seq });
        events.into_iter().filter_map(wanted).collect()
    }

    async fn give_turns(&mut self, events: Vec<Seq>) -> io::Result<()> {
        let wanted = self.wanted_turns(events);
        give(std::slice::from_mut(self), &wanted).await
    }
}

/// Gives each event its key's turn, or else blocks it.
async fn give(edits: &mut [Edit<'_>], wanted: &[Turn]) -> io::Result<()> {
    if wanted.is_empty() {
        return Ok(());
    }
    let mut keys = Vec::from_iter(wanted.iter().map(|turn| (turn.queue, turn.key)));
    keys.sort_unstable();
    keys.dedup();
    let (queues, keys): (Vec<_>, Vec<_>) = keys.into_iter().unzip();
    let taken = sql!(
        "SELECT queue, key, seq FROM unnest($1::int8[], $2::int8[]) wanted (queue, key), LATERAL (
             SELECT seq FROM turns WHERE queue = wanted.queue AND key = wanted.key LIMIT 1
         ) taken",
        queues,
        keys,
    );
    let taken = edit::query_after(edits, taken).await?;
    let mut turns: HashMap<(i64, i64), Seq> =
        taken.iter().map(|row| ((row.get(0), row.get(1)), unsigned(row, 2))).collect();
    let (places, mut given) = (edit::places(edits), Vec::new());
    for turn in wanted {
        match turns.entry((turn.queue, turn.key)) {
            hash_map::Entry::Vacant(free) => {
                free.insert(turn.seq);
                given.push(*turn);
            }
            hash_map::Entry::Occupied(taken) if *taken.get() == turn.seq => {}
            hash_map::Entry::Occupied(_) => edits[places[&turn.queue]].set_state(turn.seq, State::Blocked),
        }
    }
    insert(edits, &given);
    Ok(())
}

/// Each turn that one of these events had goes to the first that is blocked behind it.
pub async fn pass_on(edits: &mut [Edit<'_>], finished: &[Turn]) -> io::Result<()> {
    let next_in_line = with_columns(
        "WITH ended AS (
             DELETE FROM turns WHERE ctid = ANY (ARRAY (
                 SELECT (SELECT ctid FROM turns WHERE queue = done.queue AND key = done.key AND seq = done.seq)
                 FROM unnest($1::int8[], $2::int8[], $3::int8[]) done (queue, key, seq)
             )) RETURNING queue, key
         )
         SELECT body, queue, key, first_seq FROM ended, LATERAL (
             SELECT body, first_seq FROM entries
             WHERE queue = ended.queue AND state = 1 AND key = ended.key ORDER BY last_seq LIMIT 1
         ) next",
        finished,
    );
    let rows = edit::query_after(edits, next_in_line).await?;
    edit::load_all(edits, &rows)?;
    let next = Vec::from_iter(rows.iter().map(|row| Turn {
        queue: row.get(1),
        key: row.get(2),
        seq: unsigned(row, 3),
    }));
    let places = edit::places(edits);
    next.iter().for_each(|turn| edits[places[&turn.queue]].set_state(turn.seq, State::Waiting));
    insert(edits, &next);
    Ok(())
}

/// Gives turns to a queue's next page of waiting events. The reply says whether more may be left.
#[derive(Clone)]
pub struct GiveTurns(pub Arc<Ownership>);

impl Request for GiveTurns {
    type Reply = Result<bool, Skipped>;

    const ACTIVITY: Activity = Activity::GivingTurns;

    fn queue(&self) -> i64 {
        self.0.queue
    }

    fn bytes(&self) -> usize {
        PAGE_ROWS * 128
    }

    async fn carry_out(
        _: &PostgresStore,
        connection: &Connection,
        batch: &[Self],
    ) -> io::Result<Vec<Self::Reply>> {
        let owned = Vec::from_iter(batch.iter().map(|request| &*request.0));
        let pages = sql!(
            "SELECT body, id FROM queue_states, LATERAL (
                 SELECT body FROM entries WHERE queue = id AND state = 0 AND last_seq >= turns_given_to
                 ORDER BY last_seq LIMIT $2
             ) page WHERE id = ANY ($1)",
            Vec::from_iter(owned.iter().map(|own| own.queue)),
            PAGE_ROWS as i64,
        );
        let (mut edits, begun) = begin_edits(connection, Durability::Lazy, &owned, pages).await?;
        let (mut wanted, mut have_more) = (Vec::new(), Vec::new());
        for (own, edit) in with_edits(&owned, &begun).zip(&mut edits) {
            if edit.row.may_begin_turns(&own.progress.lock()) {
                edit.row.key_order = KeyOrder::On;
            }
            // Otherwise the queue has changed since it was read, and the claim will set it up first.
            let is_set_up = edit.row.key_order == KeyOrder::On;
            have_more.push(!is_set_up || edit.loaded_rows() == PAGE_ROWS);
            let events = Vec::from_iter(edit.entries.range(edit.row.turns_given_to..).map(|(seq, _)| *seq));
            if let Some(last) = events.last().filter(|_| is_set_up) {
                edit.row.turns_given_to = last + 1;
                wanted.extend(edit.wanted_turns(events));
            }
        }
        give(&mut edits, &wanted).await?;
        connection.commit_after(edit::save_all(&mut edits, Released::default()).await?).await?;
        with_edits(&owned, &begun).zip(&edits).for_each(|(own, edit)| own.progress.lock().note_saved(edit));
        let mut have_more = have_more.into_iter();
        Ok(begun.into_iter().map(|begun| begun.map(|()| have_more.next() == Some(true))).collect())
    }
}

impl Owner<'_> {
    /// Catches up with a change of the endpoint's `ordered`. If it is interrupted, it starts again.
    pub(super) async fn set_up_key_order(&self, wanted: KeyOrder) -> io::Result<()> {
        let mut has_turns = true;
        while has_turns {
            let mut edit = self.begin().await?;
            (edit.row.key_order, edit.row.turns_given_to) = (KeyOrder::Changing, 0);
            let forget = "DELETE FROM turns WHERE ctid = ANY (ARRAY (SELECT ctid FROM turns WHERE queue = $1 LIMIT 50000))";
            has_turns = self.connection.execute(forget, &[&self.own.queue]).await? > 0;
            self.commit(edit).await?;
        }
        let mut within = EVERYTHING;
        while !within.is_empty() {
            let mut edit = self.begin().await?;
            for seq in edit.load_page(&[BLOCKED], &mut within).await? {
                edit.set_state(seq, State::Waiting);
            }
            self.commit(edit).await?;
        }
        if wanted == KeyOrder::On {
            self.give_turns_to_those_sent().await?;
        }
        let mut edit = self.begin().await?;
        edit.row.key_order = wanted;
        self.commit(edit).await
    }

    /// What is in flight cannot be called back, so it comes first.
    async fn give_turns_to_those_sent(&self) -> io::Result<()> {
        let claimed: Vec<_> = self.own.progress.lock().claims.iter().map(|(run, _)| run.clone()).collect();
        let mut edit = self.begin().await?;
        edit.load(entries::select_holding(self.own.queue, PENDING, &claimed)).await?;
        edit.give_turns(Vec::from_iter(claimed.into_iter().flatten())).await?;
        self.commit(edit).await?;

        let mut within = EVERYTHING;
        while !within.is_empty() {
            let mut edit = self.begin().await?;
            let retrying = edit.load_page(&[RETRYING], &mut within).await?;
            edit.give_turns(retrying).await?;
            self.commit(edit).await?;
        }
        Ok(())
    }
}

/// The parameters are the queues, the keys and the events.
fn with_columns<'a>(text: &'static str, turns: &[Turn]) -> Statement<'a> {
    let (queues, keys, seqs): (Vec<_>, Vec<_>, Vec<_>) =
        turns.iter().map(|turn| (turn.queue, turn.key, bigint(turn.seq))).collect();
    sql!(text, queues, keys, seqs)
}

/// It goes with the edits' next round trip.
fn insert(edits: &mut [Edit], turns: &[Turn]) {
    if let Some(last) = edits.last_mut().filter(|_| !turns.is_empty()) {
        last.statements.push(with_columns(
            "INSERT INTO turns SELECT * FROM unnest($1::int8[], $2::int8[], $3::int8[])",
            turns,
        ));
    }
}
