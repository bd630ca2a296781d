use crate::support::*;

pub const LISTEN: &str = "listen.http = '127.0.0.1:0'\nlisten.token = 'the-token-of-the-admin'\n\
                          listen.producer_token = 'the-token-of-producers'\n";
const ADMIN: &str = "Authorization: Bearer the-token-of-the-admin";
const PRODUCER: &str = "authorization: bearer the-token-of-producers";

/// Every route in `/openapi.json`, as a method and a path.
pub fn routes(description: &Value) -> Vec<String> {
    let paths = description["paths"].as_object().unwrap().iter();
    let lines = paths.flat_map(|(path, methods)| {
        methods.as_object().unwrap().keys().map(move |method| format!("{} {path}", method.to_uppercase()))
    });
    lines.collect()
}

fn requests(daemon: &Daemon) -> Vec<String> {
    routes(&daemon.get("/openapi.json")).iter().map(|line| line.replace(['{', '}'], "")).collect()
}

#[test]
fn producers_reach_nothing_but_intake_and_health_and_strangers_only_health() {
    let daemon = Daemon::start(LISTEN);
    let routes = requests(&daemon);
    assert_eq!(routes.len(), 38);
    for line in &routes {
        let by_socket = exchange(
            daemon.connect("events.sock").unwrap(),
            &request_text(line, &[ADMIN], event("a").as_bytes()),
        )
        .unwrap();
        let tokens =
            [PRODUCER, "X: y", "Authorization: Bearer ", "Authorization: Bearer the-token-of-the-admi"];
        let over_tcp = tokens.map(|token| daemon.over_tcp(line, &[token], &event("a")).status);
        let expected = match &**line {
            "GET /healthz" | "GET /livez" => (200, [200; 4]),
            "POST /v1/events" | "POST /v1/bulk" => (202, [202, 401, 401, 401]),
            "GET /v1/events" => (405, [405, 401, 401, 401]),
            _ => (403, [403, 401, 401, 401]),
        };
        assert_eq!((by_socket.status, over_tcp), expected, "{line}");
    }
}

#[test]
fn the_admin_reaches_every_described_route() {
    let daemon = Daemon::start(&format!("{LISTEN}{PORTAL}"));
    for line in requests(&daemon) {
        let reply = daemon.over_tcp(&line, &[ADMIN], "");
        assert!(
            [200, 204, 400, 404].contains(&reply.status) && !reply.text.contains("no such route"),
            "{line}: {reply:?}"
        );
    }
    daemon.admin("GET /v1/nothing", "").expect_refusal(404, "no such route");
    daemon.admin("PUT /v1/status", "").expect(405);
    assert_eq!(daemon.admin("PUT /v1/events", "").header("allow"), Some("GET, POST"));
}

#[test]
fn the_description_refers_only_to_schemas_that_it_has() {
    let description = Daemon::start("").get("/openapi.json");
    let text = description.to_string();
    let names: Vec<_> =
        text.split("#/components/schemas/").skip(1).map(|rest| rest.split('"').next().unwrap()).collect();
    assert!(names.len() > 40);
    names
        .into_iter()
        .for_each(|name| assert!(description["components"]["schemas"].get(name).is_some(), "{name}"));
}

#[test]
fn a_reload_replaces_the_tokens() {
    let daemon = Daemon::start(LISTEN);
    daemon.write("token", "the-admins-new-token\r\n");
    daemon.reload("listen.http = '127.0.0.1:0'\nlisten.token_file = 'token'");
    let statuses = [ADMIN, PRODUCER, "Authorization: Bearer the-admins-new-token"]
        .map(|token| daemon.over_tcp("GET /v1/status", &[token], "").status);
    assert_eq!(statuses, [401, 401, 200]);
    assert_eq!(daemon.over_tcp("GET /metrics", &[], "").header("www-authenticate"), Some("Bearer"));
}
