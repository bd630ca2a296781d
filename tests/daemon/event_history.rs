//! An event's page and the lists stay true through resends, shared ids, and endpoints that go away.

use crate::support::*;

fn order(id: &str, payload: &str) -> String {
    json!({ "type": "order.paid", "id": id, "tenant": "acme", "payload": payload }).to_string()
}

#[track_caller]
fn page(tenant: &Tenant, path: &str) -> String {
    let reply = tenant.ask(&format!("GET /{path}"), "");
    assert_eq!(reply.status, 200, "{path}: {}", reply.text);
    reply.text
}

/// The targets of a page's links that start with `prefix`.
fn links(page: &str, prefix: &str) -> Vec<String> {
    let targets = page.split(r#"href=""#).skip(1).map(|rest| rest.split('"').next().unwrap());
    targets.filter(|target| target.starts_with(prefix)).map(|target| target.replace("&amp;", "&")).collect()
}

/// The body that a browser would send for the form with this button.
fn form_with(page: &str, button: &str) -> String {
    let forms = page.split("<form").skip(1).map(|rest| rest.split("</form>").next().unwrap());
    let form = forms.into_iter().find(|form| form.contains(&format!(">{button}</button>"))).unwrap();
    let fields = form.split(r#" name=""#).skip(1).map(|field| Vec::from_iter(field.split('"')));
    Vec::from_iter(fields.map(|parts| format!("{}={}", parts[0], parts[2]))).join("&")
}

#[test]
fn a_resend_hides_no_dead_delivery() {
    let receiver = Receiver::answering(400);
    let daemon = Daemon::start(&[PORTAL, &endpoint("shop", &receiver.url, "tenant = 'acme'")].concat());
    let acme = daemon.tenant("acme", "");
    daemon.send(order("e", "first"));
    daemon.wait_status("shop", json!({ "dead": 1 }));
    receiver.answer(200);
    acme.ask("POST /v1/events/e/resend", r#"{"endpoint":"shop"}"#).expect(200);
    daemon.wait_status("shop", json!({ "delivered": 1 }));

    let event = acme.get("/v1/events/e");
    let states = [&event["copies"][0]["recipients"][0]["state"], &event["recipients"][0]["state"]];
    assert_eq!(
        json!([states, event["other_events"], event["others"][0]["is_copy"]]),
        json!([["dead", "delivered"], 0, true])
    );
    let rows = ["events", "attempts", "dead"].map(|list| links(&page(&acme, list), "events/e")).concat();
    assert_eq!(rows.len(), 5);
    for link in rows.iter().map(String::as_str).chain(["events/e"]) {
        let shown = page(&acme, link);
        assert_eq!(
            [">dead<", ">delivered<", "Resent "].map(|part| shown.matches(part).count()),
            [1; 3],
            "{shown}"
        );
    }
    let printed = daemon.cli("show e").ok();
    assert!(
        printed.contains("shop  dead")
            && printed.contains("shop  delivered")
            && !printed.contains("Other events")
    );

    // More resends than are listed do not push it out either.
    for _ in 0..105 {
        daemon.admin("POST /v1/events/e/resend", r#"{"endpoint":"shop"}"#).expect(200);
    }
    daemon.wait_status("shop", json!({ "delivered": 106 }));
    let event = daemon.get("/v1/events/e");
    assert_eq!(
        json!([event["copies"][0]["recipients"][0]["state"], event["unlisted_copies"]]),
        json!(["dead", 6])
    );
}

#[test]
fn a_row_and_its_buttons_mean_one_event_among_those_with_an_id() {
    let receiver = Receiver::answering(400);
    let shop = endpoint("shop", &receiver.url, "tenant = 'acme'\nordered = true");
    let daemon = Daemon::start(&[PORTAL, "storage.dedupe_window = 0\n", &shop].concat());
    let acme = daemon.tenant("acme", "");
    for (dead, payload) in [(1, "older-one"), (2, "newer-one")] {
        daemon.send(order("e", payload));
        daemon.wait_status("shop", json!({ "dead": dead }));
    }
    let opened =
        |list| Vec::from_iter(links(&page(&acme, list), "events/e").iter().map(|link| page(&acme, link)));
    for (list, expected) in
        [("events?id=e", [false, true]), ("attempts", [false, true]), ("dead", [true, false])]
    {
        assert_eq!(
            Vec::from_iter(opened(list).iter().map(|shown| shown.contains("older-one"))),
            expected,
            "{list}"
        );
    }
    assert_has(page(&acme, "events/e"), "This id also belongs to 1 other event");

    receiver.answer(200);
    receiver.take();
    let older = links(&page(&acme, "dead"), "events/e").remove(0);
    assert_eq!(acme.ask("POST /dead", form_with(&page(&acme, &older), "Replay")).status, 303);
    daemon.wait_status("shop", json!({ "dead": 1, "delivered": 1, "pending": 0 }));
    assert_eq!(acme.ask("POST /resend", form_with(&page(&acme, &older), "Resend")).status, 303);
    daemon.wait_status("shop", json!({ "dead": 1, "delivered": 2, "pending": 0 }));
    assert_eq!(
        Vec::from_iter(receiver.take().iter().map(|request| request.json()["data"].take())),
        ["older-one"; 2]
    );
}

#[test]
fn history_outlives_its_endpoint_and_tells_nothing_of_the_names_next_owner() {
    let (receiver, daemon) = (Receiver::ok(), Daemon::start(PORTAL));
    let acme = daemon.tenant("acme", "");
    let register = |tenant: &str, more: &str| {
        let keys = json!({ "name": "shop", "tenant": tenant, "url": receiver.url, "description": more });
        daemon.admin("POST /v1/endpoints", keys).expect(201);
    };
    register("acme", "ours");
    daemon.send(order("e", "first"));
    daemon.wait_status("shop", json!({ "delivered": 1 }));
    daemon.admin("DELETE /v1/endpoints/shop", "").expect(204);

    for is_taken in [false, true] {
        if is_taken {
            register("alien", "alien");
            daemon.order("shop", "test");
        }
        let listed = acme.get("/v1/events?endpoint=shop")["items"][0]["recipients"].take();
        assert_eq!(listed, json!([{ "endpoint": "shop", "state": "delivered" }]));
        assert_eq!(acme.get("/v1/events?state=unrouted")["items"], json!([]));
        assert_eq!(acme.get("/v1/attempts?endpoint=shop")["items"].as_array().unwrap().len(), 1);
        assert_eq!(acme.get("/v1/events/e?endpoint=shop")["recipients"][0]["is_removed"], true);
        for path in ["events", "attempts", "events/e", "endpoints/shop"] {
            let shown = page(&acme, path);
            for link in ["events", "attempts", "endpoints/"].map(|prefix| links(&shown, prefix)).concat() {
                let shown = page(&acme, &link);
                assert!(!shown.contains("alien") && !shown.contains(">Resend<"), "{link}: {shown}");
            }
        }
        assert_has(page(&acme, "endpoints/shop"), "It has been removed");

        let recipient = daemon.get("/v1/events/e")["recipients"][0].take();
        let name = if is_taken { "shop/acme" } else { "shop" };
        assert_eq!(
            json!([recipient["endpoint"], recipient["state"], recipient["is_removed"]]),
            json!([name, "delivered", true])
        );
        for list in ["events", "attempts"] {
            assert_eq!(
                daemon.get(&format!("/v1/{list}?endpoint={name}"))["items"].as_array().unwrap().len(),
                1
            );
        }
    }
    assert_eq!(daemon.tenant("stranger", "").ask("GET /endpoints/shop", "").status, 404);
}

#[test]
fn an_event_with_no_recipient_is_not_called_unwanted() {
    let full = "tenant = 'acme'\nevents = 'big'\nmax_backlog = '1kB'\nwhen_full = 'skip'";
    let endpoints =
        endpoint("full", nowhere(), full) + &endpoint("alien", nowhere(), "tenant = '*'\nevents = 'seen'");
    let daemon = Daemon::start(&[PORTAL, &endpoints].concat());
    let acme = daemon.tenant("acme", "");
    for kind in ["big", "seen", "unseen"] {
        daemon.send(
            json!({ "type": kind, "id": kind, "tenant": "acme", "payload": "x".repeat(2000) }).to_string(),
        );
        let shown = page(&acme, &format!("events/{kind}"));
        assert_has(
            &shown,
            "queued for none of your endpoints. When it was accepted, either none subscribed to it, or",
        );
        assert!(!shown.contains("alien"));
    }
    assert_has(daemon.cli("show big").ok(), "skipped it for a full backlog");
    acme.ask("GET /v1/events/seen?endpoint=alien", "").expect(404);
}

#[test]
fn endpoints_with_one_host_or_one_description_are_told_apart() {
    let daemon = Daemon::start(PORTAL);
    let acme = daemon.tenant("acme", "");
    let names = [None, None, Some("Our shop"), Some("Our  shop"), Some("Alone")].map(|description| {
        let mut keys = json!({ "url": format!("{}/hush?key=hush", nowhere()) });
        description.into_iter().for_each(|text| keys["description"] = text.into());
        acme.add(keys)
    });
    let shown = page(&acme, "");
    let label = |name: &String| {
        shown.split(&format!(r#"endpoints/{name}">"#)).nth(1).unwrap().split('<').next().unwrap()
    };
    let labels = std::collections::BTreeSet::from_iter(names.iter().map(label));
    assert!(labels.len() == 5 && labels.contains("Alone") && !shown.contains("hush"), "{labels:?}");
}

#[test]
fn a_bad_filter_keeps_its_form_and_an_empty_result_says_that_none_match() {
    let daemon = Daemon::start(&[PORTAL, &endpoint("shop", nowhere(), "tenant = 'acme'")].concat());
    let acme = daemon.tenant("acme", "");
    for (list, when_empty) in
        [("events", "No events."), ("attempts", "No attempts."), ("dead", "Nothing is dead")]
    {
        assert_has(page(&acme, &format!("{list}?since=")), when_empty);
        let filtered = page(&acme, &format!("{list}?since=2h"));
        assert!(
            filtered.contains("None match")
                && filtered.contains(r#"value="2h""#)
                && !filtered.contains(when_empty)
        );

        let bad = acme.ask(&format!("GET /{list}?endpoint=shop&since=yesterday"), "");
        assert_eq!(bad.status, 400);
        for part in [r#"value="yesterday""#, r#"value="shop" selected"#, "<code>since</code>: not a time"] {
            assert_has(&bad.text, part);
        }
        let unknown = acme.ask(&format!("GET /{list}?endpoint=shp&since=2h"), "");
        assert!(
            unknown.status == 404
                && unknown.text.contains(r#"value="2h""#)
                && unknown.text.contains("did you mean")
        );
    }
    let bad = acme.ask("GET /?search=sho&state=sleepy", "");
    assert!(
        bad.status == 400 && bad.text.contains(r#"value="sho""#) && bad.text.contains("<code>state</code>")
    );
    assert_has(page(&acme, "?search=other"), "None match");
    assert_has(daemon.cli("events --since 2h").ok(), "No events match");
}

#[test]
fn a_row_with_many_recipients_shows_the_dead_delivery() {
    let (good, bad) = (Receiver::ok(), Receiver::answering(400));
    let urls = [&good.url, &good.url, &good.url, &bad.url];
    let endpoints =
        urls.iter().enumerate().map(|(at, url)| endpoint(&format!("e{at}"), url, "tenant = 'acme'"));
    let daemon = Daemon::start(&format!("{PORTAL}{}", String::from_iter(endpoints)));
    daemon.send(r#"{"type":"a","tenant":"acme","payload":1}"#);
    daemon.wait_status("e3", json!({ "dead": 1 }));
    assert_has(
        daemon.tenant("acme", "").ask("GET /events", "").text,
        r#">dead</span> <a href="endpoints/e3""#,
    );
}
