//! Order by key: of a key's pending events, only the one in the table `turns` may be sent.
//!
//! The queue's owner gives turns in order, a little ahead of its claims, so intake knows nothing of keys.
//! An event whose key is taken is blocked, and no claim meets it until the turn is passed to it. Each
//! waiting event before `turns_given_to` has its turn, or has no key.

use std::collections::hash_map;
use std::io;

use foldhash::HashMap;

use crate::event::Seq;
use crate::store::postgres::columns::{bigint, unsigned};
use crate::store::postgres::connection::{Statement, sql};
use crate::store::postgres::edit::{self, Edit};
use crate::store::postgres::entries::State;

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

impl Edit<'_> {
    /// The turns that those of these loaded events want that have a key.
    pub fn wanted_turns(&self, events: impl IntoIterator<Item = Seq>) -> Vec<Turn> {
        let wanted = |seq| Some(Turn { queue: self.queue, key: self.entries.get(&seq)?.key?, seq });
        events.into_iter().filter_map(wanted).collect()
    }

    pub async fn give_turns(&mut self, events: Vec<Seq>) -> io::Result<()> {
        let wanted = self.wanted_turns(events);
        give(std::slice::from_mut(self), &wanted).await
    }
}

/// Gives each event its key's turn, or else blocks it.
pub async fn give(edits: &mut [Edit<'_>], wanted: &[Turn]) -> io::Result<()> {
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
