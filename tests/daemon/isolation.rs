//! Every route and page, walked with one tenant's token against all that is somebody else's.

use std::collections::BTreeSet;

use crate::access::routes;
use crate::support::*;

#[derive(Clone, Copy, PartialEq)]
enum Reach {
    /// Not on the portal's listener.
    Operator,
    /// With any token.
    Read,
    /// With a `manage` token.
    Manage,
}

use Reach::*;

/// Each route or page, who reaches it, and the queries or bodies to try. Placeholders are in capitals.
type Decision = (&'static str, Reach, &'static [&'static str]);

const NOTHING: &[&str] = &[""];
const FILTERS: &[&str] = &["", "?tenant=TENANT", "?endpoint=NAME", "?cursor=CURSOR"];
const ATTEMPT_FILTERS: &[&str] =
    &["", "?tenant=TENANT", "?endpoint=NAME", "?event=ID", "?cursor=CURSOR", "?after=0"];
const EVENT_FILTERS: &[&str] = &[
    "",
    "?tenant=TENANT",
    "?endpoint=NAME",
    "?cursor=CURSOR",
    "?state=dead",
    "?state=pending",
    "?state=unrouted",
];
const DEAD_FILTERS: &[&str] = &["", "?tenant=TENANT", "?endpoint=NAME", "?cursor=0:NAME"];
const WHICH_EVENT: &[&str] = &["", "?tenant=TENANT", "?endpoint=NAME", "?position=1", "?position=2"];
const SELECTIONS: &[&str] = &[
    r#"{"endpoint":"NAME"}"#,
    r#"{"ids":["ID"]}"#,
    r#"{"ids":["ID"],"tenant":"TENANT"}"#,
    r#"{"tenant":"TENANT"}"#,
    r#"{"all":true,"dry_run":true}"#,
    r#"{"all":true}"#,
];

const ROUTES: &[Decision] = &[
    ("GET /healthz", Operator, NOTHING),
    ("GET /livez", Operator, NOTHING),
    ("GET /metrics", Operator, NOTHING),
    ("GET /v1/status", Operator, NOTHING),
    ("POST /v1/reload", Operator, NOTHING),
    ("POST /v1/events", Operator, &[r#"{"type":"a","tenant":"TENANT","payload":1}"#]),
    ("POST /v1/bulk", Operator, &[r#"[{"type":"a","tenant":"TENANT","payload":1}]"#]),
    ("POST /v1/endpoints/{name}/events", Operator, &[r#"{"type":"a","tenant":"TENANT","payload":1}"#]),
    ("POST /v1/tenants/{tenant}/portal", Operator, NOTHING),
    ("DELETE /v1/tenants/{tenant}/portal", Operator, NOTHING),
    ("GET /openapi.json", Read, NOTHING),
    ("GET /v1/event-types", Read, &["", "?tenant=TENANT"]),
    ("GET /v1/events", Read, EVENT_FILTERS),
    ("GET /v1/events/{id}", Read, WHICH_EVENT),
    ("GET /v1/attempts", Read, ATTEMPT_FILTERS),
    ("GET /v1/attempts/{serial}", Read, NOTHING),
    ("GET /v1/dead", Read, DEAD_FILTERS),
    ("GET /v1/endpoints", Read, &["", "?tenant=TENANT", "?cursor=NAME"]),
    ("GET /v1/endpoints/{name}", Read, NOTHING),
    ("GET /v1/endpoints/{name}/pending", Read, &["", "?cursor=0"]),
    ("GET /v1/endpoints/{name}/secret", Manage, NOTHING),
    ("GET /v1/endpoints/{name}/url", Manage, NOTHING),
    ("POST /v1/endpoints", Manage, &[r#"{"name":"NAME","tenant":"TENANT","url":"NOWHERE"}"#]),
    ("PATCH /v1/endpoints/{name}", Manage, &[r#"{"description":"taken"}"#]),
    ("PUT /v1/endpoints/{name}", Manage, &[r#"{"url":"NOWHERE"}"#]),
    ("DELETE /v1/endpoints/{name}", Manage, NOTHING),
    ("POST /v1/endpoints/{name}/rotate-secret", Manage, NOTHING),
    ("POST /v1/endpoints/{name}/pause", Manage, NOTHING),
    ("POST /v1/endpoints/{name}/resume", Manage, NOTHING),
    ("POST /v1/endpoints/{name}/verify", Manage, NOTHING),
    ("POST /v1/endpoints/{name}/test", Manage, &["", r#"{"payload":1}"#]),
    ("POST /v1/endpoints/{name}/preview", Manage, &[r#"{"type":"a","payload":1}"#]),
    ("POST /v1/endpoints/{name}/retry-now", Manage, NOTHING),
    ("POST /v1/endpoints/{name}/replay", Manage, &[r#"{"since":"1d"}"#]),
    ("POST /v1/endpoints/{name}/purge", Manage, NOTHING),
    (
        "POST /v1/events/{id}/resend",
        Manage,
        &[r#"{"endpoint":"NAME"}"#, r#"{"endpoint":"own"}"#, r#"{"endpoint":"own","tenant":"TENANT"}"#],
    ),
    ("POST /v1/dead/replay", Manage, SELECTIONS),
    ("POST /v1/dead/purge", Manage, SELECTIONS),
];

const PAGES: &[Decision] = &[
    ("GET /login", Operator, NOTHING),
    ("POST /login", Operator, NOTHING),
    ("POST /logout", Operator, NOTHING),
    ("POST /tenant", Operator, &["tenant=TENANT&action=link"]),
    ("GET /", Read, &["", "?tenant=TENANT", "?search=NAME"]),
    ("GET /event-types", Read, NOTHING),
    ("GET /events", Read, EVENT_FILTERS),
    ("GET /events/{id}", Read, WHICH_EVENT),
    ("GET /find", Read, &["?id=ID"]),
    ("GET /attempts", Read, ATTEMPT_FILTERS),
    ("GET /attempts/{serial}", Read, NOTHING),
    ("GET /dead", Read, FILTERS),
    ("GET /endpoints/{name}", Read, NOTHING),
    ("GET /endpoints/{name}/edit", Manage, NOTHING),
    ("GET /add", Manage, &["", "?tenant=TENANT"]),
    ("POST /add", Manage, &["name=NAME&tenant=TENANT"]),
    ("POST /endpoints/{name}/edit", Manage, &["url=NOWHERE", "action=preview"]),
    (
        "POST /endpoints/{name}",
        Manage,
        &["action=secret", "action=pause", "action=purge", "action=delete&confirmed=yes"],
    ),
    ("POST /resend", Manage, &["id=ID&endpoint=own", "id=ID&endpoint=NAME&tenant=TENANT"]),
    (
        "POST /dead",
        Manage,
        &["endpoint=NAME", "tenant=TENANT&confirmed=yes", "id=ID", "action=purge&confirmed=yes"],
    ),
];

/// All that is not the walker's has this word in it.
const FOREIGN: &str = "alien";

struct Names<'a> {
    name: &'a str,
    id: &'a str,
    tenant: &'a str,
    serial: &'a str,
}

impl Names<'_> {
    fn request(&self, line: &str, variant: &str, cursor: &str) -> (String, String) {
        let fill = |text: &str| {
            let Self { name, id, tenant, serial } = *self;
            let in_paths = [("{name}", name), ("{id}", id), ("{tenant}", tenant), ("{serial}", serial)];
            let others =
                [("NAME", name), ("ID", id), ("TENANT", tenant), ("CURSOR", cursor), ("NOWHERE", nowhere())];
            in_paths.iter().chain(&others).fold(text.to_owned(), |text, (from, to)| text.replace(from, to))
        };
        if line.starts_with("GET") {
            (fill(line) + &fill(variant), String::new())
        } else {
            (fill(line), fill(variant))
        }
    }

    /// An answer may repeat what was asked.
    fn blank_in(&self, reply: &Reply) -> (u16, String) {
        let serial = [
            format!("attempt `{}`", self.serial),
            format!("<code>{}<", self.serial),
            format!("attempts/{}#", self.serial),
        ];
        let asked = [self.name, self.id, self.tenant].into_iter().chain(serial.iter().map(|text| &**text));
        let form_key =
            reply.text.split(r#"name="form_key" value=""#).nth(1).and_then(|rest| rest.split('"').next());
        (reply.status, asked.chain(form_key).fold(reply.text.clone(), |text, asked| text.replace(asked, "_")))
    }
}

/// Another tenant and the operator each have endpoints with delivered, dead and pending events. The
/// walker has one endpoint, and an event that has an id of the other's and also went to the operator.
fn crowd() -> (Daemon, Receiver, Receiver) {
    let refuses_dead =
        |request: &Request| Answer::Status(if request.body.contains("dead") { 400 } else { 200 });
    let (receiver, own) = (Receiver::scripted(refuses_dead), Receiver::ok());
    let daemon = Daemon::start(&[PORTAL, &endpoint("alien-all", &receiver.url, "tenant = '*'")].concat());
    for (name, tenant, url) in [
        ("alien-api", "alien-corp", &receiver.url),
        ("alien-gone", "alien-corp", &receiver.url),
        ("own", "walker", &own.url),
    ] {
        daemon.admin("POST /v1/endpoints", json!({ "name": name, "tenant": tenant, "url": url })).expect(201);
    }
    let send = |id, tenant: &str| {
        daemon.send(json!({ "type": "a", "id": id, "tenant": tenant, "payload": tenant }).to_string())
    };
    for id in ["shared", "alien-ok", "alien-dead"] {
        send(id, "alien-corp");
    }
    send("shared", "walker");
    daemon.wait_status("own", json!({ "delivered": 1 }));
    for name in ["alien-all", "alien-api", "alien-gone"] {
        daemon.wait_status(name, json!({ "dead": 1, "pending": 0, "in_flight": 0 }));
        daemon.order(name, "pause");
    }
    send("alien-held", "alien-corp");
    daemon.admin("DELETE /v1/endpoints/alien-gone", "").expect(204);
    (daemon, receiver, own)
}

/// Without the times, which are rounded anew for each answer.
fn foreign_state(daemon: &Daemon) -> Value {
    let endpoints = daemon.get("/v1/endpoints")["items"].as_array().unwrap().clone();
    let foreign = endpoints.iter().filter(|endpoint| endpoint["tenant"] != "walker");
    let facts = foreign
        .map(|endpoint| json!(["name", "state", "pending", "dead", "description"].map(|key| &endpoint[key])));
    json!([facts.collect::<Value>(), daemon.get("/v1/endpoints/alien-api/secret")])
}

#[test]
fn every_route_and_page_has_a_decision() {
    let decided =
        |decisions: &[Decision]| decisions.iter().map(|(line, ..)| line.to_string()).collect::<BTreeSet<_>>();
    let (daemon, mut pages) = (Daemon::start(PORTAL), BTreeSet::new());
    assert_eq!(BTreeSet::from_iter(routes(&daemon.get("/openapi.json"))), decided(ROUTES));
    let open: Vec<_> = ROUTES.iter().filter(|(_, reach, _)| *reach != Operator).copied().collect();
    assert_eq!(BTreeSet::from_iter(routes(&daemon.tenant("a", "").get("/openapi.json"))), decided(&open));

    for route in include_str!("../../src/dashboard/mod.rs").split(".route(\"").skip(1) {
        let (path, handlers) = route.lines().next().unwrap().split_once('"').unwrap();
        let methods = ["get(", "post("].into_iter().filter(|method| handlers.contains(method));
        pages.extend(methods.map(|method| format!("{} {path}", method.trim_end_matches('(').to_uppercase())));
    }
    assert_eq!(pages, decided(PAGES));
}

#[test]
fn what_is_anothers_looks_just_like_what_does_not_exist() {
    let (mut daemon, receiver, own) = crowd();
    let (before, requests) = (foreign_state(&daemon), receiver.count());
    let serial = daemon.get("/v1/attempts?endpoint=alien-api")["items"][0]["serial"].to_string();
    let cursor = daemon.get("/v1/events?tenant=alien-corp&limit=1")["next"].as_str().unwrap().to_owned();
    let unknown = Names { name: "never-any", id: "never-sent", tenant: "never-corp", serial: "987654" };
    for (name, id) in [("alien-api", "alien-dead"), ("alien-all", "alien-ok"), ("alien-gone", "alien-held")] {
        let foreign = Names { name, id, tenant: "alien-corp", serial: &serial };
        for (line, reach, variants) in ROUTES.iter().chain(PAGES) {
            for variant in *variants {
                let [seen, unseen] = [&foreign, &unknown].map(|names| {
                    let (line, body) = names.request(line, variant, &cursor);
                    // Each token has its own flash, so that no page shows an earlier one's.
                    let walker = daemon.tenant("walker", "");
                    let reply = wait_for("the rate limit", || {
                        Some(walker.ask(&line, &body)).filter(|reply| reply.status != 429)
                    });
                    let then = reply.header("location").map(|path| walker.ask(&format!("GET {path}"), ""));
                    names.blank_in(&then.unwrap_or(reply))
                });
                let case = format!("{line} {variant} for {name}");
                assert!(!seen.1.contains(FOREIGN), "{case}: {}", seen.1);
                let is_named = ["{name}", "{id}", "{serial}"].iter().any(|part| line.contains(part));
                if *reach == Operator {
                    assert!([403, 404].contains(&seen.0), "{case}: {seen:?}");
                } else if is_named || seen.0 != 200 {
                    assert_eq!(seen, unseen, "{case}");
                    assert!(!is_named || seen.0 == 404, "{case}: {seen:?}");
                } else {
                    // Such pages tell how long ago things were.
                    assert_eq!(seen.0, unseen.0, "{case}");
                }
            }
        }
        // A restart renews the allowances, and makes the history's index be read from its files.
        daemon = daemon.stop().start();
    }
    assert_eq!((foreign_state(&daemon), receiver.count(), own.count()), (before, requests, 1));
}

#[test]
fn a_shared_id_and_the_operators_copy_stay_out_of_sight() {
    let (daemon, ..) = crowd();
    let walker = daemon.tenant("walker", "");
    let event = walker.get("/v1/events/shared");
    let story = ["payload", "position", "others", "other_tenants"].map(|key| &event[key]);
    assert_eq!(json!(story), json!(["walker", 1, [], []]));
    assert_eq!(
        walker.get("/v1/events")["items"][0]["recipients"],
        json!([{ "endpoint": "own", "state": "delivered" }])
    );
    let serial = &event["recipients"][0]["attempts"][0]["serial"];
    for path in [
        "/v1/events/shared",
        "/events/shared",
        "/endpoints/own",
        "/v1/attempts?event=shared",
        &format!("/attempts/{serial}"),
    ] {
        let reply = walker.ask(&format!("GET {path}"), "");
        assert!(reply.status == 200 && !reply.text.contains(FOREIGN), "{path}: {reply:?}");
    }
    // The advice on a slip of the finger names only its own.
    assert!(!walker.ask("GET /v1/endpoints/alien-apx", "").text.contains("alien-api"));
    walker.ask("GET /v1/endpoints/owm", "").expect_refusal(404, "did you mean `own`");
    walker.ask("POST /v1/endpoints/own/events", r#"{"type":"a","tenant":"walker","payload":1}"#).expect(404);
}

#[test]
fn a_read_token_changes_nothing_and_no_token_sees_nothing() {
    let (daemon, ..) = crowd();
    let reader = daemon.tenant("walker", r#"{"access":"read"}"#);
    let stranger = Tenant { address: reader.address.clone(), token: String::new() };
    let serial = reader.get("/v1/attempts")["items"][0]["serial"].to_string();
    let own = Names { name: "own", id: "shared", tenant: "walker", serial: &serial };
    let entrance = stranger.ask("GET /", "").text;
    for (line, reach, variants) in ROUTES.iter().chain(PAGES) {
        let (line, body) = own.request(line, variants[0], "");
        let (read, unsigned) = (reader.ask(&line, &body), stranger.ask(&line, &body));
        let allowed: &[u16] = match reach {
            Read => &[200, 303],
            Manage => &[403],
            Operator => &[403, 404],
        };
        assert!(allowed.contains(&read.status), "{line}: {read:?}");
        assert!(!read.text.contains(r#"method="post""#) && !read.text.contains("whsec_"), "{line}");
        assert!(unsigned.status == 401 || unsigned.text == entrance, "{line}: {unsigned:?}");
    }
}
