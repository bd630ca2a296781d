use std::time::Duration;

use super::*;

const SECRET: &str = "whsec_c2VjcmV0LXRoYXQtbXVzdC1uZXZlci1sZWFrLW91dA==";

fn crm(more: &str) -> String {
    format!("[[endpoint]]\nname = 'crm'\nurl = 'https://crm.example/T0KEN'\nsecret = '{SECRET}'\n{more}")
}

fn load_files(files: &[(&str, &[u8])]) -> Checked<(Config, Vec<String>)> {
    let dir = tempfile::tempdir().unwrap();
    for (name, bytes) in files {
        std::fs::create_dir_all(dir.path().join(name).parent().unwrap()).unwrap();
        std::fs::write(dir.path().join(name), bytes).unwrap();
    }
    Config::load_files(&dir.path().join("config.toml"))
}

fn load(text: &str) -> Checked<(Config, Vec<String>)> {
    load_files(&[("config.toml", text.as_bytes())])
}

#[test]
fn the_smallest_file_gets_the_documented_defaults() {
    let (config, warnings) = load(&crm("")).unwrap();
    let endpoint = &config.endpoints["crm"];
    assert_eq!(warnings, [""; 0]);
    assert_eq!((endpoint.wire.format.name(), &endpoint.policy), ("standard", &Policy::default()));
    assert_eq!(endpoint.policy.retry.schedule.iter().sum::<Duration>(), Duration::from_secs(24 * 3600 + 250));
    assert_eq!(config.listen.sockets.admin, Path::new("/run/hookspool/admin.sock"));
}

#[test]
fn an_endpoint_overrides_the_defaults_which_override_its_format() {
    let defaults =
        "[defaults]\nformat = 'SolidScale'\ntimeout = 3\nbatch = { max_events = 7 }\nrate_limit = '2/min'\n";
    let other = crm("batch = false\nrate_limit = false\ntimeout = '1m'\n").replace("'crm'", "'other'");
    let (config, _) = load(&format!("{defaults}{}{other}", crm("batch.timeout = '2s'\n"))).unwrap();
    let (crm, other) = (&config.endpoints["crm"], &config.endpoints["other"]);
    assert_eq!(
        crm.policy.batch,
        Some(Batch { max_events: 7, timeout: Duration::from_secs(2), max_size: 1 << 20, split: true })
    );
    assert_eq!(crm.policy.rate_limit.unwrap().to_string(), "2/m");
    assert_eq!([crm.target.timeout.as_secs(), other.target.timeout.as_secs()], [3, 60]);
    assert_eq!((other.policy.batch, other.policy.rate_limit), (None, None));
}

#[test]
fn errors_give_the_line_and_the_cause_and_no_secret() {
    for (text, expected) in [
        (crm("timout = 3"), ":5: unknown key `timout` in `endpoint`; did you mean `timeout`?"),
        (crm("batch = { max_events = 501 }"), ":5: `batch.max_events`: it must be a number from 1 to 500"),
        (crm("batch = { timeout = '61s' }"), "1 to 60 seconds"),
        (crm("format = 'comapy'"), "did you mean `comapi`?"),
        (crm("headers = { Webhook-Signature = 'x' }"), "sets this header itself"),
        (crm("headers = { content-length = '1' }"), "sets this header itself"),
        (crm("headers = { a = \"b\\r\\nc: d\" }"), "no line break"),
        (crm("secret_env = 'X'"), ":5: `secret_env`: `secret` is given in two ways"),
        (
            crm("format = 'comapi'\ncontext = { accountId = 'x' }"),
            ":6: `context`: context.accountId must be an integer",
        ),
        (crm("").replace(SECRET, "${CRM_SECRET}"), "write `secret_env = "),
        (crm("").replace("secret =", "secret_env ="), "write its name alone"),
        (crm("").replace("secret =", "secret_file ="), "where the name of a file belongs"),
        (crm("").replace("url =", "url_file ="), "it is a URL, where the name of a file belongs"),
        (crm("").replace("=='", "== '"), "it has white space"),
        (crm("rate_limit = 50"), "like \"50/s\""),
        (crm("tls = { ca_file = 'none.pem' }"), "none.pem: No such file"),
        (crm(&crm("")), ":6: `endpoint.name`: duplicate name `crm`"),
        (crm("").replace("[[endpoint]]", "[endpoint]"), "double brackets"),
        (crm("").replace("https:", "ftp:"), ":3: `url`: it must start with http"),
        (crm("format = 'solidscale'").replace("https:", "http:"), "allow_http"),
        (crm("").replace("=='", "=="), ":4: invalid TOML"),
        (crm("").replace(SECRET, "c2VjcmV0"), ":4: `secret`: it needs at least 16 characters"),
        (crm("").replace("==", "!"), "not base64"),
        (crm("").replace("secret =", "#"), ":1: endpoint `crm` needs `secret`"),
        (crm("").replace("'crm'", "“crm”"), "curly quotes"),
        (crm("").replace("name ", "name\u{a0}"), "no-break space"),
        ("[defaults]\nurl = 'x'".into(), ":2: unknown key `url` in `defaults`"),
        ("[defaults]\nconcurrency = 0".into(), ":2: `defaults.concurrency`"),
        ("[listen]\nhttp = '127.0.0.1:1'".into(), "needs `token`"),
        ("include = ['missing.toml']".into(), "missing.toml"),
    ] {
        let error = load(&text).err().unwrap_or_else(|| panic!("accepted: {text}")).to_string();
        assert!(error.contains(expected), "{error}");
        assert!(!error.contains("c2VjcmV0") && !error.contains("T0KEN"), "{error}");
    }
}

#[test]
fn files_as_people_save_them_read_the_same() {
    let text = crm("").replace(&format!("secret = '{SECRET}'"), "secret_file = 'key'").replace('\n', "\r\n");
    let spellings: [fn(&str) -> Vec<u8>; 4] = [
        |text| text.into(),
        |text| format!("\u{feff}{text}").into(),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    for save in spellings {
        let files = [
            ("config.toml", &*save("include = ['d/*.toml']")),
            ("d/a.toml", &save(&text)),
            ("d/key", &save(&format!("{SECRET}\r\n"))),
        ];
        let (config, _) = load_files(&files).unwrap();
        assert_eq!(config.endpoints["crm"].wire.keys.current.as_ref().unwrap().text(), SECRET);
    }
}

#[test]
fn weak_secrets_and_near_misses_are_warned_about() {
    let (_, warnings) = load(&crm("format = 'comapi'\nevents = ['message.snet', 'order.paid']")).unwrap();
    assert!(matches!(&*warnings, [only] if only.contains("did you mean `message.sent`?")), "{warnings:?}");
    let (_, warnings) = load(&crm("").replace(SECRET, "twenty-characters-xx")).unwrap();
    assert!(warnings[0].contains("36 characters") && warnings[1].contains("base64"), "{warnings:?}");
}

fn warnings_about(text: &str) -> Vec<String> {
    load(text).unwrap_or_else(|error| panic!("{text}: {error}")).1
}

#[test]
fn what_may_have_been_meant_otherwise_gets_a_warning_with_its_reading() {
    let token = |secret: &str| crm("format = 'channelio'").replace(SECRET, secret);
    for (text, expected) in [
        ("storage.keep_dead = '1M'".into(), ":1: `storage.keep_dead`: `M` is minutes, so this is 1m;"),
        ("storage.keep_dead = 30".into(), r#"this is 30s; give a unit, as in "30h" or "30d""#),
        ("storage.dedupe_window = '24'".into(), "this is 24s"),
        ("storage.max_size = 2048".into(), "this is 2.0 KiB"),
        ("storage.dir = '$HOME/data'".into(), "write the value itself"),
        ("limits.idle_timeout = 30000".into(), "this is 8h 20m"),
        ("defaults.timeout = 5000".into(), r#"this is 1h 23m; give a unit, as in "5000ms""#),
        ("listen.producer_token = 'a-token-that-guards-nothing'".into(), "no effect"),
        (crm("retry.schedule = [1000, 5000]"), "this is 16m 40s"),
        (crm("batch.max_size = 100"), "this is 100 B"),
        (
            crm("events = ['a,b']"),
            r#":5: `endpoint.events`: `a,b` is taken as one value; for several, write ["a", "b"]"#,
        ),
        (crm("events = [{ type = 'order.#' }]"), "the only wildcard is `*`"),
        (crm("events = ['order.{paid,sent}']"), "the only wildcard is `*`"),
        (crm("events = [{ type = 'a', filters = { b.c = 'sms|email' } }]"), r#"["sms", "email"]"#),
        (crm("keywords = 'refund, cancel'"), r#"["refund", "cancel"]"#),
        (crm("tenant = 'acme-*'"), "the one tenant called `acme-*`"),
        (crm("headers.X-Version = 1.10"), "put it in quotes"),
        (crm("headers.Authorization = 'Bearer $T0KEN'"), "write the value itself"),
        (crm("[endpoint.headers]\nevents = 'a'"), "a setting goes above [endpoint.headers]"),
        (crm("ordered = true\nconcurrency = 8"), "no effect"),
        (crm(&format!("format = 'comapi'\nprevious_secret = '{SECRET}'")), "room for one signature"),
        (crm("").replace("T0KEN", "${T0KEN}"), r#"write `url_env = "NAME"`"#),
        (token("${T0KEN}"), r#"write `secret_env = "NAME"`"#),
        (token("CRM_SECRET"), "write `secret_env`"),
        (token("/etc/hookspool/T0KEN"), "write `secret_file`"),
        (token("T0KEN "), "white space"),
        (token("\"T0KEN\""), "quotation marks"),
        (token("SECRET=T0KEN"), "a name and `=`"),
    ] {
        let warnings = warnings_about(&text);
        assert!(
            matches!(&*warnings, [only] if only.contains(expected) && !only.contains("T0KEN")),
            "{text}: {warnings:?}"
        );
    }
}

#[test]
fn plain_values_get_no_warning() {
    let daemon =
        "storage = { keep_dead = 2592000, dedupe_window = '30m', min_free = 0, max_size = '2KiB' }\n";
    let keys = "timeout = 30\nretry.schedule = [5, 3600]\nevents = ['*', 'a.*', 'b:c']\ntenant = 7\n\
                keywords = ['thanks, but no', '$5']\nheaders = { X-Version = 2 }\ncontext = { timeout = 5000 }";
    assert_eq!(warnings_about(&format!("{daemon}{}", crm(keys))), [""; 0]);
}

#[test]
fn every_secret_in_the_examples_is_known_to_be_public() {
    let examples = [include_str!("../../config.example.toml"), include_str!("../../docs/formats.md")];
    let lines: Vec<_> =
        examples.iter().flat_map(|text| text.lines()).filter(|line| line.starts_with("secret = ")).collect();
    assert!(lines.len() >= 8);
    for line in lines {
        let warnings = warnings_about(&format!("[defaults]\n{line}"));
        assert!(warnings.iter().any(|warning| warning.contains("anybody can read")), "{line}");
    }
}

#[test]
fn a_change_to_any_file_that_was_read_is_noticed() {
    let dir = tempfile::tempdir().unwrap();
    let write = |name: &str, text: &str| std::fs::write(dir.path().join(name), text).unwrap();
    let main = "include = '*.more'\n[defaults]\nsecret_file = 'key'\n";
    [("config.toml", main), ("key", SECRET), ("a.more", "")]
        .into_iter()
        .for_each(|(name, text)| write(name, text));
    for (name, text, is_change) in [
        ("config.toml", main, false),
        ("config.toml", &format!("{main}paused = true"), true),
        ("key", "another", true),
        ("a.more", "# more", true),
        ("b.more", "", true),
        ("unrelated", "", false),
    ] {
        let (config, _) = Config::load_files(&dir.path().join("config.toml")).unwrap();
        write(name, text);
        assert_eq!(config.snapshot.changed_file(), is_change.then(|| dir.path().join(name)), "{name}");
    }
}

#[test]
fn a_required_filter_must_be_given() {
    let kind = "[[event_type]]\ntype = 'order.paid'\nfilters = [{ name = 'region', path = 'a.b', required = true }]\n";
    let error = load(&format!("{kind}{}", crm("events = ['order.paid']"))).err().unwrap();
    assert!(error.to_string().contains("needs the filter `region`"), "{error}");
    let given = crm("events = [{ type = 'order.paid', filters = { region = 7, x.y = [true] } }]");
    let (config, _) = load(&format!("{kind}{given}")).unwrap();
    let expected = [("region".into(), vec!["7".into()]), ("x.y".into(), vec!["true".into()])];
    assert_eq!(config.endpoints["crm"].interest.events[0].filters, expected);
}

#[test]
fn a_database_is_named_by_a_url_that_no_error_repeats() {
    let (config, warnings) = load("storage.postgres = 'postgres://ann:T0KEN@a,b:5433/app'").unwrap();
    assert_eq!((config.postgres.unwrap().to_string(), warnings), ("a:5432,b:5433/app".into(), vec![]));
    for (text, expected) in [
        ("storage.postgres = 'postgres://ann:T0KEN@db/app?sslmod=require'", "did you mean `sslmode`?"),
        ("storage.postgres = '${T0KEN}'", r#"write `postgres_env = "NAME"`"#),
        ("storage.postgres_file = 'postgres://ann:T0KEN@db/app'", "where the name of a file belongs"),
        ("storage.postgres_env = 'postgres://ann:T0KEN@db/app'", "write its name alone"),
    ] {
        let error = load(text).err().unwrap().to_string();
        assert!(error.contains(expected) && !error.contains("T0KEN"), "{text}: {error}");
    }
}
