//! The events in a queue. One row holds a run of them that stand alike, so that a batch costs a few rows.

use std::io;
use std::ops::Range;

use bincode::{Decode, Encode};
use tokio_postgres::Row;

use super::columns::{bigint, decode, micros};
use super::connection::{Statement, sql};
use crate::basics::time::Moment;
use crate::event::Seq;
use crate::store::{Death, Place, Tries, Wait, codec};

const LONGEST_RUN: usize = 128;

/// A walk through a queue reads this many rows at a time.
pub const PAGE_ROWS: usize = 256;

/// The values of the column `state`.
pub const WAITING: i16 = 0;
pub const BLOCKED: i16 = 1;
pub const RETRYING: i16 = 2;
pub const DEAD: i16 = 3;
pub const PENDING: &[i16] = &[WAITING, BLOCKED, RETRYING];
pub const ANY_STATE: &[i16] = &[WAITING, BLOCKED, RETRYING, DEAD];

#[derive(Clone, Debug, PartialEq, Encode, Decode)]
pub enum State {
    Waiting,
    /// For an earlier event of its key.
    Blocked,
    /// Those with the same `batch` go out together.
    Retrying {
        tries: Tries,
        due: Moment,
        batch: i64,
    },
    Dead(Death),
}

/// One event in one queue. It stays there while a request carries it: the claim is only in the owner's memory.
#[derive(Clone, Debug, PartialEq, Encode, Decode)]
pub struct Entry {
    pub seq: Seq,
    pub size: u32,
    pub wait: Wait,
    /// A hash of its tenant and key. Keys that share one are merely ordered together.
    pub key: Option<i64>,
    /// It is counted in the table `holders`.
    pub is_shared: bool,
    pub state: State,
}

/// The body of a row.
#[derive(Clone, Debug, PartialEq, Encode, Decode)]
pub struct Run {
    first: Entry,
    later_sizes: Vec<u32>,
}

impl State {
    pub fn column(&self) -> i16 {
        match self {
            Self::Waiting => WAITING,
            Self::Blocked => BLOCKED,
            Self::Retrying { .. } => RETRYING,
            Self::Dead(_) => DEAD,
        }
    }

    pub fn death(&self) -> Option<&Death> {
        match self {
            Self::Dead(death) => Some(death),
            _ => None,
        }
    }

    pub fn is_pending(&self) -> bool {
        self.death().is_none()
    }

    pub fn place(self) -> Place {
        match self {
            Self::Waiting | Self::Blocked => Place::Waiting,
            Self::Retrying { tries, due, .. } => Place::Retrying { attempts: tries.attempts, due },
            Self::Dead(death) => Place::Dead(death),
        }
    }
}

impl Run {
    /// From a row whose first column is the body.
    pub fn of(row: &Row) -> io::Result<Self> {
        decode(row.get(0))
    }

    pub fn last_seq(&self) -> Seq {
        self.first.seq + self.later_sizes.len() as u64
    }

    pub fn state(&self) -> i16 {
        self.first.state.column()
    }

    pub fn entries(&self) -> impl Iterator<Item = Entry> {
        let sizes = [self.first.size].into_iter().chain(self.later_sizes.iter().copied());
        sizes.zip(self.first.seq..).map(|(size, seq)| Entry { seq, size, ..self.first.clone() })
    }

    fn is_continued_by(&self, Entry { seq, wait, key, is_shared, state, .. }: &Entry) -> bool {
        let first = &self.first;
        *seq == self.last_seq() + 1
            && self.later_sizes.len() + 1 < LONGEST_RUN
            && (wait, key, is_shared, state) == (&first.wait, &first.key, &first.is_shared, &first.state)
    }
}

/// Entries must come in order.
pub fn push(runs: &mut Vec<Run>, entry: &Entry) {
    match runs.last_mut() {
        Some(last) if last.is_continued_by(entry) => last.later_sizes.push(entry.size),
        _ => runs.push(Run { first: entry.clone(), later_sizes: Vec::new() }),
    }
}

/// The entries of rows whose first column is the body, in order.
pub fn in_rows(rows: &[Row]) -> io::Result<Vec<Entry>> {
    let mut entries = Vec::new();
    for row in rows {
        entries.extend(Run::of(row)?.entries());
    }
    entries.sort_unstable_by_key(|entry| entry.seq);
    entries.dedup_by_key(|entry| entry.seq);
    Ok(entries)
}

/// The first rows in these states that reach into `within`. Follow it with [`advance`].
pub fn select_page<'a>(queue: i64, states: &'static [i16], within: &Range<Seq>) -> Statement<'a> {
    sql!(
        "SELECT body, last_seq FROM unnest($2::int2[]) wanted, LATERAL (
             SELECT body, first_seq, last_seq FROM entries
             WHERE queue = $1 AND state = wanted AND last_seq >= $3 ORDER BY last_seq LIMIT least($5::int8, $4 - $3)
         ) page WHERE first_seq < $4 ORDER BY last_seq LIMIT $5",
        queue,
        states,
        bigint(within.start),
        bigint(within.end),
        PAGE_ROWS as i64,
    )
}

/// Takes from the front of `within` the stretch that a page covers, and gives it.
pub fn advance(within: &mut Range<Seq>, page: &[Row]) -> Range<Seq> {
    let last_of_full_page = page.get(PAGE_ROWS - 1).map(|row| row.get::<_, i64>(1) as Seq);
    let end = last_of_full_page.map_or(within.end, |last| within.end.min(last + 1));
    std::mem::replace(&mut within.start, end)..end
}

/// The rows in these states that hold any of `events`. A row may come twice.
pub fn select_holding<'a>(queue: i64, states: &'static [i16], events: &[Range<Seq>]) -> Statement<'a> {
    select_holding_in([(queue, states, events)])
}

/// As [`select_holding`], for several queues. The second column is the queue.
pub fn select_holding_in<'a, 'b>(
    wanted: impl IntoIterator<Item = (i64, &'static [i16], &'b [Range<Seq>])>,
) -> Statement<'a> {
    let mut columns: (Vec<i64>, Vec<i16>, Vec<i64>, Vec<i64>) = Default::default();
    for (queue, states, events) in wanted {
        for state in states {
            columns.extend(events.iter().map(|run| (queue, *state, bigint(run.start), bigint(run.end))));
        }
    }
    sql!(
        "SELECT body, id FROM unnest($1::int8[], $2::int2[], $3::int8[], $4::int8[]) run (id, wanted, start, stop), LATERAL (
             SELECT body, first_seq FROM entries
             WHERE queue = id AND state = wanted AND start < stop - 1 AND last_seq >= start AND last_seq < stop - 1
             UNION ALL (
                 SELECT body, first_seq FROM entries
                 WHERE queue = id AND state = wanted AND last_seq >= stop - 1 ORDER BY last_seq LIMIT 1
             )
         ) found WHERE first_seq < stop",
        columns.0,
        columns.1,
        columns.2,
        columns.3,
    )
}

/// Each run with the id of its queue.
pub fn delete<'a>(rows: &[(i64, Run)]) -> Statement<'a> {
    let (queues, states, last_seqs): (Vec<_>, Vec<_>, Vec<_>) =
        rows.iter().map(|(queue, run)| (*queue, run.state(), bigint(run.last_seq()))).collect();
    sql!(
        "DELETE FROM entries WHERE ctid = ANY (ARRAY (
             SELECT (SELECT ctid FROM entries WHERE queue = gone.queue AND state = gone.state AND last_seq = gone.last_seq)
             FROM unnest($1::int8[], $2::int2[], $3::int8[]) gone (queue, state, last_seq)
         ))",
        queues,
        states,
        last_seqs,
    )
}

/// Each run with the id of its queue.
pub fn insert<'a>(rows: &[(i64, &Run)]) -> Statement<'a> {
    fn column<T>(rows: &[(i64, &Run)], value: impl Fn(&Run) -> T) -> Vec<T> {
        rows.iter().map(|(_, run)| value(run)).collect()
    }
    sql!(
        "INSERT INTO entries (queue, first_seq, last_seq, since, state, expires, at, batch, key, body)
         SELECT * FROM unnest($1::int8[], $2::int8[], $3::int8[], $4::int8[], $5::int2[], $6::int8[],
                              $7::int8[], $8::int8[], $9::int8[], $10::bytea[])",
        Vec::from_iter(rows.iter().map(|(queue, _)| *queue)),
        column(rows, |run| bigint(run.first.seq)),
        column(rows, |run| bigint(run.last_seq())),
        column(rows, |run| micros(run.first.wait.since)),
        column(rows, Run::state),
        column(rows, |run| run.first.wait.expires.filter(|_| run.first.state.is_pending()).map(micros)),
        column(rows, |run| match &run.first.state {
            State::Retrying { due, .. } => Some(micros(*due)),
            state => state.death().map(|death| micros(death.at.moment)),
        }),
        column(rows, |run| match run.first.state {
            State::Retrying { batch, .. } => Some(batch),
            _ => None,
        }),
        column(rows, |run| run.first.key),
        column(rows, codec::encode),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_layout_is_fixed() {
        let state = State::Retrying { tries: Tries::of_attempts(5), due: Moment::from_micros(6), batch: 7 };
        let wait = Wait { since: Moment::from_micros(3), expires: None, own: false };
        let first = Entry { seq: 1, size: 2, wait, key: Some(4), is_shared: true, state };
        let mut runs = Vec::new();
        push(&mut runs, &first);
        push(&mut runs, &Entry { seq: 2, size: 8, ..first });
        assert_eq!(hex::encode(codec::encode(&runs)), "0101020300000108010205060e0108");
    }
}
