//! An endpoint is in trouble while something is wrong with it, and only then.

use crate::support::*;

const ERROR: &str = "HTTP 500 Internal Server Error";

fn order(id: impl ToString, size: usize) -> String {
    json!({ "type": "a", "id": id.to_string(), "tenant": "acme", "payload": "x".repeat(size) }).to_string()
}

fn shop(url: &str, keys: &str) -> String {
    [PORTAL, &endpoint("shop", url, &format!("tenant = 'acme'\n{keys}"))].concat()
}

fn is_in_trouble(daemon: &Daemon) -> bool {
    let overview = daemon.tenant("acme", "").ask("GET /", "").text;
    assert_has(&overview, " in trouble");
    overview.contains("1 in trouble")
}

/// In a group, a second node too. Only one of the two has the endpoint's driver.
fn nodes(config: &str) -> Vec<Daemon> {
    let first = Daemon::start(config);
    let second = first.database.as_ref().map(|database| Site::in_group(database, config).start());
    [first].into_iter().chain(second).collect()
}

#[test]
fn a_full_backlog_is_trouble_on_every_node_until_it_has_room() {
    for (when_full, status, verb) in [("skip", 202, "skipped"), ("refuse", 507, "refused")] {
        let config = |limit| {
            shop(nowhere(), &format!("paused = true\nmax_backlog = '{limit}'\nwhen_full = '{when_full}'"))
        };
        let nodes = nodes(&config("25kB"));
        nodes[0].send(order("held", 10_000));
        assert!(!is_in_trouble(&nodes[0]));
        for id in 0..4 {
            nodes[id % nodes.len()].post(order(id, 20_000)).expect(status);
        }
        let expected = format!("its backlog is full: 4 events {verb} so far");
        for node in &nodes {
            node.wait_status("shop", json!({ "backlog_full": expected, verb: 4 }));
            assert!(is_in_trouble(node));
            assert_has(node.cli("status").ok(), &expected);
        }
        nodes[0].order("shop", "purge");
        for node in &nodes {
            assert!(node.get("/v1/endpoints/shop")["backlog_full"].is_null() && !is_in_trouble(node));
        }
    }
}

#[test]
fn a_backlog_is_still_full_after_a_restart_and_not_with_a_higher_limit() {
    let config = |limit| shop(nowhere(), &format!("paused = true\nmax_backlog = '{limit}'"));
    let daemon = Daemon::start(&config("25kB"));
    assert_eq!([0, 1, 2].map(|id| daemon.post(order(id, 10_000)).status), [202, 202, 507]);
    let daemon = daemon.stop().start();
    assert!(is_in_trouble(&daemon));
    daemon.post(order(2, 10_000)).expect(507);
    daemon.wait_status("shop", json!({ "refused": 1 }));
    daemon.reload(&config("1MB"));
    assert!(!is_in_trouble(&daemon));
}

#[test]
fn the_last_error_outlasts_a_test_and_a_restart_until_an_event_gets_through() {
    let receiver = Receiver::answering(500);
    let daemon = Daemon::start(&shop(&receiver.url, "retry.schedule = ['1h']"));
    daemon.send(order("e", 1));
    let failed_at = daemon.wait_status("shop", json!({ "retrying": 1 }))["last_failure_at"].take();
    receiver.answer(200);
    let check = |daemon: &Daemon| {
        assert_eq!(daemon.order("shop", "test")["outcome"], "delivered");
        let status = daemon.get("/v1/endpoints/shop");
        assert_eq!(json!([status["last_error"], status["last_failure_at"]]), json!([ERROR, failed_at]));
        assert!(is_in_trouble(daemon));
        assert_has(daemon.cli("status").ok(), ERROR);
    };
    check(&daemon);
    let daemon = daemon.stop().start();
    check(&daemon);

    daemon.order("shop", "retry-now");
    daemon.wait_status("shop", json!({ "delivered": 1 }));
    assert!(!is_in_trouble(&daemon));
    let daemon = daemon.stop().start();
    assert!(!is_in_trouble(&daemon));
    assert_eq!(daemon.get("/v1/endpoints/shop")["last_error"], ERROR);
}

#[test]
fn the_last_error_outlasts_a_kill_and_the_loss_of_the_owner() {
    let receiver = Receiver::answering(500);
    let mut nodes = nodes(&shop(&receiver.url, "retry.schedule = ['1h']"));
    nodes[0].send(order("e", 1));
    let owner = nodes[0].wait_status("shop", json!({ "retrying": 1 }))["owner"].take();
    nodes[0].wait_attempts("", 1);
    nodes[0].checkpoint();
    let is_owner = |node: &Daemon| node.get("/v1/status")["group"]["node"] == owner;
    let site = nodes.remove(nodes.iter().position(is_owner).unwrap()).kill();
    let survivor = nodes.pop().unwrap_or_else(|| site.start());
    assert_eq!(survivor.get("/v1/endpoints/shop")["last_error"], ERROR);
    assert!(is_in_trouble(&survivor));
}

#[test]
fn a_failed_test_is_trouble_until_one_passes() {
    let receiver = Receiver::answering(500);
    let daemon = Daemon::start(&shop(&receiver.url, ""));
    daemon.admin("POST /v1/endpoints/shop/test", json!({ "payload": {} })).expect(200);
    assert!(!is_in_trouble(&daemon));
    daemon.order("shop", "test");
    assert!(is_in_trouble(&daemon));
    receiver.answer(200);
    daemon.order("shop", "test");
    assert!(!is_in_trouble(&daemon));
}

#[test]
fn a_handshake_matters_only_where_one_is_used() {
    let receiver = Receiver::ok();
    let daemon = Daemon::start(&shop(&receiver.url, ""));
    let offers_verify = || daemon.tenant("acme", "").ask("GET /endpoints/shop", "").text.contains(">Verify<");
    assert_eq!(daemon.order("shop", "verify")["outcome"], "failed");
    assert!(!offers_verify() && !is_in_trouble(&daemon));

    daemon.reload(&shop(&receiver.url, "verify = true"));
    daemon.wait_status(
        "shop",
        json!({ "state": "unverified", "last_error": "the answer does not repeat the challenge" }),
    );
    daemon.order("shop", "test");
    assert!(offers_verify() && is_in_trouble(&daemon));
    daemon.reload(&shop(&receiver.url, ""));
    daemon.wait_status("shop", json!({ "state": "active", "last_error": null }));
}

#[test]
fn events_that_die_untried_have_the_endpoints_last_error() {
    let daemon = Daemon::start(&endpoint("crm", nowhere(), "retry.schedule = ['100ms']"));
    daemon.send(events(0..200, 1));
    let error = daemon.wait_status("crm", json!({ "dead": 200 }))["last_error"].take();
    let dead = daemon.get("/v1/dead?limit=200")["items"].take();
    assert!(dead.as_array().unwrap().iter().any(|event| event["attempts"] == 0));
    for event in dead.as_array().unwrap() {
        assert_has(event["reason"].as_str().unwrap(), error.as_str().unwrap());
    }
}
