//! The dashboard's defences. tests/browser uses its pages in a real browser.

use crate::access::LISTEN;
use crate::support::*;

const PAGES: [&str; 8] =
    ["/", "/add", "/events", "/attempts", "/attempts/0", "/dead", "/endpoints/crm", "/events/a"];

fn sign_in(daemon: &Daemon) -> (String, String) {
    let set_cookie = daemon
        .over_tcp("POST /login", &[], "token=the-token-of-the-admin")
        .header("set-cookie")
        .unwrap()
        .to_owned();
    assert_has(&set_cookie, "HttpOnly; SameSite=Strict");
    let cookie = format!("Cookie: other=1; {}", set_cookie.split(';').next().unwrap());
    let page = daemon.over_tcp("GET /", &[&cookie], "").text;
    (cookie, page.split(r#"name="csrf" value=""#).nth(1).unwrap().split('"').next().unwrap().into())
}

fn start() -> Daemon {
    Daemon::start(&format!("{LISTEN}{}", endpoint("crm", nowhere(), "")))
}

#[test]
fn pages_need_a_session_which_only_the_admins_token_opens() {
    let daemon = start();
    for page in PAGES {
        let reply = daemon.over_tcp(&format!("GET {page}"), &["Cookie: hookspool_session=guess"], "");
        assert!(reply.status == 303 && reply.header("location").unwrap().starts_with("/login"), "{reply:?}");
    }
    for form in ["", "token=wrong", "token=the-token-of-producers"] {
        let reply = daemon.over_tcp("POST /login", &[], form);
        assert_eq!((reply.status, reply.header("set-cookie")), (403, None));
    }
    let (cookie, _) = sign_in(&daemon);
    assert_eq!(daemon.over_tcp("GET /v1/status", &[&cookie], "").status, 401);
}

#[test]
fn signing_in_leads_to_no_other_site() {
    let daemon = start();
    for (next, expected) in [
        ("/dead", "/dead"),
        ("//other.example", "/"),
        ("/%5Cother.example", "/"),
        ("https://other.example", "/"),
        ("/%0Aa", "/"),
    ] {
        assert_eq!(
            daemon
                .over_tcp("POST /login", &[], &format!("token=the-token-of-the-admin&next={next}"))
                .header("location"),
            Some(expected)
        );
    }
}

#[test]
fn a_form_needs_its_own_sessions_csrf_token_and_our_own_site() {
    let daemon = start();
    let ((cookie, csrf), (_, foreign)) = (sign_in(&daemon), sign_in(&daemon));
    let post = |path: &str, site: &str, csrf: &str| {
        daemon
            .over_tcp(
                &format!("POST {path}"),
                &[&cookie, &format!("Sec-Fetch-Site: {site}")],
                &format!("action=pause&csrf={csrf}"),
            )
            .status
    };
    for path in ["/endpoints/crm", "/add", "/dead", "/logout"] {
        assert_eq!(
            [
                post(path, "same-origin", ""),
                post(path, "same-origin", &foreign),
                post(path, "same-site", &csrf)
            ],
            [403; 3]
        );
    }
    assert_eq!(daemon.get("/v1/endpoints/crm")["state"], "active");
    assert_eq!(post("/endpoints/crm", "same-origin", &csrf), 303);
    assert_eq!(daemon.get("/v1/endpoints/crm")["state"], "paused");
}

#[test]
fn signing_out_or_a_new_token_ends_a_session() {
    let daemon = start();
    let ((leaving, csrf), (staying, _)) = (sign_in(&daemon), sign_in(&daemon));
    let status = |cookie: &str| daemon.over_tcp("GET /", &[cookie], "").status;
    daemon.over_tcp("POST /logout", &[&leaving], &format!("csrf={csrf}"));
    assert_eq!([status(&leaving), status(&staying)], [303, 200]);
    daemon.reload(&LISTEN.replace("of-the-admin", "of-a-new-admin"));
    assert_eq!(status(&staying), 303);
}

#[test]
fn other_peoples_text_stays_text_under_a_strict_policy() {
    const MARKUP: &str = "<img src=x onerror=alert(1)>";
    let receiver =
        Receiver::scripted(|_| Answer::Full(302, format!("Location: {MARKUP}\r\n"), MARKUP.into()));
    let keys = "retry.schedule = []\ntenant = '*'";
    let daemon = Daemon::start(
        &[LISTEN.into(), endpoint("crm", &receiver.url, keys), endpoint(MARKUP, &receiver.url, keys)]
            .concat(),
    );
    daemon.send(
        json!({ "type": "<img>", "id": "a", "tenant": MARKUP, "payload": { MARKUP: MARKUP } }).to_string(),
    );
    let serial = daemon.wait_attempts("", 2)[1]["serial"].to_string();
    daemon.wait_status("crm", json!({ "dead": 1 }));
    let (cookie, _) = sign_in(&daemon);
    for page in PAGES.map(|page| page.replace('0', &serial)) {
        let reply = daemon.over_tcp(&format!("GET {page}"), &[&cookie], "");
        assert_has(reply.header("content-security-policy").unwrap(), "default-src 'none'");
        assert!(reply.status == 200 && reply.text.matches("<img").count() == 1, "{page}: {}", reply.text);
        assert!(reply.text.contains("&lt;img"), "{page}");
    }
}

#[test]
fn the_cookie_is_secure_if_the_browser_used_tls() {
    let daemon = start();
    for (header, is_secure) in [
        ("X-Forwarded-Proto: https, http", true),
        ("X-Forwarded-Proto: HTTPS", true),
        ("Forwarded: for=192.0.2.1;proto=https, proto=http", true),
        ("X-Forwarded-Proto: http, https", false),
        ("Accept: */*", false),
    ] {
        let reply = daemon.over_tcp("POST /login", &[header], "token=the-token-of-the-admin");
        assert_eq!(reply.header("set-cookie").unwrap().ends_with("; Secure"), is_secure, "{header}");
    }
}

#[test]
fn two_daemons_on_one_host_have_cookies_of_their_own() {
    let daemons = [start(), start()];
    let cookies = daemons.each_ref().map(|daemon| sign_in(daemon).0);
    assert_ne!(cookies[0].rsplit_once('=').unwrap().0, cookies[1].rsplit_once('=').unwrap().0);
    for daemon in &daemons {
        assert_eq!(daemon.over_tcp("GET /", &[&cookies[0], &cookies[1]], "").status, 200);
    }
}

#[test]
fn failed_sign_ins_are_counted_by_the_address_that_a_trusted_proxy_gives() {
    let daemon = start();
    let status = |client: &str| {
        daemon.over_tcp("POST /login", &[&format!("X-Forwarded-For: {client}")], "token=wrong").status
    };
    assert!((0..60).any(|number| status(&format!("192.0.2.{number}")) == 429));
    daemon.reload(&format!("listen.trusted_proxies = ['127.0.0.0/8']\n{LISTEN}"));
    assert!((0..60).any(|number| status(&format!("192.0.2.{number}, 198.51.100.1")) == 429));
    assert_eq!(status("198.51.100.2"), 403);
}

#[test]
fn a_tenant_with_spaces_around_it_is_trimmed_or_refused_unless_that_is_its_name() {
    let daemon = Daemon::start(&format!("{PORTAL}{LISTEN}{}", endpoint("crm", nowhere(), "tenant = 'acme'")));
    let (acme, (cookie, csrf)) = (daemon.tenant("acme", ""), sign_in(&daemon));
    let revoke = |tenant: &str| {
        let form = format!("csrf={csrf}&action=revoke&confirmed=yes&tenant={tenant}");
        daemon.over_tcp("POST /tenant", &[&cookie], &form);
        daemon.over_tcp("GET /", &[&cookie], "").text
    };
    for pasted in ["acme%20", "%09acme", "acme%C2%A0%E2%80%8B"] {
        let path = format!("/v1/tenants/{pasted}/portal");
        for line in
            [format!("DELETE {path}"), format!("POST {path}"), format!("GET /v1/events?tenant={pasted}")]
        {
            daemon.admin(&line, "").expect_refusal(404, "no such tenant");
        }
        let filtered = daemon.over_tcp(&format!("GET /dead?tenant={pasted}"), &[&cookie], "");
        assert_eq!(filtered.header("location"), Some("/dead?tenant=acme"));
        assert_has(revoke(pasted), "no such tenant");
    }
    assert_has(revoke("Acme"), "no such tenant");
    daemon.cli_with(&["portal", "revoke", "acme "], b"").fails(1, "no such tenant");

    daemon.send(json!({ "type": "a", "tenant": "acme ", "payload": {} }).to_string());
    let spaced = daemon.tenant("acme%20", "");
    assert_eq!(spaced.get("/v1/events")["items"][0]["tenant"], "acme ");
    assert_eq!(daemon.over_tcp("GET /?tenant=acme+", &[&cookie], "").status, 200);
    assert_has(revoke("acme+"), "Revoked.");
    assert_eq!([&spaced, &acme].map(|tenant| tenant.ask("GET /v1/events", "").status), [401, 200]);
}
