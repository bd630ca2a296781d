//! Creates the group's schema, and brings it up to date.

use std::io;

use super::columns::salt_of;
use super::connection::{Connection, Durability, Lock, sql};
use super::{OpenError, SCHEMA_VERSION, SchemaName};
use crate::basics::text::printable;
use crate::store::salt::Salt;

/// Each takes the schema to the next version. One that has been released never changes.
const MIGRATIONS: [&str; SCHEMA_VERSION as usize] =
    [concat!(include_str!("queues.sql"), include_str!("group.sql")), include_str!("2-shared-database.sql")];

/// Nodes of the former release may be at work. These come first, in the order in which intake takes them, and a
/// migration gives way before the database would end one of their transactions as a deadlock.
const LOCK_TABLES: &str = "SET LOCAL lock_timeout = '500ms';
    LOCK head, upkeep, queues, arrivals, entries, turns, events, ids, holders, released, settled, attempts, imports,
        registry, registrations, revocations, nodes, node_endpoints, messages, expiring, schema_version";

/// Gives the group's salt. Nodes may call it at the same time: one migrates, and the others wait.
pub async fn prepare(connection: &Connection, name: &SchemaName) -> Result<Salt, OpenError> {
    let encoding: String = connection.query_one("SHOW server_encoding", &[]).await?.get(0);
    if !matches!(&*encoding, "UTF8" | "SQL_ASCII") {
        return Err(OpenError::Encoding(encoding));
    }
    if check_version(connection, name).await? < SCHEMA_VERSION {
        migrate(connection, name).await?;
    }
    Ok(salt_of(
        connection.query_one("SELECT salt FROM head ORDER BY version DESC LIMIT 1", &[]).await?.get(0),
    )?)
}

/// 0 where the schema is missing or empty. One that holds anything but a group is refused.
async fn check_version(connection: &Connection, name: &SchemaName) -> Result<i32, OpenError> {
    // Every version has these two tables. Many applications have a `schema_version` too.
    let describe = "SELECT has_schema_privilege(own.oid, 'USAGE'),
            (SELECT count(*) = 2 FROM pg_class
             WHERE relnamespace = own.oid AND relname IN ('schema_version', 'outbox_rejected')),
            (SELECT pg_describe_object(classid, objid, 0) FROM pg_depend
             WHERE refclassid = 'pg_namespace'::regclass AND refobjid = own.oid AND deptype = 'n' LIMIT 1)
        FROM pg_namespace own WHERE nspname = $1";
    let Some(schema) = connection.query_opt(describe, &[&name.to_string()]).await? else { return Ok(0) };
    let (may_use, is_a_groups, content): (bool, bool, Option<&str>) =
        (schema.get(0), schema.get(1), schema.get(2));
    if !may_use {
        let why = format!("this role may not use the schema `{name}`, which `postgres_schema` names");
        return Err(io::Error::new(io::ErrorKind::PermissionDenied, why).into());
    }
    let Some(content) = content.map(printable) else { return Ok(0) };
    let foreign = || {
        let why = format!(
            "the schema `{name}` holds what is not hookspool's ({content}); it was left untouched, so choose \
             a `postgres_schema` that is new or empty"
        );
        io::Error::new(io::ErrorKind::AlreadyExists, why)
    };
    if !is_a_groups {
        return Err(foreign().into());
    }
    let row = connection.query_opt("SELECT * FROM schema_version", &[]).await?.filter(|row| row.len() == 1);
    match row.and_then(|row| row.try_get("version").ok()).ok_or_else(foreign)? {
        found if found > SCHEMA_VERSION => Err(OpenError::Newer { found }),
        found => Ok(found),
    }
}

async fn migrate(connection: &Connection, name: &SchemaName) -> Result<(), OpenError> {
    connection.begin(Durability::Confirmed).await?;
    connection.run(&[Lock::for_migration()]).await?;
    let found = check_version(connection, name).await?;
    if found == 0 {
        create_schema(connection, name).await?;
    }
    if (1..SCHEMA_VERSION).contains(&found) {
        let in_use = |error: io::Error| {
            io::Error::new(
                error.kind(),
                format!("the schema cannot be migrated while its tables are in use: {error}"),
            )
        };
        connection.run_script(LOCK_TABLES).await.map_err(in_use)?;
    }
    for migration in MIGRATIONS.iter().skip(found as usize) {
        connection.run_script(migration).await?;
    }
    if found == 0 {
        let salt = rand::random::<[u8; 16]>().to_vec();
        connection.run(&[sql!("INSERT INTO head (salt) VALUES ($1)", salt)]).await?;
    }
    if found < SCHEMA_VERSION {
        connection.execute("UPDATE schema_version SET version = $1", &[&SCHEMA_VERSION]).await?;
        connection.run_script(include_str!("guard.sql")).await?;
    }
    connection.commit().await?;
    if found < SCHEMA_VERSION {
        tracing::info!(from = found, to = SCHEMA_VERSION, "migrated the database's schema");
    }
    Ok(())
}

/// An administrator may have made the schema, for a role that may not.
async fn create_schema(connection: &Connection, name: &SchemaName) -> io::Result<()> {
    let (exists, quoted) = ("SELECT FROM pg_namespace WHERE nspname = $1", name.quoted());
    if connection.query_opt(exists, &[&name.to_string()]).await?.is_none() {
        connection.run_script(&format!("CREATE SCHEMA {quoted}")).await?;
    }
    // With the schema open to all, a producer needs only the right to insert into the outbox.
    let script = format!(
        "CREATE TABLE {quoted}.schema_version (version integer NOT NULL);
         INSERT INTO schema_version VALUES (0);
         GRANT USAGE ON SCHEMA {quoted} TO PUBLIC"
    );
    connection.run_script(&script).await
}
