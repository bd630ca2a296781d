//! `ordered = "key"`

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::support::*;

/// `count` events for each key, in turn. Their ids are the key and a number.
fn keyed(keys: &[&str], numbers: std::ops::Range<usize>) -> String {
    let event = |key, number| json!({ "type": "test.event", "key": key, "id": format!("{key}-{number}"), "payload": {} });
    numbers.flat_map(|number| keys.iter().map(move |key| event(key, number).to_string())).collect()
}

/// The numbers of a key's events as they arrived, without immediate repeats.
fn arrivals(receiver: &Receiver, key: &str) -> Vec<usize> {
    let mut numbers = Vec::from_iter(
        receiver.ids().iter().filter_map(|id| id.strip_prefix(key)?.strip_prefix('-')?.parse().ok()),
    );
    numbers.dedup();
    numbers
}

#[test]
fn a_stuck_key_holds_up_no_other_through_a_restart_and_each_key_arrives_in_order() {
    let is_stuck = Arc::new(AtomicBool::new(true));
    let still_stuck = is_stuck.clone();
    let receiver = Receiver::scripted(move |request| {
        Answer::Status(if request.ids() == ["stuck-0"] && still_stuck.load(Ordering::SeqCst) {
            500
        } else {
            200
        })
    });
    let daemon = Daemon::start(&endpoint("crm", &receiver.url, "ordered = 'key'\nretry.schedule = ['1h']"));
    daemon.send(keyed(&["stuck", "a", "b"], 0..30) + &event("unkeyed"));
    daemon.wait_status("crm", json!({ "ordered": "key", "delivered": 61, "retrying": 1, "blocked": 29 }));

    let daemon = daemon.stop().start();
    daemon.send(keyed(&["stuck", "a", "b"], 30..40));
    daemon.wait_status("crm", json!({ "delivered": 81, "pending": 40 }));
    assert_eq!(arrivals(&receiver, "stuck"), [0]);

    is_stuck.store(false, Ordering::SeqCst);
    daemon.order("crm", "retry-now");
    daemon.wait_status("crm", json!({ "delivered": 121, "pending": 0 }));
    for key in ["stuck", "a", "b"] {
        assert_eq!(arrivals(&receiver, key), Vec::from_iter(0..40));
    }
}

#[test]
fn stuck_keys_that_look_like_an_outage_do_not_hide_a_good_one() {
    let receiver = Receiver::scripted(|request| {
        Answer::Status(if request.ids()[0].starts_with("good") { 200 } else { 503 })
    });
    let daemon =
        Daemon::start(&endpoint("crm", &receiver.url, "ordered = 'key'\nretry.schedule = ['100ms', '1h']"));
    let bad = Vec::from_iter((0..300).map(|number| format!("bad{number}")));
    daemon.send(keyed(&Vec::from_iter(bad.iter().map(String::as_str)), 0..2));
    daemon.wait_status("crm", json!({ "state": "failing" }));
    daemon.send(keyed(&["good"], 0..1));
    daemon.wait_status("crm", json!({ "delivered": 1 }));
    assert!(receiver.ids().iter().all(|id| id.ends_with("-0")));
}

#[test]
fn different_keys_and_events_without_one_go_side_by_side_but_one_key_one_at_a_time() {
    let receiver = Receiver::answering(0);
    let daemon = Daemon::start(&endpoint("crm", &receiver.url, "ordered = 'key'"));
    daemon.send(keyed(&["a", "b"], 0..5) + &event("x") + &event("y"));
    daemon.wait_status("crm", json!({ "in_flight": 4, "blocked": 8 }));
    wait_until("four requests", || receiver.ids().len() == 4);
    assert_eq!(Vec::from_iter(receiver.distinct_ids()), ["a-0", "b-0", "x", "y"]);
}

#[test]
fn a_key_goes_on_once_its_event_has_died_or_the_order_is_given_up() {
    let receiver = Receiver::scripted(|request| match &*request.ids()[0] {
        "dead-0" => Answer::Status(400),
        "ttl-0" | "stuck-0" => Answer::Status(500),
        _ => Answer::Status(200),
    });
    let config = |ordered: &str| {
        endpoint("crm", &receiver.url, &format!("ordered = {ordered}\nretry.schedule = ['1h']"))
    };
    let daemon = Daemon::start(&config("'key'"));
    daemon.send(r#"{"type":"test.event","key":"ttl","id":"ttl-0","ttl":"1s","payload":{}}"#);
    daemon.send(keyed(&["ttl"], 1..3) + &keyed(&["dead", "stuck"], 0..3));
    daemon.wait_status("crm", json!({ "delivered": 4, "dead": 2, "blocked": 2 }));
    daemon.reload(&config("false"));
    daemon.wait_status("crm", json!({ "delivered": 6, "pending": 1 }));
}

#[test]
fn a_batch_has_one_event_of_a_key_and_a_lone_key_does_not_wait_for_the_batch_to_fill() {
    let receiver = Receiver::ok();
    let daemon = Daemon::start(&endpoint(
        "crm",
        &receiver.url,
        "ordered = 'key'\nbatch = { max_events = 50, timeout = 60 }",
    ));
    daemon.send(keyed(&["a", "b"], 0..5));
    daemon.wait_status("crm", json!({ "delivered": 8 }));
    assert_eq!(receiver.requests()[0].ids(), ["a-0", "b-0"]);
}
