//! Finding events by key, text and time, and polling for them.

use crate::browsing::{all_pages, column};
use crate::support::*;

fn send(daemon: &Daemon, id: &str, tenant: &str, key: &str, payload: &str) {
    daemon
        .send(format!(r#"{{"id":"{id}","type":"a","tenant":"{tenant}","key":"{key}","payload":{payload}}}"#));
}

/// Follows `next` until it stands still. Gives the ids, and the cursor to come back with.
fn poll(get: impl Fn(&str) -> Value, query: &str, mut cursor: String) -> (Vec<String>, String) {
    let mut ids = Vec::new();
    loop {
        let page = get(&format!("/v1/events?order=oldest&{query}&cursor={cursor}"));
        ids.extend(column(&page, "id"));
        let next = page["next"].as_str().unwrap();
        if next == cursor {
            return (ids, cursor);
        }
        cursor = next.into();
    }
}

#[test]
fn events_are_found_by_key_and_by_text() {
    let daemon = Daemon::start(PORTAL);
    send(&daemon, "paid", "a", "k1", r#"{"note":"Order 1042"}"#);
    send(&daemon, "other", "b", "k1", r#"{"note":"order 1042"}"#);
    send(&daemon, "escaped", "a", "k2", r#"{"who":"Zo\u00eb","url":"x\/y"}"#);
    send(&daemon, "sent", "a", "k1", r#"{"order":1042}"#);
    for (query, ids) in [
        ("q=order+1042", "other paid"),
        ("q=1042&tenant=a", "sent paid"),
        ("q=ZO%C3%8B", "escaped"),
        ("q=x/y", "escaped"),
        ("q=k1", ""),
        ("key=k1", "sent other paid"),
        ("key=k1&q=note&tenant=a", "paid"),
        ("key=k", ""),
        ("id=paid&q=1042", "paid"),
    ] {
        for limit in [1, 100] {
            let query = format!("limit={limit}&{query}");
            assert_eq!(all_pages(&daemon, &format!("/v1/events?{query}"), "id").join(" "), ids, "{query}");
            let (mut oldest_first, _) = poll(|path| daemon.get(path), &query, String::new());
            oldest_first.reverse();
            assert_eq!(oldest_first.join(" "), ids, "{query}");
        }
    }
    assert_eq!(column(&daemon.tenant("b", "").get("/v1/events?q=1042"), "id"), ["other"]);
    assert_eq!(
        column(&daemon.cli("--json events --search 1042 --key k1 --tenant a").json(), "id"),
        ["sent", "paid"]
    );
    assert_eq!(
        column(&daemon.cli("--json events --order oldest -q 1042").json(), "id"),
        ["paid", "other", "sent"]
    );
    daemon.admin("GET /v1/events?order=best", "").expect_refusal(400, "oldest");
}

#[test]
fn a_period_includes_its_start_and_not_its_end() {
    let daemon = Daemon::start("");
    let mut times = Vec::new();
    // Each event gets a time of its own, and they span more than the skew that a search allows for.
    let first = std::time::Instant::now();
    wait_for("events over five seconds", || {
        let id = format!("e{}", times.len());
        daemon.send(event(&id));
        let listed = daemon.get(&format!("/v1/events?id={id}"));
        times.push((id, column(&listed, "accepted_at").remove(0)));
        (first.elapsed().as_secs() >= 5).then_some(())
    });
    let middle = times.len() / 2;
    for (since, until) in [(0, 1), (1, middle), (middle, middle + 2), (middle, times.len() - 1)] {
        let period = times[since].1.clone()..times[until].1.clone();
        let mut ids =
            Vec::from_iter(times.iter().filter(|(_, time)| period.contains(time)).map(|(id, _)| id.clone()));
        let query = format!("since={}&until={}", period.start, period.end);
        let oldest_first = daemon.cli(&format!(
            "--json events -n 9999 --order oldest --since {} --until {}",
            period.start, period.end
        ));
        assert_eq!(column(&oldest_first.json(), "id"), ids, "{query}");
        ids.reverse();
        assert_eq!(all_pages(&daemon, &format!("/v1/events?limit=7&{query}"), "id"), ids, "{query}");
    }
    assert_eq!(daemon.get("/v1/events?order=oldest&until=2001-01-01"), json!({ "items": [], "next": null }));
}

#[test]
fn a_tenant_that_polls_gets_each_event_once_through_a_crowd_and_a_crash() {
    let mut daemon = Daemon::start(PORTAL);
    let (mut seen, mut cursor) = (Vec::new(), String::new());
    let mut catch_up = |daemon: &Daemon| {
        let acme = daemon.tenant("acme", "");
        let (ids, next) = poll(|path| acme.get(path), "limit=50", cursor.clone());
        seen.extend(ids);
        cursor = next;
    };
    catch_up(&daemon);
    let produce = |daemon: &Daemon, producer: usize| {
        for request in 0..10 {
            let tenant = |n| if n % 10 == 0 { "acme" } else { "other" };
            let event = |n| json!({ "id": format!("{producer}-{request}-{n}"), "type": "a", "tenant": tenant(n), "payload": n });
            daemon.send(Value::from_iter((0..100).map(event)).to_string());
        }
    };
    for producers in [0..3, 3..6] {
        std::thread::scope(|scope| {
            let running = &daemon;
            let producers = Vec::from_iter(producers.map(|n| scope.spawn(move || produce(running, n))));
            while !producers.iter().all(|producer| producer.is_finished()) {
                catch_up(&daemon);
            }
        });
        daemon = daemon.kill().start();
    }
    catch_up(&daemon);
    seen.reverse();
    assert_eq!(seen.len(), 600);
    assert_eq!(seen, all_pages(&daemon, "/v1/events?tenant=acme", "id"));
}

#[test]
fn a_poll_keeps_the_period_that_it_began_with() {
    let daemon = Daemon::start("");
    let get = |path: &str| daemon.get(path);
    assert!(get("/v1/events?order=oldest&until=1h")["next"].is_string(), "a slow commit may yet add to it");
    let (_, cursor) = poll(get, "since=50ms", String::new());
    daemon.send(event("late"));
    wait_until("the period to move on", || column(&get("/v1/events?since=50ms"), "id").is_empty());
    assert_eq!(poll(get, "since=50ms", cursor).0, ["late"]);
    daemon.admin("GET /v1/events?order=oldest&cursor=1_x_", "").expect_refusal(400, "cursor");
}

#[test]
fn attempts_are_found_by_status_and_time() {
    let receiver = Receiver::scripted(|request| match &*request.ids()[0] {
        id if id.starts_with("odd") => Answer::Status(202),
        _ => Answer::Status(200),
    });
    let daemon = Daemon::start(&endpoint("crm", &receiver.url, ""));
    daemon.send(event("odd1"));
    let first = daemon.wait_attempts("", 1).remove(0);
    daemon.send(events(0..1100, 1));
    daemon.wait_status("crm", json!({ "delivered": 1101 }));
    daemon.send(event("odd2"));
    wait_for("both attempts", || {
        let found = all_pages(&daemon, "/v1/attempts?status=202&limit=1", "delivery_id");
        (found == ["odd2", "odd1"]).then_some(())
    });
    let time = first["time"].as_str().unwrap();
    assert!(all_pages(&daemon, &format!("/v1/attempts?until={time}"), "delivery_id").is_empty());
    assert_eq!(
        column(&daemon.cli("--json log --status 202 --until 2100-01-01").json(), "delivery_id"),
        ["odd2", "odd1"]
    );
    daemon.admin("GET /v1/attempts?status=5xx", "").expect_refusal(400, "`status` must be one code");
    assert!(all_pages(&daemon, "/v1/attempts?status=500", "delivery_id").is_empty());
}
