use proptest::prelude::*;

use super::*;
use crate::event::parse_one;

fn wants(pattern: &str) -> Interest {
    Interest {
        events: vec![Subscription::to(pattern)],
        keywords: Vec::new(),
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

fn gets(interest: &Interest, kind: &str, rest: &str) -> bool {
    let router =
        Router::new(vec![("one".parse().unwrap(), Arc::new(interest.clone()))], &Catalogue::default());
    let text = format!(r#"{{"type":"{kind}","payload":{rest}}}"#);
    !router.recipients(&parse_one(&text, 1000).unwrap()).is_empty()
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
    let interest = Interest { keywords: vec!["été".into()], ..wants("*") };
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

fn matches_by_trial(pattern: &[u8], kind: &[u8]) -> bool {
    match pattern {
        [] => kind.is_empty(),
        [b'*', rest @ ..] => (0..=kind.len()).any(|skip| matches_by_trial(rest, &kind[skip..])),
        [first, rest @ ..] => kind.first() == Some(first) && matches_by_trial(rest, &kind[1..]),
    }
}

proptest! {
    #![proptest_config(crate::seeded(300))]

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
            let mut found = router.recipients(&event);
            found.sort_by_key(|queue| queue.endpoint().clone());
            prop_assert_eq!(found, anew.recipients(&event));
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
            router.recipients(&Draft { kind: kind.as_str().into(), ..Draft::default() }).iter().map(|queue| queue.endpoint().clone()).collect::<Vec<_>>(),
            expected.map(|(name, _)| name).collect::<Vec<EndpointName>>()
        );
    }
}
