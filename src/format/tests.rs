use std::collections::HashMap;

use super::*;

const SECRET: &str = "a-secret-of-sufficient-length-for-any-format";
const VECTOR_HMAC: &str = "whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw";
const VECTOR_ED25519: &str =
    "whsk_6Xb/dCcHpPea21PS1N9VY/NZW723CEc77N4rJCubMbfVKIDij2HKpMKkioLlX0dRqSKJp4AJ6p9lMicMFs6Kvg==";

fn key(format: &dyn Format, secret: &str) -> Key {
    Key::new(secret.into(), format.conventions().secret).unwrap()
}

fn wire(name: &str, secret: &str) -> Wire {
    let format = named(name).unwrap();
    let keys = Keys { current: Some(key(format, secret)), ..Keys::default() };
    Wire { keys, json_style: None, ..Wire::new(format) }
}

fn event<'a>(kind: &'a str, payload: &'a str, context: Option<&'a str>) -> Event<'a> {
    let timestamp = "2026-01-31T09:30:00Z".parse().unwrap();
    Event { seq: 2, id: "e1".into(), timestamp, context, ..Event::unstored(kind, payload) }
}

fn body(wire: &Wire, event: &Event) -> String {
    String::from_utf8(wire.envelope(event).unwrap()).unwrap()
}

const MESSAGE: Message = Message {
    endpoint: "crm",
    id: "msg_p5jXN8AQM9LWM0D4loKWxJek",
    seq: 1,
    kind: "a",
    body: br#"{"test": 2432232314}"#,
    at: WallTime::from_millis(1_614_265_330_000),
};

fn headers(wire: &Wire, message: &Message) -> HashMap<String, String> {
    let mut headers = HashMap::new();
    wire.format.sign(message, wire, &mut |name, value| _ = headers.insert(name.into(), value.into()));
    headers
}

#[test]
fn standard_signatures_match_the_published_vectors() {
    let hmac = "v1,g0hM9SsE+OTPJTGt/tmIKtSyZlE3uFJELVlNIOLJ1OE=";
    let ed25519 =
        "v1a,hnO3f9T8Ytu9HwrXslvumlUpqtNVqkhqw/enGzPCXe5BdqzCInXqYXFymVJaA7AZdpXwVLPo3mNl8EM+m7TBAg==";
    let mut wire = wire("standard", VECTOR_ED25519);
    wire.keys.previous = Some(key(wire.format, VECTOR_HMAC));
    assert_eq!(headers(&wire, &MESSAGE)["webhook-signature"], format!("{ed25519} {hmac}"));
    wire.keys.previous_until = Some(MESSAGE.at);
    assert_eq!(headers(&wire, &MESSAGE)["webhook-signature"], ed25519);
}

#[test]
fn the_comapi_etag_matches_the_published_example() {
    let sent = event("message.sent", r#"{"id":"ec7e182f-4d87-4135-b989-b26ab8d74f05"}"#, None);
    assert!(body(&wire("comapi", SECRET), &sent).contains(r#""etag":"\"2e-PNWSn3HlxaIB/CYz7LaR1XhMvDE\"""#));
}

#[test]
fn envelopes_have_their_fields_in_order() {
    let context = r#"{"accountId":7,"revision":9,"etag":"x","userId":3,"refers":{"a":1}}"#;
    let sent = event("userChat.opened", r#"{ "k": 1.10 }"#, Some(context));
    let time = r#""timestamp":"2026-01-31T09:30:00.000Z""#;
    let expected = [
        r#"{"id":"e1","type":"userChat.opened",TIME,"data":{ "k": 1.10 }}"#,
        r#"{"eventId":"e1","accountId":7,"apiSpaceId":"s","name":"userChat.opened","payload":{ "k": 1.10 },"revision":9,"etag":"x",TIME}"#,
        r#"{"event":"userChat.opened", "k": 1.10 }"#,
        r#"{"event":"userChat.opened","eventId":"evt_e1",TIME,"chatbotId":0,"chatbotName":null,"userId":3,"data":{ "k": 1.10 }}"#,
        r#"{"event":"userChat.opened","payload":{ "k": 1.10 }}"#,
        r#"{"event":"opened","type":"userChat","entity":{ "k": 1.10 },"refers":{"a":1}}"#,
        r#"{"event":"userChat.opened", "k": 1.10 }"#,
        r#"{ "k": 1.10 }"#,
        r#"{"id":"e1","object":"event","type":"userChat.opened","created":1769851800,"data":{"object":{ "k": 1.10 }}}"#,
        r#"{ "k": 1.10 }"#,
    ];
    for (format, expected) in FORMATS.into_iter().zip(expected) {
        let context = Some(r#"{"accountId":1,"apiSpaceId":"s"}"#.into());
        assert_eq!(
            body(&Wire { context, ..wire(format.name(), SECRET) }, &sent),
            expected.replace("TIME", time)
        );
    }
}

#[test]
fn an_events_null_beats_the_endpoints_value_where_the_field_allows_it() {
    let sent = event("t", "1", Some(r#"{"chatbotName":null,"chatbotId":null,"refers":null}"#));
    let body = |format| {
        let context = Some(r#"{"chatbotName":"Help","chatbotId":12,"refers":{}}"#.into());
        body(&Wire { context, ..wire(format, SECRET) }, &sent)
    };
    assert!(body("solidscale").contains(r#""chatbotId":12,"chatbotName":null"#));
    assert!(!body("channelio").contains("refers"));
}

#[test]
fn channelx_puts_its_event_key_first_in_any_payload() {
    for (payload, expected) in [
        (r#"{"a":1,"ev\u0065nt":"own"}"#, r#"{"event":"t","a":1}"#),
        ("{ }", r#"{"event":"t"}"#),
        ("[1]", r#"{"event":"t","payload":[1]}"#),
    ] {
        assert_eq!(body(&wire("channelx", SECRET), &event("t", payload, None)), expected);
    }
}

#[test]
fn the_channelx_delivery_id_depends_on_event_and_endpoint_alone() {
    let id = |message| headers(&wire("channelx", SECRET), &message).remove("X-ChannelX-Delivery").unwrap();
    assert_eq!(id(MESSAGE), id(Message { at: WallTime::now(), ..MESSAGE }));
    assert_ne!(id(MESSAGE), id(Message { endpoint: "other", ..MESSAGE }));
    assert_ne!(id(MESSAGE), id(Message { seq: 2, ..MESSAGE }));
}

#[test]
fn a_context_value_of_the_wrong_type_is_named() {
    let unfit = wire("comapi", SECRET).envelope(&event("t", "1", Some(r#"{"accountId":"7"}"#)));
    assert_eq!(unfit.unwrap_err(), r#"context.accountId must be an integer, not "7""#);
}

#[test]
fn each_format_verifies_its_own_signature_and_no_other_secret() {
    for format in FORMATS {
        let headers = (&headers(&wire(format.name(), SECRET), &MESSAGE)).try_into().unwrap();
        let request = Received {
            headers: &headers,
            query: &format!("token={SECRET}"),
            body: MESSAGE.body,
            at: MESSAGE.at,
        };
        assert_eq!(format.verify(&request, &key(format, SECRET)), Some(Ok(())), "{}", format.name());
        assert!(format.verify(&request, &key(format, VECTOR_HMAC)).unwrap().is_err(), "{}", format.name());
    }
}

#[test]
fn a_challenge_may_come_back_in_three_shapes() {
    for body in ["abc", "abc\n", r#""abc""#, r#"{"ok":true, "challenge": "abc"}"#] {
        assert!(answers_challenge(body.as_bytes(), "abc"), "{body}");
    }
    for body in ["", "abcd", r#"{"payload":"abc"}"#, r#"{"data":{"challenge":"abc"}}"#] {
        assert!(!answers_challenge(body.as_bytes(), "abc"), "{body}");
    }
}

#[test]
fn the_built_in_catalogues_load() {
    let catalogue = Catalogue::default();
    assert_eq!(FORMATS.map(|format| catalogue.types(Some(format)).len()), [0, 37, 12, 6, 5, 3, 12, 0, 0, 0]);
}
