use proptest::prelude::*;

use super::*;
use crate::event::{OWN_PREFIX, parse_one};
use crate::json;
use crate::template::Condition;

fn wants(pattern: &str) -> Interest {
    Interest {
        events: vec![Subscription::to(pattern)],
        keywords: Keywords::default(),
        tenant: Tenant::None,
        when: None,
    }
}

fn filtered(pattern: &str, filters: &[(&str, &[&str])]) -> Interest {
    let mut interest = wants(pattern);
    let owned = |values: &[&str]| values.iter().map(|value| value.to_string()).collect();
    interest.events[0].filters =
        filters.iter().map(|(name, values)| (name.to_string(), owned(values))).collect();
    interest
}

/// Also checks that routing at once agrees, if it is not too dear.
fn recipients(router: &Router, event: &Draft) -> Vec<QueueId> {
    let decided = router.decision(event).finish();
    if let Ok(at_once) = router.recipients(event, &mut Allowance::default()) {
        assert_eq!(*at_once, *Vec::from_iter(&decided));
    }
    decided
}

fn gets(interest: &Interest, kind: &str, rest: &str) -> bool {
    let router =
        Router::new(vec![("one".parse().unwrap(), Arc::new(interest.clone()))], &Catalogue::default());
    let text = format!(r#"{{"type":"{kind}","payload":{rest}}}"#);
    !recipients(&router, &parse_one(&text, 1000).unwrap()).is_empty()
}

#[test]
fn the_daemons_own_events_reach_only_those_who_name_them() {
    let patterns = ["*", "hook*", "*.dead", "hookspool.*", "hookspool.event.dead"];
    assert_eq!(
        patterns.map(|pattern| gets(&wants(pattern), "hookspool.event.dead", "1")),
        [false, false, false, true, true]
    );
}

#[test]
fn all_filters_must_match_with_any_of_their_values() {
    let interest = filtered("*", &[("a.b", &["7", "x"]), ("c", &["true"])]);
    for (payload, expected) in [
        (r#"{"a":{"b":7},"c":true}"#, true),
        (r#"{"a":{"b":7.0},"c":"true"}"#, true),
        (r#"{"a":{"b":"\u0078"},"c":true}"#, true),
        (r#"{"a":{"b":7},"c":false}"#, false),
        (r#"{"a":{"b":70},"c":true}"#, false),
        (r#"{"c":true}"#, false),
        ("[]", false),
    ] {
        assert_eq!(gets(&interest, "t", payload), expected, "{payload}");
    }
}

#[test]
fn named_filters_read_where_the_catalogue_says() {
    let sms = filtered("message.*", &[("channel", &["sms"])]);
    assert!(gets(&sms, "message.read", r#"{"details":{"channel":"sms"}}"#));
    assert!(!gets(&sms, "message.read", r#"{"channel":"rcs","details":{"channel":"sms"}}"#));
    let conversation = filtered("conversation*", &[("conversationId", &["c1"])]);
    assert!(gets(&conversation, "conversation.update", r#"{"id":"c1"}"#));
    assert!(!gets(&conversation, "conversationMessage.sent", r#"{"id":"c1"}"#));
    let sender = filtered("*", &[("from", &["u1"])]);
    assert!(gets(&sender, "conversationMessage.sent", r#"{"context":{"from":{"id":"u1"}}}"#));
}

#[test]
fn keywords_look_at_the_first_text_and_pass_events_without_one() {
    let interest = Interest { keywords: Keywords::new(vec!["été".into()]), ..wants("*") };
    for (rest, expected) in [
        (r#"{"content":"Un ÉTÉ chaud"}"#, true),
        (r#"{"text":"été","plainText":"hiver"}"#, false),
        (r#"{"message":{},"text":"été"}"#, true),
        (r#"{},"context":{"refers":{"message":{"plainText":"hiver"}}}"#, false),
        (r#"{"other":"hiver"}"#, true),
    ] {
        assert_eq!(gets(&interest, "t", rest), expected, "{rest}");
    }
}

#[test]
fn tenants_must_be_equal_unless_the_endpoint_takes_any() {
    let seen_by = |tenant: Tenant| {
        let interest = Interest { tenant, ..wants("*") };
        ["1", r#"1,"tenant":"a""#, r#"1,"tenant":"b""#].map(|rest| gets(&interest, "t", rest))
    };
    assert_eq!(seen_by(Tenant::None), [true, false, false]);
    assert_eq!(seen_by(Tenant::One("a".into())), [false, true, false]);
    assert_eq!(seen_by(Tenant::Any), [true, true, true]);
}

fn router_of(interests: impl IntoIterator<Item = Interest>) -> Router {
    let named =
        interests.into_iter().enumerate().map(|(at, one)| (at.to_string().parse().unwrap(), Arc::new(one)));
    Router::new(named.collect(), &Catalogue::default())
}

#[test]
fn usual_events_are_routed_at_once_and_dear_ones_are_not() {
    let payload = serde_json::json!({ "text": "x".repeat(1000), "n": 7 }).to_string();
    let event = Draft { kind: "order.paid".into(), payload: &payload, ..Draft::default() };
    let at_once = |interests: Vec<Interest>| {
        let (router, mut allowance) = (router_of(interests), Allowance::default());
        (0..100).try_fold(0, |_, _| router.recipients(&event, &mut allowance).map(|found| found.len()))
    };
    let words = |count: usize| Keywords::new((0..count).map(|n| format!("word{n}")).collect());
    let entries = |entry: fn(usize) -> Interest| Interest {
        events: (0..8000).flat_map(|n| entry(n).events).collect(),
        ..wants("*")
    };
    assert_eq!(at_once(vec![wants("order.*"); 5000]), Ok(5000));
    assert_eq!(at_once((0..5000).map(|n| filtered("*", &[("n", &[&n.to_string()])])).collect()), Ok(1));
    assert_eq!(at_once(vec![Interest { keywords: words(3), ..wants("*") }]), Ok(0));
    assert_eq!(at_once(vec![entries(|_| wants("*")); 20]), Ok(20));

    let when = Some(Arc::new(Condition::new("payload.n > 1", None).unwrap()));
    assert_eq!(at_once(vec![Interest { when, ..wants("*") }]), Err(TooDear));
    assert_eq!(at_once(vec![Interest { keywords: words(3000), ..wants("*") }]), Err(TooDear));
    assert_eq!(at_once(vec![entries(|n| wants(&format!("*{n}*")))]), Err(TooDear));
    assert_eq!(at_once(vec![entries(|n| filtered("*", &[(&n.to_string(), &["1"])]))]), Err(TooDear));
}

#[test]
fn an_index_that_is_too_dear_to_search_still_finds_every_recipient() {
    let by_name = |n: usize| filtered("*", &[(&format!("key{n}"), &["1"])]).events;
    let many =
        |from: usize| Interest { events: (from..from + 5000).flat_map(by_name).collect(), ..wants("*") };
    let router = router_of([many(0), many(5000), wants("other"), wants("t")]);
    let event = Draft { kind: "t".into(), payload: r#"{"key1":2,"key9999":1}"#, ..Draft::default() };
    assert_eq!(Vec::from_iter(recipients(&router, &event).iter().map(|queue| queue.to_string())), ["1", "3"]);
}

/// The rule of docs/events.md, with no index and nothing remembered.
fn wants_by_the_plain_rule(interest: &Interest, event: &Draft) -> bool {
    let catalogue = Catalogue::default();
    let known = catalogue.types(None).into_iter().find(|known| known.kind == event.kind);
    let read = |path: &String| {
        json::path(event.payload, path)
            .or_else(|| json::path(event.context.as_deref()?, path.strip_prefix("context.")?))
    };
    let value = |name: &String| {
        let json = match known.and_then(|known| known.filters.iter().find(|filter| filter.name == *name)) {
            Some(filter) => filter.paths.iter().find_map(|path| read(path).filter(|json| *json != "null")),
            None => json::path(event.payload, name).or_else(|| json::member(event.payload, name)),
        }?;
        match json.parse() {
            Ok(number) if json.contains(['.', 'e', 'E']) => Some(number_text(number)),
            _ => json::scalar_text(json).filter(|_| json != "null").map(String::from),
        }
    };
    let is_subscribed = interest.events.iter().any(|Subscription { pattern, filters }| {
        (!event.kind.starts_with(OWN_PREFIX) || pattern.starts_with(OWN_PREFIX))
            && matches_by_trial(pattern.as_bytes(), event.kind.as_bytes())
            && filters.iter().all(|(name, wanted)| value(name).is_some_and(|value| wanted.contains(&value)))
    });
    let mentions = |text: String| interest.keywords.iter().any(|word| text.to_lowercase().contains(word));
    is_subscribed && (interest.keywords.is_empty() || message_text::of(event).is_none_or(mentions))
}

/// With repeated and escaped keys, and several spellings of one value.
fn any_json() -> impl Strategy<Value = String> {
    let scalar = r#"1|1\.0|"1"|"\\u0031"|true|null|"[abÉ]{0,6}"|"x{70}""#;
    scalar.prop_recursive(3, 30, 5, |inner| {
        let array =
            prop::collection::vec(inner.clone(), 0..4).prop_map(|all| format!("[ {} ]", all.join(" ,")));
        prop_oneof![array, any_object(inner)]
    })
}

fn any_object(value: impl Strategy<Value = String>) -> impl Strategy<Value = String> {
    let member = (r"a|b|\\u0061|0|01|a\.b|text|channel", value)
        .prop_map(|(key, value)| format!(r#""{key}" : {value}"#));
    prop::collection::vec(member, 0..7).prop_map(|members| format!("{{{}}}", members.join(",")))
}

fn any_interest() -> impl Strategy<Value = Interest> {
    let values = prop::collection::vec("1|true|a|", 0..4);
    let filter = (r"channel|from|(a|b|0|01|\+1)(\.(a|b|0|1|01)){0,2}", values);
    let pattern = r"\*|\*|[ab*]{1,4}|message\.\*|\*\.read|hook\*|hookspool\.[a*]{1,2}";
    let entry = (pattern, prop::collection::vec(filter, 0..3));
    let entry = entry.prop_map(|(pattern, filters)| Subscription { pattern, filters });
    let keywords = prop_oneof![
        3 => Just(Vec::new()),
        1 => prop::collection::vec("[abé]{0,3}", 1..3),
        1 => prop::collection::vec("[abé]{3,6}", 17..30),
        1 => prop::collection::vec("[abéx]{0,6}", 17..30),
    ];
    (prop::collection::vec(entry, 0..6), keywords).prop_map(|(events, words)| Interest {
        events,
        keywords: Keywords::new(words),
        ..wants("*")
    })
}

fn matches_by_trial(pattern: &[u8], kind: &[u8]) -> bool {
    match pattern {
        [] => kind.is_empty(),
        [b'*', rest @ ..] => (0..=kind.len()).any(|skip| matches_by_trial(rest, &kind[skip..])),
        [first, rest @ ..] => kind.first() == Some(first) && matches_by_trial(rest, &kind[1..]),
    }
}

proptest! {
    #![proptest_config(crate::basics::seeded(300))]

    #[test]
    fn the_router_agrees_with_the_plain_rule(
        interests in prop::collection::vec(any_interest(), 1..10),
        kind in r"[ab]{1,3}|message\.read|conversationMessage\.sent|hookspool\.a",
        payloads in prop::collection::vec(prop_oneof![4 => any_object(any_json()), 1 => any_json()], 4),
        context in prop::option::of(Just(r#"{"from":{"id":"a"}}"#)),
    ) {
        let router = router_of(interests.clone());
        for payload in &payloads {
            let context = context.map(Into::into);
            let event = Draft { kind: kind.as_str().into(), payload, context, ..Draft::default() };
            let expected = (0..interests.len()).filter(|at| wants_by_the_plain_rule(&interests[*at], &event));
            prop_assert_eq!(
                Vec::from_iter(recipients(&router, &event).iter().map(|queue| queue.to_string())),
                Vec::from_iter(expected.map(|at| at.to_string()))
            );
        }
    }

    #[test]
    fn a_document_finds_each_path_as_a_search_for_it_alone_does(
        json in any_json(),
        paths in prop::collection::vec(r"(a|b|0|01|\+1)(\.(a|b|0|1|01|text)){0,2}", 60),
    ) {
        let mut document = document::Document::new(&json);
        for path in &paths {
            prop_assert_eq!(document.path(path, &mut Allowance::Unlimited), Ok(json::path(&json, path)));
        }
    }

    #[test]
    fn a_router_that_is_changed_equals_one_that_is_built_anew(
        changes in prop::collection::vec((0..5u8, prop::option::of(("[ab*]{1,2}", 0..3u8, 0..3u8))), 1..40),
    ) {
        let (mut router, mut endpoints) = (Router::default(), std::collections::BTreeMap::new());
        for (name, wish) in changes {
            let name: EndpointName = name.to_string().parse().unwrap();
            let Some((pattern, filter, tenant)) = wish else {
                router.remove(&name);
                endpoints.remove(&name);
                continue;
            };
            let by_n = [("n", &["1", "2"][..usize::from(filter)])];
            let filters = &by_n[..usize::from(filter > 0)];
            let tenant = [Tenant::None, Tenant::Any, Tenant::One("t".into())][usize::from(tenant)].clone();
            let interest = Arc::new(Interest { tenant, ..filtered(&pattern, filters) });
            router.put(name.clone(), interest.clone());
            endpoints.insert(name, interest);
        }
        let anew = Router::new(endpoints.clone().into_iter().collect(), &Catalogue::default());
        for (kind, tenant, payload) in [("a", None, "{}"), ("ab", Some("t"), r#"{"n":1}"#), ("b", None, r#"{"n":2}"#)] {
            let event = Draft { kind: kind.into(), tenant: tenant.map(Into::into), payload, ..Draft::default() };
            let mut found = recipients(&router, &event);
            found.sort_by_key(|queue| queue.endpoint().clone());
            prop_assert_eq!(found, recipients(&anew, &event));
        }
        endpoints.keys().for_each(|name| router.remove(name));
        prop_assert!(router.by_tenant.is_empty() && router.without_tenant.is_empty() && router.any_tenant.is_empty());
    }

    #[test]
    fn the_index_finds_what_trying_every_pattern_finds(
        endpoints in prop::collection::vec(prop::collection::vec("[ab.*]{1,5}", 1..3), 1..12),
        kind in "[ab.]{1,5}",
    ) {
        let named = || endpoints.iter().enumerate().map(|(at, patterns)| (at.to_string().parse().unwrap(), patterns));
        let interests = named().map(|(name, patterns)| {
            let events = patterns.iter().map(|pattern| Subscription::to(pattern)).collect();
            (name, Arc::new(Interest { events, ..wants("") }))
        });
        let router = Router::new(interests.collect(), &Catalogue::default());
        let fits = |pattern: &String| matches_by_trial(pattern.as_bytes(), kind.as_bytes());
        let expected = named().filter(|(_, patterns)| patterns.iter().any(fits));
        prop_assert_eq!(
            recipients(&router, &Draft { kind: kind.as_str().into(), ..Draft::default() }).iter().map(|queue| queue.endpoint().clone()).collect::<Vec<_>>(),
            expected.map(|(name, _)| name).collect::<Vec<EndpointName>>()
        );
    }
}

#[test]
fn a_shortened_pattern_matches_what_the_whole_does() {
    let longest = "a".repeat(crate::event::LONGEST_TYPE);
    let patterns = [
        "*".repeat(30_000),
        "**a".repeat(255) + "**",
        "*a".repeat(256),
        "a".repeat(600) + "*",
        "a**b".into(),
    ];
    for pattern in patterns {
        let shortest = shortest_pattern(&pattern);
        assert!(shortest.len() <= 512);
        for kind in [&longest, "a.b", "b"] {
            assert_eq!(
                matches_pattern(&shortest, kind),
                matches_pattern(&pattern, kind),
                "{shortest} {kind}"
            );
        }
    }
}
