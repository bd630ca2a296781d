//! One endpoint's or tenant's backlog is its own trouble.

use crate::support::*;

fn event_of(tenant: &str, id: impl ToString, size: usize) -> String {
    json!({ "type": "test.event", "tenant": tenant, "id": id.to_string(), "payload": "x".repeat(size) })
        .to_string()
        + "\n"
}

/// Gives the number that were accepted, and the first refusal.
fn fill(daemon: &Daemon, tenant: &str) -> (usize, Reply) {
    let replies = (0..1000).map(|number| daemon.post(event_of(tenant, format!("{tenant}-{number}"), 10_000)));
    replies.enumerate().find(|(_, reply)| reply.status != 202).unwrap()
}

#[test]
fn a_full_backlog_refuses_the_events_that_its_endpoint_wants_and_no_others() {
    let receiver = Receiver::ok();
    let config = |keys: &str| {
        endpoint("full", &receiver.url, &format!("tenant = 'a'\npaused = true\n{keys}"))
            + &endpoint("other", &receiver.url, "tenant = 'b'")
    };
    let daemon = Daemon::start(&config("max_backlog = '55kB'"));
    let (accepted, refusal) = fill(&daemon, "a");
    assert_eq!(refusal.expect_refusal(507, "`full` would take more than")["code"], "storage_full");
    assert_eq!(accepted, 5);
    assert_eq!(daemon.send(event_of("a", "a-0", 10_000))["duplicate"], true);

    // A request is stored whole or not at all, and each line by itself.
    let mixed = event_of("b", "b-1", 1) + &event_of("a", "big", 10_000) + &event_of("b", "b-2", 1);
    assert_eq!(daemon.post(&mixed).expect(507)["error"]["index"], 1);
    let mut lines = daemon.lines();
    lines.write(&mixed);
    let replies = [(); 3].map(|()| lines.reply().unwrap());
    assert_eq!(
        [&replies[0]["duplicate"], &replies[1]["error"]["code"], &replies[2]["id"]],
        [&json!(false), &json!("storage_full"), &json!("b-2")]
    );
    daemon.wait_status("other", json!({ "delivered": 2 }));
    daemon.wait_log("backlog is full");

    let daemon = daemon.kill().start();
    let status =
        daemon.wait_status("full", json!({ "pending": 5, "max_backlog": 55_000, "when_full": "refuse" }));
    assert!((50_000..51_000).contains(&status["backlog_bytes"].as_u64().unwrap()));
    daemon.post(event_of("a", "big", 10_000)).expect(507);
    daemon.reload(&config("max_backlog = '65kB'"));
    daemon.send(event_of("a", "big", 10_000));
    daemon.order("full", "purge");
    assert_eq!(daemon.send(event_of("a", "bigger", 60_000))["endpoints"], 1);
}

#[test]
fn a_full_backlog_that_skips_lets_the_others_have_the_event_and_says_so() {
    let (receiver, watcher) = (Receiver::ok(), Receiver::ok());
    let daemon = Daemon::start(
        &[
            endpoint(
                "full",
                &receiver.url,
                "tenant = 'a'\npaused = true\nmax_backlog = '25kB'\nwhen_full = 'skip'",
            ),
            endpoint("other", &receiver.url, "tenant = 'a'"),
            endpoint("watcher", &watcher.url, "events = 'hookspool.endpoint.full'"),
        ]
        .concat(),
    );
    let receipts = daemon.send((0..4).map(|id| event_of("a", id, 10_000)).collect::<String>());
    assert_eq!(receipts[1], json!({ "id": "1", "duplicate": false, "endpoints": 2 }));
    assert_eq!(receipts[2], json!({ "id": "2", "duplicate": false, "endpoints": 1, "skipped": ["full"] }));
    wait_until("the announcement", || !watcher.requests().is_empty());
    assert_eq!(
        watcher.requests()[0].json()["data"],
        json!({ "endpoint": "full", "tenant": "a", "skipped": 2, "refused": 0 })
    );
    daemon.wait_status("other", json!({ "delivered": 4 }));
    let payload = json!("x".repeat(10_000)).to_string();
    assert_has(daemon.cli_with(&["send", "test.event", &payload, "--tenant", "a"], b"").ok(), "not for full");

    let daemon = daemon.stop().start();
    daemon.wait_status("full", json!({ "pending": 2, "skipped": 3 }));
    assert_has(daemon.admin("GET /metrics", "").text, r#"hookspool_events_skipped_total{endpoint="full"} 3"#);
    assert_eq!(daemon.get("/v1/events/3")["recipients"].as_array().unwrap().len(), 1);
}

#[test]
fn tenants_that_have_gone_away_cannot_fill_the_store_for_the_others() {
    let (gone, healthy) = (Receiver::answering(410), Receiver::ok());
    let of = |tenant: &str, url| endpoint(tenant, url, &format!("tenant = '{tenant}'"));
    let endpoints = [of("a", &gone.url), of("b", &gone.url), of("c", &gone.url), of("small", &healthy.url)];
    let daemon = Daemon::start(&format!("storage.max_size = '1MB'\n{}", endpoints.concat()));
    let accepted = ["a", "b", "c"].map(|tenant| {
        let (accepted, refusal) = fill(&daemon, tenant);
        refusal.expect_refusal(507, "is kept for tenants that hold little");
        accepted
    });
    assert_eq!(accepted, [89, 3, 2]);
    for number in 1..=20 {
        daemon.send(event_of("small", number, 10_000));
        daemon.wait_status("small", json!({ "delivered": number }));
    }
}

#[test]
fn a_bad_quota_or_order_is_refused_with_its_cause() {
    for (keys, cause) in [
        ("max_backlog = 'lots'", "max_backlog"),
        ("when_full = 'drop'", "skip"),
        ("ordered = 'keys'", r#"true, false or "key""#),
    ] {
        Site::new(&endpoint("crm", nowhere(), keys)).cli("check").fails(78, cause);
    }
}
