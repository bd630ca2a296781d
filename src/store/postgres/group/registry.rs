//! The registry's records. Each change has the next version of the whole registry, and commits in that order, so a
//! node that has read up to one has missed none before it.

use std::io;

use tokio::sync::MutexGuard;
use tokio_postgres::Row;

use super::{NodeId, Tables};
use crate::basics::time::WallTime;
use crate::registry::{Edit, Kind, Record};
use crate::store::postgres::database::Pooled;
use crate::store::postgres::{Connection, Durability};

/// What has changed up to `version`.
pub struct Changes {
    pub version: i64,
    /// Each with the node that is to take the endpoint's queue at once, if the edit makes a new one.
    pub edits: Vec<(Edit, Option<NodeId>)>,
}

/// No other change can begin while this exists. Dropping it changes nothing.
pub struct RegistryLock<'a> {
    connection: Pooled<'a>,
    _guard: MutexGuard<'a, ()>,
    /// Of the last change.
    pub version: i64,
}

impl RegistryLock<'_> {
    /// Gives the new version.
    pub async fn commit(self, edit: Edit, first_owner: NodeId) -> io::Result<i64> {
        let version = self.version + 1;
        write_edits(&self.connection, &[edit], version, Some(first_owner)).await?;
        self.connection.commit().await.map(|()| version)
    }
}

/// Within a transaction. Gives the version of the last change.
pub(in crate::store::postgres) async fn lock_version(connection: &Connection) -> io::Result<i64> {
    Ok(connection.query_one("SELECT version FROM registry FOR UPDATE", &[]).await?.get(0))
}

pub(in crate::store::postgres) async fn write_edits(
    connection: &Connection,
    edits: &[Edit],
    version: i64,
    first_owner: Option<NodeId>,
) -> io::Result<()> {
    let sql = "INSERT INTO records
        SELECT *, $6::bigint, $7::bigint FROM unnest($1::text[], $2::text[], $3::text[], $4::bigint[], $5::bigint[])
        ON CONFLICT (kind, name) DO UPDATE SET (value, created_at, updated_at, version, first_owner) =
            (excluded.value, excluded.created_at, excluded.updated_at, excluded.version, excluded.first_owner)";
    let kinds = Vec::from_iter(edits.iter().map(|edit| edit.kind.name()));
    let names = Vec::from_iter(edits.iter().map(|edit| &*edit.name));
    let records = || edits.iter().map(|edit| edit.record.as_ref());
    let values = Vec::from_iter(records().map(|record| Some(&*record?.value)));
    let created = Vec::from_iter(records().map(|record| Some(record?.created_at?.as_millis())));
    let updated = Vec::from_iter(records().map(|record| Some(record?.updated_at?.as_millis())));
    connection.execute(sql, &[&kinds, &names, &values, &created, &updated, &version, &first_owner]).await?;
    connection.execute("UPDATE registry SET version = $1", &[&version]).await.map(drop)
}

/// With the deletions that some node has yet to apply.
pub(in crate::store::postgres) async fn edits_since(
    connection: &Connection,
    known: i64,
) -> io::Result<Vec<(Edit, Option<NodeId>)>> {
    let sql = "SELECT kind, name, value, created_at, updated_at, first_owner FROM records WHERE version > $1";
    Ok(connection.query(sql, &[&known]).await?.iter().filter_map(edit_in).collect())
}

/// `None` for a kind that only a later release knows.
fn edit_in(row: &Row) -> Option<(Edit, Option<NodeId>)> {
    let kind = Kind::ALL.into_iter().find(|kind| kind.name() == row.get::<_, &str>(0))?;
    let time = |column: usize| row.get::<_, Option<i64>>(column).map(WallTime::from_millis);
    let value = row.get::<_, Option<&str>>(2);
    let record = value.map(|value| Record { value: value.into(), created_at: time(3), updated_at: time(4) });
    Some((Edit { kind, name: row.get(1), record }, row.get(5)))
}

impl Tables {
    pub async fn lock_registry(&self) -> io::Result<RegistryLock<'_>> {
        let guard = self.registry_guard.lock().await;
        let connection = self.connection().await?;
        connection.begin(Durability::Confirmed).await?;
        let version = lock_version(&connection).await?;
        Ok(RegistryLock { connection, _guard: guard, version })
    }

    /// It may hold later changes too, which the next call then gives again.
    pub async fn changes_since(&self, known: i64) -> io::Result<Changes> {
        let connection = self.connection().await?;
        let version = connection.query_one("SELECT version FROM registry", &[]).await?.get(0);
        Ok(Changes { version, edits: edits_since(&connection, known).await? })
    }
}
