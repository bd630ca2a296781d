//! Setting a registered endpoint's keys through the API and the commands: `PUT`, limits, and what a change carries along.

use crate::support::*;

fn warnings(view: &Value) -> String {
    view["warnings"].to_string()
}

#[test]
fn put_creates_and_then_replaces_all_but_the_secrets_and_the_format() {
    let daemon = Daemon::start(&format!("{PORTAL}{}", endpoint("file", nowhere(), "")));
    let put = |keys: &Value| daemon.admin("PUT /v1/endpoints/a", keys);
    let oauth2 = json!({ "token_url": nowhere(), "client_id": "a", "client_secret": "b", "scope": "c" });
    let keys = json!({
        "url": nowhere(), "format": "raw", "self_service": true, "timeout": 3, "oauth2": oauth2,
        "headers": { "A": "1", "B": "2" }, "metadata": { "plan": "gold", "seats": 5 },
    });
    let created = put(&keys).expect(201);
    let same = put(&keys).expect(200);
    assert_eq!((&same["etag"], same.get("secret")), (&created["etag"], None));
    assert_eq!(daemon.get("/v1/endpoints")["items"][0]["metadata"], keys["metadata"]);

    let oauth2 = json!({ "token_url": nowhere(), "client_id": "z" });
    let replaced = put(&json!({ "url": nowhere(), "headers": { "B": "…" }, "oauth2": oauth2 })).expect(200);
    assert_eq!(
        json!(["format", "self_service", "timeout", "headers", "metadata"].map(|key| &replaced[key])),
        json!(["raw", true, "10s", { "B": "…" }, {}])
    );
    assert_eq!(replaced["oauth2"]["scope"], Value::Null);
    assert_eq!(daemon.get("/v1/endpoints/a/secret")["secret"], created["secret"]);

    put(&json!({ "url": nowhere(), "name": "b" })).expect_refusal(400, "differs");
    put(&json!({})).expect_refusal(400, "needs `url`");
    daemon.admin("PUT /v1/endpoints/file", json!({ "url": nowhere() })).expect_refusal(409, "config file");
}

#[test]
fn a_tenant_replaces_only_its_own_keys_of_its_own_endpoints() {
    let daemon = Daemon::start(PORTAL);
    let keys = json!({
        "url": nowhere(), "tenant": "acme", "description": "a", "concurrency": 2, "verify": true,
        "retry": { "jitter": 0.5, "success_on": [302] }, "batch": { "max_size": 5000 },
    });
    daemon.admin("PUT /v1/endpoints/a", keys).expect(201);
    let (acme, url) = (daemon.tenant("acme", ""), json!({ "url": nowhere() }));
    let shown = acme.ask("PUT /v1/endpoints/a", &url).expect(200);
    assert_eq!(
        json!(["description", "batch", "concurrency", "verify", "tenant"].map(|key| &shown[key])),
        json!([null, null, 2, true, "acme"])
    );
    assert_eq!(json!([shown["retry"]["jitter"], shown["retry"]["success_on"]]), json!([0.5, []]));
    assert_eq!(acme.ask("PUT /v1/endpoints/a", &url).expect(200)["etag"], shown["etag"]);
    assert_eq!(
        acme.ask("PATCH /v1/endpoints/a", json!({ "batch": true })).expect(200)["batch"]["max_size"],
        5000
    );
    acme.ask("PUT /v1/endpoints/a", json!({ "url": nowhere(), "concurrency": 9 })).expect(403);
    acme.ask("PUT /v1/endpoints/new", &url).expect(404);
    daemon.tenant("other", "").ask("PUT /v1/endpoints/a", &url).expect(404);
}

#[test]
fn limits_hold_on_every_route() {
    let daemon = Daemon::start(PORTAL);
    daemon.admin("PUT /v1/endpoints/a", json!({ "url": nowhere() })).expect(201);
    for (key, value, cause) in [
        ("metadata", (0..51).map(|n| (n.to_string(), n)).collect(), "50 entries"),
        ("metadata", json!({ "a": "x".repeat(4096) }), "4.0 KiB"),
        ("metadata", json!({ "a": { "b": 1 } }), "a single value"),
        ("headers", json!({ "X-Key": "1", "x-key": "2" }), "given twice"),
        ("public_headers", json!([]), "unknown key"),
    ] {
        for line in
            ["POST /v1/endpoints", "PUT /v1/endpoints/a", "PUT /v1/endpoints/b", "PATCH /v1/endpoints/a"]
        {
            daemon.admin(line, json!({ "url": nowhere(), key: value })).expect_refusal(400, cause);
        }
    }
}

#[test]
fn a_hidden_credential_does_not_follow_a_tenant_to_another_host() {
    let (old, new) = (Receiver::ok(), Receiver::ok());
    let daemon = Daemon::start(&format!("{PORTAL}defaults.headers.X-Default = 'operator'"));
    let acme = daemon.tenant("acme", "");
    let oauth2 = json!({ "token_url": old.url, "client_id": "a", "client_secret": "hidden" });
    let keys = json!({ "url": old.url, "tenant": "acme", "headers": { "X-Key": "hidden", "X-Own": "1" }, "oauth2": oauth2 });
    assert_has(
        warnings(&daemon.admin("PUT /v1/endpoints/a", &keys).expect(201)),
        "the header `X-Default` of",
    );
    let patch = |keys: Value| acme.ask("PATCH /v1/endpoints/a", keys);
    assert_eq!(patch(json!({ "description": "a" })).expect(200)["headers"].as_object().unwrap().len(), 3);
    let same_host = patch(json!({ "url": format!("{}/b", old.url) })).expect(200);
    assert_eq!(same_host["headers"], json!({ "X-Key": "…", "X-Own": "…" }));
    assert_has(warnings(&same_host), "does not get the headers");

    patch(json!({ "oauth2": { "token_url": new.url } })).expect_refusal(400, "give it again");
    let put = json!({ "url": new.url, "oauth2": { "token_url": old.url, "client_id": "a" } });
    acme.ask("PUT /v1/endpoints/a", put).expect_refusal(400, "give it again");
    let moved = patch(json!({ "url": new.url, "headers": { "x-own": "2" } })).expect(200);
    assert_has(warnings(&moved), "the header `X-Key` and the client secret");
    daemon.order("a", "test");
    let request = &new.wait(1)[0];
    assert_eq!(
        ["x-key", "x-default", "authorization", "x-own"].map(|name| request.header(name)),
        [None, None, None, Some("2")]
    );

    let by_operator = daemon.admin("PATCH /v1/endpoints/a", json!({ "url": old.url })).expect(200);
    assert_has(warnings(&by_operator), "is reached with the header `x-own`");
}

#[test]
fn a_tenant_chooses_among_the_portals_formats_and_uncovers_no_secret_that_way() {
    let daemon = Daemon::start(PORTAL);
    let (acme, url) = (daemon.tenant("acme", ""), format!("https://{}", closed_port()));
    let add = |format: Value| acme.ask("POST /v1/endpoints", json!({ "url": url, "format": format }));
    assert_eq!(add(json!("raw")).expect(201)["format"], "raw");
    add(json!("stripe")).expect_refusal(403, "use standard or raw");

    let once = json!({ "url": url, "tenant": "acme", "format": "solidscale" });
    let hidden = daemon.admin("PUT /v1/endpoints/a", once).expect(201)["secret"].take();
    let fresh = acme.ask("PATCH /v1/endpoints/a", json!({ "format": "raw" })).expect(200)["secret"].take();
    assert!(fresh != hidden && acme.get("/v1/endpoints/a/secret")["secret"] == fresh);

    daemon.reload(&format!("{PORTAL}portal.formats = ['comapi', 'stripe']"));
    add(json!("raw")).expect(403);
    assert_eq!(acme.ask("POST /v1/endpoints", json!({ "url": url })).expect(201)["format"], "comapi");
    acme.ask("PATCH /v1/endpoints/a", json!({ "format": "raw", "description": "kept" })).expect(200);
    assert_eq!(daemon.get("/v1/event-types?tenant=acme"), acme.get("/v1/event-types?tenant=acme"));
    assert_eq!(acme.get("/v1/event-types"), daemon.get("/v1/event-types?format=comapi"));
    Site::new(&format!("{PORTAL}portal.formats = []")).cli("check").fails(78, "at least one");
}

#[test]
fn each_secret_signs_to_the_end_of_its_overlap() {
    let (daemon, receiver) = (Daemon::start(PORTAL), Receiver::ok());
    let mut secrets = vec![daemon.admin("PUT /v1/endpoints/a", json!({ "url": receiver.url })).expect(201)];
    secrets.extend((0..4).map(|_| daemon.order("a", "rotate-secret")));
    daemon.admin("POST /v1/endpoints/a/rotate-secret", "").expect_refusal(409, "5 secrets are signing");
    daemon.admin("PUT /v1/endpoints/a", json!({ "url": receiver.url })).expect(200);
    let daemon = daemon.kill().start();
    let signing = || {
        daemon.order("a", "test");
        let request = receiver.take().remove(0);
        secrets.iter().filter(|view| request.is_signed_with(view["secret"].as_str().unwrap())).count()
    };
    assert_eq!(signing(), 5);
    assert!(!daemon.get("/v1/endpoints").to_string().contains("whsec_"));
    daemon.admin("POST /v1/endpoints/a/rotate-secret", json!({ "overlap": 0 })).expect(200);
    assert_eq!(signing(), 0);
}

#[test]
fn a_change_of_tenant_says_what_is_left_behind() {
    let daemon = Daemon::start(PORTAL);
    daemon
        .admin("PUT /v1/endpoints/a", json!({ "url": nowhere(), "tenant": "acme", "paused": true }))
        .expect(201);
    daemon.send(r#"{"type":"a","tenant":"acme","payload":1}"#);
    let move_to =
        |tenant| warnings(&daemon.admin("PATCH /v1/endpoints/a", json!({ "tenant": tenant })).expect(200));
    assert_has(move_to("other"), "1 pending event and 0 dead events stay behind as `a/acme`");
    assert_has(move_to("third"), "no undelivered event was left behind");
}

#[test]
fn a_rate_limit_is_shown_as_it_is() {
    let daemon = Daemon::start("");
    for limit in ["5/week", "2/month", "1/year", "7/d", "50/s", "3/ms", "5/h 30m"] {
        let shown =
            daemon.admin("POST /v1/endpoints", json!({ "url": nowhere(), "rate_limit": limit })).expect(201);
        assert_eq!(shown["rate_limit"], limit);
    }
}

#[test]
fn the_commands_put_show_the_url_and_heed_a_version() {
    let (daemon, url) = (Daemon::start(PORTAL), format!("http://{}/hooks?key=1", closed_port()));
    daemon.cli(&format!("endpoint put a {url} --if-match *")).fails(1, "there is no endpoint");
    let created = daemon.cli(&format!("endpoint put a {url} --set metadata.plan=1.10 --json")).json();
    let etag = created["etag"].as_str().unwrap().trim_matches('"');
    assert_eq!(created["metadata"], json!({ "plan": "1.10" }));
    assert_has(daemon.cli("endpoint show a").ok(), etag);
    assert_eq!(daemon.cli("endpoint url a").ok().trim(), url);
    daemon.cli(&format!("endpoint update a --events b --if-match {etag}")).ok();
    for command in ["update a --events c", "remove a", "rotate-secret a", &format!("put a {url}")] {
        daemon.cli(&format!("endpoint {command} --if-match {etag}")).fails(1, "has changed");
    }
}

#[test]
fn raw_is_no_way_round_the_default_formats_rules_unless_the_operator_offers_it() {
    for format in ["papercups", "solidscale"] {
        let config = format!("{PORTAL}defaults.format = '{format}'\n");
        let (daemon, keys) = (Daemon::start(&config), json!({ "url": nowhere(), "format": "raw" }));
        let acme = daemon.tenant("acme", "");
        acme.ask("POST /v1/endpoints", &keys).expect(403);
        daemon.reload(&format!("{config}portal.formats = ['{format}', 'raw']"));
        acme.add(keys);
    }
}

#[test]
fn rotation_keeps_a_tenants_limit_and_a_retired_secret_stays_retired() {
    let daemon = Daemon::start(PORTAL);
    let acme = daemon.tenant("acme", "");
    let path = format!("/v1/endpoints/{}", acme.add(json!({ "url": nowhere() })));
    let rotate = format!("POST {path}/rotate-secret");
    acme.ask(&rotate, json!({ "secret": "s".repeat(200_000) })).expect(413);
    (0..3).for_each(|_| _ = acme.ask(&rotate, "").expect(200));
    for previous in [Value::Null, json!("a-previous-secret-of-sufficient-length")] {
        daemon
            .admin(
                &format!("PATCH {path}"),
                json!({ "previous_secret": previous, "previous_secret_until": null }),
            )
            .expect(200);
    }
    let preview = daemon.admin(&format!("POST {path}/preview"), event("a")).expect(200);
    assert_eq!(preview["headers"]["webhook-signature"].as_str().unwrap().split(' ').count(), 2);
}

#[test]
fn put_follows_the_default_batches_and_takes_hidden_values_back() {
    let daemon = Daemon::start(&format!("{PORTAL}defaults.batch = {{}}"));
    let oauth2 = |secret: &str| json!({ "token_url": nowhere(), "client_id": "a", "client_secret": secret });
    let keys = json!({
        "url": nowhere(), "tenant": "acme", "batch": { "split": false }, "headers": { "X-K": "1" }, "oauth2": oauth2("b"),
    });
    daemon.admin("PUT /v1/endpoints/a", keys).expect(201);
    let echoed = json!({ "url": nowhere(), "headers": { "x-k": "…" }, "oauth2": oauth2("…") });
    let view = daemon.tenant("acme", "").ask("PUT /v1/endpoints/a", echoed).expect(200);
    assert_eq!(json!([view["batch"]["split"], view["headers"]]), json!([false, { "X-K": "…" }]));
}
