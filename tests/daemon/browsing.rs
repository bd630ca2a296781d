//! Lists of events and attempts, their filters, and counting before a change.

use crate::support::*;

pub fn column(page: &Value, key: &str) -> Vec<String> {
    page["items"].as_array().unwrap().iter().map(|item| item[key].as_str().unwrap().to_owned()).collect()
}

pub fn all_pages(daemon: &Daemon, path: &str, key: &str) -> Vec<String> {
    let (mut all, mut cursor) = (Vec::new(), String::new());
    loop {
        let page = daemon.get(&format!("{path}&cursor={cursor}"));
        all.extend(column(&page, key));
        let Some(next) = page["next"].as_str() else { return all };
        cursor = next.into();
    }
}

/// Each event's id says what became of it.
fn one_of_each() -> (Daemon, Receiver) {
    let receiver = Receiver::scripted(|request| match &*request.ids()[0] {
        "dead" => Answer::Full(400, "X-Trace: t-17 sesame-sesame\r\nSet-Cookie: s=1\r\n".into(), "no".into()),
        "retrying" => Answer::Status(500),
        _ => Answer::Status(200),
    });
    let of_a = "tenant = 'a'\nevents = 'order.*'\nretry.schedule = ['1h']\nheaders.X-Key = 'sesame-sesame'";
    let daemon = Daemon::start(
        &[
            endpoint("shop", &receiver.url, of_a),
            endpoint("held", &receiver.url, "tenant = 'b'\npaused = true"),
        ]
        .concat(),
    );
    let send = |id, kind, tenant| {
        daemon.send(json!({ "id": id, "type": kind, "tenant": tenant, "payload": 1 }).to_string())
    };
    send("purged", "order.paid", "b");
    daemon.order("held", "purge");
    for id in ["delivered", "dead", "retrying"] {
        send(id, "order.paid", "a");
    }
    send("pending", "order.sent", "b");
    send("unrouted", "user.left", "a");
    daemon.wait_status("shop", json!({ "delivered": 1, "dead": 1, "retrying": 1 }));
    (daemon, receiver)
}

#[test]
fn events_are_listed_newest_first_and_filtered() {
    let (daemon, _receiver) = one_of_each();
    for (query, ids) in [
        ("", "unrouted pending retrying dead delivered purged"),
        ("tenant=a", "unrouted retrying dead delivered"),
        ("tenant=nobody", ""),
        ("type=order.*&tenant=b", "pending purged"),
        ("type=user.left", "unrouted"),
        ("endpoint=shop", "retrying dead delivered"),
        ("state=pending", "pending retrying"),
        ("state=pending&tenant=b", "pending"),
        ("state=pending&endpoint=shop", "retrying"),
        ("state=retrying", "retrying"),
        ("state=delivered", "delivered"),
        ("state=dead", "dead"),
        ("state=purged", "purged"),
        ("state=unrouted", "unrouted"),
        ("since=1h&tenant=b", "pending purged"),
        ("since=2100-01-01", ""),
    ] {
        for limit in [1, 100] {
            assert_eq!(
                all_pages(&daemon, &format!("/v1/events?limit={limit}&{query}"), "id").join(" "),
                ids,
                "{query}"
            );
        }
    }
    daemon.admin("GET /v1/events?cursor=x", "").expect_refusal(400, "cursor");
    daemon.admin("GET /v1/events?endpoint=shp", "").expect_refusal(404, "did you mean `shop`");
    let listed = daemon.cli("events --tenant a -n 2").ok();
    assert!(listed.lines().count() == 3 && listed.contains("shop retrying"), "{listed}");
}

#[test]
fn every_list_and_the_status_take_a_tenant() {
    let (daemon, _receiver) = one_of_each();
    assert_eq!(column(&daemon.get("/v1/endpoints?tenant=b"), "name"), ["held"]);
    assert_eq!(column(&daemon.get("/v1/attempts?tenant=b"), "outcome"), ["purged"]);
    assert_eq!(
        ["a", "b"].map(|tenant| column(&daemon.get(&format!("/v1/dead?tenant={tenant}")), "id").len()),
        [1, 0]
    );
    for command in ["status", "endpoint list", "log", "events"] {
        let shown = daemon.cli(&format!("{command} --tenant b")).ok();
        assert!(shown.contains("held") && !shown.contains("shop"), "{shown}");
    }
}

#[test]
fn a_dry_run_counts_and_changes_nothing() {
    let (daemon, receiver) = one_of_each();
    for (line, body) in [
        ("POST /v1/dead/replay", json!({ "tenant": "a", "dry_run": true })),
        ("POST /v1/dead/purge", json!({ "since": "1h", "dry_run": true })),
        ("POST /v1/endpoints/shop/replay", json!({ "since": "1h", "dry_run": true })),
    ] {
        assert_eq!(daemon.admin(line, body).expect(200)["count"], 1);
    }
    daemon.cli("dead purge --all").fails(64, "Drop 1 dead event of all endpoints?");
    let shop = daemon.get("/v1/endpoints/shop");
    assert_eq!(json!([shop["dead"], shop["pending"], receiver.count()]), json!([1, 1, 3]));
}

#[test]
fn an_attempt_shows_its_answer_and_the_request_as_it_was_sent_without_secrets() {
    let (daemon, receiver) = one_of_each();
    let sent = receiver.requests().into_iter().find(|request| request.ids() == ["dead"]).unwrap();
    let serial = daemon.wait_attempts("event=dead", 1)[0]["serial"].clone();
    let daemon = daemon.stop().start();
    let shown = daemon.get(&format!("/v1/attempts/{serial}"));
    assert_eq!(shown["request"]["body"], sent.body);
    assert_eq!(shown["request"]["headers"]["webhook-signature"], sent.header("webhook-signature").unwrap());
    let printed = daemon.cli(&format!("attempt {serial}")).ok();
    for part in ["Rebuilt, not recorded", "X-Key: …", "HTTP 400", "x-trace: t-17 …", "set-cookie: …"] {
        assert_has(&printed, part);
    }
    assert!(!shown.to_string().contains("sesame"));
}

#[test]
fn a_tenants_attempts_are_all_found_across_many_files_before_and_after_a_restart() {
    let receiver = Receiver::ok();
    let endpoints =
        (0..3).map(|tenant| endpoint(&format!("e{tenant}"), &receiver.url, &format!("tenant = 't{tenant}'")));
    // A small history has small files. A row in PostgreSQL takes more room, and there are no files to cross.
    let site = Site::new("");
    let size = if site.database.is_some() { "2MB" } else { "400kB" };
    site.configure(&format!("storage.history_size = '{size}'\n{}", endpoints.collect::<String>()));
    let daemon = site.start();
    let event = |number| {
        json!({ "type": "a", "tenant": format!("t{}", number % 3), "payload": 1 }).to_string() + "\n"
    };
    daemon.send((0..600).map(event).collect::<String>());
    daemon.wait_attempts("", 600);
    if daemon.database.is_none() {
        assert!(daemon.files("data/history", ".ok").len() > 2);
    }
    let by_name = all_pages(&daemon, "/v1/attempts?limit=70&endpoint=e1", "delivery_id");
    let by_tenant = |daemon: &Daemon| all_pages(daemon, "/v1/attempts?limit=70&tenant=t1", "delivery_id");
    assert_eq!((by_name.len(), &by_tenant(&daemon)), (200, &by_name));
    assert_eq!(by_tenant(&daemon.stop().start()), by_name);
}

#[test]
fn status_puts_trouble_first_and_stays_on_one_screen() {
    let (good, bad) = (Receiver::ok(), Receiver::answering(410));
    let idle: String =
        (0..100).map(|number| endpoint(&format!("e{number}"), &good.url, "events = 'other'")).collect();
    let daemon = Daemon::start(&(idle + &endpoint("zed", &bad.url, "")));
    daemon.send(event("a"));
    daemon.wait_status("zed", json!({ "state": "disabled" }));
    let shown = daemon.cli("status").ok();
    assert!(shown.lines().nth(1).unwrap().starts_with("zed") && shown.lines().count() < 50, "{shown}");
    assert_has(shown, "Of 101 endpoints, 1 in trouble");
    assert!(daemon.cli("status --all").ok().lines().count() > 101);
}
