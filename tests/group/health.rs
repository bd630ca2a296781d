//! What a node says, and still does, when its database answers and yet does not do its work.

use std::net::TcpStream;
use std::sync::{Arc, RwLock};

use crate::support::postgres::{Server, free_address};
use crate::support::*;

/// Waits until the health check has the cause, and checks that the rest agrees.
#[track_caller]
fn wait_fault(node: &Daemon, kind: &str, cause: &str) {
    wait_until(cause, || {
        Some(node.admin("GET /healthz", ""))
            .is_some_and(|reply| reply.status == 503 && reply.text.contains(cause))
    });
    node.admin("GET /livez", "").expect(200);
    wait_until("the metric", || {
        node.admin("GET /metrics", "").text.contains(&format!("hookspool_group_fault{{kind=\"{kind}\"}} 1"))
    });
    wait_until("the status", || node.admin("GET /v1/status", "").text.contains(cause));
}

#[test]
fn on_a_full_disk_the_backlog_drains_and_is_recorded_once_there_is_room() {
    let (server, gate) = (Server::start("fsync = off"), Arc::new(RwLock::new(())));
    server.make_disk_fillable();
    let (closed, way) = (gate.write().unwrap(), gate.clone());
    let receiver = Receiver::scripted(move |_| {
        drop(way.read());
        Answer::Status(200)
    });
    let endpoints = endpoint("crm", &format!("{}/crm", receiver.url), "timeout = '5m'")
        + &endpoint("log", &format!("{}/log", receiver.url), "timeout = '5m'\nordered = true");
    let node = Site::at_url(&server.url(), &endpoints).start();
    node.send(events(0..600, 100));
    receiver.wait(2);

    server.set_disk_full(true);
    drop(closed);
    receiver.wait(1200);
    node.post(events(600..601, 100_000)).expect_refusal(507, "disk is full");
    wait_fault(&node, "disk_full", "disk is full");

    server.set_disk_full(false);
    node.wait_healthy();
    node.send(events(600..601, 100_000));
    for name in ["crm", "log"] {
        node.wait_status(name, json!({ "delivered": 601, "pending": 0 }));
        assert_eq!(receiver.count_for(name), 601);
    }
}

#[test]
fn a_node_without_traffic_notices_that_it_could_not_accept_or_deliver() {
    let database = Database::new();
    let (node, session) = (Site::in_group(&database, "").start(), database.session());
    for (lock, kind, cause) in [
        ("SELECT FROM hookspool.head FOR UPDATE", "intake", "keeps the table `head` locked"),
        ("LOCK hookspool.attempts IN SHARE MODE", "delivery", "events cannot be delivered"),
    ] {
        session.run(&format!("BEGIN; {lock}"));
        wait_fault(&node, kind, cause);
        session.run("ROLLBACK");
        node.wait_healthy();
    }
}

#[test]
fn a_refusal_that_no_probe_meets_is_reported_and_ends_without_traffic() {
    let database = Database::new();
    let (node, session) = (Site::in_group(&database, "").start(), database.session());
    session.run("ALTER TABLE hookspool.events ADD CONSTRAINT closed CHECK (false)");
    node.post(event("a")).expect_refusal(503, "closed");
    wait_fault(&node, "intake", "check constraint");
    session.run("ALTER TABLE hookspool.events DROP CONSTRAINT closed");
    node.wait_healthy();
}

#[test]
fn a_queue_that_is_damaged_or_locked_holds_up_no_other() {
    let (database, receiver) = (Database::new(), Receiver::ok());
    let config = crate::ownership::endpoints(20, &receiver.url, "");
    let (site, session) = (Site::in_group(&database, &config).start().stop(), database.session());
    session.change_by_hand(
        "INSERT INTO hookspool.entries (queue, first_seq, last_seq, since, state, body)
         SELECT id, 0, 0, 0, 0, '' FROM hookspool.queues WHERE name = 'e0'",
    );
    let node = site.start();
    node.wait_shares(&[(&node, 20)]);
    session.run("BEGIN; SELECT FROM hookspool.queues WHERE name = 'e1' FOR NO KEY UPDATE");
    node.send(event("a"));
    for at in 2..20 {
        node.wait_status(&format!("e{at}"), json!({ "delivered": 1 }));
    }
    node.wait_log("cannot be read");
    session.run("ROLLBACK");
    node.wait_status("e1", json!({ "delivered": 1 }));
    assert_eq!(receiver.count(), 19);
}

#[test]
fn a_node_that_waits_for_its_database_at_a_start_is_alive_and_not_healthy() {
    let (server, http) = (Server::create("fsync = off"), free_address());
    let site = Site::at_url(
        &server.url(),
        &format!("listen.http = '{http}'\nlisten.token = 'the-token-of-the-admin'"),
    );
    let node = site.spawn(site.command(BINARY, &["run"]));
    node.wait_log("waiting for the database");
    let statuses = || {
        let ask =
            |line| exchange(TcpStream::connect(http).unwrap(), &request_text(line, &[], b"")).unwrap().status;
        ["GET /livez", "GET /healthz"].map(ask)
    };
    assert_eq!(statuses(), [200, 503]);
    let over_tcp = |line: &str, token: &str| {
        let request = request_text(line, &[&format!("Authorization: Bearer {token}")], b"");
        exchange(TcpStream::connect(http).unwrap(), &request).unwrap().text
    };
    for line in ["GET /healthz", "GET /v1/status", "GET /metrics"] {
        assert_has(over_tcp(line, "the-token-of-the-admin"), "refused");
        let to_a_stranger = over_tcp(line, "a-guess");
        assert!(to_a_stranger.contains("service has a fault") && !to_a_stranger.contains("database"));
    }
    assert_has(node.admin("GET /metrics", "").text, "hookspool_group_fault{kind=\"lease\"} 1");
    assert_has(node.cli("status").err, "refused");
    server.resume();
    let _node = node.ready();
    assert_eq!(statuses(), [200, 200]);
}

/// A role that may only connect and create a schema, and its URL.
fn plain_role(database: &Database) -> String {
    let (name, address) = (database.name(), database.server_address());
    database.session().run(&format!(
        "CREATE ROLE {name} LOGIN; REVOKE ALL ON DATABASE {name} FROM PUBLIC;
         GRANT CONNECT, CREATE ON DATABASE {name} TO {name}"
    ));
    format!("postgres://{name}@{address}/{name}")
}

#[test]
fn a_node_that_cannot_join_says_why() {
    let database = Database::bare();
    let (site, session) = (Site::at_url(&plain_role(&database), ""), database.session());
    session.run(&format!("ALTER ROLE {} CONNECTION LIMIT 1", database.name()));
    let node = site.spawn(site.command(BINARY, &["run"]));
    node.wait_log("cannot join the group");
    assert_has(node.cli("status").err, "too many connections");
    session.run(&format!("ALTER ROLE {} CONNECTION LIMIT -1", database.name()));
    node.ready().wait_healthy();
}

#[test]
fn a_role_needs_no_temporary_tables_and_a_right_that_it_loses_is_named() {
    let database = Database::bare();
    let (node, session) = (Site::at_url(&plain_role(&database), "").start(), database.session());
    for (right, table, kind) in [("INSERT", "events", "intake"), ("DELETE", "entries", "delivery")] {
        session.run(&format!("REVOKE {right} ON hookspool.{table} FROM {}", database.name()));
        wait_fault(&node, kind, &format!("lacks the right {right} on the table `{table}`"));
        session.run(&format!("GRANT {right} ON hookspool.{table} TO {}", database.name()));
        node.wait_healthy();
    }
}
