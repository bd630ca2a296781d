//! Events that share an id, and events that are sent again.

use std::collections::BTreeSet;

use crate::support::*;

fn order(kind: &str, tenant: &str) -> String {
    json!({ "type": kind, "id": "order-1", "tenant": tenant, "payload": [kind, tenant] }).to_string()
}

fn webhook_ids(requests: &[Request]) -> Vec<&str> {
    requests.iter().map(|request| request.header("webhook-id").unwrap()).collect()
}

#[test]
fn different_events_with_one_id_all_arrive_under_ids_of_their_own() {
    let (all, own) = (Receiver::ok(), Receiver::ok());
    let daemon = Daemon::start(
        &("defaults.ordered = true\n".to_owned()
            + &endpoint("all", &all.url, "tenant = '*'")
            + &endpoint("own", &own.url, "tenant = 'b'")),
    );
    let cloud = |source| {
        json!({ "specversion": "1.0", "type": "paid", "id": "order-1", "tenant": "a", "source": source })
            .to_string()
    };
    daemon.send([order("paid", "a"), order("paid", "b"), order("refunded", "b")].join("\n"));
    daemon.send(cloud("/one"));
    daemon.wait_status("all", json!({ "delivered": 4 }));
    daemon.wait_status("own", json!({ "delivered": 2 }));
    let daemon = daemon.stop().start();
    assert_eq!(daemon.send(cloud("/two"))["duplicate"], false);
    assert_eq!(daemon.send(order("refunded", "b"))["duplicate"], true);

    let (requests, of_tenant) = (all.wait(5), own.wait(2));
    let ids = webhook_ids(&requests);
    assert_eq!((ids[0], BTreeSet::from_iter(&ids).len()), ("order-1", 5));
    assert_eq!(webhook_ids(&of_tenant), ["order-1", ids[2]], "a stranger's id changes nothing");

    daemon.wait_status("all", json!({ "delivered": 5 }));
    assert_eq!(daemon.get(&format!("/v1/events/{}", ids[1]))["payload"], json!(["paid", "b"]));
    assert_has(daemon.cli("show order-1 --type refunded").ok(), &format!("with the id {}", ids[2]));
    daemon.cli("endpoint replay all --since 1h").ok();
    assert_eq!(webhook_ids(&all.wait(10)[5..]), ids);
}

#[test]
fn wire_ids_differ_and_stay_even_where_no_repeat_is_dropped() {
    let (daemon, receiver) = daemon_and_receiver("storage.dedupe_window = 0\ndefaults.ordered = true");
    for (count, kind) in (1..).zip(["paid", "refunded", "paid", "refunded"]) {
        daemon.send(order(kind, "a"));
        daemon.wait_status("crm", json!({ "delivered": count }));
        daemon.checkpoint();
    }
    let ids = receiver.ids();
    assert!(ids[0] != ids[1] && ids[..2] == ids[2..], "{ids:?}");
}

#[test]
fn solidscale_tells_an_id_from_the_same_with_its_prefix() {
    let receiver = Receiver::ok();
    let keys = "format = 'solidscale'\nallow_http = true\nordered = true";
    let daemon = Daemon::start(&endpoint("crm", &receiver.url, keys));
    daemon.send(["a", "evt_a", "evt_b", "b"].map(event).join("\n"));
    let ids: Vec<_> = receiver.wait(4).iter().map(|request| request.json()["eventId"].to_string()).collect();
    assert_eq!((&*ids[0], &*ids[2], BTreeSet::from_iter(&ids).len()), (r#""evt_a""#, r#""evt_b""#, 4));
}

#[test]
fn a_kept_event_is_sent_again_under_its_id_to_an_endpoint_of_its_tenant() {
    let (first, late) = (Receiver::ok(), Receiver::ok());
    let daemon = Daemon::start(
        &(endpoint("first", &first.url, "tenant = '*'\nordered = true")
            + &endpoint("late", &late.url, "tenant = 'a'\nevents = 'none'\nordered = true")),
    );
    daemon.send([order("paid", "a"), order("refunded", "a"), order("paid", "b")].join("\n"));
    let originals = first.wait(3);
    daemon.cli("resend order-1 -e late").fails(1, "several events have the id");
    daemon.cli("resend order-1 -e late --tenant b").fails(1, "may not have events of `b`");
    daemon.cli("resend order-1 -e lat").fails(1, "did you mean `late`?");
    for kind in ["paid", "refunded", "paid"] {
        assert_has(daemon.cli(&format!("resend order-1 -e late --type {kind}")).ok(), "queued for late");
    }
    let (copies, ids) = (late.wait(3), webhook_ids(&originals));
    assert_eq!(webhook_ids(&copies), [ids[0], ids[1], ids[0]]);
    assert_eq!(copies[0].json()["timestamp"], originals[0].json()["timestamp"]);

    let generated = daemon.send(r#"{"type":"a","tenant":"a","payload":1}"#)["id"].take();
    let receipt = daemon
        .admin(&format!("POST /v1/events/{}/resend", generated.as_str().unwrap()), r#"{"endpoint":"late"}"#);
    assert_eq!(receipt.expect(200), json!({ "id": generated, "duplicate": false, "endpoints": 1 }));
    assert_eq!(late.wait(4)[3].json()["id"], generated);
    daemon.wait_status("first", json!({ "delivered": 4, "pending": 0 }));
}

#[test]
fn one_endpoints_dead_events_can_go_to_it_alone() {
    let (picky, content) = (Receiver::answering(400), Receiver::ok());
    let daemon = Daemon::start(
        &(endpoint("picky", &picky.url, "tenant = 'a'") + &endpoint("content", &content.url, "tenant = '*'")),
    );
    daemon.send([order("paid", "a"), order("refunded", "a")].join("\n"));
    daemon.wait_status("picky", json!({ "dead": 2 }));
    let export = daemon.cli("dead export --endpoint picky");
    assert_has(&export.err, "add `--endpoint picky`");
    daemon.write("dead.jsonl", export.ok());
    assert_has(daemon.cli("dead purge order-1 --type paid --yes").ok(), "Purged 1 event");

    let ids = picky.distinct_ids();
    picky.answer(200);
    assert_has(daemon.cli("send --file dead.jsonl --endpoint picky").ok(), "Accepted 2 events");
    daemon.wait_status("picky", json!({ "delivered": 2 }));
    daemon.wait_status("content", json!({ "delivered": 2, "pending": 0 }));
    assert_eq!(picky.distinct_ids(), ids);

    daemon.write("mixed.jsonl", [order("paid", "a"), order("paid", "b")].join("\n"));
    daemon
        .cli("send --file mixed.jsonl -e picky")
        .fails(1, "line 2: the endpoint may not have events of `b`");
    let by_producer = request_text("POST /v1/endpoints/picky/events", &[], order("paid", "a").as_bytes());
    exchange(daemon.connect("events.sock").unwrap(), &by_producer).unwrap().expect(403);
    daemon.write("new.jsonl", order("sent", "a"));
    assert_has(daemon.cli("send --file new.jsonl").err, "--endpoint NAME sends to one alone");
}

#[test]
fn an_event_that_the_receiver_has_is_delivered_or_in_flight() {
    let (daemon, receiver) = daemon_and_receiver("defaults.timeout = '5m'");
    let shown = |id: usize| {
        daemon.send(event(id));
        // Sooner than `wait` would notice.
        let deadline = std::time::Instant::now() + PATIENCE;
        while receiver.count() <= id && std::time::Instant::now() < deadline {
            std::thread::yield_now();
        }
        daemon.get(&format!("/v1/events/{id}"))["recipients"][0].take()
    };
    for recipient in (0..20).map(shown) {
        assert!(recipient["state"] == "delivered" || recipient["in_flight"] == true, "{recipient}");
    }
    receiver.answer(0);
    assert_eq!(shown(20)["in_flight"], true);
    assert_has(daemon.cli("show 20").ok(), "it is in flight");
}
