use proptest::prelude::*;
use serde_json::{Value, json};

use super::*;
use crate::event::Event;

const ORDER: &str = r#"{"name":"Ann \"A\"","total":1250,"price":1.10,"vip":true,"note":null,
    "items":[{"sku":"a","n":2},{"sku":"b","n":3}]}"#;

fn run(source: &str, is_json: bool, payload: &str) -> Result<String, String> {
    let event = Event {
        id: "e1".into(),
        tenant: Some("acme"),
        context: Some(r#"{"a":1}"#),
        timestamp: "2026-01-31T09:30:00Z".parse().unwrap(),
        ..Event::unstored("order.paid", payload)
    };
    let variables = Variables::of_event(&event);
    let rendered =
        Template::new(source, is_json, Some(r#"{"a":0,"b":2}"#)).and_then(|it| it.render(&variables));
    rendered.map_err(|error| error.to_string())
}

#[track_caller]
fn assert_error(result: Result<impl fmt::Debug, String>, part: &str) {
    assert!(result.as_ref().is_err_and(|error| error.contains(part)), "expected {part:?}, got {result:?}");
}

#[test]
fn values_are_written_as_their_place_in_json_demands() {
    for (source, expected) in [
        (r#"{"text": {{ "Paid by " ~ payload.name }}}"#, r#"{"text": "Paid by Ann \"A\""}"#),
        (r#""{{ payload.name }}: {{ payload.vip }}{{ payload.note }}""#, r#""Ann \"A\": true""#),
        ("{{ [type, id, tenant, timestamp] }}", r#"["order.paid","e1","acme","2026-01-31T09:30:00.000Z"]"#),
        ("{{ context }}", r#"{"a":1,"b":2}"#),
        ("\n {{ payload }} \n\n", ORDER),
        ("[{{ payload.missing }},{{ payload.price }},{{ payload.total * 2 / 100 }}]", "[null,1.1,25.0]"),
        ("{{ payload.items[0]|tojson }}", r#"{"sku":"a","n":2}"#),
        (r#""{{ payload.items[-1] }}""#, r#""{\"sku\":\"b\",\"n\":3}""#),
        ("{{ {'n': payload.items|map(attribute='n')|sum, 1: 2 * 3 ** 2} }}", r#"{"n":5,"1":18}"#),
        (
            "[{% for it in payload.items if it.n %}{{ it.sku }}{% if not loop.last %},{% endif %}{% endfor %}]",
            r#"["a","b"]"#,
        ),
        ("{% set line %}{{ payload.name }} paid{% endset %}{{ line }}", r#""Ann \"A\" paid""#),
        ("{% filter upper %}{{ type }}{% endfilter %}", r#""ORDER.PAID""#),
        ("[{% for k, v in payload|items %}{{ k }}{% break %}{% endfor %}]", r#"["name"]"#),
        ("{{ payload.items|selectattr('n', 'gt', 2)|map(attribute='sku')|join(', ') }}", r#""b""#),
        ("{{ 'big' if 1000 < payload.total < 2000 and 'vip' in payload else 'small' }}", r#""big""#),
        (
            "{{ ['%.2f'|format(payload.price), payload.name|truncate(3), '<\"'|e(quotes=false)] }}",
            r#"["1.10","An…","&lt;\""]"#,
        ),
        ("\"{% for n in range(3) %}{{ loop.cycle('a', 'b') }}{% endfor %}\"", r#""aba""#),
    ] {
        assert_eq!(run(source, true, ORDER).as_deref(), Ok(expected), "{source}");
    }
}

#[test]
fn other_text_is_written_plainly() {
    let source = "name={{ payload.name|urlencode }}&vip={{ payload.vip }} <b>{{ payload.name|escape }}</b>";
    assert_eq!(run(source, false, ORDER).unwrap(), "name=Ann%20%22A%22&vip=true <b>Ann &quot;A&quot;</b>");
}

#[test]
fn odd_payloads_keep_their_meaning() {
    let payload = r#"{"cut":"a\ud83d","big":123456789012345678901234567890,"k":1,"k":2}"#;
    let expected = "[\"a\u{fffd}\",123456789012345678901234567890,2]";
    assert_eq!(run("{{ [payload.cut, payload.big, payload.k] }}", true, payload).unwrap(), expected);
    assert_error(run("{{ payload }}", true, "1e400"), "not finite");
}

#[test]
fn a_bad_template_is_refused_with_its_line() {
    for (source, error) in [
        ("{\n\"a\": {{ payload. }}}", "line 2: syntax error"),
        ("\n\n{{ paylod.a }}", "line 3: unknown variable `paylod`; did you mean `payload`?"),
        ("\n{% if false %}{{ id|uper }}{% endif %}", "line 2: unknown filter `uper`; did you mean `upper`?"),
        ("{{ id.upper() }}", "use a filter"),
        ("{{ id|safe }}", "unknown filter"),
        ("{\n\"a\": {{ id\n}},\n}", "line 4: "),
        ("Paid by {{ payload.name }}", "set format = \"raw\" and a content_type"),
        ("{% include '/etc/hostname' %}", "unknown statement include"),
        ("{% autoescape false %}1{% endautoescape %}", "not supported"),
        ("{% for a in [1] recursive %}{{ loop([a]) }}{% endfor %}", "line 1"),
        ("{% set ns = namespace() %}{% set ns.own = ns %}{{ ns }}", "unknown function"),
        (" ", "empty"),
        (&format!("{{{{ payload.{} }}}}", "a".repeat(300)), "too long"),
        (&"{{id}}".repeat(9_000), "too many tags"),
        (&"1".repeat(70_000), "longer than"),
        (&format!("{{{{ 1{} }}}}", "+1".repeat(20_000)), "too long a chain"),
        (&format!("{{% if 1 %}}{}{{% endif %}}", "{%elif 1%}".repeat(5_000)), "too long a chain"),
        (&format!("{}1", "{% if 1 %}".repeat(5_000)), "recursion"),
        (&format!("{{{{ {}", "{1:".repeat(15_000)), "recursion"),
    ] {
        assert_error(Template::new(source, true, None).map(drop).map_err(|error| error.to_string()), error);
    }
}

#[test]
fn the_longest_chains_that_are_allowed_fit_the_stack() {
    assert_eq!(run(&format!("{{{{ 1{} }}}}", "*1".repeat(299)), true, "1").unwrap(), "1");
    assert_eq!(run(&format!("{{{{ 1{} }}}}", "|abs".repeat(299)), true, "1").unwrap(), "1");
    let elifs = format!("{{% if 0 %}}{}{{% else %}}1{{% endif %}}", "{% elif 0 %}".repeat(200));
    assert_eq!(run(&elifs, true, "1").unwrap(), "1");
}

#[test]
fn a_failure_on_an_event_says_why() {
    assert_error(run("[\n{{ payload.customer.name }}]", true, ORDER), "line 2: it looks inside a field");
    assert_error(run("{{ payload.name + 1 }}", true, ORDER), "unsupported types string and number");
    let overflowing = "{{ range(9223372036854775807, -9, -1) }}";
    assert!(run(overflowing, false, ORDER).is_err());
    assert_error(run("{% if payload.vip %}[{% endif %}", true, ORDER), "on line 1 of the result");
    assert_error(run(r#"{% if 1 %}"\{{ '"' }}"{% endif %}"#, true, ORDER), "backslash");
}

#[test]
fn no_template_can_take_much_time_memory_or_stack() {
    let big = "{% set big = 'x' * 500000 %}";
    let doubling = |step: &str| {
        format!("{{% set a = [1] %}}{}{{{{ a }}}}", format!("{{% set a = {step} %}}").repeat(100))
    };
    let sources = [
        "{% for a in range(99999) %}{% for b in range(99999) %}{% endfor %}{% endfor %}",
        "{{ 'x' * 99999999 }}",
        "{{ '' ~ ['a long text, many times over'] * 99999999 }}",
        "{{ [1] * 99999999 == [1] * 99999999 }}",
        "{{ ([[1] * 99999] * 99999)|tojson }}",
        "{{ ([1] * 99999999)[-1] }}",
        "{{ ('x' * 50000)|select('startingwith', range(9999))|list }}",
        "{% set a, b = [1] * 99999999 %}",
        "{{ {1: 2}[[1] * 99999999] }}",
        "{{ '%999999999999s'|format(1) }}",
        "{{ 'a\nb'|indent(999999999999) }}",
        "{{ range(9999)|map('string')|map('indent', 9999999, true)|list }}",
        &format!("{big}{{{{ range(9999)|join(big) }}}}"),
        &format!("{big}{{{{ big|replace('x', big) }}}}"),
        &format!("{big}{{{{ ([0] * 9999)|map('default', big, true)|string }}}}"),
        &format!("{big}{{{{ range(9999)|select('startingwith', [big])|list }}}}"),
        &format!("{big}{{% for a in range(9999) %}}{{% if big[-a] %}}{{% endif %}}{{% endfor %}}"),
        &format!("{big}{{% set all %}}{{% for a in range(9999) %}}{{{{ big }}}}{{% endfor %}}{{% endset %}}"),
        &doubling("[a, a]"),
        &doubling("a + a"),
        &doubling("dict(x=a, y=a)"),
    ];
    for source in sources {
        let result = run(source, false, ORDER).map(|text| text.len());
        assert!(result.as_ref().is_err_and(|error| error.contains("too ")), "{source}: {result:?}");
    }
    assert_error(run(&doubling("[a]"), false, "1"), "too deeply");
    assert_error(run("{% for a in range(999) %}{{ 'x' * 999 }}{% endfor %}", false, "1"), "larger than");
    assert_eq!(
        run(&format!("{{% set a = [1] %}}{}{{{{ a }}}}", "{%set a=a[:]%}".repeat(1_000)), true, "1").unwrap(),
        "[1]"
    );
}

#[test]
fn a_large_event_brings_the_fuel_to_go_through_it() {
    let items: Vec<_> =
        (0..20_000).map(|n| json!({ "sku": format!("article-{n}"), "quantity": n })).collect();
    let payload = json!({ "items": items }).to_string();
    let source =
        r#"[{% for it in payload.items %}{{ it.sku }}{% if not loop.last %},{% endif %}{% endfor %}]"#;
    let rendered: Vec<String> = serde_json::from_str(&run(source, true, &payload).unwrap()).unwrap();
    assert_eq!(rendered.len(), 20_000);
    assert_eq!(
        holds("payload.items|selectattr('quantity', 'gt', 19998)|list|length == 1", &payload),
        Ok(true)
    );
}

fn holds(source: &str, payload: &str) -> Result<bool, String> {
    let event = Event::unstored("order.paid", payload);
    Condition::new(source, None)
        .and_then(|it| it.holds(&Variables::of_event(&event)))
        .map_err(|error| error.to_string())
}

#[test]
fn conditions_hold_or_not_or_say_why_they_cannot_tell() {
    for (source, expected) in [
        ("payload.total > 100", true),
        ("payload.missing > 100", false),
        ("type is startingwith('order.') and not tenant and payload.items", true),
        ("payload.customer and payload.customer.vip", false),
        ("payload.items[0].sku in ['x', 'y']", false),
    ] {
        assert_eq!(holds(source, ORDER), Ok(expected), "{source}");
    }
    assert_error(holds("payload.customer.vip", ORDER), "does not have");
    assert_error(holds("range(99999)|sum", ORDER), "too much time");
    assert_error(holds("{{ payload.vip }}", ORDER), "without braces");
    assert_error(holds("total > 100", ORDER), "unknown variable `total`");
    assert_error(holds("1 }} text", ORDER), "syntax error");
}

fn awkward_text() -> impl Strategy<Value = String> {
    let pieces = [
        "\"", "\\", ",", ":", "{", "}", "[", "]", "\n", "\0", "\u{2028}", "😀", "null", "1", "{{ id }}",
        "\\u0022",
    ];
    let piece =
        prop_oneof![4 => prop::sample::select(pieces.to_vec()).prop_map(String::from), 1 => any::<String>()];
    prop::collection::vec(piece, 0..8).prop_map(|pieces| pieces.concat())
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(12), ..ProptestConfig::default() })]

    #[test]
    fn no_payloads_text_changes_the_structure_of_the_json(a in awkward_text(), b in awkward_text()) {
        let source = r#"{% set both %}{{ payload.a }}"{{ payload.b }}{% endset %}{
            "value": {{ payload.a }}, "joined": {{ payload.a ~ payload.b }}, "captured": {{ both }},
            "inside": ["<{{ payload.a }}\"{{ payload.b }}\\", "{{ payload.a }}"],
            "twice": [{{ payload.a|tojson }}, "{{ payload.b|tojson }}"],
            "keys": [{ {{ payload.a }}: 1 }, {"{{ payload.b }}": 2}, {{ {payload.a: [payload.b]} }}],
            "filtered": {% filter replace("~", "~") %}{{ payload.b }}{% endfilter %},
            "looped": [{% for key, text in payload|items %}{{ text }}, {% endfor %}0]
        }"#;
        let rendered = run(source, true, &json!({ "a": a, "b": b }).to_string()).unwrap();
        let expected = json!({
            "value": a, "joined": format!("{a}{b}"), "captured": format!("{a}\"{b}"),
            "inside": [format!("<{a}\"{b}\\"), a],
            "twice": [a, json!(b).to_string()],
            "keys": [{ &a: 1 }, { &b: 2 }, { &a: [b] }],
            "filtered": b,
            "looped": [a, b, 0],
        });
        prop_assert_eq!(serde_json::from_str::<Value>(&rendered).unwrap(), expected);
    }
}
