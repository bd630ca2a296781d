//! Probes the database, so that even a node without traffic knows whether it could accept and deliver.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use tokio_postgres::Row;

use super::columns::unsigned;
use super::connection::{Connection, Statement, only_row, sql};
use super::faults::Activity;
use super::{PostgresStore, Purpose};
use crate::basics::text::printable;

const INTERVAL: Duration = Duration::from_secs(1);
/// Longer than a frozen node can keep it.
const LONGEST_HEAD_LOCK: Duration = Duration::from_secs(5);
/// A younger transaction does no harm worth telling.
const OLD_TRANSACTION: Duration = Duration::from_secs(20);
const ROUNDS_PER_TRANSACTION_CHECK: u32 = 4;

/// Tables, each with the rights that the work needs on it.
type Rights = [(&'static str, &'static [&'static str])];

const INTAKE_RIGHTS: &Rights = &[
    ("head", &["SELECT", "UPDATE"]),
    ("upkeep", &["SELECT"]),
    ("imports", &["SELECT"]),
    ("events", &["INSERT"]),
    ("ids", &["SELECT", "INSERT"]),
    ("holders", &["INSERT"]),
    ("entries", &["INSERT"]),
    ("released", &["INSERT"]),
    ("queues", &["SELECT", "INSERT"]),
    ("arrivals", &["SELECT", "INSERT", "DELETE"]),
];

const DELIVERY_RIGHTS: &Rights = &[
    ("queues", &["SELECT", "UPDATE"]),
    ("queue_states", &["SELECT"]),
    ("queue_counts", &["SELECT", "INSERT", "UPDATE"]),
    ("entries", &["SELECT", "INSERT", "DELETE"]),
    ("turns", &["SELECT", "INSERT", "DELETE"]),
    ("events", &["SELECT"]),
    ("attempts", &["INSERT"]),
    ("released", &["INSERT"]),
];

/// Something that keeps PostgreSQL from removing deleted rows.
#[derive(Clone, Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct OldTransaction {
    /// A session, a prepared transaction or a replication slot.
    pub holder: String,
    /// It is at least this old.
    pub seconds: u64,
}

/// A value, and since when the probes have seen it unchanged.
struct Unchanged<T>(Option<(T, Instant)>);

impl<T: PartialEq> Unchanged<T> {
    fn note(&mut self, value: Option<T>) -> Duration {
        if self.0.as_ref().map(|(seen, _)| seen) != value.as_ref() {
            self.0 = value.map(|value| (value, Instant::now()));
        }
        self.0.as_ref().map_or(Duration::ZERO, |(_, since)| since.elapsed())
    }
}

pub async fn run(store: Arc<PostgresStore>) {
    let (mut locked_head, mut horizon) = (Unchanged(None), Unchanged(None));
    let connection = async || store.database.connection(Purpose::Brief).await;
    for round in (0..ROUNDS_PER_TRANSACTION_CHECK).cycle() {
        tokio::time::sleep(INTERVAL).await;
        let intake = async { probe_intake(&*connection().await?, &mut locked_head).await };
        store.faults.note_probe(Activity::ProbingIntake, &intake.await);
        let delivery = async { probe_delivery(&*connection().await?).await };
        store.faults.note_probe(Activity::ProbingDelivery, &delivery.await);
        if store.faults.is_disk_full() {
            if async { probe_room(&*connection().await?).await }.await.is_ok() {
                store.faults.note_room();
            }
            store.wake_those_with_unsaved_outcomes();
        }
        if round == 0 {
            let found = async { old_transaction(&*connection().await?, &mut horizon).await }.await;
            *store.old_transaction.lock() = found.ok().flatten();
        }
    }
}

/// `LOCK` is no test of rights, since any one right to write is enough for it.
fn select_missing<'a>(rights: &Rights) -> Statement<'a> {
    let pairs = rights.iter().flat_map(|(table, rights)| rights.iter().map(move |right| (*table, *right)));
    let (tables, rights): (Vec<_>, Vec<_>) = pairs.unzip();
    sql!(
        "SELECT name, privilege FROM unnest($1::text[], $2::text[]) needed (name, privilege)
         WHERE NOT has_table_privilege(name, privilege) LIMIT 1",
        tables,
        rights,
    )
}

/// Takes the rows of [`select_missing`].
fn check_rights(missing: &[Row]) -> io::Result<()> {
    let Some(row) = missing.first() else { return Ok(()) };
    let (table, right): (&str, &str) = (row.get(0), row.get(1));
    let why = format!("this node's role lacks the right {right} on the table `{table}`");
    Err(io::Error::new(io::ErrorKind::PermissionDenied, why))
}

/// Checks the rights and takes the locks that a commit of events needs. It holds up no commit.
async fn probe_intake(connection: &Connection, locked_head: &mut Unchanged<i64>) -> io::Result<()> {
    let statements = [
        select_missing(INTAKE_RIGHTS),
        sql!("SET LOCAL lock_timeout = '2s'"),
        sql!("LOCK head, events, ids, holders, entries, queues, arrivals IN ROW EXCLUSIVE MODE"),
        sql!(
            "SELECT newest, EXISTS (SELECT FROM head WHERE version >= newest FOR UPDATE SKIP LOCKED)
             FROM (SELECT max(version) FROM head) head (newest)"
        ),
    ];
    let results = connection.rehearse(&statements).await?;
    check_rights(&results[0])?;
    let row = only_row(results.concat())?;
    let is_free: bool = row.get(1);
    if locked_head.note(row.get::<_, Option<i64>>(0).filter(|_| !is_free)) >= LONGEST_HEAD_LOCK {
        return Err(io::Error::other(
            "a session keeps the table `head` locked, or its commit waits for a standby",
        ));
    }
    Ok(())
}

async fn probe_delivery(connection: &Connection) -> io::Result<()> {
    let statements = [
        select_missing(DELIVERY_RIGHTS),
        sql!("SET LOCAL lock_timeout = '2s'"),
        sql!("LOCK queues, queue_counts, entries, turns, attempts, released IN ROW EXCLUSIVE MODE"),
        sql!("LOCK events IN ACCESS SHARE MODE"),
    ];
    check_rights(&connection.rehearse(&statements).await?[0])
}

/// Writes 1 MB to a new table beside `events`, which goes with the transaction. A write to one of the
/// group's tables might find a gap there, while the disk is still full.
async fn probe_room(connection: &Connection) -> io::Result<()> {
    let statements = [
        sql!(
            "SELECT set_config('default_tablespace', spcname, true)
             FROM pg_tablespace WHERE oid = (SELECT reltablespace FROM pg_class WHERE oid = 'events'::regclass)"
        ),
        sql!("CREATE TABLE room_probe AS SELECT repeat('x', 1000) FROM generate_series(1, 1000)"),
    ];
    connection.rehearse(&statements).await.map(drop)
}

/// PostgreSQL shows when a transaction began only to its own role, so the probes time it too.
async fn old_transaction(
    connection: &Connection,
    horizon: &mut Unchanged<(String, String)>,
) -> io::Result<Option<OldTransaction>> {
    // A transaction that has written holds back every database of the server, and a snapshot only its own.
    // All snapshots are as old as the oldest such transaction, so that is named first.
    let select = "SELECT holder, id::text, coalesce(extract(epoch FROM now() - began), 0)::int8 FROM (
            SELECT format('process %s (role %s, application \"%s\")', pid, usename, application_name), id, has_written, xact_start
            FROM pg_stat_activity, LATERAL (VALUES (backend_xid, true), (backend_xmin, false)) held (id, has_written)
            WHERE usename IS NOT NULL AND pid <> pg_backend_pid()
                AND (has_written OR coalesce(datname, current_database()) = current_database())
            UNION ALL SELECT format('the prepared transaction %L', gid), transaction, true, prepared FROM pg_prepared_xacts
            UNION ALL SELECT format('the replication slot %s', slot_name), xmin, false, NULL FROM pg_replication_slots
        ) holders (holder, id, has_written, began)
        WHERE id IS NOT NULL ORDER BY age(id) DESC, has_written DESC, began LIMIT 1";
    let row = connection.query_opt(select, &[]).await?;
    let watched = horizon.note(row.as_ref().map(|row| (row.get(0), row.get(1))));
    let old = row.map(|row| OldTransaction {
        holder: printable(row.get(0)).into(),
        seconds: unsigned(&row, 2).max(watched.as_secs()),
    });
    Ok(old.filter(|old| old.seconds >= OLD_TRANSACTION.as_secs()))
}

impl PostgresStore {
    pub fn old_transaction(&self) -> Option<OldTransaction> {
        self.old_transaction.lock().clone()
    }
}
