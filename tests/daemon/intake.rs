use std::net::Shutdown;

use crate::support::*;

#[test]
fn one_event_gets_a_receipt_and_many_get_an_array() {
    let (daemon, receiver) = daemon_and_receiver("");
    let receipt = daemon.send(r#"{"type":"a","payload":1}"#);
    assert_eq!((&receipt["duplicate"], &receipt["endpoints"]), (&json!(false), &json!(1)));
    assert_eq!(receipt["id"].as_str().unwrap().parse::<uuid::Uuid>().unwrap().get_version_num(), 7);
    assert_eq!(
        daemon.send(format!("[{}]", event("a"))),
        json!([{ "id": "a", "duplicate": false, "endpoints": 1 }])
    );
    assert_eq!(daemon.send(events(0..3, 1)).as_array().unwrap().len(), 3);
    assert_eq!(daemon.send("[]"), json!([]));
    assert_eq!(receiver.wait(5).len(), 5);
}

#[test]
fn a_bulk_request_is_stored_whole_or_not_at_all() {
    let (daemon, _receiver) = daemon_and_receiver("");
    let error = daemon
        .post(format!(r#"[{},{{"type":"a","paylod":1}}]"#, event("a")))
        .expect_refusal(400, "did you mean `payload`?");
    assert_eq!((&error["code"], &error["index"]), (&json!("unknown_field"), &json!(1)));
    assert_eq!(daemon.send(event("a"))["duplicate"], false);
}

#[test]
fn an_id_is_a_duplicate_within_its_tenant_even_after_a_kill() {
    let (daemon, receiver) = daemon_and_receiver("");
    let duplicates = |daemon: &Daemon, body: &str| -> Value {
        daemon.send(body).as_array().unwrap().iter().map(|receipt| receipt["duplicate"].clone()).collect()
    };
    let of_tenant = r#"{"type":"a","payload":1,"id":"a","tenant":"t"}"#;
    assert_eq!(
        duplicates(&daemon, &format!("[{0},{0},{of_tenant}]", event("a"))),
        json!([false, true, false])
    );
    let generated = daemon.send(r#"{"type":"test.event","payload":1}"#)["id"].as_str().unwrap().to_owned();
    daemon.wait_status("crm", json!({ "delivered": 3 }));
    daemon.checkpoint();
    let daemon = daemon.kill().start();
    assert_eq!(
        duplicates(&daemon, &format!("[{},{of_tenant},{}]", event("a"), event(generated))),
        json!([true, true, true])
    );
    daemon.send(event("last"));
    daemon.wait_status("crm", json!({ "delivered": 4, "pending": 0 }));
    assert_eq!(receiver.count(), 4);
}

#[test]
fn an_id_is_free_again_after_the_dedupe_window() {
    let (daemon, _receiver) = daemon_and_receiver("storage.dedupe_window = '200ms'");
    daemon.send(event("a"));
    wait_until("the id to be accepted again", || daemon.send(event("a"))["duplicate"] == false);
    daemon.wait_status("crm", json!({ "delivered": 2 }));
}

#[test]
fn bodies_as_people_save_them_give_the_same_event() {
    let (daemon, receiver) = daemon_and_receiver("");
    let text = |time: &str| {
        format!(
            "\r\n{{\r\n  \"type\": \"a\",\r\n  \"timestamp\": {time},\r\n  \"payload\": \"é😀\"\r\n}}\r\n\r\n"
        )
    };
    daemon.send(format!("\u{feff}{}", text(r#""2026-01-31T10:30:00+01:00""#)));
    daemon.send(
        format!("\u{feff}{}", text("1769851800"))
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>(),
    );
    daemon.send(text("1769851800000").encode_utf16().flat_map(u16::to_be_bytes).collect::<Vec<_>>());
    daemon.send(text(r#""2026-01-31 09:30:00z""#));
    for request in receiver.wait(4) {
        assert_has(request.body, r#""timestamp":"2026-01-31T09:30:00.000Z","data":"é😀"}"#);
    }
    daemon.post(b"{\"type\":\"a\",\"payload\":\"\xe9\"}").expect_refusal(400, "not valid UTF-8");
    daemon.post(text(r#""2026-01-31 09:30:00""#)).expect_refusal(400, "lacks a time zone");
}

#[test]
fn a_chunked_body_is_read_like_any_other() {
    let (daemon, _receiver) = daemon_and_receiver("");
    let chunks: String =
        events(0..500, 100).lines().map(|line| format!("{:x}\r\n{line}\r\n", line.len())).collect();
    let request =
        format!("POST /v1/events HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\n{chunks}0\r\n\r\n");
    let receipts = exchange(daemon.connect("events.sock").unwrap(), request.as_bytes()).unwrap().expect(202);
    assert_eq!(receipts[499]["id"], "499");
}

#[test]
fn lines_are_answered_in_order_and_a_bad_one_ends_nothing() {
    let (daemon, receiver) = daemon_and_receiver("limits.max_event_size = 1000");
    let mut lines = daemon.lines();
    lines
        .write(format!("\u{feff}{}\r\n\nnonsense\n{}", event("a"), events(0..1, 300_000)))
        .write(b"\xff\n")
        .write(event("b") + "\n");
    let replies = [(); 5].map(|()| lines.reply().unwrap());
    let summary =
        replies.each_ref().map(|reply| reply.get("id").unwrap_or(&reply["error"]["code"]).as_str().unwrap());
    assert_eq!(summary, ["a", "malformed", "too_large", "malformed", "b"]);
    receiver.wait(2);
}

#[test]
fn a_last_line_needs_no_line_end_whether_or_not_the_client_closes() {
    let (daemon, _receiver) = daemon_and_receiver("");
    let mut lines = daemon.lines();
    assert_eq!(lines.write(event("a")).reply().unwrap()["id"], "a");
    lines.write("\n{\"type\":").0.get_ref().shutdown(Shutdown::Write).unwrap();
    assert_eq!(lines.reply().unwrap()["error"]["code"], "malformed");
    assert_eq!(lines.reply(), None);
}

#[test]
fn clients_that_close_without_reading_lose_nothing() {
    let (daemon, _receiver) = daemon_and_receiver("defaults.paused = true");
    daemon.lines().write(events(0..20_000, 10));
    for id in 0..50 {
        daemon.lines().write(event(format!("line{id}")));
        daemon.lines().write(request_text("POST /v1/events", &[], event(format!("http{id}")).as_bytes()));
    }
    daemon.wait_status("crm", json!({ "pending": 20_100 }));
}

#[test]
fn a_client_may_write_everything_before_it_reads() {
    let (daemon, _receiver) = daemon_and_receiver("defaults.paused = true");
    let mut lines = daemon.lines();
    lines.write(events(0..20_000, 10)).write(events(20_000..20_002, 900_000));
    (0..20_002).for_each(|id| assert_eq!(lines.reply().unwrap()["id"], id.to_string()));
}

#[test]
fn utf16_lines_are_refused_by_name() {
    let (daemon, _receiver) = daemon_and_receiver("");
    let utf16: Vec<_> = (event("a") + "\n").encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_has(daemon.lines().write(utf16).reply().unwrap(), "UTF-16");
}

#[test]
fn recipients_follow_type_filter_keyword_and_tenant() {
    let receiver = Receiver::ok();
    let kinds =
        "[[event_type]]\ntype = 'order.paid'\nfilters = [{ name = 'region', path = 'customer.region' }]\n";
    let interests = [
        ("orders", "events = ['order.*']"),
        ("north", "events = [{ type = 'order.paid', filters = { region = ['north', 7] } }]"),
        ("urgent", "keywords = ['Urgent']"),
        ("acme", "tenant = 'acme'"),
    ];
    let daemon =
        Daemon::start(&(interests.map(|(name, keys)| endpoint(name, &receiver.url, keys)).concat() + kinds));
    for (fields, expected) in [
        (
            r#""type":"order.paid","payload":{"customer":{"region":"7"},"text":"calm"}"#,
            json!(["north", "orders"]),
        ),
        (r#""type":"order.paid","payload":{"customer":{"region":"south"}}"#, json!(["orders", "urgent"])),
        (r#""type":"chat","payload":{"body":"URGENT!"}"#, json!(["urgent"])),
        (r#""type":"order.paid","payload":{},"tenant":"acme""#, json!(["acme"])),
        (r#""type":"order.paid","payload":{},"tenant":"other""#, json!([])),
    ] {
        let id = daemon.send(format!("{{{fields}}}"))["id"].as_str().unwrap().to_owned();
        let recipients = daemon.get(&format!("/v1/events/{id}"))["recipients"].take();
        assert_eq!(
            recipients.as_array().unwrap().iter().map(|each| each["endpoint"].clone()).collect::<Value>(),
            expected
        );
    }
}
