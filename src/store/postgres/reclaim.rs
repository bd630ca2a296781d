//! Gives space back, in small steps.
//!
//! A queue that lets go of events only notes them in `released`, so that owners never wait for each other.
//! Here they are counted: an event that has left its last queue is listed in `settled`, and is deleted
//! once newer ones fill the history. One node does this at a time, under the lock of `upkeep`.

use std::collections::BTreeMap;
use std::io;

use bincode::{Decode, Encode};

use super::columns::{bigint, bounds, decode, micros, unsigned};
use super::connection::{Connection, Durability, Statement, only_row, sql};
use crate::basics::time::Moment;
use crate::event::Seq;
use crate::store::{Limits, Runs, codec};

/// What one step takes on.
const MOST_ROWS: i64 = 4096;
const MOST_BYTES: u64 = 8 << 20;

/// A row of `released` in the making.
#[derive(Default)]
pub struct Released {
    events: Vec<Release>,
    success_bytes: u64,
    failure_bytes: u64,
}

#[derive(Encode, Decode)]
struct Release {
    seq: Seq,
    size: u32,
    holders: Holders,
}

#[derive(PartialEq, Encode, Decode)]
enum Holders {
    /// It never counted as needed.
    None,
    One,
    /// As the table says.
    Counted,
}

impl Released {
    pub fn add_event(&mut self, seq: Seq, size: u32, is_shared: bool) {
        self.events.push(Release {
            seq,
            size,
            holders: if is_shared { Holders::Counted } else { Holders::One },
        });
    }

    pub fn add_unrouted(&mut self, seq: Seq, size: u32) {
        self.events.push(Release { seq, size, holders: Holders::None });
    }

    pub fn add_attempt(&mut self, is_success: bool, bytes: u64) {
        *(if is_success { &mut self.success_bytes } else { &mut self.failure_bytes }) += bytes;
    }

    pub fn append(&mut self, mut other: Self) {
        self.events.append(&mut other.events);
        self.success_bytes += other.success_bytes;
        self.failure_bytes += other.failure_bytes;
    }

    pub fn insert<'a>(self) -> Option<Statement<'a>> {
        let is_empty = self.events.is_empty() && self.success_bytes + self.failure_bytes == 0;
        let insert = "INSERT INTO released (success_bytes, failure_bytes, body) VALUES ($1, $2, $3)";
        (!is_empty).then(|| {
            sql!(insert, bigint(self.success_bytes), bigint(self.failure_bytes), codec::encode(&self.events))
        })
    }
}

/// For new events, each with the number of its queues.
pub fn insert_holders<'a>(holders: &[(Seq, usize)]) -> Option<Statement<'a>> {
    let (seqs, queues): (Vec<i64>, Vec<i32>) =
        holders.iter().map(|(seq, queues)| (bigint(*seq), *queues as i32)).unzip();
    (!holders.is_empty())
        .then(|| sql!("INSERT INTO holders SELECT * FROM unnest($1::int8[], $2::int4[])", seqs, queues))
}

/// Locks the row of `upkeep`, and selects it.
pub fn lock<'a>() -> Statement<'a> {
    sql!("SELECT * FROM upkeep WHERE version >= (SELECT max(version) FROM upkeep) FOR UPDATE")
}

/// Within a transaction, counts one more holder of those events that are still kept, and gives them.
pub async fn hold_again(connection: &Connection, events: Vec<i64>) -> io::Result<Runs> {
    let hold = sql!(
        "WITH held AS (
             INSERT INTO holders SELECT seq, 1 FROM events WHERE seq = ANY ($1)
             ON CONFLICT (seq) DO UPDATE SET queues = holders.queues + 1 RETURNING seq, queues
         ), counted AS (
             UPDATE upkeep SET freed_bytes = freed_bytes - coalesce((
                 SELECT sum((SELECT size FROM events WHERE seq = held.seq)) FROM held WHERE queues = 1
             ), 0), version = version + 1 WHERE version >= (SELECT max(version) FROM upkeep)
         )
         SELECT seq FROM held ORDER BY seq",
        events,
    );
    let rows = connection.run(&[lock(), hold]).await?.pop().unwrap_or_default();
    Ok(rows.iter().map(|row| unsigned(row, 0)).collect())
}

/// The row of `upkeep`, locked.
struct Upkeep<'a> {
    connection: &'a Connection,
    limits: &'a Limits,
    freed_bytes: i64,
    settled_bytes: u64,
    success_bytes: u64,
    failure_bytes: u64,
    ids_expired_to: i64,
}

/// Whether [`step`] has work. It writes nothing, so that an idle group does not either.
pub async fn is_due(connection: &Connection, limits: &Limits, now: Moment) -> io::Result<bool> {
    let select = "SELECT settled_bytes > $1 OR success_bytes + failure_bytes > $2
                      OR (SELECT true FROM released ORDER BY id DESC LIMIT 1)
                      OR (SELECT accepted < $3 FROM ids WHERE seq >= ids_expired_to ORDER BY seq LIMIT 1)
                  FROM upkeep ORDER BY version DESC LIMIT 1";
    let budgets = [limits.events_budget(), limits.attempts_budget()].map(bigint);
    let row = connection
        .query_one(select, &[&budgets[0], &budgets[1], &micros(now - limits.dedupe_window)])
        .await?;
    Ok(row.get::<_, Option<bool>>(0) == Some(true))
}

/// Says whether work is left. A `Confirmed` step waits for its turn; a lazy one leaves the work to the
/// node that is at it.
pub async fn step(
    connection: &Connection,
    limits: &Limits,
    now: Moment,
    durability: Durability,
) -> io::Result<bool> {
    let lock = match durability {
        Durability::Confirmed => lock(),
        Durability::Lazy => sql!(
            "SELECT * FROM upkeep WHERE version >= (SELECT max(version) FROM upkeep) FOR UPDATE SKIP LOCKED"
        ),
    };
    let Ok(row) = only_row(connection.begin_with(durability, vec![lock]).await?) else {
        return connection.commit().await.map(|()| false);
    };
    let mut upkeep = Upkeep {
        connection,
        limits,
        freed_bytes: row.get(0),
        settled_bytes: unsigned(&row, 1),
        success_bytes: unsigned(&row, 2),
        failure_bytes: unsigned(&row, 3),
        ids_expired_to: row.get(4),
    };
    let has_more = [
        upkeep.count_released().await?,
        upkeep.delete_settled().await?,
        upkeep.delete_attempts().await?,
        upkeep.expire_ids(now - limits.dedupe_window).await?,
    ];
    let update = sql!(
        "UPDATE upkeep SET freed_bytes = $1, settled_bytes = $2, success_bytes = $3, failure_bytes = $4,
             ids_expired_to = $5, version = version + 1 WHERE version >= (SELECT max(version) FROM upkeep)",
        upkeep.freed_bytes,
        bigint(upkeep.settled_bytes),
        bigint(upkeep.success_bytes),
        bigint(upkeep.failure_bytes),
        upkeep.ids_expired_to,
    );
    connection.commit_after(vec![update]).await.map(|()| has_more.contains(&true))
}

/// Each says whether it has left work.
impl Upkeep<'_> {
    async fn count_released(&mut self) -> io::Result<bool> {
        const MOST_BODY_BYTES: i64 = 256 << 10;
        let take = "DELETE FROM released WHERE ctid = ANY (ARRAY (
                        SELECT ctid FROM (
                            SELECT ctid, sum(length(body)) OVER (ORDER BY id) - length(body) AS earlier
                            FROM released ORDER BY id LIMIT $1
                        ) front WHERE earlier < $2
                    )) RETURNING success_bytes, failure_bytes, body";
        let rows = self.connection.query(take, &[&MOST_ROWS, &MOST_BODY_BYTES]).await?;
        let (mut settled, mut shared, mut body_bytes) = (Vec::new(), BTreeMap::<Seq, (u32, i32)>::new(), 0);
        for row in &rows {
            self.success_bytes += unsigned(row, 0);
            self.failure_bytes += unsigned(row, 1);
            body_bytes += row.get::<_, &[u8]>(2).len() as i64;
            for Release { seq, size, holders } in decode::<Vec<Release>>(row.get(2))? {
                if holders == Holders::Counted {
                    shared.entry(seq).or_insert((size, 0)).1 += 1;
                    continue;
                }
                self.freed_bytes += if holders == Holders::One { size.into() } else { 0 };
                settled.push((seq, size));
            }
        }
        for seq in self.subtract_holders(&shared).await? {
            let size = shared.get(&seq).map_or(0, |(size, _)| *size);
            self.freed_bytes += i64::from(size);
            settled.push((seq, size));
        }
        self.list_as_settled(settled).await?;
        Ok(rows.len() as i64 == MOST_ROWS || body_bytes >= MOST_BODY_BYTES)
    }

    /// Gives the events that have no holder left.
    async fn subtract_holders(&self, shared: &BTreeMap<Seq, (u32, i32)>) -> io::Result<Vec<Seq>> {
        if shared.is_empty() {
            return Ok(Vec::new());
        }
        let (seqs, leaving): (Vec<i64>, Vec<i32>) =
            shared.iter().map(|(seq, (_, leaving))| (bigint(*seq), *leaving)).unzip();
        // No join, since a plan that was made for an empty table would read all of it for each event.
        let subtract = "WITH counted AS (
                            INSERT INTO holders SELECT seq, -queues FROM unnest($1::int8[], $2::int4[]) gone (seq, queues)
                            ON CONFLICT (seq) DO UPDATE SET queues = holders.queues + excluded.queues RETURNING seq, queues
                        ) SELECT seq FROM counted WHERE queues <= 0";
        let rows = self.connection.query(subtract, &[&seqs, &leaving]).await?;
        let unheld: Vec<i64> = rows.iter().map(|row| row.get(0)).collect();
        self.connection.execute("DELETE FROM holders WHERE seq = ANY ($1)", &[&unheld]).await?;
        Ok(rows.iter().map(|row| unsigned(row, 0)).collect())
    }

    async fn list_as_settled(&mut self, mut events: Vec<(Seq, u32)>) -> io::Result<()> {
        events.sort_unstable();
        // A row goes whole, so it is a small part of the budget.
        let row_bytes = (self.limits.events_budget() / 32).clamp(1, 1 << 20);
        let mut rows = Vec::<(u64, Vec<Seq>)>::new();
        for (seq, size) in events {
            self.settled_bytes += u64::from(size);
            match rows.last_mut() {
                Some((bytes, seqs)) if *bytes < row_bytes => {
                    *bytes += u64::from(size);
                    seqs.push(seq);
                }
                _ => rows.push((size.into(), vec![seq])),
            }
        }
        let body =
            |seqs: Vec<Seq>| codec::encode(&Runs::from_unsorted(seqs.into_iter().map(|seq| seq..seq + 1)));
        let (bytes, bodies): (Vec<_>, Vec<_>) =
            rows.into_iter().map(|(bytes, seqs)| (bigint(bytes), body(seqs))).unzip();
        if !bytes.is_empty() {
            let insert = "INSERT INTO settled (bytes, body) SELECT * FROM unnest($1::int8[], $2::bytea[])";
            self.connection.execute(insert, &[&bytes, &bodies]).await?;
        }
        Ok(())
    }

    async fn delete_settled(&mut self) -> io::Result<bool> {
        let excess = self.settled_bytes.saturating_sub(self.limits.events_budget());
        if excess == 0 {
            return Ok(false);
        }
        let take = "DELETE FROM settled WHERE ctid = ANY (ARRAY (
                        SELECT ctid FROM (
                            SELECT ctid, sum(bytes) OVER (ORDER BY id) - bytes AS earlier FROM settled ORDER BY id LIMIT $1
                        ) front WHERE earlier < $2::int8
                    )) RETURNING bytes, body";
        let rows = self.connection.query(take, &[&MOST_ROWS, &bigint(excess.min(MOST_BYTES))]).await?;
        let mut runs = Vec::new();
        for row in &rows {
            self.settled_bytes = self.settled_bytes.saturating_sub(unsigned(row, 0));
            runs.extend_from_slice(decode::<Runs>(row.get(1))?.runs());
        }
        // An event that has been replayed has a holder again.
        let events = Runs::from_unsorted(runs);
        let (starts, ends) = bounds(events.runs());
        let held = "SELECT seq FROM unnest($1::int8[], $2::int8[]) run (start, stop), LATERAL (
                        SELECT seq FROM holders WHERE seq >= start AND seq < stop OFFSET 0
                    ) found ORDER BY seq";
        let held: Runs = self
            .connection
            .query(held, &[&starts, &ends])
            .await?
            .iter()
            .map(|row| unsigned(row, 0))
            .collect();
        let doomed: Runs = events.seqs().filter(|seq| !held.contains(*seq)).collect();
        let (starts, ends) = bounds(doomed.runs());
        let delete_events = sql!(
            "DELETE FROM events WHERE ctid = ANY (ARRAY (
                 SELECT found.ctid FROM unnest($1::int8[], $2::int8[]) run (start, stop), LATERAL (
                     SELECT ctid FROM events WHERE seq >= start AND seq < stop OFFSET 0
                 ) found
             ))",
            &starts,
            &ends,
        );
        let delete_ids = sql!(
            "DELETE FROM ids WHERE ctid = ANY (ARRAY (
                 SELECT found.ctid FROM unnest($1::int8[], $2::int8[]) run (start, stop), LATERAL (
                     SELECT ctid FROM ids WHERE seq >= start AND seq < least(stop, $3) OFFSET 0
                 ) found
             ))",
            &starts,
            &ends,
            self.ids_expired_to,
        );
        self.connection.run(&[delete_events, delete_ids]).await?;
        Ok(!rows.is_empty() && self.settled_bytes > self.limits.events_budget())
    }

    /// Successes go first, down to a quarter of the budget.
    async fn delete_attempts(&mut self) -> io::Result<bool> {
        let budget = self.limits.attempts_budget();
        let excess = (self.success_bytes + self.failure_bytes).saturating_sub(budget);
        if excess == 0 {
            return Ok(false);
        }
        let spare_successes = self.success_bytes.saturating_sub(budget / 4);
        let (is_success, kept, bytes) = match spare_successes {
            0 => (false, &mut self.failure_bytes, excess),
            spare => (true, &mut self.success_bytes, excess.min(spare)),
        };
        let delete = "WITH deleted AS (
                          DELETE FROM attempts WHERE ctid = ANY (ARRAY (
                              SELECT ctid FROM (
                                  SELECT ctid, sum(size) OVER (ORDER BY serial) - size AS earlier
                                  FROM attempts WHERE is_success = $1 ORDER BY serial LIMIT $2
                              ) front WHERE earlier < $3
                          )) RETURNING size
                      ) SELECT coalesce(sum(size), 0) FROM deleted";
        let most_rows = MOST_ROWS.min(bigint(bytes / 200 + 1));
        let deleted = unsigned(
            &self.connection.query_one(delete, &[&is_success, &most_rows, &bigint(bytes)]).await?,
            0,
        );
        *kept = if deleted == 0 { 0 } else { kept.saturating_sub(deleted) };
        Ok(deleted < excess)
    }

    /// An id is kept while it dedupes, and while its event is.
    async fn expire_ids(&mut self, since: Moment) -> io::Result<bool> {
        let front = "SELECT seq, accepted FROM ids WHERE seq >= $1
                     AND (SELECT accepted < $2 FROM ids WHERE seq >= $1 ORDER BY seq LIMIT 1) ORDER BY seq LIMIT $3";
        let rows = self.connection.query(front, &[&self.ids_expired_to, &micros(since), &MOST_ROWS]).await?;
        let expired = rows.iter().take_while(|row| row.get::<_, i64>(1) < micros(since));
        let Some(last) = expired.last().map(|row| row.get::<_, i64>(0)) else { return Ok(false) };
        let delete = "DELETE FROM ids WHERE seq >= $1 AND seq <= $2
                      AND NOT EXISTS (SELECT FROM events WHERE seq = ids.seq OFFSET 0)";
        self.connection.execute(delete, &[&self.ids_expired_to, &last]).await?;
        self.ids_expired_to = last + 1;
        Ok(rows.len() as i64 == MOST_ROWS && rows.last().is_some_and(|row| row.get::<_, i64>(0) == last))
    }
}
