use crate::support::*;

fn wait_for_report(watcher: &Receiver, kind: &str) -> Value {
    wait_for(kind, || watcher.requests().iter().map(Request::json).find(|event| event["type"] == kind))["data"].take()
}

#[test]
fn an_endpoints_troubles_reach_only_those_who_ask() {
    let (shaky, watcher, bystander) = (Receiver::answering(500), Receiver::ok(), Receiver::ok());
    let daemon = Daemon::start(
        &[
            endpoint("shaky", &shaky.url, "retry.schedule = ['20ms', '20ms', '1h']"),
            endpoint("watcher", &watcher.url, "events = ['hookspool.*']"),
            endpoint("bystander", &bystander.url, ""),
        ]
        .concat(),
    );
    daemon.send(events(0..30, 1));
    assert_eq!(
        wait_for_report(&watcher, "hookspool.endpoint.failing"),
        json!({ "endpoint": "shaky", "error": "HTTP 500 Internal Server Error" })
    );
    shaky.answer(200);
    daemon.order("shaky", "retry-now");
    assert_eq!(wait_for_report(&watcher, "hookspool.endpoint.recovered")["endpoint"], "shaky");
    shaky.answer(410);
    daemon.send(event("last"));
    assert_eq!(wait_for_report(&watcher, "hookspool.endpoint.disabled")["reason"], "HTTP 410 Gone");
    daemon.wait_status("bystander", json!({ "delivered": 31, "pending": 0 }));
}

#[test]
fn deaths_are_summed_up_and_a_dying_report_causes_no_other() {
    let (refusing, watcher) = (Receiver::answering(400), Receiver::answering(400));
    let daemon = Daemon::start(
        &(endpoint("crm", &refusing.url, "batch = { max_events = 500, split = false }")
            + &endpoint("watcher", &watcher.url, "events = ['hookspool.*']")),
    );
    daemon.send(events(0..500, 1));
    assert_eq!(
        wait_for_report(&watcher, "hookspool.event.dead"),
        json!({ "endpoint": "crm", "count": 500, "reason": "HTTP 400 Bad Request" })
    );
    daemon.wait_log(r#"dead queue endpoint="watcher""#);
    let daemon = daemon.stop().start();
    daemon.wait_status("watcher", json!({ "dead": 1, "pending": 0 }));
}

#[test]
fn low_storage_is_reported_although_intake_is_full() {
    let watcher = Receiver::ok();
    let daemon = Site::local(&format!(
        "storage.min_free = '1000PB'\n{}",
        endpoint("watcher", &watcher.url, "events = ['hookspool.storage.low']")
    ))
    .start();
    assert_has(&wait_for_report(&watcher, "hookspool.storage.low")["reason"], "min_free");
    assert_has(daemon.cli("status").err, "storage is running low");
}

#[test]
fn a_store_that_nears_max_size_is_reported() {
    let watcher = Receiver::ok();
    let daemon = Daemon::start(&format!(
        "storage.max_size = '200kB'\n{}{}",
        endpoint("held", nowhere(), "paused = true"),
        endpoint("watcher", &watcher.url, "events = ['hookspool.storage.low']")
    ));
    daemon.send(events(0..19, 10_000));
    assert_has(&wait_for_report(&watcher, "hookspool.storage.low")["reason"], "max_size");
    assert_has(daemon.cli("status").err, "storage is running low");
}

#[test]
fn an_endpoints_life_is_told_with_its_tenant_and_metadata() {
    let (gone, watcher) = (Receiver::answering(410), Receiver::ok());
    let watching = "events = ['hookspool.endpoint.*']\nordered = true";
    let daemon = Daemon::start(&format!("{PORTAL}{}", endpoint("watcher", &watcher.url, watching)));
    let acme = daemon.tenant("acme", "");
    let name =
        acme.add(json!({ "url": gone.url, "events": ["*", "hookspool.*"], "metadata": { "shop": 7 } }));
    let path = format!("/v1/endpoints/{name}");
    for _ in 0..2 {
        acme.ask(&format!("PATCH {path}"), json!({ "metadata": { "shop": 8 } })).expect(200);
    }
    daemon.send(json!({ "type": "a", "tenant": "acme", "payload": 1 }).to_string());
    watcher.wait(3);
    acme.ask(&format!("DELETE {path}"), "").expect(204);

    let told = Value::from_iter(
        watcher.wait(4).iter().map(|request| json!([request.json()["type"], request.json()["data"]])),
    );
    let about = |shop| json!({ "endpoint": name, "tenant": "acme", "metadata": { "shop": shop } });
    let mut disabled = about(8);
    disabled["reason"] = "HTTP 410 Gone".into();
    assert_eq!(
        told,
        json!([
            ["hookspool.endpoint.created", about(7)],
            ["hookspool.endpoint.updated", about(8)],
            ["hookspool.endpoint.disabled", disabled],
            ["hookspool.endpoint.deleted", about(8)],
        ])
    );
    assert_eq!(gone.count(), 1, "a tenant's endpoint gets none of them");
}

#[test]
fn a_change_of_tenant_names_both() {
    let watcher = Receiver::ok();
    let watching = endpoint("watcher", &watcher.url, "events = ['hookspool.endpoint.updated']");
    let daemon = Daemon::start(&format!("{PORTAL}{watching}"));
    daemon.admin("PUT /v1/endpoints/crm", json!({ "url": watcher.url, "tenant": "a" })).expect(201);
    daemon.admin("PATCH /v1/endpoints/crm", json!({ "tenant": "b" })).expect(200);
    assert_eq!(
        wait_for_report(&watcher, "hookspool.endpoint.updated"),
        json!({ "endpoint": "crm", "tenant": "b", "former_tenant": "a" })
    );
}

#[test]
fn a_change_stands_when_there_is_no_room_for_its_event() {
    let watcher = Receiver::ok();
    let watching = endpoint("watcher", &watcher.url, "events = ['hookspool.endpoint.*']");
    let daemon = Site::local(&format!("storage.min_free = '1000PB'\n{PORTAL}{watching}")).start();
    let name = daemon.tenant("acme", "").add(json!({ "url": watcher.url }));
    assert_has(daemon.wait_log("could not store the event hookspool.endpoint.created"), &name);
}
