//! The schemas that releases have left, from tests/fixtures/write-schema.

use hookspool::store::postgres::SCHEMA_VERSION;

use crate::support::*;

const SCHEMA_1: &str = include_str!("../fixtures/schema-1.sql");

fn database_of_version_1() -> Database {
    let database = Database::new();
    database.session().run(SCHEMA_1);
    database
}

/// The fixture's endpoints. Its events are of a fixed date, so nothing may expire.
fn config(url: &str) -> String {
    let keys = |name: &str, more: &str| endpoint(name, &format!("{url}/{name}"), more);
    [
        "storage.keep_dead = '99y'\nstorage.dedupe_window = '99y'\ndefaults.tenant = '*'\n".into(),
        keys("waiting", "events = 'waiting'"),
        keys("retrying", "events = 'retrying'\nbatch.max_events = 2"),
        keys("dead", "events = 'dead'"),
        keys("keyed", "events = 'keyed'\ntenant = 'acme'\nordered = 'key'"),
        keys("one", "events = 'shared'\npaused = true"),
        keys("other", "events = 'shared'\npaused = true"),
    ]
    .concat()
}

fn ids_at(receiver: &Receiver, endpoint: &str) -> Vec<String> {
    let requests = receiver.requests().into_iter();
    requests
        .filter(|request| request.line.contains(&format!("/{endpoint} ")))
        .flat_map(|request| request.ids())
        .collect()
}

#[test]
fn version_1_migrates_whole() {
    let (database, receiver) = (database_of_version_1(), Receiver::ok());
    let sites = [(); 2].map(|()| Site::in_group(&database, &config(&receiver.url)));
    let [node, _other] = sites.map(|site| site.spawn(site.command(BINARY, &["run"]))).map(Daemon::ready);

    node.wait_status("waiting", json!({ "state": "paused", "pending": 4, "delivered": 1 }));
    node.wait_status("dead", json!({ "dead": 1, "pending": 0, "failed_requests": 1 }));
    node.wait_status("registered", json!({ "source": "api" }));
    assert_eq!(node.get("/v1/status")["group"]["outbox"], json!({ "waiting": 0, "rejected": 1 }));
    assert_eq!(node.wait_attempts("endpoint=waiting", 1)[0]["outcome"], "delivered");
    assert_eq!(node.send(r#"{"type":"waiting","id":"delivered","payload":1}"#)["duplicate"], true);

    node.admin("POST /v1/dead/replay", r#"{"all":true}"#).expect(200);
    for name in ["waiting", "one", "other"] {
        node.order(name, "resume");
    }
    for (name, delivered) in
        [("waiting", 5), ("retrying", 2), ("dead", 1), ("keyed", 3), ("one", 1), ("other", 1)]
    {
        let empty = json!({ "pending": 0, "retrying": 0, "blocked": 0, "dead": 0, "backlog_bytes": 0 });
        assert_eq!(node.wait_status(name, empty)["delivered"], delivered, "{name}");
    }
    assert_eq!(ids_at(&receiver, "keyed"), ["keyed-1", "keyed-2", "keyed-3"]);
    assert_eq!(receiver.count_for("retrying"), 1);
    assert!(receiver.requests().iter().any(|request| request.body.contains(r#"{"z":1.10,"s":"é😀"}"#)));
    wait_until("all bytes to be freed", || node.get("/v1/status")["storage"]["used_bytes"] == 0);
}

#[test]
fn a_migrated_schema_is_the_same_as_a_new_one() {
    let describe = "
        SELECT relname || ' ' || coalesce(reloptions::text, '') || ' ' || coalesce(pg_get_indexdef(oid), '') || ' ' || (
            SELECT string_agg(attname || ' ' || atttypid::regtype, ', ' ORDER BY attnum)
            FROM pg_attribute WHERE attrelid = pg_class.oid AND attnum > 0 AND NOT attisdropped
        ) FROM pg_class WHERE relnamespace = 'hookspool'::regnamespace ORDER BY relname";
    let [migrated, new] = [database_of_version_1(), Database::new()].map(|database| {
        Site::in_group(&database, &config(nowhere())).start().stop();
        database.session().run(describe)
    });
    assert_eq!(migrated, new);
}

/// A node of version 1 names no version, and one of a later release names its own.
#[test]
fn a_session_that_does_not_know_the_schemas_version_can_write_to_no_table_but_the_outbox() {
    let database = database_of_version_1();
    let old_node = database.session();
    old_node.run(
        "SET search_path = hookspool; PREPARE renew AS UPDATE nodes SET renewed_at = now(); EXECUTE renew",
    );
    let _node = Site::in_group(&database, &config(nowhere())).start();
    assert_has(old_node.try_run("EXECUTE renew").unwrap_err(), "upgrade this node");

    let tables =
        old_node.run("SELECT tablename FROM pg_tables WHERE schemaname = 'hookspool' ORDER BY 1").concat();
    for named in ["", &(SCHEMA_VERSION - 1).to_string()] {
        old_node.run(&format!("SET hookspool.schema_version = '{named}'"));
        let is_open = |table: &&String| old_node.try_run(&format!("DELETE FROM {table} WHERE false")).is_ok();
        assert_eq!(
            Vec::from_iter(tables.iter().filter(is_open)),
            ["outbox", "outbox_rejected", "schema_version"]
        );
    }
}

#[test]
fn a_migration_waits_for_a_dump_and_does_not_hold_up_the_old_nodes_meanwhile() {
    let database = database_of_version_1();
    let (dump, old_node) = (database.session(), database.session());
    dump.run("BEGIN; LOCK hookspool.nodes IN ACCESS SHARE MODE");
    let site = Site::in_group(&database, &config(nowhere()));
    let node = site.spawn(site.command(BINARY, &["run"]));
    node.wait_log("cannot be migrated while its tables are in use");
    old_node.run("SET lock_timeout = '5s'; UPDATE hookspool.nodes SET renewed_at = now()");
    assert_eq!(old_node.number("SELECT version FROM hookspool.schema_version"), 1);
    dump.run("COMMIT");
    node.ready();
}

#[test]
fn an_applications_schema_is_refused_untouched() {
    for content in [
        "CREATE TABLE shop.schema_version AS SELECT '1.2' AS version",
        "CREATE TABLE shop.schema_version AS SELECT 1 AS version",
        "CREATE TABLE shop.orders ()",
        "CREATE FUNCTION shop.total() RETURNS int LANGUAGE sql AS 'SELECT 1'",
    ] {
        let database = Database::new();
        let session = database.session();
        session.run(&format!("CREATE SCHEMA shop; {content}"));
        let describe = "SELECT nspacl IS NULL, (SELECT count(*) FROM pg_class WHERE relnamespace = own.oid)
            FROM pg_namespace own WHERE nspname = 'shop'";
        let before = session.run(describe);
        Site::in_group(&database, "storage.postgres_schema = 'shop'").cli("run").fails(78, "postgres_schema");
        assert_eq!(session.run(describe), before);
    }
}

#[test]
fn an_empty_schema_that_an_administrator_has_made_is_used() {
    let database = Database::new();
    database.session().run(
        "CREATE SCHEMA made; ALTER DEFAULT PRIVILEGES IN SCHEMA made GRANT SELECT ON TABLES TO postgres",
    );
    Site::in_group(&database, "storage.postgres_schema = 'made'").start().send(event("a"));
}
