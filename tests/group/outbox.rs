use crate::support::*;

fn insert(event: &str) -> String {
    format!("INSERT INTO hookspool.outbox (event) VALUES ($text${event}$text$);")
}

fn group(settings: &str, keys: &str) -> (Daemon, Receiver, Database) {
    let (receiver, database) = (Receiver::ok(), Database::new());
    let config = format!("{settings}\n{}", endpoint("crm", &receiver.url, keys));
    (Site::in_group(&database, &config).start(), receiver, database)
}

fn wait_empty(session: &Session) {
    wait_until("the outbox to empty", || session.number("SELECT count(*) FROM hookspool.outbox") == 0);
}

#[test]
fn an_event_is_delivered_if_and_only_if_its_transaction_commits_however_late() {
    let (daemon, receiver, database) = group("", "");
    let (slow, undone, quick) = (database.session(), database.session(), database.session());
    slow.run(&format!("BEGIN; {}", insert(&event("slow"))));
    undone.run(&format!("BEGIN; {}", insert(&event("undone"))));
    quick.run(&insert("{\"type\":\"t\",\"id\":\"quick\",\n \"payload\":{\"b\":1.10,\"a\":\"é\"}}\n"));
    assert_has(&receiver.wait(1)[0].body, r#"{"b":1.10,"a":"é"}"#);

    undone.run("ROLLBACK");
    slow.run("COMMIT");
    quick.run(&insert(&event("slow")));
    wait_empty(&quick);
    daemon.wait_status("crm", json!({ "pending": 0, "delivered": 2 }));
    assert_eq!(receiver.ids(), ["quick", "slow"]);
}

#[test]
fn a_bad_row_blocks_nothing_and_is_kept_with_its_reason() {
    let (daemon, receiver, database) = group("limits.max_event_size = '1KiB'", "ordered = true");
    let large = |size| json!({ "type": "t", "payload": "x".repeat(size) }).to_string();
    let bad = ["{".into(), r#"{"payload":1}"#.into(), String::new(), large(1100), large(100_000)];
    let session = database.session();
    session
        .run(&bad.iter().enumerate().map(|(at, bad)| insert(bad) + &insert(&event(at))).collect::<String>());
    receiver.wait(5);
    assert_eq!(receiver.ids(), ["0", "1", "2", "3", "4"]);

    let kept = session.run("SELECT event, reason FROM hookspool.outbox_rejected ORDER BY id");
    assert_eq!(Vec::from_iter(kept.iter().map(|row| row[0].clone())), bad);
    for (row, cause) in kept.iter().zip(["JSON", "type", "JSON", "max_event_size", "max_event_size"]) {
        assert_has(&row[1], cause);
    }
    assert_has(daemon.cli("status").ok(), "Outbox: 0 waiting, 5 rejected.");
    daemon.wait_log("outbox_rejected");
}

#[test]
fn a_producer_needs_only_the_right_to_insert_and_can_read_nothing() {
    let (_daemon, receiver, database) = group("", "");
    let (session, role) = (database.session(), format!("producer_{}", std::process::id()));
    session.run(&format!(
        "CREATE ROLE {role}; GRANT INSERT (event) ON hookspool.outbox TO {role}; SET ROLE {role}"
    ));
    session.run(&insert(&event("one")));
    receiver.wait(1);
    for table in ["outbox", "events", "nodes"] {
        assert_has(
            session.try_run(&format!("SELECT FROM hookspool.{table}")).unwrap_err(),
            "permission denied",
        );
    }
}

#[test]
fn rows_for_a_full_backlog_wait_in_order_and_hold_up_no_other_tenant() {
    let other = Receiver::ok();
    let keys = "tenant = 'full'\npaused = true\nordered = true\nmax_backlog = '4KiB'";
    let (daemon, receiver, database) = group("", &format!("{keys}\n{}", endpoint("other", &other.url, "")));
    let session = database.session();
    session.run(
        "INSERT INTO hookspool.outbox (event)
         SELECT json_build_object('type', 't', 'tenant', 'full', 'id', n::text, 'payload', repeat('x', n % 2 * 500))
         FROM generate_series(1, 30) n",
    );
    session.run(&insert(&event("other")));
    other.wait(1);
    assert!(daemon.get("/v1/status")["group"]["outbox"]["waiting"].as_u64().unwrap() > 10);

    daemon.order("crm", "resume");
    receiver.wait(30);
    assert_eq!(receiver.ids(), Vec::from_iter((1..=30).map(|id| id.to_string())));
    assert_eq!(session.number("SELECT count(*) FROM hookspool.outbox_rejected"), 0);
}

#[test]
fn nodes_that_share_the_outbox_and_are_killed_accept_each_row_once() {
    let [first, second] = crate::ownership::start_group(&endpoint("crm", nowhere(), "paused = true"));
    let session = second.database.as_ref().unwrap().session();
    session.run(
        r#"INSERT INTO hookspool.outbox (event) SELECT '{"type":"t","payload":1}' FROM generate_series(1, 20000)"#,
    );
    wait_until("a start", || session.number("SELECT count(*) FROM hookspool.outbox") < 20_000);
    first.kill();
    wait_empty(&session);
    assert_eq!(second.get("/v1/endpoints/crm")["pending"], 20_000);
}

#[test]
fn rows_that_are_slow_to_route_keep_their_order_and_hold_up_no_other_tenant() {
    let (other, slow) = (Receiver::ok(), "tenant = 'slow'\nwhen = 'range(3000)|sum < 0'");
    let dear: String = (0..10).map(|at| endpoint(&format!("dear{at}"), nowhere(), slow)).collect();
    let keys = format!("tenant = 'slow'\nordered = true\n{dear}{}", endpoint("other", &other.url, ""));
    let (daemon, receiver, database) = group("", &keys);
    let session = database.session();
    // More than one round reads, so the other row is not even seen at first.
    session.run(&format!(
        "INSERT INTO hookspool.outbox (event)
         SELECT json_build_object('type', 't', 'tenant', 'slow', 'id', n::text, 'payload', repeat('x', 100000))
         FROM generate_series(1, 60) n; {}",
        insert(&event("other")),
    ));
    other.wait(1);
    daemon.send(event("posted"));
    other.wait(2);
    assert!(receiver.count() < 60);

    receiver.wait(60);
    assert_eq!(receiver.ids(), Vec::from_iter((1..=60).map(|id| id.to_string())));
    assert!(!daemon.log().contains("ERROR"));
}

fn insert_for(tenant: &str, id: &str) -> String {
    insert(&json!({ "type": "t", "tenant": tenant, "id": id, "payload": 1 }).to_string())
}

#[test]
fn a_locked_row_holds_up_only_later_rows_with_its_recipients() {
    for lock in [
        "SELECT FROM hookspool.outbox WHERE id <= 2 FOR UPDATE",
        "DELETE FROM hookspool.outbox WHERE id <= 2",
    ] {
        let other = Receiver::ok();
        let keys = format!("tenant = 'a'\nordered = true\n{}", endpoint("other", &other.url, "tenant = 'b'"));
        let (daemon, receiver, database) = group("", &keys);
        let (site, session, locker) = (daemon.stop(), database.session(), database.session());
        session
            .run(&[insert("bad"), insert_for("a", "1"), insert_for("a", "2"), insert_for("b", "x")].concat());
        locker.run(&format!("BEGIN; {lock}"));
        let daemon = site.start();
        other.wait(1);

        // This row goes with the next round of held rows, so it shows that one has passed over `2`.
        session.run(&format!(
            "BEGIN; {} {} UPDATE hookspool.outbox SET waits_for = 7 WHERE id = 6; COMMIT",
            insert_for("a", "3"),
            insert_for("b", "y"),
        ));
        other.wait(2);
        assert_eq!(session.number("SELECT count(*) FROM hookspool.outbox"), 4);
        daemon.admin("GET /healthz", "").expect(200);

        locker.run("ROLLBACK");
        wait_empty(&session);
        receiver.wait(3);
        assert_eq!(receiver.ids(), ["1", "2", "3"]);
    }
}

#[test]
fn a_lock_on_a_table_of_the_outbox_holds_up_no_producer() {
    let (daemon, receiver, database) = group("", "");
    let (site, session, locker) = (daemon.stop(), database.session(), database.session());
    session.run(&(insert("bad") + &insert(&event("row"))));
    locker.run("BEGIN; LOCK hookspool.outbox_rejected IN SHARE MODE; SAVEPOINT one; LOCK hookspool.outbox IN SHARE MODE");
    let daemon = site.start();
    let waiter = "SELECT pid FROM pg_locks WHERE relation = 'hookspool.outbox'::regclass AND NOT granted";
    let pid = wait_for("the node to wait", || session.run(waiter).concat().pop());
    let on_head =
        format!("SELECT count(*) FROM pg_locks WHERE relation = 'hookspool.head'::regclass AND pid = {pid}");
    assert_eq!(session.number(&on_head), 0);
    daemon.send(event("posted"));

    locker.run("ROLLBACK TO one");
    receiver.wait(2);
    session.run(&insert(&event("later")));
    receiver.wait(3);
    assert!(!daemon.log().contains("the outbox cannot be read"));
    locker.run("ROLLBACK");
    wait_empty(&session);
}

#[test]
fn the_time_of_many_slow_tenants_does_not_add_up_for_a_quiet_one() {
    let slow = "tenant = '*'\nevents = 'slow'\nwhen = 'range(3000)|sum < 0'";
    let dear: String = (0..300).map(|at| endpoint(&format!("dear{at}"), nowhere(), slow)).collect();
    let (_daemon, receiver, database) = group("", &format!("events = 'quiet'\n{dear}"));
    // With 100 ms for each of these tenants, the last row would outwait the test.
    database.session().run(
        r#"INSERT INTO hookspool.outbox (event)
           SELECT json_build_object('type', 'slow', 'tenant', 't' || n, 'payload', 1) FROM generate_series(1, 990) n;
           INSERT INTO hookspool.outbox (event) VALUES ('{"type":"quiet","payload":1}')"#,
    );
    receiver.wait(1);
    assert!(
        database.session().number("SELECT count(*) FROM hookspool.outbox WHERE waits_for IS NOT NULL") > 900
    );
}

#[test]
fn a_row_that_takes_longer_to_route_than_a_round_is_accepted() {
    let dear: String = (0..600)
        .map(|at| endpoint(&format!("dear{at}"), nowhere(), "when = 'range(3000)|sum < 0'"))
        .collect();
    let (_daemon, receiver, database) = group("", &format!("ordered = true\n{dear}"));
    database.session().run(&(insert(&event(1)) + &insert(&event(2))));
    receiver.wait(2);
    assert_eq!(receiver.ids(), ["1", "2"]);
}
