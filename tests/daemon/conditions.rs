//! Requests that come twice, or after somebody else's change.

use std::net::TcpStream;

use crate::support::*;

fn with_header(site: &Site, line: &str, header: &str, body: impl ToString) -> Reply {
    let request = request_text(line, &[header], body.to_string().as_bytes());
    exchange(site.connect("admin.sock").unwrap(), &request).unwrap()
}

fn with_key(tenant: &Tenant, line: &str, key: impl std::fmt::Display, body: &str) -> Reply {
    let headers = [format!("Authorization: Bearer {}", tenant.token), format!("Idempotency-Key: {key}")];
    let request = request_text(line, &[&headers[0], &headers[1]], body.as_bytes());
    exchange(TcpStream::connect(&tenant.address).unwrap(), &request).unwrap()
}

fn endpoints(site: &Site) -> usize {
    site.get("/v1/endpoints")["items"].as_array().unwrap().len()
}

#[test]
fn a_change_with_a_stale_tag_is_refused_and_does_nothing() {
    let daemon = Daemon::start(&format!("{PORTAL}{}", endpoint("file", nowhere(), "")));
    let created = daemon.admin("POST /v1/endpoints", json!({ "name": "a", "url": nowhere() }));
    let stale = format!("If-Match: {}", created.header("etag").unwrap());
    assert_eq!(created.header("etag"), created.json["etag"].as_str());
    assert_eq!(created.json["created_at"], created.json["updated_at"]);

    let changed =
        with_header(&daemon, "PATCH /v1/endpoints/a", &stale, json!({ "description": "b" })).expect(200);
    assert_eq!(changed["created_at"], created.json["created_at"]);
    assert!(changed["updated_at"].as_str() > created.json["updated_at"].as_str());
    let daemon = daemon.stop().start();
    for (method, action) in [("PATCH", ""), ("DELETE", ""), ("POST", "/rotate-secret"), ("POST", "/pause")] {
        with_header(&daemon, &format!("{method} /v1/endpoints/a{action}"), &stale, "")
            .expect_refusal(412, "has changed");
    }
    // Neither a change of state nor the same keys again make a new version.
    daemon.order("a", "pause");
    let same = daemon.admin("PATCH /v1/endpoints/a", json!({ "description": "b" })).expect(200);
    assert!(["etag", "created_at", "updated_at"].iter().all(|key| same[key] == changed[key]), "{same}");

    let weak = format!("If-Match: \"1\", W/{}", changed["etag"].as_str().unwrap());
    with_header(&daemon, "DELETE /v1/endpoints/a", &weak, "").expect(204);
    with_header(&daemon, "DELETE /v1/endpoints/a", &weak, "").expect(404);
    daemon.admin("POST /v1/endpoints", json!({ "name": "a", "url": nowhere() })).expect(201);
    with_header(&daemon, "DELETE /v1/endpoints/a", &weak, "").expect(412);
    assert_eq!(daemon.get("/v1/endpoints/file")["etag"], Value::Null);
    with_header(&daemon, "POST /v1/endpoints/file/pause", "If-Match: *", "").expect(200);
}

#[test]
fn a_file_that_was_edited_and_renamed_by_hand_is_a_new_version_of_the_same_endpoint() {
    let daemon = Site::local(PORTAL).start();
    let created =
        daemon.admin("POST /v1/endpoints", json!({ "name": "a", "url": nowhere(), "description": "old" }));
    let file = daemon.files("data/endpoints", ".toml").remove(0);
    daemon.write(
        "data/endpoints/mine.toml",
        std::fs::read_to_string(&file).unwrap().replace("\"old\"", "\"new\""),
    );
    std::fs::remove_file(file).unwrap();
    daemon.admin("POST /v1/reload", "").expect(200);
    let stale = format!("If-Match: {}", created.header("etag").unwrap());
    with_header(&daemon, "PATCH /v1/endpoints/a", &stale, "").expect(412);
    with_header(&daemon, "POST /v1/dead/purge", &stale, json!({ "endpoint": "a" })).expect(412);
    daemon.admin("PATCH /v1/endpoints/a", json!({ "timeout": 5 })).expect(200);
    assert_eq!(daemon.stop().start().get("/v1/endpoints/a")["description"], "new");
}

#[test]
fn a_revocation_that_the_disk_did_not_take_holds_through_a_reload() {
    let daemon = Site::local(PORTAL).start();
    let acme = daemon.tenant("acme", "");
    let in_the_way = format!("data/portal/{}.tmp", hookspool::registry::tenant_hash("acme"));
    std::fs::create_dir(daemon.path(in_the_way)).unwrap();
    daemon.admin("DELETE /v1/tenants/acme/portal", "").expect(503);
    daemon.admin("POST /v1/reload", "").expect(200);
    acme.ask("GET /v1/endpoints", "").expect(401);
}

#[test]
fn of_changes_that_race_with_one_tag_only_one_is_made() {
    let daemon = Daemon::start(PORTAL);
    let created = daemon.admin("POST /v1/endpoints", json!({ "name": "a", "url": nowhere() }));
    let (site, tag): (&Site, _) = (&daemon, format!("If-Match: {}", created.header("etag").unwrap()));
    let change = |number: usize| {
        let request = request_text(
            "PATCH /v1/endpoints/a",
            &[&tag],
            json!({ "description": number }).to_string().as_bytes(),
        );
        let connection = site.connect("admin.sock").unwrap();
        std::thread::spawn(move || exchange(connection, &request).unwrap().status)
    };
    let racing = Vec::from_iter((0..8).map(change));
    let mut statuses = Vec::from_iter(racing.into_iter().map(|racer| racer.join().unwrap()));
    statuses.sort_unstable();
    assert_eq!(statuses, [200, 412, 412, 412, 412, 412, 412, 412]);
}

#[test]
fn a_repeat_gets_the_first_response_at_once_and_after_a_crash() {
    let daemon = Daemon::start(PORTAL);
    let (acme, keys) = (daemon.tenant("acme", ""), json!({ "url": nowhere() }).to_string());
    let create = |tenant: &Tenant| with_key(tenant, "POST /v1/endpoints", "k", &keys).expect(201);
    let answers = std::thread::scope(|scope| {
        [(); 6].map(|()| scope.spawn(|| create(&acme))).map(|click| click.join().unwrap())
    });
    assert!(answers[0]["secret"].is_string() && answers.iter().all(|answer| *answer == answers[0]));

    let daemon = daemon.kill().start();
    let acme = daemon.tenant("acme", "");
    assert_eq!((create(&acme), endpoints(&daemon)), (answers[0].clone(), 1));
    with_key(&acme, "POST /v1/endpoints", "k", "{}").expect_refusal(409, "another request");
    // Each tenant has keys of its own, and so has the operator.
    assert_eq!(create(&daemon.tenant("other", ""))["tenant"], "other");
    with_header(&daemon, "POST /v1/endpoints", "Idempotency-Key: k", &keys).expect(201);
    assert_eq!(endpoints(&daemon), 3);
}

#[test]
fn whatever_sends_or_rotates_does_so_once_for_a_key() {
    let (receiver, daemon) = (Receiver::ok(), Daemon::start(PORTAL));
    daemon.admin("POST /v1/endpoints", json!({ "name": "a", "url": receiver.url })).expect(201);
    daemon.send(event("e"));
    for (delivered, path, body) in [
        (1, "endpoints/a/rotate-secret", ""),
        (1, "endpoints/a/test", ""),
        (1, "tenants/acme/portal", ""),
        (1, "endpoints/a/replay", r#"{"since":"1h"}"#),
        (2, "events/e/resend", r#"{"endpoint":"a"}"#),
    ] {
        daemon.wait_status("a", json!({ "delivered": delivered, "pending": 0 }));
        let ask =
            || with_header(&daemon, &format!("POST /v1/{path}"), &format!("Idempotency-Key: {path}"), body);
        assert_eq!(ask().expect(200), ask().expect(200), "{path}");
    }
    daemon.wait_status("a", json!({ "delivered": 3, "pending": 0 }));
    assert_eq!(receiver.count(), 4);
}

#[test]
fn a_refusal_or_a_dry_run_leaves_the_key_free() {
    let daemon = Daemon::start(PORTAL);
    let ask = |path: &str, body: Value| {
        with_header(&daemon, &format!("POST /v1/{path}"), "Idempotency-Key: k", body)
    };
    ask("endpoints", json!({ "url": "no URL" })).expect(400);
    ask("dead/replay", json!({ "all": true, "dry_run": true })).expect(200);
    ask("endpoints", json!({ "url": nowhere() })).expect(201);
}

#[test]
fn only_a_tenants_newest_responses_are_kept() {
    let daemon = Daemon::start(PORTAL);
    let name = daemon.tenant("acme", "").add(json!({ "url": nowhere() }));
    let rotate = |acme: &Tenant, key: usize| {
        let line = format!("POST /v1/endpoints/{name}/rotate-secret");
        let asked =
            || Some(with_key(acme, &line, key, r#"{"overlap":0}"#)).filter(|reply| reply.status != 429);
        wait_for("the rate limit", asked).expect(200)["secret"].take()
    };
    let acme = daemon.tenant("acme", "");
    let secrets = Vec::from_iter((0..205).map(|key| rotate(&acme, key)));
    assert_eq!(rotate(&acme, 10), secrets[10]);
    assert_ne!(rotate(&acme, 0), secrets[0]);
}

#[test]
fn a_form_that_is_sent_twice_takes_effect_once() {
    let daemon = Daemon::start(PORTAL);
    let acme = daemon.tenant("acme", "");
    let form = || {
        let page = acme.ask("GET /add", "").text;
        let key = page.split(r#"name="form_key" value=""#).nth(1).unwrap().split('"').next().unwrap();
        serde_urlencoded::to_string([("form_key", key), ("url", nowhere())]).unwrap()
    };
    let filled = form();
    let [first, second] = [(); 2].map(|()| acme.ask("POST /add", &filled));
    assert_eq!(
        (first.status, first.header("location"), endpoints(&daemon)),
        (303, second.header("location"), 1)
    );
    acme.ask("POST /add", filled + "&description=forgotten");
    assert_has(acme.ask("GET /", "").text, "Your first try added");
    assert_eq!((acme.ask("POST /add", form()).status, endpoints(&daemon)), (303, 2));
}

#[test]
fn the_whole_url_is_for_those_who_may_read_the_secret() {
    let daemon = Daemon::start(&format!("{PORTAL}{}", endpoint("file", nowhere(), "tenant = 'acme'")));
    let (acme, url) = (daemon.tenant("acme", ""), format!("http://{}/hooks?key=1", closed_port()));
    let line = format!("GET /v1/endpoints/{}/url", acme.add(json!({ "url": url })));
    assert_eq!(acme.ask(&line, "").expect(200), json!({ "url": url }));
    daemon.tenant("acme", r#"{"access":"read"}"#).ask(&line, "").expect(403);
    acme.ask("GET /v1/endpoints/file/url", "").expect(409);
}
