//! Replays and purges of many events, while more come between the count and the action.

use crate::support::*;

/// The endpoint `a` of the tenant `acme`.
fn daemon_with(receiver: &Receiver) -> Daemon {
    let daemon = Daemon::start(PORTAL);
    daemon
        .admin("POST /v1/endpoints", json!({ "name": "a", "tenant": "acme", "url": receiver.url }))
        .expect(201);
    daemon
}

/// Even numbers have the type `order.even`, and the others `order.odd`.
fn send(site: &Site, numbers: std::ops::Range<usize>) {
    let event = |number: usize| {
        let kind = ["order.even", "order.odd"][number % 2];
        json!({ "type": kind, "id": number.to_string(), "tenant": "acme", "payload": 1 }).to_string() + "\n"
    };
    site.send(String::from_iter(numbers.map(event)));
}

fn ask(site: &Site, path: &str, body: &Value) -> Value {
    site.admin(&format!("POST /v1/{path}"), body).expect(200)
}

/// Makes a dry run, and gives the body that acts on what it counted.
#[track_caller]
fn counted(site: &Site, path: &str, mut body: Value, expected: u64) -> Value {
    body["dry_run"] = true.into();
    let mut answer = ask(site, path, &body);
    assert_eq!(answer["count"], expected);
    (body["dry_run"], body["upto"]) = (false.into(), answer["upto"].take());
    body
}

/// The form that answers a page's question with yes.
fn confirmed(page: &str) -> String {
    let fields = page.split(r#"type="hidden" name=""#).skip(1).map(|field| {
        let mut parts = field.split('"');
        (parts.next().unwrap(), parts.nth(1).unwrap())
    });
    serde_urlencoded::to_string(Vec::from_iter(fields.chain([("confirmed", "yes")]))).unwrap()
}

#[test]
fn events_that_die_after_the_count_are_left_alone_even_if_they_are_older() {
    let receiver = Receiver::answering(400);
    let daemon = daemon_with(&receiver);
    send(&daemon, 0..70);
    daemon.wait_status("a", json!({ "dead": 70 }));
    daemon.order("a", "pause");
    let replayed = ask(&daemon, "dead/replay", &json!({ "ids": ["0", "1", "2"] }));
    assert_has(&replayed["warnings"], "is paused");
    let [purge, replay] =
        ["dead/purge", "dead/replay"].map(|path| counted(&daemon, path, json!({ "all": true }), 67));

    let daemon = daemon.stop().start();
    send(&daemon, 70..95);
    daemon.order("a", "resume");
    daemon.wait_status("a", json!({ "dead": 95 }));
    assert_eq!(ask(&daemon, "dead/purge", &purge)["count"], 67);
    assert_eq!(ask(&daemon, "dead/replay", &replay)["count"], 0);
    daemon.wait_status("a", json!({ "dead": 28, "pending": 0 }));
}

#[test]
fn a_count_amid_a_stream_of_deaths_is_exact() {
    let receiver =
        Receiver::scripted(|request| Answer::Status(if request.body.contains("odd") { 400 } else { 200 }));
    let (daemon, mut purged) = (daemon_with(&receiver), 0);
    for round in 0..8 {
        send(&daemon, round * 200..round * 200 + 200);
        let counted = ask(&daemon, "dead/purge", &json!({ "all": true, "dry_run": true }));
        let done = ask(&daemon, "dead/purge", &json!({ "all": true, "upto": counted["upto"] }));
        assert_eq!(done["count"], counted["count"]);
        purged += done["count"].as_u64().unwrap();
    }
    daemon.wait_status("a", json!({ "dead": 800 - purged, "pending": 0 }));
}

#[test]
fn a_purge_leaves_events_that_came_or_were_replayed_after_the_count() {
    let receiver = Receiver::ok();
    let daemon = daemon_with(&receiver);
    send(&daemon, 0..5);
    daemon.wait_status("a", json!({ "delivered": 5 }));
    daemon.order("a", "pause");
    send(&daemon, 5..75);
    let purge = counted(&daemon, "endpoints/a/purge", json!({}), 70);
    assert_eq!(ask(&daemon, "endpoints/a/replay", &json!({ "since": "1h" }))["count"], 5);
    send(&daemon, 75..95);
    assert_eq!([(); 2].map(|()| ask(&daemon, "endpoints/a/purge", &purge)["count"].take()), [70, 0]);
    daemon.wait_status("a", json!({ "pending": 25 }));
}

#[test]
fn a_replay_leaves_events_that_were_delivered_after_the_count() {
    let receiver = Receiver::ok();
    let daemon = daemon_with(&receiver);
    send(&daemon, 0..70);
    daemon.wait_status("a", json!({ "delivered": 70 }));
    daemon.order("a", "pause");
    send(&daemon, 70..80);
    let replay = counted(&daemon, "endpoints/a/replay", json!({ "since": "1h" }), 70);
    send(&daemon, 80..95);
    daemon.order("a", "resume");
    daemon.wait_status("a", json!({ "delivered": 95 }));
    assert_eq!(ask(&daemon, "endpoints/a/replay", &replay), json!({ "count": 70 }));
    daemon.wait_status("a", json!({ "delivered": 165 }));
    assert_eq!(ask(&daemon, "endpoints/a/replay", &replay), json!({ "count": 0 }));
}

#[test]
fn purged_events_are_left_out_on_request_unless_they_were_delivered_since() {
    let receiver = Receiver::ok();
    let daemon = daemon_with(&receiver);
    send(&daemon, 0..2);
    daemon.wait_status("a", json!({ "delivered": 2 }));
    daemon.order("a", "pause");
    send(&daemon, 2..8);
    assert_has(daemon.cli("endpoint purge a --yes").ok(), "Purged 6 events");
    daemon.order("a", "resume");
    counted(&daemon, "endpoints/a/replay", json!({ "since": "1h" }), 8);
    assert_has(daemon.cli("endpoint replay a --since 1h --no-purged --dry-run").ok(), "Counted 2 events");
    let acme = daemon.tenant("acme", "");
    assert_has(
        acme.ask("POST /endpoints/a", "action=replay&since=1h").text,
        "Replay 2 delivered events to a?",
    );
    assert_has(
        acme.ask("POST /endpoints/a", "action=replay&since=1h&purged=on").text,
        "Replay 8 delivered or dropped",
    );

    assert_has(daemon.cli("endpoint replay a --since 1h --type *.odd").ok(), "Replayed 4 events");
    daemon.wait_status("a", json!({ "delivered": 6 }));
    counted(&daemon, "endpoints/a/replay", json!({ "since": "1h", "purged": false }), 5);
}

#[test]
fn a_type_and_a_time_narrow_every_bulk_action() {
    let receiver = Receiver::answering(400);
    let daemon = daemon_with(&receiver);
    send(&daemon, 0..10);
    daemon.wait_status("a", json!({ "dead": 10 }));
    daemon.order("a", "pause");
    send(&daemon, 10..3010);
    let count = |path: &str, body: Value| ask(&daemon, path, &body)["count"].take();
    for path in ["dead/purge", "dead/replay", "endpoints/a/purge"] {
        assert_eq!([count(path, json!({ "until": "1h" })), count(path, json!({ "type": "order" }))], [0, 0]);
        daemon
            .admin(&format!("POST /v1/{path}"), json!({ "since": "1h", "until": "2h" }))
            .expect_refusal(400, "before");
        daemon
            .admin(&format!("POST /v1/{path}"), json!({ "type": "*", "upto": "70" }))
            .expect_refusal(400, "dry run");
    }
    assert_eq!(count("endpoints/a/purge", json!({ "type": "order.odd", "until": "2999-01-01" })), 1500);
    assert_eq!(count("dead/purge", json!({ "type": "*.even", "until": "2999-01-01" })), 5);
    assert_eq!(count("dead/replay", json!({ "type": "order.*", "ids": ["1", "2"] })), 1);
    daemon.wait_status("a", json!({ "dead": 4, "pending": 1501 }));
    let kinds = daemon.get("/v1/endpoints/a/pending?limit=3")["items"].take();
    assert_eq!([0, 1, 2].map(|at| kinds[at]["id"].as_str().unwrap()), ["1", "10", "12"]);
}

#[test]
fn a_count_does_not_hold_for_another_queue_or_a_later_time() {
    let daemon = daemon_with(&Receiver::ok());
    daemon.order("a", "pause");
    send(&daemon, 0..1);
    let first = daemon.get("/v1/events")["items"][0]["accepted_at"].take();
    let mut purge = counted(&daemon, "endpoints/a/purge", json!({ "until": first }), 0);
    purge["until"] = "0s".into();
    assert_eq!(ask(&daemon, "endpoints/a/purge", &purge)["count"], 0);

    let paths = ["endpoints/a/purge", "dead/purge"];
    let bodies = [(json!({}), 1), (json!({ "endpoint": "a" }), 0)];
    let counts = Vec::from_iter(
        paths
            .into_iter()
            .zip(bodies)
            .map(|(path, (body, events))| (path, counted(&daemon, path, body, events))),
    );
    for (line, body) in [("PATCH /v1/endpoints/a", r#"{"tenant":"other"}"#), ("DELETE /v1/endpoints/a", "")] {
        assert!(daemon.admin(line, body).status < 300);
        for (path, body) in &counts {
            daemon.admin(&format!("POST /v1/{path}"), body).expect_refusal(409, "count again");
        }
        daemon.admin("PATCH /v1/endpoints/a", r#"{"tenant":"acme"}"#);
    }
    daemon.wait_status("a", json!({ "pending": 1 }));
}

#[test]
fn a_purged_event_does_not_pass_for_delivered_once_the_history_has_lost_its_purge() {
    let site =
        Site::local(&format!("{PORTAL}{}", endpoint("a", nowhere(), "tenant = 'acme'\npaused = true")));
    let daemon = site.start();
    send(&daemon, 0..3);
    ask(&daemon, "endpoints/a/purge", &json!({}));
    let site = daemon.stop();
    std::fs::remove_dir_all(site.path("data/history")).unwrap();
    let replayed = ask(&site.start(), "endpoints/a/replay", &json!({ "since": "1h", "purged": false }));
    assert_eq!(replayed["count"], 0);
    assert_has(&replayed["warnings"], "leaves out 3 events");
}

#[test]
fn a_page_does_what_it_asked_and_names_the_endpoint() {
    let receiver = Receiver::answering(400);
    let daemon = daemon_with(&receiver);
    let acme = daemon.tenant("acme", "");
    send(&daemon, 0..7);
    daemon.wait_status("a", json!({ "dead": 7 }));
    let question = acme.ask("POST /dead", "action=purge&endpoint=a&since=1h").text;
    assert_has(&question, "Drop 7 dead events of a that died since 2");
    send(&daemon, 7..9);
    daemon.wait_status("a", json!({ "dead": 9 }));
    assert_eq!(acme.ask("POST /dead", confirmed(&question)).status, 303);
    daemon.wait_status("a", json!({ "dead": 2 }));

    daemon.order("a", "pause");
    send(&daemon, 9..12);
    let question = acme.ask("POST /endpoints/a", "action=purge").text;
    assert_has(&question, "Drop 3 pending events of a?");
    send(&daemon, 12..16);
    acme.ask("POST /endpoints/a", confirmed(&question));
    daemon.wait_status("a", json!({ "pending": 4 }));

    let question = acme.ask("POST /endpoints/a", "action=delete").text.replace("&quot;", "");
    daemon.admin("PATCH /v1/endpoints/a", json!({ "description": "now in production" })).expect(200);
    acme.ask("POST /endpoints/a", confirmed(&question));
    assert_has(acme.ask("GET /endpoints/a", "").text, "has changed since");
    let question = acme.ask("POST /endpoints/a", "action=delete").text.replace("&quot;", "");
    assert_eq!([(); 2].map(|()| acme.ask("POST /endpoints/a", confirmed(&question)).status), [303; 2]);
}

#[test]
fn a_replay_to_a_deleted_endpoint_says_that_nothing_will_send_it() {
    let receiver = Receiver::answering(400);
    let daemon = daemon_with(&receiver);
    send(&daemon, 0..4);
    daemon.wait_status("a", json!({ "dead": 4 }));
    daemon.admin("DELETE /v1/endpoints/a", "").expect(204);
    let replayed = ask(&daemon, "dead/replay", &json!({ "type": "order.odd" }));
    assert_has(&replayed["warnings"], "`a` is removed, so nothing will send its events");
    let purge = counted(&daemon, "endpoints/a/purge", json!({}), 4);
    assert_eq!(ask(&daemon, "endpoints/a/purge", &purge)["count"], 4);
}
