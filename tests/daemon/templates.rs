//! `template`, `when`, `content_type` and `preview`. The language itself has unit tests.

use crate::support::*;

const LOCAL: &str = "network.allow = ['127.0.0.1']\n";

fn order(id: &str, payload: Value) -> String {
    json!({ "type": "order.paid", "id": id, "payload": payload }).to_string()
}

fn raw(name: &str, url: &str, keys: &str) -> String {
    format!("[[endpoint]]\nname = '{name}'\nurl = '{url}'\nformat = 'raw'\n{keys}\n")
}

fn bodies(receiver: &Receiver, count: usize) -> Vec<String> {
    let mut bodies: Vec<_> = receiver.wait(count).into_iter().map(|request| request.body).collect();
    bodies.sort();
    bodies
}

#[test]
fn a_template_makes_the_payload_before_the_envelope_the_batch_and_the_signature() {
    let receiver = Receiver::ok();
    let keys = "template_file = 'body.jinja'\ncontext.shop = 'north'\nbatch.max_events = 2";
    let site = Site::new(&endpoint("crm", &receiver.url, keys));
    site.write("body.jinja", "\u{feff}{\r\n\"text\": \"{{ context.shop }}: {{ payload.name }}\"}\r\n");
    let daemon = site.start();
    daemon.send(order("a", json!({ "name": "\"}, {\"" })) + "\n" + &order("b", json!({ "name": "Bo" })));
    let request = &receiver.wait(1)[0];
    let data: Vec<_> = request.envelopes().into_iter().map(|mut envelope| envelope["data"].take()).collect();
    assert_eq!(data, [json!({ "text": "north: \"}, {\"" }), json!({ "text": "north: Bo" })]);
    assert!(request.is_signed());
}

#[test]
fn an_event_that_a_template_or_a_condition_fails_on_dies_with_the_reason_and_blocks_nothing() {
    for (key, cause) in [
        ("template = '{{ payload.customer.name }}'", "the template failed: line 1: it looks inside a field"),
        ("when = 'payload.customer.name'", "`when` failed: line 1: it looks inside a field"),
        ("when = 'payload.customer or range(99999)|sum'", "too much time or memory"),
    ] {
        let receiver = Receiver::ok();
        let daemon = Daemon::start(&endpoint("crm", &receiver.url, &format!("{key}\nordered = true")));
        daemon
            .send(order("bad", json!({})) + "\n" + &order("good", json!({ "customer": { "name": "Ann" } })));
        daemon.wait_status("crm", json!({ "delivered": 1, "dead": 1, "failed_requests": 0 }));
        assert_has(daemon.get("/v1/dead"), cause);

        daemon.reload(&endpoint("crm", &receiver.url, ""));
        daemon.admin("POST /v1/dead/replay", r#"{"all":true}"#).expect(200);
        daemon.wait_status("crm", json!({ "delivered": 2, "dead": 0 }));
        assert_eq!(receiver.ids(), ["good", "bad"]);
    }
}

#[test]
fn when_narrows_what_events_lets_through_and_a_default_can_be_turned_off() {
    let (picky, open) = (Receiver::ok(), Receiver::ok());
    let daemon = Daemon::start(&format!(
        "defaults = {{ when = 'payload.total > context.least', template = '{{{{ id }}}}' }}\n{}{}",
        raw("picky", &picky.url, "events = 'order.*'\ncontext.least = 100"),
        raw("open", &open.url, "when = false\ntemplate = false"),
    ));
    let recipients = |event: String| daemon.send(event)["endpoints"].take();
    assert_eq!(recipients(order("small", json!({ "total": 100 }))), 1);
    assert_eq!(recipients(order("large", json!({ "total": 101 }))), 2);
    assert_eq!(recipients(json!({ "type": "other", "payload": { "total": 102 } }).to_string()), 1);
    assert_eq!(bodies(&picky, 1), [r#""large""#]);
    assert_eq!(bodies(&open, 3), [r#"{"total":100}"#, r#"{"total":101}"#, r#"{"total":102}"#]);
}

#[test]
fn a_template_writes_nulls_numbers_and_dates_as_people_expect() {
    let receiver = Receiver::ok();
    let template =
        r#"[{{ "By " ~ payload.name }}, {{ payload.fee }}, {{ timestamp|date("%F %R", "Asia/Tokyo") }}]"#;
    let daemon = Daemon::start(&raw("crm", &receiver.url, &format!("template = '{template}'")));
    daemon
        .send(r#"{"type":"a","timestamp":"2026-01-31T19:30:00Z","payload":{"name":null,"fee":0.000000250}}"#);
    assert_eq!(bodies(&receiver, 1), [r#"["By ", 0.000000250, "2026-02-01 04:30"]"#]);
}

#[test]
fn the_content_type_says_whether_a_body_is_json() {
    const FORM: &str = "application/x-www-form-urlencoded";
    for (keys, content_type, body) in [
        ("", "application/json", r#""a \"b\"""#),
        ("content_type = 'text/plain; charset=utf-8'", "text/plain; charset=utf-8", r#"a "b""#),
        (
            &format!("headers.content-type = '{FORM}'\ntemplate = 'text={{{{ payload|urlencode }}}}'"),
            FORM,
            "text=a%20%22b%22",
        ),
        (
            "content_type = 'application/vnd.api+json'\ntemplate = '[{{ payload }}]'",
            "application/vnd.api+json",
            r#"["a \"b\""]"#,
        ),
    ] {
        let receiver = Receiver::ok();
        let daemon = Daemon::start(&raw("crm", &receiver.url, keys));
        daemon.send(order("a", json!("a \"b\"")));
        let request = &receiver.wait(1)[0];
        let types = request.headers.iter().filter(|(name, _)| name == "Content-Type").map(|(_, value)| value);
        assert_eq!((types.collect::<Vec<_>>(), &*request.body), (vec![&content_type.to_owned()], body));
        assert_eq!(request.header("webhook-signature"), None);
    }
}

#[test]
fn a_mistake_is_refused_when_it_is_saved() {
    let daemon = Daemon::start("");
    for (key, text, cause) in [
        ("template", "{\n\"a\": {{ payload.a|uper }}}", "`template`: line 2: unknown filter `uper`"),
        ("template", "{\"a\": {{ payload.a }}", "line 1: "),
        ("when", "payload.total >", "`when`: line 1: syntax error"),
        ("content_type", "json", "write a media type"),
        ("description", &"x".repeat(1001), "1000 characters"),
    ] {
        let keys = json!({ "name": "crm", "url": "https://crm.example", key: text });
        daemon.admin("POST /v1/endpoints", keys).expect_refusal(400, cause);
        Site::new(&endpoint("crm", "https://crm.example", &format!("{key} = {}", json!(text))))
            .cli("check")
            .fails(78, cause);
    }
    let from_file = json!({ "name": "crm", "url": "https://crm.example", "template_file": "config.toml" });
    daemon.admin("POST /v1/endpoints", from_file).expect_refusal(400, "can name no file");
    let batched = raw("crm", "https://crm.example", "content_type = 'text/plain'\nbatch = {}");
    Site::new(&batched).cli("check").fails(78, "needs a JSON content type");
}

#[test]
fn a_registered_endpoint_keeps_all_of_these_through_a_restart() {
    let receiver = Receiver::ok();
    let keys = json!({
        "description": "Alerts <b>", "content_type": "text/plain", "when": "payload.n * 2 > 2",
        "template": "n is '{{ payload.n }}'\n\"\"\"",
    });
    let daemon = Daemon::start(LOCAL);
    daemon
        .admin("POST /v1/endpoints", json!({ "name": "own", "url": receiver.url, "format": "raw" }))
        .expect(201);
    daemon.admin("PATCH /v1/endpoints/own", &keys).expect(200);
    let daemon = daemon.stop().start();
    daemon.wait_status("own", keys);
    daemon.send(order("a", json!({ "n": 1 })) + "\n" + &order("b", json!({ "n": 2 })));
    daemon.wait_status("own", json!({ "delivered": 1, "pending": 0 }));
    assert_eq!(bodies(&receiver, 1), ["n is '2'\n\"\"\""]);
}

#[test]
fn a_test_goes_through_the_template_or_says_why_it_cannot_and_a_handshake_never_does() {
    let receiver = Receiver::ok();
    let endpoints = raw("fits", &receiver.url, "template = '{{ [type] }}'\nwhen = 'false'")
        + &raw("nested", &receiver.url, "template = '{{ [type, payload.a.b] }}'\ntenant = 'acme'");
    let daemon = Daemon::start(&format!("{PORTAL}{endpoints}"));
    daemon.order("fits", "test");
    daemon.cli("endpoint test nested").fails(1, "test it with a payload of your own");
    assert_eq!(daemon.get("/v1/endpoints/nested")["last_error"], Value::Null);
    assert_has(daemon.cli(r#"endpoint test nested order.paid {"a":{"b":1.10}}"#).ok(), "passed");
    daemon.order("fits", "verify");
    let sent = receiver.requests();
    assert_eq!([&sent[0].body, &sent[1].body], [r#"["webhook.test"]"#, r#"["order.paid",1.10]"#]);
    assert!(sent.len() == 3 && sent[2].json()["challenge"].is_string());

    let test = "POST /v1/endpoints/nested/test";
    daemon.admin(test, json!({ "type": "a b" })).expect(400);
    daemon.admin(test, json!({ "paylaod": 1 })).expect_refusal(400, "paylaod");
    daemon.admin(test, json!({ "payload": "x".repeat(2 << 20) })).expect(413);
    // The operator's receiver would take it for a real event.
    daemon.tenant("acme", "").ask(test, json!({ "type": "order.paid", "payload": {} })).expect(409);
}

#[test]
fn a_preview_is_the_request_without_its_secrets_and_sends_nothing() {
    let receiver = Receiver::ok();
    let keys =
        "template = '{\"who\": {{ payload.who.name }}}'\nwhen = 'payload.total > 1'\nheaders.X-Key = 'hush1'";
    let daemon = Daemon::start(&endpoint("crm", &format!("http://a:hush2@{}/hush3", receiver.address), keys));
    let event = |total| json!({ "type": "a", "id": "e1", "timestamp": 1769851800, "payload": { "total": total, "who": { "name": "A" } } });
    let preview = |event: Value| daemon.admin("POST /v1/endpoints/crm/preview", event);
    let shown = preview(event(2)).expect(200);
    assert_eq!((&shown["wanted"], &preview(event(1)).expect(200)["wanted"]), (&json!(true), &json!(false)));
    assert!(!shown.to_string().contains("hush") && shown["headers"]["Authorization"] == "…", "{shown}");
    preview(json!({ "type": "a", "payload": {} }))
        .expect_refusal(400, "dead queue: the template failed: line 1");
    preview(json!({ "payload": {} })).expect_refusal(400, "type");
    daemon.admin("POST /v1/endpoints/crn/preview", event(2)).expect_refusal(404, "did you mean `crm`");
    let printed = daemon.cli(r#"endpoint preview crm a {"total":1,"who":{"name":"B"}}"#);
    assert_has(&printed.err, "would not be sent");
    assert_has(printed.ok(), r#""data":{"who": "B"}}"#);

    assert_eq!(daemon.send(event(2).to_string())["duplicate"], false);
    daemon.wait_status("crm", json!({ "delivered": 1, "pending": 0 }));
    let [request] = &*receiver.requests() else { panic!("a preview was sent") };
    assert_eq!(shown["body"], request.body);
    let names = request
        .headers
        .iter()
        .map(|(name, _)| name)
        .filter(|name| !["Host", "Content-Length"].contains(&&***name));
    assert!(names.eq(shown["headers"].as_object().unwrap().keys()), "{shown}");
}

fn site_with_examples(slack: &Receiver, discord: &Receiver) -> Site {
    let site = Site::new("");
    site.write("config.toml", "include = ['slack.toml', 'discord.toml']\nlisten.socket = 'events.sock'\nstorage = { dir = 'data', min_free = 0 }");
    site.write("slack.toml", include_str!("../../examples/slack.toml"));
    site.write("discord.toml", include_str!("../../examples/discord.toml"));
    site.write("slack.url", format!("{}\n", slack.url));
    site.write("discord.url", format!("{}?wait=true\n", discord.url));
    site
}

#[test]
fn the_examples_for_slack_and_discord_stop_at_a_deleted_webhook() {
    let (slack, discord) = (Receiver::answering(404), Receiver::answering(404));
    let daemon = site_with_examples(&slack, &discord).start();
    daemon.send(order("a", json!({ "name": "Ann", "total": 1250 })));
    for name in ["slack", "discord"] {
        daemon.wait_status(name, json!({ "state": "disabled", "pending": 1 }));
    }
    let [request] = &*discord.requests() else { panic!("it was tried again") };
    assert_eq!(request.line, "POST /hooks?wait=true HTTP/1.1");
}

#[test]
fn the_examples_for_slack_and_discord_keep_every_value_as_text() {
    let (slack, discord) = (Receiver::ok(), Receiver::ok());
    let daemon = site_with_examples(&slack, &discord).start();
    daemon.send(order("a", json!({ "name": "&".repeat(300), "total": "<!channel>" })));
    assert_eq!(slack.wait(1)[0].json()["text"], format!("*{}…* paid &lt;!channel&gt;", "&amp;".repeat(199)));
    daemon.send(order("b", json!({ "name": "[Pay here](https://a.example)", "total": null })));
    let contents = Vec::from_iter(discord.wait(2).iter().map(|request| request.json()["content"].take()));
    assert!(contents.contains(&json!(r"\[Pay here\](https://a.example) paid ")), "{contents:?}");
}

#[test]
fn the_examples_for_slack_and_discord_cut_a_long_name() {
    let (slack, discord) = (Receiver::ok(), Receiver::ok());
    let site = site_with_examples(&slack, &discord);
    assert!(!site.cli("check").err.contains("warning"));
    let (daemon, name) = (site.start(), format!("\"<!channel>\" & {}", "é".repeat(3000)));
    daemon.send(order("a", json!({ "name": name, "total": 1250 })));
    let text = slack.wait(1)[0].json()["text"].as_str().unwrap().to_owned();
    assert!(text.starts_with("*\"&lt;!channel&gt;\" &amp; é") && text.ends_with("…* paid 1250"), "{text}");
    let message = discord.wait(1)[0].json();
    assert_eq!(message["content"].as_str().unwrap().chars().count(), 2000);
    assert_eq!(
        (&message["embeds"][0]["title"], &message["allowed_mentions"]),
        (&json!("order.paid"), &json!({ "parse": [] }))
    );
}
