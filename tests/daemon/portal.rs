//! Links, and what a tenant may do with one. isolation.rs keeps tenants apart, and tests/browser uses the pages.

use crate::access::LISTEN;
use crate::support::*;

fn event_of(tenant: &str, id: &str) -> String {
    json!({ "type": "order.paid", "id": id, "tenant": tenant, "payload": { "total": 7 } }).to_string()
}

#[test]
fn a_tenant_runs_an_endpoint_from_adding_to_deleting() {
    let (daemon, receiver) = (Daemon::start(PORTAL), Receiver::ok());
    let acme = daemon.tenant("acme", "");
    let name = acme.add(json!({ "name": "Our shop", "url": receiver.url, "events": ["order.*"] }));
    let path = format!("/v1/endpoints/{name}");
    let (shown, secret) = (acme.get(&path), acme.get(&format!("{path}/secret"))["secret"].clone());
    assert!(
        name.starts_with("ep_") && shown["description"] == "Our shop" && shown["tenant"] == "acme",
        "{shown}"
    );

    daemon.send(event_of("acme", "e1"));
    assert!(receiver.wait(1)[0].is_signed_with(secret.as_str().unwrap()));
    acme.ask("POST /v1/events/e1/resend", json!({ "endpoint": name })).expect(200);
    assert_eq!(receiver.wait(2)[1].ids(), ["e1"]);
    let preview =
        acme.ask(&format!("POST {path}/preview"), r#"{"type":"order.paid","payload":1}"#).expect(200);
    assert_eq!(preview["wanted"], true);

    daemon.wait_status(&name, json!({ "delivered": 2 }));
    acme.ask(&format!("PATCH {path}"), r#"{"paused":true}"#).expect(200);
    daemon.send(event_of("acme", "e2"));
    acme.ask(&format!("DELETE {path}"), "").expect(204);
    assert_eq!(daemon.get("/v1/status")["endpoints"], json!([]), "its backlog must go with it");
    assert!(!daemon.log().contains(&acme.token));
}

#[test]
fn links_expire_and_revoking_outlives_a_kill() {
    let daemon = Daemon::start(&format!("{PORTAL}{LISTEN}"));
    let [revoked, other, brief] =
        [("a", ""), ("b", ""), ("b", r#"{"expires":"50ms"}"#)].map(|(name, body)| daemon.tenant(name, body));
    wait_until("the link to expire", || brief.ask("GET /v1/endpoints", "").status == 401);
    daemon.cli("portal revoke a").ok();
    revoked.ask("GET /v1/endpoints", "").expect_refusal(401, "ask for a new one");
    assert_has(revoked.ask("GET /", "").text, "This link has expired");
    let renewed = daemon.tenant("a", "");

    let daemon = daemon.kill().start();
    let address = daemon.tenant("a", "").address;
    let status = |token: &str| {
        Tenant { address: address.clone(), token: token.into() }.ask("GET /v1/endpoints", "").status
    };
    assert_eq!(
        [&*revoked.token, &renewed.token, &other.token, "the-token-of-the-admin"].map(status),
        [401, 200, 200, 401]
    );
    let at_admins_door =
        daemon.over_tcp("GET /v1/endpoints", &[&format!("Authorization: Bearer {}", other.token)], "");
    assert_eq!(at_admins_door.status, 401);
}

#[test]
fn a_link_that_cannot_be_made_is_refused_with_the_cause() {
    Daemon::start("").cli("portal link acme").fails(1, "[portal]");
    let daemon = Daemon::start(PORTAL);
    for (tenant, body, cause) in [
        ("*", "", "one tenant"),
        ("a", r#"{"expires":"8d"}"#, "at most 7 days"),
        ("a", r#"{"expires":0}"#, "more than 0"),
        ("a", r#"{"access":"admin"}"#, "manage"),
    ] {
        daemon.admin(&format!("POST /v1/tenants/{tenant}/portal"), body).expect_refusal(400, cause);
    }
    assert_has(daemon.cli("portal link acme --access read --expires 7d").ok(), "/#hsp_");
    for (keys, cause) in [
        ("portal.title = 'a'", "`listen` is missing"),
        ("portal.listen = '0.0.0.0:1'", "give `url`"),
        ("portal = { listen = '127.0.0.1:1', url = 'example.com' }", "write a URL"),
        ("portal = { listen = '127.0.0.1:1', accent = 'red; x' }", "write a colour"),
        ("portal = { listen = '127.0.0.1:1', frame_ancestors = ['a; script-src *'] }", "one origin"),
        ("portal = { listen = '127.0.0.1:1', logo_file = 'none.png' }", "cannot read"),
    ] {
        Site::new(keys).cli("check").fails(78, cause);
    }
}

#[test]
fn the_operator_decides_the_format_and_the_ceilings() {
    let daemon = Daemon::start(&format!(
        "{PORTAL}portal.max_endpoints = 2\ndefaults.format = 'papercups'\ndefaults.concurrency = 4"
    ));
    let (acme, url) = (daemon.tenant("acme", ""), format!("http://{}", closed_port()));
    let name = acme.add(json!({ "url": url, "format": "papercups", "tenant": "acme" }));
    for mut keys in [
        json!({ "format": "stripe" }),
        json!({ "tenant": "*" }),
        json!({ "tenant": null }),
        json!({ "guard": false }),
        json!({ "self_service": false }),
        json!({ "verify": false }),
        json!({ "allow_http": true }),
        json!({ "concurrency": 5 }),
        json!({ "rate_limit": null }),
        json!({ "timeout": "1h" }),
        json!({ "max_backlog": false }),
        json!({ "retry": { "schedule": [0] } }),
        json!({ "batch": { "max_size": "1GiB" } }),
        json!({ "secret_file": "config.toml" }),
        json!({ "template_file": "config.toml" }),
        json!({ "tls": { "ca_file": "config.toml" } }),
        json!({ "oauth2": { "client_secret_env": "PATH" } }),
    ] {
        acme.ask(&format!("PATCH /v1/endpoints/{name}"), &keys).expect_refusal(403, "only the operator");
        keys["url"] = json!(url);
        acme.ask("POST /v1/endpoints", &keys).expect_refusal(403, "only the operator");
    }
    acme.ask("POST /v1/endpoints", json!({ "url": url, "headers": { "X": { "file": "config.toml" } } }))
        .expect_refusal(400, "no file");
    acme.ask("POST /v1/endpoints", json!({ "url": url, "headers": { "X": "x".repeat(100_000) } }))
        .expect(413);

    let comapi = acme.add(json!({ "name": "c", "url": url, "subscriptions": [{ "type": "a" }] }));
    let shown = acme.get(&format!("/v1/endpoints/{comapi}"));
    assert_eq!(json!([shown["format"], shown["concurrency"], shown["guard"]]), json!(["papercups", 4, true]));
    acme.ask("POST /v1/endpoints", json!({ "url": url })).expect_refusal(409, "allows 2 endpoints");
    daemon.tenant("other", "").add(json!({ "url": url }));
}

#[test]
fn a_tenants_address_is_never_sent_the_operators_credentials() {
    let (receiver, issuer) = (Receiver::ok(), Receiver::ok());
    let defaults = format!(
        "defaults.headers.X-Internal = 'operator'\n\
         defaults.oauth2 = {{ token_url = '{}', client_id = 'operator', client_secret = 'operator' }}",
        issuer.url
    );
    let daemon = Daemon::start(&format!("{PORTAL}{defaults}"));
    let by_operator = json!({ "name": "given", "tenant": "acme", "url": issuer.url });
    assert_eq!(daemon.admin("POST /v1/endpoints", by_operator).expect(201)["headers"]["X-Internal"], "…");
    let acme = daemon.tenant("acme", "");
    let half = json!({ "oauth2": { "token_url": receiver.url } });
    acme.ask("PATCH /v1/endpoints/given", half).expect_refusal(400, "is missing");
    acme.ask("PATCH /v1/endpoints/given", json!({ "url": receiver.url })).expect(200);
    acme.add(json!({ "url": receiver.url }));

    daemon.send(event_of("acme", "before"));
    receiver.wait(2);
    let daemon = daemon.stop().start();
    daemon.send(event_of("acme", "after"));
    for request in receiver.wait(4) {
        assert_eq!([request.header("x-internal"), request.header("authorization")], [None, None]);
    }
    assert_eq!(issuer.count(), 0);
}

#[test]
fn a_secret_is_shown_unless_it_is_the_configs_or_solidscales() {
    let url = format!("https://{}", closed_port());
    let daemon = Daemon::start(&[PORTAL, &endpoint("filed", &url, "tenant = 'acme'")].concat());
    let added = daemon.cli(&format!("endpoint add {url} --json")).json();
    let shown = daemon.cli(&format!("endpoint secret {}", added["name"].as_str().unwrap())).ok();
    assert_eq!(shown.trim(), added["secret"]);
    daemon.cli(&format!("endpoint add once {url} --format solidscale")).ok();
    daemon.admin("GET /v1/endpoints/once/secret", "").expect_refusal(403, "only once");
    daemon.tenant("acme", "").ask("GET /v1/endpoints/filed/secret", "").expect_refusal(409, "config file");
}

#[test]
fn a_tenant_gets_signatures_only_where_it_may_know_the_secret() {
    let receiver = Receiver::ok();
    let daemon = Daemon::start(&[PORTAL, &endpoint("filed", &receiver.url, "tenant = 'acme'")].concat());
    let (manager, reader) = (daemon.tenant("acme", ""), daemon.tenant("acme", r#"{"access":"read"}"#));
    let own = manager.add(json!({ "url": receiver.url }));
    manager
        .ask("POST /v1/endpoints/filed/preview", event_of("acme", "e0"))
        .expect_refusal(409, "config file");
    daemon.send(event_of("acme", "e1"));
    let is_signed = |tenant: &Tenant, name: &str| {
        let serial = &daemon.wait_attempts(&format!("endpoint={name}"), 1)[0]["serial"];
        tenant.get(&format!("/v1/attempts/{serial}"))["request"]["headers"]["webhook-signature"] != "…"
    };
    assert_eq!(
        [is_signed(&manager, &own), is_signed(&reader, &own), is_signed(&manager, "filed")],
        [true, false, false]
    );
}

#[test]
fn signing_in_tests_and_replays_are_rate_limited() {
    let (daemon, receiver) = (Daemon::start(&format!("{PORTAL}{LISTEN}")), Receiver::ok());
    let [eager, calm] = ["eager", "calm"].map(|name| daemon.tenant(name, ""));
    let [name, calm_name] = [&eager, &calm].map(|tenant| tenant.add(json!({ "url": receiver.url })));
    let guesser = Tenant { address: eager.address.clone(), token: "hsp_guess".into() };
    let requests: [&dyn Fn() -> Reply; 3] = [
        &|| eager.ask(&format!("POST /v1/endpoints/{name}/test"), ""),
        &|| eager.ask("POST /v1/dead/replay", r#"{"all":true}"#),
        &|| guesser.ask("GET /v1/endpoints", ""),
    ];
    for request in requests {
        let limited = (0..70).map(|_| request()).find(|reply| reply.status == 429).expect("a limit");
        assert_eq!(limited.header("retry-after"), Some("5"));
    }
    calm.ask(&format!("POST /v1/endpoints/{calm_name}/test"), "").expect(200);

    let sign_in = |token: &str| daemon.over_tcp("POST /login", &[], &format!("token={token}")).status;
    assert!((0..30).all(|_| sign_in("the-token-of-the-admin") == 303));
    assert!((0..30).any(|_| sign_in("wrong") == 429));
}

#[test]
fn it_wears_the_operators_looks_under_a_path_and_may_be_framed_by_those_named() {
    let site = Site::new(&format!(
        "{PORTAL}portal.url = 'https://example.com/my/hooks/'\nportal.title = 'Shop & Co'\nportal.accent = '#fc0'\n\
         portal.logo_file = 'logo.svg'\nportal.frame_ancestors = ['https://app.example.com/', 'self']"
    ));
    site.write("logo.svg", "<svg/>");
    let daemon = site.start();
    let link = daemon.admin("POST /v1/tenants/a%2Fb/portal", "").expect(200);
    let token = link["token"].as_str().unwrap().to_owned();
    assert_eq!(link["url"], format!("https://example.com/my/hooks/#{token}"));
    let address =
        daemon.wait_log("portal=").split("portal=").nth(1).unwrap().split(' ').next().unwrap().into();
    let tenant = Tenant { address, token };
    // One proxy passes the path on, and another takes it off.
    for base in ["/my/hooks", ""] {
        let get = |path| tenant.ask(&format!("GET {base}{path}"), "");
        let page = get("/events");
        assert_has(
            page.header("content-security-policy").unwrap(),
            "frame-ancestors https://app.example.com 'self'",
        );
        assert_has(&page.text, r#"<title>Events · Shop &amp; Co</title><base href="/my/hooks/">"#);
        assert_eq!(page.header("set-cookie"), None);
        assert_has(get("/style.css").text, "--brand: #ffcc00; --on-brand: #000");
        assert_eq!((get("/logo").text, get("/v1/endpoints").status), ("<svg/>".into(), 200));
        assert_eq!(get("/find?id=7").header("location"), Some("/my/hooks/events/7"));
    }
    assert_eq!(daemon.reload("")["restart_needed"], json!(["portal.listen"]));
}

#[test]
fn saving_the_form_untouched_changes_nothing() {
    let catalogue = "[[event_type]]\ntype = 'order.paid'\nfilters = [{ name = 'region' }]";
    let daemon = Daemon::start(&format!("{PORTAL}{catalogue}"));
    let (acme, url) = (daemon.tenant("acme", ""), format!("http://{}/hooks?key=1", closed_port()));
    let odd = json!({ "type": "order.paid", "filters": { "city": ["a, b"] } });
    let events = json!([{ "type": "order.paid", "filters": { "region": ["north"] } }, "invoice.*", odd]);
    let name =
        acme.add(json!({ "url": url, "events": events, "headers": { "X-Key": "sesame", "X-Old": "1" } }));
    let page = acme.ask(&format!("GET /endpoints/{name}/edit"), "").text;
    assert!(page.contains(&url) && page.contains("X-Key: …") && !page.contains("sesame"), "{page}");

    let stored = || match &daemon.database {
        Some(database) => {
            database.session().value("SELECT value FROM hookspool.records WHERE kind = 'endpoint'")
        }
        None => {
            let text = std::fs::read_to_string(&daemon.files("data/endpoints", ".toml")[0]).unwrap();
            text.split_inclusive('\n').filter(|line| !line.starts_with("# ")).collect()
        }
    };
    let save = |headers: &str| {
        let fields = [
            ("url", &*url),
            ("types", "order.paid"),
            ("types order.paid region", "north"),
            ("patterns", "invoice.*"),
            ("kept", &odd.to_string()),
            ("headers", headers),
            ("ordered", "false"),
        ];
        let reply =
            acme.ask(&format!("POST /endpoints/{name}/edit"), serde_urlencoded::to_string(fields).unwrap());
        assert_eq!(reply.status, 303, "{}", reply.text);
        stored()
    };
    let before = stored();
    assert_eq!(save("X-Key: …\r\nX-Old: …"), before);
    assert_eq!(save("X-Key: …\r\nX-New: 2"), before.replace("X-Old = \"1\"", "X-New = \"2\""));
}
