//! One queue's locked or damaged row, and a passing error, cost no other endpoint anything.

use std::sync::{Arc, RwLock};

use rustix::process::Signal;

use crate::ownership::{endpoints, start_group};
use crate::support::*;

fn queue_of(endpoint: &str) -> String {
    format!("(SELECT id FROM hookspool.queues WHERE name = '{endpoint}')")
}

#[track_caller]
fn wait_queue_fault(node: &Daemon, cause: &str) {
    wait_until(cause, || node.warnings().contains(cause));
    assert_has(node.admin("GET /metrics", "").text, "hookspool_group_fault{kind=\"queue\"} 1");
    node.admin("GET /healthz", "").expect(200);
}

#[test]
fn a_locked_queue_keeps_no_other_from_moving() {
    for signal in [Signal::KILL, Signal::TERM] {
        let [heir, former] = start_group(&endpoints(6, nowhere(), ""));
        heir.wait_shares(&[(&heir, 3), (&former, 3)]);
        let session = heir.database.as_ref().unwrap().session();
        let locked = queue_of(&former.own_endpoint());
        session.run(&format!("BEGIN; SELECT FROM hookspool.queues WHERE id = {locked} FOR UPDATE"));
        former.signal(signal);
        heir.wait_shares(&[(&heir, 5)]);
        heir.admin("GET /healthz", "").expect(200);
        session.run("ROLLBACK");
        heir.wait_shares(&[(&heir, 6)]);
    }
}

#[test]
fn a_locked_row_of_counts_or_entries_delays_only_its_own_queue() {
    for table in ["queue_counts", "entries"] {
        let (database, receiver) = (Database::new(), Receiver::ok());
        let node = Site::in_group(&database, &endpoints(4, &receiver.url, "")).start();
        node.send(event(0));
        node.wait_status("e0", json!({ "delivered": 1 }));
        node.order("e0", "pause");
        node.send(event(1));
        let session = database.session();
        session.run(&format!(
            "BEGIN; SELECT FROM hookspool.{table} WHERE queue = {} FOR UPDATE",
            queue_of("e0")
        ));
        node.admin("POST /v1/endpoints/e0/resume", "");
        // With a wait of 6 seconds in each round, these would outlast the test's patience.
        let mut sent = 2;
        wait_until("the neighbours' events", || {
            node.send(event(sent));
            sent += 1;
            node.wait_status("e1", json!({ "delivered": sent }));
            sent == 40
        });
        wait_queue_fault(&node, "`e0` (another session keeps a row of its queue locked)");

        session.run("ROLLBACK");
        node.wait_status("e0", json!({ "delivered": 40, "pending": 0 }));
        assert_eq!(receiver.count_for("e0"), 40);
        wait_until("the fault to end", || !node.warnings().contains("e0"));
    }
}

#[test]
fn a_damaged_entry_is_reported_by_name_and_a_command_gets_the_error() {
    let receiver = Receiver::ok();
    let nodes: [Daemon; 2] = start_group(&endpoints(4, &receiver.url, ""));
    let (owner, other) = (&nodes[0], &nodes[1]);
    owner.wait_shares(&[(owner, 2), (other, 2)]);
    let (name, session) = (owner.own_endpoint(), owner.database.as_ref().unwrap().session());
    owner.order(&name, "pause");
    owner.send(event(0));
    session
        .change_by_hand(&format!("UPDATE hookspool.entries SET body = '' WHERE queue = {}", queue_of(&name)));
    let cause = format!("the queue of `{name}` cannot be read");
    for node in &nodes {
        node.admin(&format!("POST /v1/endpoints/{name}/resume"), "").expect_refusal(503, &cause);
    }
    for id in 1..10 {
        owner.send(event(id));
        receiver.wait(3 * (id + 1));
        owner.admin("GET /healthz", "").expect(200);
        assert_has(owner.warnings(), &format!("cannot be delivered to `{name}`"));
    }
    wait_queue_fault(owner, "cannot be read");
}

#[test]
fn an_endpoint_whose_stored_state_is_damaged_is_named_and_paused() {
    let (database, receiver) = (Database::new(), Receiver::ok());
    let site = Site::in_group(&database, &endpoints(2, &receiver.url, "")).start().stop();
    database.session().change_by_hand(r"UPDATE hookspool.queues SET health = '\xff' WHERE name = 'e0'");
    let node = site.start();
    assert_has(node.wait_log("stored state is damaged"), "e0");
    node.send(event("a"));
    node.wait_status("e1", json!({ "delivered": 1 }));
    node.wait_status("e0", json!({ "state": "paused", "pending": 1 }));
    node.order("e0", "resume");
    node.wait_status("e0", json!({ "delivered": 1 }));
}

#[test]
fn a_clean_stop_stores_its_outcomes_after_a_passing_error() {
    let (database, gate) = (Database::new(), Arc::new(RwLock::new(())));
    let (closed, way) = (gate.write().unwrap(), gate.clone());
    let receiver = Receiver::scripted(move |_| {
        drop(way.read());
        Answer::Status(200)
    });
    let config =
        format!("limits.shutdown_timeout = '1m'\n{}", endpoints(10, &receiver.url, "timeout = '5m'"));
    let (mut node, session) = (Site::in_group(&database, &config).start(), database.session());
    node.send(event("a"));
    receiver.wait(10);
    session.run("ALTER TABLE hookspool.attempts ADD CONSTRAINT closed CHECK (false) NOT VALID");
    node.signal(Signal::TERM);
    wait_until("the stop to begin", || {
        session.number("SELECT count(*) FROM hookspool.nodes WHERE state = 'leaving'") == 1
    });
    drop(closed);
    node.wait_log("a queue cannot be read or updated");
    session.run("ALTER TABLE hookspool.attempts DROP CONSTRAINT closed");
    assert_eq!(node.exit_code(), Some(0));
    assert_eq!(session.run("SELECT sum(held), sum(delivered) FROM hookspool.queue_states"), [["0", "10"]]);
}
