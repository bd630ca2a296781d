//! Registered endpoints and the portal's tokens, through several nodes.

use rustix::process::Signal;

use crate::ownership::start_group;
use crate::support::*;

#[track_caller]
fn register(node: &Daemon, name: &str, url: &str) -> Value {
    node.admin("POST /v1/endpoints", json!({ "name": name, "url": url, "events": [name] })).expect(201)
}

fn recipients(node: &Daemon, kind: &str) -> Value {
    node.send(json!({ "type": kind, "payload": 1 }).to_string())["endpoints"].take()
}

/// The same token, at another node's portal.
fn at(node: &Daemon, tenant: &Tenant) -> Tenant {
    Tenant { token: tenant.token.clone(), ..node.tenant("anyone", "") }
}

#[test]
fn the_next_event_through_any_node_follows_a_change() {
    let receiver = Receiver::ok();
    let nodes = start_group::<3>(PORTAL);
    for round in 0..30 {
        let (name, [one, two, three]) = (format!("e{round}"), [0, 1, 2].map(|at| &nodes[(round + at) % 3]));
        let secret = register(one, &name, &receiver.url)["secret"].take();
        assert_eq!(recipients(two, &name), 1);
        assert!(receiver.wait(round + 1)[round].is_signed_with(secret.as_str().unwrap()));
        two.admin(&format!("PATCH /v1/endpoints/{name}"), json!({ "events": ["other"] })).expect(200);
        assert_eq!(recipients(three, &name), 0);
        three.admin(&format!("DELETE /v1/endpoints/{name}"), "").expect(204);
        assert_eq!(recipients(one, "other"), 0);
        assert!(two.admin(&format!("GET /v1/endpoints/{name}"), "").json["owner"].is_null());
    }
}

#[test]
fn registrations_spread_and_outlive_every_node() {
    let [first, second] = start_group(PORTAL);
    for at in 0..40 {
        assert!(register(&first, &format!("e{at}"), nowhere())["state"] == "active");
    }
    first.wait_shares(&[(&first, 20), (&second, 20)]);
    let secret = second.get("/v1/endpoints/e7/secret");
    let site = first.stop();
    second.stop();
    let newcomer = Site::in_group(site.database.as_ref().unwrap(), PORTAL).start();
    assert_eq!((newcomer.owners().len(), newcomer.get("/v1/endpoints/e7/secret")), (40, secret));
}

#[test]
fn changes_at_the_same_time_lose_nothing_and_keep_to_the_limit() {
    let nodes = start_group::<3>(&format!("{PORTAL}portal.max_endpoints = 4\n"));
    let tenant = nodes[0].tenant("acme", "");
    register(&nodes[0], "shared", nowhere());
    let added: usize = std::thread::scope(|scope| {
        let workers = [0, 1, 2].map(|place| {
            let (node, tenant) = (&nodes[place], at(&nodes[place], &tenant));
            scope.spawn(move || {
                let add = |round| {
                    let header = json!({ "headers": { format!("x-{place}-{round}"): "1" } });
                    node.admin("PATCH /v1/endpoints/shared", header).expect(200);
                    tenant.ask("POST /v1/endpoints", json!({ "url": nowhere() })).status
                };
                (0..5)
                    .map(add)
                    .inspect(|status| assert!(matches!(status, 201 | 409)))
                    .filter(|status| *status == 201)
                    .count()
            })
        });
        workers.map(|worker| worker.join().unwrap()).iter().sum()
    });
    assert_eq!(added, 4);
    for node in &nodes {
        assert_eq!(node.get("/v1/endpoints/shared")["headers"].as_object().unwrap().len(), 15);
        assert_eq!(node.owners().len(), 5);
    }
}

#[test]
fn a_token_works_at_every_node_until_it_is_revoked_at_any() {
    let [first, second] = start_group(PORTAL);
    let (tenant, bystander) = (first.tenant("acme", ""), at(&second, &first.tenant("other", "")));
    let name = at(&second, &tenant).add(json!({ "url": nowhere() }));
    assert_eq!(
        tenant.get(&format!("/v1/endpoints/{name}")).get("owner"),
        None,
        "hosts are the operator's to know"
    );

    second.admin("DELETE /v1/tenants/acme/portal", "").expect(204);
    tenant.ask("GET /v1/endpoints", "").expect(401);
    at(&first.add_node(PORTAL), &tenant).ask("GET /v1/endpoints", "").expect(401);
    bystander.get("/v1/endpoints");
    at(&first, &second.tenant("acme", "")).get("/v1/endpoints");
}

#[test]
fn a_node_that_slept_through_changes_uses_nothing_stale() {
    let [awake, frozen] = start_group(PORTAL);
    let tenant = frozen.tenant("acme", "");
    register(&awake, "old", nowhere());
    frozen.signal(Signal::STOP);
    awake.admin("DELETE /v1/tenants/acme/portal", "").expect(204);
    awake.admin("DELETE /v1/endpoints/old", "").expect(204);
    register(&awake, "new", nowhere());
    // As the next tidying would.
    awake
        .database
        .as_ref()
        .unwrap()
        .session()
        .change_by_hand("DELETE FROM hookspool.records WHERE value IS NULL");

    frozen.signal(Signal::CONT);
    assert!(matches!(tenant.ask("GET /v1/endpoints", "").status, 401 | 503));
    let accepted = || Some(frozen.post(r#"{"type":"new","payload":1}"#)).filter(|reply| reply.status != 503);
    assert_eq!(wait_for("the node to rejoin", accepted).expect(202)["endpoints"], 1);
    assert_eq!(recipients(&frozen, "old"), 0);
}

#[test]
fn a_registration_that_one_nodes_config_makes_invalid_stops_no_node() {
    let receiver = Receiver::ok();
    let strict = format!(
        "{PORTAL}defaults.format = 'raw'\ndefaults.content_type = 'text/plain'\ndefaults.template = 'text'\n"
    );
    let [usual] = start_group(PORTAL);
    let batched = |name: &str| json!({ "name": name, "url": receiver.url, "batch": { "max_events": 1 } });
    usual.admin("POST /v1/endpoints", batched("before")).expect(201);
    usual.configure(&strict);
    usual.admin("POST /v1/reload", "").expect_refusal(400, "the registered endpoint `before`");

    let odd = usual.add_node(&strict);
    usual.admin("POST /v1/endpoints", batched("after")).expect(201);
    for name in ["before", "after"] {
        assert_has(odd.warnings(), &format!("`{name}`"));
        odd.wait_status(name, json!({ "owner": usual.name() }));
    }
    assert_has(usual.wait_log("disagree"), "[defaults]");
    usual.send(event("a"));
    receiver.wait(2);
    odd.admin("POST /v1/endpoints", json!({ "name": "after", "url": nowhere() }))
        .expect_refusal(409, "already");

    odd.admin("DELETE /v1/endpoints/after", "").expect(204);
    odd.reload(PORTAL);
    assert_eq!(odd.send(event("b"))["endpoints"], 1);
    assert!(!odd.warnings().contains("invalid"));
}
