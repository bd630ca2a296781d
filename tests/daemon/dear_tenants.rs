//! Tenants whose settings, events or requests are as dear as the limits allow. The benchmark has the times.

use std::io::{ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;

use crate::support::*;

/// As slow as its fuel allows.
const HEAVY_CONDITION: &str = "range(400)|map('string')|sort|unique|list|length > 0";

fn daemon_with(neighbour: &Receiver, more: &str) -> Daemon {
    Daemon::start(&format!("{PORTAL}{more}\n{}", endpoint("quiet", &neighbour.url, "tenant = 'quiet'")))
}

fn event_of(tenant: &str, id: impl ToString, payload: Value) -> String {
    json!({ "type": "order.paid", "tenant": tenant, "id": id.to_string(), "payload": payload }).to_string()
        + "\n"
}

fn paused(mut keys: Value) -> Value {
    (keys["url"], keys["paused"]) = (nowhere().into(), true.into());
    keys
}

fn column(items: &Value, key: &str) -> Value {
    items.as_array().unwrap().iter().map(|item| item[key].clone()).collect()
}

fn is_answered(mut connection: &UnixStream) -> bool {
    connection.set_nonblocking(true).unwrap();
    !connection.read(&mut [0]).is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
}

/// Each of the dear requests would take minutes, and together they would fill the intake's budget.
#[test]
fn a_neighbours_events_and_changes_overtake_a_flood_of_dear_requests() {
    let neighbour = Receiver::ok();
    let daemon = daemon_with(&neighbour, "");
    let (dear, quiet) = (daemon.tenant("dear", ""), daemon.tenant("quiet", ""));
    (0..20).for_each(|_| _ = dear.add(paused(json!({ "when": HEAVY_CONDITION }))));
    let events = event_of("dear", "x", json!("x".repeat(50))).repeat(8000);
    let flood = (0..6).map(|number| {
        let mut connection = daemon.connect("events.sock").unwrap();
        match number {
            0 => connection.write_all(&events.as_bytes()[..100_000]).unwrap(),
            _ => connection.write_all(&request_text("POST /v1/events", &[], events.as_bytes())).unwrap(),
        }
        connection
    });
    let flood = Vec::from_iter(flood);

    daemon.send(event_of("quiet", "small", json!(1)));
    daemon.send(event_of("quiet", "large", json!("x".repeat(900_000))));
    quiet.add(json!({ "url": neighbour.url, "when": "payload == 2" }));
    assert_eq!(daemon.lines().write(event_of("quiet", "line", json!(2))).reply().unwrap()["endpoints"], 2);
    neighbour.wait(4);
    assert!(!flood[1..].iter().any(is_answered));
}

#[test]
fn dear_and_cheap_events_keep_their_order_and_get_their_own_recipients() {
    let all = Receiver::ok();
    let daemon = daemon_with(
        &Receiver::ok(),
        &endpoint("all", &all.url, "tenant = '*'\nordered = true\nbatch = { timeout = '1s' }"),
    );
    for (tenant, when) in [("a", "payload is even"), ("b", "payload is odd")] {
        daemon.tenant(tenant, "").add(paused(json!({ "when": when })));
    }
    let tenant = |number: usize| ["a", "b", "quiet"][number % 3];
    let recipients = |number: usize| if matches!(number % 6, 3 | 4) { 1 } else { 2 };
    let lines = |numbers: std::ops::Range<usize>| {
        String::from_iter(numbers.map(|n| event_of(tenant(n), n, json!(n))))
    };

    assert_eq!(column(&daemon.send(lines(0..900)), "endpoints"), Value::from_iter((0..900).map(recipients)));
    let mut connection = daemon.lines();
    connection.write(lines(900..1500) + "not an event\n" + &lines(1500..1800));
    for number in 900..1800 {
        if number == 1500 {
            assert_eq!(connection.reply().unwrap()["error"]["code"], "malformed");
        }
        let receipt = connection.reply().unwrap();
        assert_eq!(
            (&receipt["id"], &receipt["endpoints"]),
            (&json!(number.to_string()), &json!(recipients(number)))
        );
    }
    daemon.wait_status("all", json!({ "delivered": 1800 }));
    let sent = Value::from_iter(all.requests().iter().flat_map(Request::envelopes));
    assert_eq!(column(&sent, "data"), Value::from_iter(0..1800));
}

#[test]
fn an_endpoint_that_is_deleted_while_a_request_is_routed_gets_none_of_its_events() {
    let daemon = daemon_with(&Receiver::ok(), "");
    let dear = daemon.tenant("dear", "");
    dear.add(paused(json!({ "when": HEAVY_CONDITION })));
    let deleted = dear.add(paused(json!({})));
    let events = String::from_iter((0..1500).map(|number| event_of("dear", number, json!(number))));
    let mut connection = daemon.connect("events.sock").unwrap();
    connection.write_all(&request_text("POST /v1/events", &[], events.as_bytes())).unwrap();
    // Routing this takes slices of the same tenant, so the large request has begun by its answer.
    daemon.send(event_of("dear", "small", json!(1)));
    assert_eq!(dear.ask(&format!("DELETE /v1/endpoints/{deleted}"), "").status, 204);
    assert!(!is_answered(&connection));

    connection.set_nonblocking(false).unwrap();
    connection.read_exact(&mut [0]).unwrap();
    let endpoints = daemon.get("/v1/endpoints?tenant=dear");
    assert_eq!(column(&endpoints["items"], "pending"), json!([1501]));
}

/// The event is too large to stay parsed between slices.
#[test]
fn a_huge_event_gets_its_recipients_though_it_is_parsed_anew_in_each_slice() {
    let daemon = daemon_with(&Receiver::ok(), "limits.max_event_size = '4MiB'");
    let dear = daemon.tenant("dear", "");
    (0..6).for_each(|each| _ = dear.add(paused(json!({ "when": format!("payload.last > {each}") }))));
    let payload = json!({ "rows": vec!["x".repeat(100); 22_000], "last": 4 });
    assert_eq!(daemon.send(event_of("dear", 1, payload))["endpoints"], 4);
}

#[test]
fn an_endpoint_with_huge_headers_has_fewer_requests_in_flight() {
    let hanging = Receiver::answering(0);
    let keys = format!("timeout = '1h'\nheaders = {{ X-Large = '{}' }}", "x".repeat(32 << 10));
    let daemon = Daemon::start(&endpoint("crm", &hanging.url, &keys));
    daemon.send(events(0..100, 1));
    wait_until("a full window", || {
        let status = daemon.get("/v1/endpoints/crm");
        status["in_flight"] == 8 && status["waiting_for"]["reason"] == "response"
    });
    assert_has(daemon.admin("GET /metrics", "").text, "hookspool_endpoint_window{endpoint=\"crm\"} 8\n");
}

#[test]
fn thousands_of_keywords_entries_and_filters_match_what_a_few_would() {
    let daemon = daemon_with(&Receiver::ok(), "");
    let dear = daemon.tenant("dear", "");
    let keywords = Value::from_iter((0..3000).map(|n| format!("word{n}x")));
    let filters =
        Value::from_iter((0..1500).map(|n| json!({ "type": "*", "filters": { format!("deep.k{n}"): n } })));
    let patterns = Value::from_iter((0..6000).map(|n| format!("*x{n}*")).chain(["*r.p*".into()]));
    for _ in 0..3 {
        dear.add(paused(json!({ "keywords": keywords, "events": vec!["*"; 8000] })));
    }
    dear.add(paused(json!({ "events": filters })));
    dear.add(paused(json!({ "events": patterns })));
    let filler = "word ".repeat(20_000);
    let events = [
        json!({ "text": filler, "deep": { "k1499": 1498, "text": filler } }),
        json!({ "text": format!("{filler}WORD2999X") }),
        json!({ "text": "", "deep": { "text": filler, "k1499": 1499 } }),
    ];
    let events =
        String::from_iter(events.into_iter().enumerate().map(|(id, payload)| event_of("dear", id, payload)));
    assert_eq!(column(&daemon.send(events), "endpoints"), json!([1, 4, 2]));
}

#[test]
fn a_quick_reply_passes_through_its_tenants_conditions() {
    let reply = |request: &Request| {
        Answer::Full(200, "x-quick-reply: true\r\n".into(), request.json()["entity"].to_string())
    };
    let (bot, app) = (Receiver::scripted(reply), Receiver::ok());
    let endpoints = endpoint("bot", &bot.url, "format = 'channelio'\ntenant = 't'")
        + &endpoint(
            "app",
            &app.url,
            "tenant = 't'\nevents = ['hookspool.reply']\nwhen = 'payload.reply.n == 2'",
        );
    let daemon = Daemon::start(&endpoints);
    daemon.send(String::from_iter([1, 2].map(|n| event_of("t", n, json!({ "n": n })))));
    daemon.wait_status("bot", json!({ "delivered": 2 }));
    daemon.wait_status("app", json!({ "delivered": 1, "pending": 0 }));
    assert_eq!(app.requests()[0].json()["data"]["event_id"], "2");
}

#[test]
fn one_id_from_thousands_of_sources_is_told_apart_from_its_repeats() {
    let daemon = Daemon::start(&endpoint("all", nowhere(), "tenant = '*'\npaused = true"));
    let from = |tenant: &str, sources: std::ops::Range<usize>| {
        let event = |source| json!({ "type": "t", "id": "1", "tenant": tenant, "source": format!("s{source}"), "payload": 0 });
        let receipts = daemon.send(Value::from_iter(sources.map(event)).to_string());
        receipts.as_array().unwrap().iter().filter(|receipt| receipt["duplicate"] == false).count()
    };
    assert_eq!([from("a", 0..10_000), from("a", 5000..20_000), from("b", 0..2)], [10_000, 10_000, 2]);
    daemon.wait_status("all", json!({ "pending": 20_002 }));
}

#[test]
fn a_rare_state_is_found_among_many_held_events() {
    let receiver = Receiver::scripted(|request| match &*request.ids()[0] {
        "100" => Answer::Status(200),
        "200" => Answer::Status(400),
        _ => Answer::Status(500),
    });
    let daemon = daemon_with(&receiver, "defaults.retry.schedule = ['1h']");
    let dear = daemon.tenant("dear", "");
    let held = Vec::from_iter(
        (0..10).map(|_| dear.add(paused(json!({ "events": { "type": "*", "filters": { "held": 1 } } })))),
    );
    let live = dear
        .add(json!({ "url": receiver.url, "events": { "type": "*", "filters": { "n": [100, 200, 300] } } }));
    let events = (0..5000).map(|n| event_of("dear", n, json!({ "n": n, "held": u8::from(n != 400) })));
    daemon.send(String::from_iter(events));
    daemon.wait_status(&live, json!({ "delivered": 1, "dead": 1, "retrying": 1 }));
    let ids = |query: &str| {
        let (mut ids, mut cursor) = (Vec::new(), String::new());
        loop {
            let page = dear.get(&format!("/v1/events?{query}{cursor}"));
            ids.extend(
                page["items"].as_array().unwrap().iter().map(|item| item["id"].as_str().unwrap().to_owned()),
            );
            let Some(next) = page["next"].as_str() else { return ids.join(" ") };
            cursor = format!("&cursor={next}");
        }
    };
    let states = ["delivered", "dead", "retrying", "unrouted", "purged"];
    assert_eq!(states.map(|state| ids(&format!("state={state}"))), ["100", "200", "300", "400", ""]);
    assert_eq!(ids(&format!("endpoint={live}")), "300 200 100");
    assert_eq!(ids(&format!("endpoint={}&state=delivered", held[0])), "");
    let recipients = &dear.get("/v1/events?state=delivered&limit=1&cursor=1000")["items"][0]["recipients"];
    assert_eq!(
        column(recipients, "state"),
        Value::from_iter(["pending"; 10].into_iter().chain(["delivered"]))
    );
}

#[test]
fn a_page_ends_early_for_large_contexts_as_for_large_payloads() {
    let daemon = Daemon::start(&endpoint("held", nowhere(), "paused = true"));
    let event = json!({ "type": "t", "payload": 0, "context": { "note": "x".repeat(900_000) } }).to_string();
    daemon.send(event.repeat(7));
    for list in ["/v1/events", "/v1/endpoints/held/pending"] {
        let page = daemon.get(list);
        assert!(page["items"].as_array().unwrap().len() == 5 && page["next"].is_string(), "{list}");
    }
}

#[test]
fn thousands_of_secrets_are_all_taken_out_of_an_answer() {
    let receiver =
        Receiver::scripted(|_| Answer::Full(500, String::new(), "no S-0007, S-1999 or S-2000".into()));
    let daemon = daemon_with(&receiver, "");
    let query = String::from_iter((0..2000).map(|n| format!("k=S-{n:04}&")));
    daemon.tenant("dear", "").add(json!({ "url": format!("{}?{query}", receiver.url) }));
    daemon.send(event_of("dear", 1, json!(1)));
    assert_eq!(daemon.wait_attempts("tenant=dear", 1)[0]["response"], "no …, … or S-2000");
}

#[test]
fn keys_that_would_grow_to_gigabytes_are_refused() {
    let daemon = daemon_with(&Receiver::ok(), "");
    let inner = Value::from_iter((0..4000).map(|n| (n.to_string(), 1)));
    let keys = paused(json!({ "events": { "type": "*", "filters": { "k".repeat(40_000): inner } } }));
    daemon.tenant("dear", "").ask("POST /v1/endpoints", keys).expect_refusal(413, "whole path");
}

#[test]
fn changes_that_a_tenant_makes_at_once_are_all_kept() {
    let daemon = daemon_with(&Receiver::ok(), "portal.max_endpoints = 3");
    let dear = &daemon.tenant("dear", "");
    let path = &format!("/v1/endpoints/{}", dear.add(paused(json!({}))));
    let created = std::thread::scope(|scope| {
        let change = |n| {
            dear.ask(&format!("PATCH {path}"), json!({ "headers": { format!("x-{n}"): "1" } })).expect(200);
            dear.ask("POST /v1/endpoints", paused(json!({}))).status
        };
        let threads = Vec::from_iter((0..8).map(|n| scope.spawn(move || change(n))));
        threads.into_iter().map(|thread| thread.join().unwrap()).filter(|status| *status == 201).count()
    });
    assert_eq!((dear.get(path)["headers"].as_object().unwrap().len(), created), (8, 2));
}

#[test]
fn a_filter_that_becomes_required_stops_neither_the_daemon_nor_a_tenants_events() {
    let receiver = Receiver::ok();
    let daemon = Daemon::start(PORTAL);
    let name = daemon.tenant("acme", "").add(json!({ "url": receiver.url, "events": ["order.paid"] }));
    let strict = format!(
        "{PORTAL}[[event_type]]\ntype = 'order.paid'\nfilters = [{{ name = 'shop', required = true }}]"
    );
    let cause = "`order.paid` needs the filter `shop`";
    assert_has(&daemon.reload(&strict)["warnings"], cause);
    daemon.send(event_of("acme", "after-the-reload", json!(1)));
    daemon.wait_status(&name, json!({ "delivered": 1 }));

    let daemon = daemon.stop().start();
    daemon.send(event_of("acme", "after-the-restart", json!(1)));
    assert_eq!(receiver.wait(2)[1].ids(), ["after-the-restart"]);
    let (acme, path) = (daemon.tenant("acme", ""), format!("/v1/endpoints/{name}"));
    let fault = acme.get(&path)["config_error"].to_string();
    assert!(fault.contains(cause) && !fault.contains(".toml"), "{fault}");
    assert_has(acme.ask(&format!("GET /endpoints/{name}/edit"), "").text, "Only where");
    acme.ask(&format!("POST {path}/rotate-secret"), "{}").expect(200);
    acme.ask("POST /v1/endpoints", json!({ "url": receiver.url, "events": ["order.paid"] }))
        .expect_refusal(400, cause);
    let mended = json!({ "events": [{ "type": "order.paid", "filters": { "shop": 7 } }] });
    assert_eq!(acme.ask(&format!("PATCH {path}"), mended).expect(200)["config_error"], Value::Null);
}

#[test]
fn an_endpoint_that_the_defaults_make_unusable_holds_its_events_until_it_is_mended() {
    let receiver = Receiver::ok();
    let config = |defaults: &str| format!("{PORTAL}[defaults]\nformat = 'raw'\n{defaults}");
    let daemon = Daemon::start(&config(""));
    let keys = json!({ "url": receiver.url, "when": "payload > 1", "batch": { "max_events": 1 }, "headers": { "x-key": "1" } });
    let [name, paused] = [(); 2].map(|()| daemon.tenant("acme", "").add(keys.clone()));
    daemon.order(&paused, "pause");
    assert_has(&daemon.reload(&config("content_type = 'text/plain'"))["warnings"], "its events are held");
    daemon.send(String::from_iter([1, 2].map(|n| event_of("acme", n, json!(n)))));

    let daemon = daemon.stop().start();
    daemon.send(event_of("acme", 3, json!(3)));
    let status = daemon.wait_status(&name, json!({ "state": "paused", "pending": 2 }));
    assert_has(&status["config_error"], "needs a JSON content type");
    for action in ["resume", "test", "verify"] {
        daemon
            .admin(&format!("POST /v1/endpoints/{name}/{action}"), "")
            .expect_refusal(409, "JSON content type");
    }
    daemon.admin(&format!("POST /v1/endpoints/{name}/preview"), event("a")).expect(409);
    assert_eq!(receiver.count(), 0);

    daemon.reload(&config(""));
    daemon.wait_status(&name, json!({ "state": "active", "delivered": 2, "config_error": null }));
    daemon.wait_status(&paused, json!({ "state": "paused", "pending": 2 }));
    assert!(receiver.requests().iter().all(|request| request.header("x-key") == Some("1")));
}
