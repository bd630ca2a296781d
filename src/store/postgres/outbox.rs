//! The table into which applications insert events. A row leaves it in the transaction that accepts its event.
//!
//! Rows commit out of order, so there is no cursor: each round takes the first that are there. They are read and
//! routed with no lock, so the commit first checks that no other node has taken them meanwhile.
//!
//! A row that cannot be accepted yet is *held* in a *line*, and so are later rows of that line, to keep their
//! order. A row for which there is no room waits in the line of its recipients, and one that is slow to route in
//! the line of its tenant.
//!
//! A row that another session has locked is passed over, since nothing may wait under the lock of `head`. It cannot
//! be moved to a line, so a round of held rows also reads the new rows that are older, and later rows stay behind it.

use std::collections::{HashMap, HashSet};
use std::io;

use tokio_postgres::Row;

use super::columns::{bigint, unsigned};
use super::commit::{Commit, Head, MOST_ROWS};
use super::connection::{Connection, LOCKED, Statement, sql};
use super::writer::deliveries;
use super::{PostgresStore, Purpose};
use crate::basics::text::printable;
use crate::basics::units::show_size;
use crate::event::{Code, Refusal};
use crate::store::job::MOST_BYTES_PER_COMMIT;
use crate::store::{Receipt, Submission};

const MOST_EVENTS: i64 = 1000;

/// Counting stops here.
const MOST_COUNTED: i64 = 100_000;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct OutboxReport {
    pub waiting: u64,
    pub rejected: u64,
}

/// Which rows a round takes.
#[derive(Clone, Copy, PartialEq)]
pub enum OutboxRows {
    New,
    Held,
}

/// A row as it was read.
pub struct OutboxRow {
    row: Row,
    max_event_size: usize,
}

/// Which row it is, and the line that it was in when it was read.
#[derive(Clone, Copy)]
pub struct OutboxPlace {
    id: i64,
    line: Option<i64>,
}

pub struct RoutedRow {
    pub place: OutboxPlace,
    /// From [`PostgresStore::tenant_line`].
    pub tenant_line: i64,
    /// `None` if routing took too long. A refusal rejects the row.
    pub submission: Option<Result<Submission, Refusal>>,
}

pub enum OutboxFate {
    Accepted(Receipt),
    Rejected(Refusal),
    /// It stays, in a line.
    Held,
    /// It stays as it is, since another session holds a lock.
    Locked,
    /// Another node was quicker.
    Taken,
}

impl OutboxPlace {
    pub fn id(self) -> i64 {
        self.id
    }
}

impl OutboxRow {
    pub fn place(&self) -> OutboxPlace {
        OutboxPlace { id: self.row.get(0), line: self.row.get(2) }
    }

    pub fn text(&self) -> Result<&str, Refusal> {
        let too_large = || {
            let limit = show_size(self.max_event_size as u64);
            Code::TooLarge.because(format!("the event is larger than max_event_size, which is {limit}"))
        };
        let bytes = self.row.get::<_, Option<&[u8]>>(1).ok_or_else(too_large)?;
        str::from_utf8(bytes).map_err(|_| Code::Malformed.because("the event is not UTF-8"))
    }
}

impl RoutedRow {
    /// Its part of what one commit should take on, out of [`Self::MOST_WEIGHT`].
    pub fn weight(&self) -> usize {
        self.routed().map_or(0, deliveries)
    }

    pub const MOST_WEIGHT: usize = MOST_ROWS / 8;

    fn routed(&self) -> Option<&Submission> {
        self.submission.as_ref()?.as_ref().ok()
    }
}

impl PostgresStore {
    pub async fn outbox_report(&self) -> io::Result<OutboxReport> {
        let select = "SELECT (SELECT count(*) FROM (SELECT FROM outbox LIMIT $1) waiting),
                          (SELECT count(*) FROM (SELECT FROM outbox_rejected LIMIT $1) rejected)";
        let row = self.database.connection(Purpose::Brief).await?.query_one(select, &[&MOST_COUNTED]).await?;
        Ok(OutboxReport { waiting: unsigned(&row, 0), rejected: unsigned(&row, 1) })
    }

    /// The next rows, in the order in which they are to be accepted.
    pub async fn read_outbox(&self, which: OutboxRows, max_event_size: usize) -> io::Result<Vec<OutboxRow>> {
        let connection = self.database.connection(Purpose::Brief).await?;
        let rows = connection.run(&[select(which, max_event_size)]).await?.concat();
        Ok(rows.into_iter().map(|row| OutboxRow { row, max_event_size }).collect())
    }

    pub fn tenant_line(&self, tenant: Option<&str>) -> i64 {
        self.salt.hash([b"tenant's line".as_slice()].into_iter().chain(tenant.map(str::as_bytes))) as i64
    }

    fn recipients_line(&self, submission: &Submission) -> i64 {
        let queues = submission.lists.iter().flat_map(|list| list.queues.iter());
        queues.fold(0, |line, queue| line.wrapping_add(self.queue_number(queue)))
    }

    /// Those of these lines in which rows are held.
    pub async fn occupied_lines(&self, lines: impl Iterator<Item = i64>) -> io::Result<HashSet<i64>> {
        let select = [select_occupied(lines)];
        let rows = self.database.connection(Purpose::Brief).await?.run(&select).await?;
        Ok(rows.iter().flatten().map(|row| row.get(0)).collect())
    }

    /// Gives what became of each row. `may_commit` is asked once it is this node's turn.
    pub async fn commit_outbox(
        &self,
        rows: &[RoutedRow],
        may_commit: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<Vec<OutboxFate>> {
        self.faults.check_room()?;
        let connection = self.database.connection(Purpose::Urgent).await?;
        let ids = Vec::from_iter(rows.iter().map(|row| row.place.id));
        let lines = rows
            .iter()
            .flat_map(|row| [Some(row.tenant_line), row.routed().map(|each| self.recipients_line(each))]);
        let lock_table = vec![sql!("LOCK outbox IN ROW EXCLUSIVE MODE")];
        let checks = vec![
            sql!("SELECT id FROM outbox WHERE id = ANY ($1) FOR UPDATE SKIP LOCKED", &ids),
            sql!("SELECT id, waits_for FROM outbox WHERE id = ANY ($1)", &ids),
            select_occupied(lines.flatten()),
        ];
        let (head, found) = Head::lock_between(&connection, lock_table, checks).await?;
        may_commit()?;
        let free: HashSet<i64> = found[0].iter().map(|row| row.get(0)).collect();
        let present: HashMap<i64, Option<i64>> =
            found[1].iter().map(|row| (row.get(0), row.get(1))).collect();
        let occupied = found[2].iter().map(|row| row.get(0)).collect();

        let submissions = Vec::from_iter(rows.iter().filter_map(RoutedRow::routed));
        let commit = Commit::prepare(self, &connection, head, &submissions).await?;
        let mut round = Round {
            store: self,
            commit,
            occupied,
            closed: HashSet::new(),
            stopped: HashSet::new(),
            accepted: Vec::new(),
            held: Vec::new(),
        };
        let fate = |row: &RoutedRow| match present.get(&row.place.id) {
            None => Ok(OutboxFate::Taken),
            Some(line) if *line != row.place.line => {
                round.pass_over(row, *line);
                Ok(OutboxFate::Taken)
            }
            Some(line) if !free.contains(&row.place.id) => {
                round.pass_over(row, *line);
                Ok(OutboxFate::Locked)
            }
            Some(_) => round.add(row),
        };
        let mut fates = rows.iter().map(fate).collect::<io::Result<Vec<_>>>()?;
        round.finish(&connection).await?;
        reject(&connection, rows, &mut fates).await.map(|()| fates)
    }
}

/// One commit of rows.
struct Round<'a> {
    store: &'a PostgresStore,
    commit: Commit<'a>,
    /// The lines that had rows when the round began.
    occupied: HashSet<i64>,
    /// The lines in which a row of this round stays.
    closed: HashSet<i64>,
    /// The lines of rows that were passed over. No later row may leave these, even for another line.
    stopped: HashSet<i64>,
    accepted: Vec<i64>,
    /// Rows that go to another line, with that.
    held: Vec<(i64, i64)>,
}

impl Round<'_> {
    /// Keeps later rows behind one that this round cannot touch, and that is now in `line`.
    fn pass_over(&mut self, row: &RoutedRow, line: Option<i64>) {
        let own_line = match &row.submission {
            Some(Err(_)) => return,
            Some(Ok(submission)) => self.store.recipients_line(submission),
            None => row.tenant_line,
        };
        self.stopped.extend(line.into_iter().chain([own_line]));
    }

    fn add(&mut self, RoutedRow { place, tenant_line, submission }: &RoutedRow) -> io::Result<OutboxFate> {
        let is_stopped = |line| self.stopped.contains(&line) || self.stopped.contains(tenant_line);
        let submission = match (submission, place.line) {
            (Some(Err(refusal)), _) => return Ok(OutboxFate::Rejected(refusal.clone())),
            (_, Some(line)) if is_stopped(line) => return Ok(self.hold(*place, line)),
            // A held row is earlier than any that came to its tenant's line after it.
            (Some(Ok(submission)), line) if line.is_some() || !self.is_behind(*place, *tenant_line) => {
                submission
            }
            _ => return Ok(self.hold(*place, *tenant_line)),
        };
        let line = self.store.recipients_line(submission);
        if self.is_behind(*place, line) {
            return Ok(self.hold(*place, line));
        }
        Ok(match self.commit.add(submission, true)?.map(|mut stored| stored.receipts.pop()) {
            Ok(Some(receipt)) => {
                self.accepted.push(place.id);
                OutboxFate::Accepted(receipt)
            }
            Ok(None) => OutboxFate::Rejected(Code::Malformed.because("the row holds no event")),
            Err(refusal) if refusal.code == Code::StorageFull => self.hold(*place, line),
            Err(refusal) => OutboxFate::Rejected(refusal),
        })
    }

    /// A round has the first rows of a line, so only a row that comes to one must go behind the others there.
    fn is_behind(&self, place: OutboxPlace, line: i64) -> bool {
        self.closed.contains(&line)
            || self.stopped.contains(&line)
            || (place.line != Some(line) && self.occupied.contains(&line))
    }

    fn hold(&mut self, place: OutboxPlace, line: i64) -> OutboxFate {
        self.closed.insert(line);
        self.held.extend((place.line != Some(line)).then_some((place.id, line)));
        OutboxFate::Held
    }

    async fn finish(self, connection: &Connection) -> io::Result<()> {
        if self.accepted.is_empty() && self.held.is_empty() {
            return connection.commit().await;
        }
        let (held, lines): (Vec<i64>, Vec<i64>) = self.held.into_iter().unzip();
        let hold =
            "UPDATE outbox SET waits_for = ($2::int8[])[array_position($1, id)] WHERE id = ANY ($1::int8[])";
        let mut statements = vec![sql!("DELETE FROM outbox WHERE id = ANY ($1)", self.accepted)];
        statements.extend((!held.is_empty()).then(|| sql!(hold, held, lines)));
        self.commit.finish(statements).await
    }
}

/// In a transaction of its own, since a rejected text may be of any size.
async fn reject(connection: &Connection, rows: &[RoutedRow], fates: &mut [OutboxFate]) -> io::Result<()> {
    let reason = |(row, fate): (&RoutedRow, &OutboxFate)| match fate {
        OutboxFate::Rejected(refusal) => Some((row.place.id, printable(&refusal.message).into_owned())),
        _ => None,
    };
    let (ids, reasons): (Vec<i64>, Vec<String>) = rows.iter().zip(&*fates).filter_map(reason).unzip();
    if ids.is_empty() {
        return Ok(());
    }
    let insert = "WITH bad AS (
                      DELETE FROM outbox WHERE id = ANY (ARRAY (
                          SELECT id FROM outbox WHERE id = ANY ($1::int8[]) FOR UPDATE SKIP LOCKED
                      )) RETURNING id, event
                  )
                  INSERT INTO outbox_rejected (outbox_id, reason, event)
                  SELECT id, ($2::text[])[array_position($1, id)], event FROM bad ORDER BY id RETURNING outbox_id";
    let statements = [sql!("LOCK outbox_rejected IN ROW EXCLUSIVE MODE NOWAIT"), sql!(insert, ids, reasons)];
    let moved: HashSet<i64> = match connection.run(&statements).await {
        Err(error) if error.kind() == LOCKED => {
            connection.roll_back().await;
            HashSet::new()
        }
        results => results?.iter().flatten().map(|row| row.get(0)).collect(),
    };
    for (row, fate) in rows.iter().zip(fates) {
        if matches!(fate, OutboxFate::Rejected(_)) && !moved.contains(&row.place.id) {
            *fate = OutboxFate::Locked;
        }
    }
    Ok(())
}

fn select_occupied<'a>(lines: impl Iterator<Item = i64>) -> Statement<'a> {
    sql!(
        "SELECT line FROM unnest($1::int8[]) line, LATERAL (SELECT FROM outbox WHERE waits_for = line LIMIT 1) held",
        Vec::from_iter(HashSet::<i64>::from_iter(lines)),
    )
}

/// Ids, texts and lines, in order. A text that is far too large is left in the database.
fn select<'a>(which: OutboxRows, max_event_size: usize) -> Statement<'a> {
    macro_rules! within_bytes {
        ($rows:literal) => {
            concat!(
                "SELECT id, CASE WHEN size <= $2 THEN convert_to(event, current_setting('server_encoding')::name) END, waits_for FROM (
                     SELECT *, sum(least(size, $2)) OVER (ORDER BY place, id) - least(size, $2) AS earlier FROM (",
                $rows,
                ") candidates) front WHERE earlier < $3::int8 ORDER BY place, id"
            )
        };
    }
    let text = match which {
        OutboxRows::New => within_bytes!(
            "SELECT id, event, waits_for, octet_length(event)::int8 AS size, 0 AS place FROM outbox
             WHERE waits_for IS NULL ORDER BY id LIMIT $1"
        ),
        // The first rows of every line, so that a long one that is still full starves no other. Before them come
        // the new rows that are older, for which they may have been held.
        OutboxRows::Held => within_bytes!(
            "WITH RECURSIVE lines (line) AS (
                 SELECT min(waits_for) FROM outbox
                 UNION ALL SELECT (SELECT min(waits_for) FROM outbox WHERE waits_for > line) FROM lines WHERE line IS NOT NULL
             ), held AS (
                 SELECT first_rows.* FROM lines, LATERAL (
                     SELECT id, event, waits_for, octet_length(event)::int8 AS size, row_number() OVER (ORDER BY id) AS place
                     FROM outbox WHERE waits_for = line ORDER BY id LIMIT greatest(1, $1::int8 / (SELECT count(*) FROM lines))
                 ) first_rows
             )
             SELECT * FROM held UNION ALL (
                 SELECT id, event, waits_for, octet_length(event), 0 FROM outbox
                 WHERE waits_for IS NULL AND id < (SELECT max(id) FROM held) ORDER BY id LIMIT $1
             )"
        ),
    };
    // Blank space around an event does not count.
    sql!(text, MOST_EVENTS, bigint(max_event_size as u64 + 1024), MOST_BYTES_PER_COMMIT as i64)
}
