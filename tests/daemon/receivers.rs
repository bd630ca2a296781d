//! Receivers that are picky, small or throttled.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use crate::support::*;

fn numbers(request: &Request) -> Vec<usize> {
    request.ids().iter().map(|id| id.parse().unwrap()).collect()
}

fn picky(status: u16, is_bad: fn(usize) -> bool) -> Receiver {
    Receiver::scripted(move |request| {
        Answer::Status(if numbers(request).into_iter().any(is_bad) { status } else { 200 })
    })
}

#[test]
fn good_events_pass_any_number_of_bad_ones() {
    for status in [404, 500, 503] {
        let receiver = picky(status, |number| number < 300);
        let daemon = Daemon::start(&endpoint("crm", &receiver.url, "retry.schedule = ['200ms', '1h']"));
        daemon.send(events(0..400, 1));
        daemon.wait_status("crm", json!({ "delivered": 100, "dead": 0 }));
    }
}

#[test]
fn a_share_of_bad_events_raises_no_alarm() {
    let receiver = picky(500, |number| number % 10 < 3);
    let daemon =
        Daemon::start(&endpoint("crm", &receiver.url, "concurrency = 4\nretry.schedule = ['10ms', '10ms']"));
    daemon.send(events(0..1000, 1));
    let done =
        json!({ "delivered": 700, "dead": 300, "state": "active", "slowed": null, "failed_requests": 900 });
    daemon.wait_status("crm", done);
    assert!(!daemon.log().contains("is failing"), "{}", daemon.log());
}

#[test]
fn a_batch_sheds_its_bad_member_and_again_on_replay() {
    for status in [400, 500] {
        let receiver = picky(status, |number| number == 17);
        let daemon =
            Daemon::start(&endpoint("crm", &receiver.url, "batch.timeout = 1\nretry.schedule = ['10ms']"));
        daemon.send(events(0..50, 1));
        daemon.wait_status("crm", json!({ "delivered": 49, "dead": 1 }));
        assert_eq!(daemon.get("/v1/dead")["items"][0]["id"], "17");
        assert!(receiver.take().iter().all(Request::is_signed));

        daemon.cli("dead replay --all").ok();
        daemon.send(events(50..99, 1));
        daemon.wait_status("crm", json!({ "delivered": 98, "dead": 1 }));
    }
}

#[test]
fn comapi_keeps_a_batch_whole_and_retries_a_410() {
    let receiver = Receiver::scripted(|request| Answer::Status(if request.number == 0 { 410 } else { 400 }));
    let settings = "format = 'comapi'\nbatch.max_events = 5\nretry.schedule = ['10ms']";
    let daemon = Daemon::start(&endpoint("crm", &receiver.url, settings));
    daemon.send(events(0..5, 1));
    daemon.wait_status("crm", json!({ "dead": 5, "state": "active" }));
    assert_eq!(receiver.count(), 2);
}

#[test]
fn disable_on_names_the_statuses_that_disable() {
    let receiver = Receiver::answering(404);
    let daemon = Daemon::start(&endpoint("crm", &receiver.url, "retry.disable_on = [404, 410]"));
    daemon.send(event("a"));
    daemon.wait_status("crm", json!({ "state": "disabled", "pending": 1 }));
}

#[test]
fn throttling_is_shown_and_costs_no_attempt() {
    let is_open = Arc::new(AtomicBool::new(false));
    let gate = is_open.clone();
    let receiver =
        Receiver::scripted(move |_| Answer::Status(if gate.load(Ordering::SeqCst) { 200 } else { 429 }));
    let daemon = Daemon::start(&endpoint("crm", &receiver.url, "retry.schedule = []\ndisable_after = 2"));
    daemon.send(events(0..40, 1));
    let slowed = wait_for("a lower rate", || {
        let slowed = daemon.get("/v1/status")["endpoints"][0]["slowed"].take();
        slowed["requests_per_second"].is_number().then_some(slowed)
    });
    assert_eq!((&slowed["reason"], &slowed["window"]), (&json!("throttled"), &json!(1)));
    assert_has(daemon.cli("status").ok(), "requests a second: the receiver asks for less");
    let metrics = daemon.admin("GET /metrics", "").text;
    assert_has(&metrics, r#"hookspool_endpoint_slowed{endpoint="crm",reason="throttled"} 1"#);
    assert_has(&metrics, r#"hookspool_endpoint_window{endpoint="crm"} 1"#);

    is_open.store(true, Ordering::SeqCst);
    daemon.wait_status("crm", json!({ "delivered": 40, "dead": 0, "state": "active" }));
    assert!(!daemon.log().contains("is failing"), "{}", daemon.log());
}

#[test]
fn a_server_with_one_worker_gets_few_requests_that_it_must_refuse() {
    let worker = Mutex::new(());
    let receiver = Receiver::scripted(move |_| match worker.try_lock() {
        Ok(_busy) => {
            // The work itself, not a wait for anything.
            std::thread::sleep(std::time::Duration::from_millis(5));
            Answer::Status(200)
        }
        Err(_) => Answer::Status(429),
    });
    let daemon = Daemon::start(&endpoint("crm", &receiver.url, ""));
    daemon.send(events(0..200, 1));
    daemon.wait_status("crm", json!({ "delivered": 200 }));
    assert!(receiver.count() < 400, "{}", receiver.count());
}

#[test]
fn a_receiver_that_refuses_everything_is_shown_and_announced() {
    let (receiver, watcher) = (Receiver::answering(400), Receiver::ok());
    let daemon = Daemon::start(
        &(endpoint("crm", &receiver.url, "")
            + &endpoint("watcher", &watcher.url, "events = ['hookspool.endpoint.*']")),
    );
    daemon.send(events(0..60, 1));
    let status = daemon.wait_status("crm", json!({ "state": "failing", "dead": 60 }));
    assert_eq!(status["slowed"]["reason"], "rejections");
    assert_eq!(watcher.wait(1)[0].json()["type"], "hookspool.endpoint.failing");
    receiver.answer(200);
    daemon.cli("dead replay --all").ok();
    daemon.wait_status("crm", json!({ "state": "active", "delivered": 60 }));
}
