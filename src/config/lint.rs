//! Warns of values that are valid, but probably not read as they were meant.
//!
//! It goes by the names of keys alone, and changes no reading: configs that rely on one keep working.

use std::time::Duration;

use super::keys::{self, Kind};
use super::{Table, Value, Warnings};
use crate::basics::text::quoted;
use crate::basics::units::{self, DAY, show_size};

/// Those of config.example.toml and the manual.
const PUBLISHED_SECRETS: [&str; 5] = [
    "whsec_UmVwbGFjZSBtZTogcnVuIGhvb2tzcG9vbCBzZWNyZXQ=",
    "whsec_YW4gZXhhbXBsZSwgbm90IGEgcmVhbCBzZWNyZXQh",
    "replace-me-too-or-use-secret_file-or-secret_env",
    "an-example-and-not-a-real-secret-0123",
    "an-example-token",
];

pub fn check(table: &Table, warnings: &mut Warnings) {
    check_section(table, "", warnings);
}

fn check_section(table: &Table, section: &str, warnings: &mut Warnings) {
    let holds_own_names = matches!(section, "headers" | "context" | "filters");
    for (key, value) in table.entries() {
        if !holds_own_names && is_free_text(key) {
            continue;
        }
        let mut warn = |value: &Value, doubt: Option<String>| {
            if let Some(doubt) = doubt {
                warnings.add(|| value.error(doubt));
            }
        };
        warn(&value, misplaced(section, key).or_else(|| without_effect(table, section, key)));
        if key == "schedule" {
            warn(&value, schedule_in_milliseconds(&value));
        }
        for each in value.one_or_list() {
            if let Ok(text) = each.scalar() {
                let doubt = each.unexpanded().or_else(|| doubt(section, key, &each, &text));
                doubt.into_iter().for_each(|doubt| warnings.add(|| each.error(doubt)));
            } else if let Ok(inner) = each.table() {
                check_section(&inner, if holds_own_names { section } else { key }, warnings);
            }
        }
    }
}

/// Text that has a language of its own, or none.
fn is_free_text(name: &str) -> bool {
    let is_free = |key: &&keys::Key| {
        matches!(key.kind, Kind::Prose | Kind::Template | Kind::Condition | Kind::Metadata)
            && key.name == name
    };
    name == "event_type" || keys::ALL.iter().any(is_free)
}

fn doubt(section: &str, key: &str, value: &Value, text: &str) -> Option<String> {
    let duration = |plausible| units::doubt_about_duration(text, plausible);
    match (section, key) {
        ("context", _) => None,
        ("headers", _) => respelt_number(value, text),
        ("filters", _) => several_in_one(text).or_else(|| wildcard(text)),
        (_, "events") | ("events", "type") => several_in_one(text).or_else(|| foreign_pattern(text)),
        (_, "keywords") if text.trim().is_empty() => Some("a blank keyword is in nearly every text".into()),
        (_, "keywords") => several_in_one(text).or_else(|| wildcard(text)),
        (_, "tenant") if text == "*" => None,
        (_, "tenant") => one_tenant(text).or_else(|| respelt_number(value, text)),
        (_, "name") => respelt_number(value, text),
        (_, "previous_secret_until") => crate::basics::time::doubt_about_time(text),
        (_, "keep_dead") => duration(DAY..=3660 * DAY),
        (_, "dedupe_window") => duration(Duration::from_secs(100)..=366 * DAY),
        (_, "timeout" | "shutdown_timeout") => duration(Duration::ZERO..=Duration::from_secs(300)),
        (_, "idle_timeout") => duration(Duration::ZERO..=Duration::from_secs(900)),
        (_, "schedule") => duration(Duration::ZERO..=7 * DAY),
        ("batch", "max_size") | (_, "max_event_size" | "max_request_size") => few_bytes(text, 1000),
        (_, "max_size" | "min_free" | "history_size" | "max_backlog" | "max_delivery_memory") => {
            few_bytes(text, 100_000)
        }
        (_, "secret" | "previous_secret" | "client_secret" | "token" | "producer_token") => {
            not_a_secret(key, value, text)
        }
        _ => None,
    }
}

/// In TOML, all that follows `[endpoint.headers]` is a header.
fn misplaced(section: &str, key: &str) -> Option<String> {
    let is_misplaced = match section {
        "headers" => keys::find(None, key).is_some(),
        "context" => key == "events" || (key.contains("secret") && keys::find(None, key).is_some()),
        _ => false,
    };
    is_misplaced
        .then(|| format!("it is one of the `{section}` here; a setting goes above [endpoint.{section}]"))
}

fn without_effect(table: &Table, section: &str, key: &str) -> Option<String> {
    let text = |key| table.get(key).and_then(|value| value.scalar().ok()).unwrap_or_default();
    let why = match (section, key) {
        ("headers" | "context" | "filters", _) => return None,
        (_, "concurrency") if text("ordered") == "true" && text(key) != "1" => {
            "`ordered` sends one request at a time"
        }
        (_, "tls") if text("url").starts_with("http:") => "the URL is plain HTTP",
        ("listen", "producer_token" | "producer_token_file" | "producer_token_env")
            if table.get("http").is_none() =>
        {
            "tokens guard only `http`, which is off; `socket_mode` says who may use the socket"
        }
        _ => return None,
    };
    Some(format!("it has no effect, since {why}"))
}

fn schedule_in_milliseconds(schedule: &Value) -> Option<String> {
    let waits = schedule.list().ok()?.into_iter().map(|wait| wait.scalar().ok()?.parse::<u64>().ok());
    let waits: Vec<_> = waits.collect::<Option<_>>()?;
    let first = waits.first().filter(|first| **first >= 500 && waits.iter().all(|wait| wait % 500 == 0))?;
    units::doubt_about_duration(&first.to_string(), Duration::ZERO..=Duration::ZERO)
}

fn few_bytes(text: &str, least: u64) -> Option<String> {
    let bytes = text.trim().parse().ok().filter(|bytes| (1..least).contains(bytes))?;
    Some(format!(
        r#"a bare number is bytes, so this is {}; give a unit, as in "{bytes}MiB""#,
        show_size(bytes)
    ))
}

/// TOML's `1.10` is the number 1.1.
fn respelt_number(value: &Value, text: &str) -> Option<String> {
    let written = value.number_as_written()?;
    (written != text).then(|| "it is read as a number, and loses its spelling; put it in quotes".into())
}

fn several_in_one(text: &str) -> Option<String> {
    let parts: Vec<_> = text.split([',', '|', ';']).map(|part| part.trim_matches([' ', '[', ']'])).collect();
    let is_list =
        parts.len() > 1 && parts.iter().all(|part| !part.is_empty() && !part.contains(['{', '(', ' ']));
    is_list.then(|| format!("{} is taken as one value; for several, write {parts:?}", quoted(text)))
}

fn wildcard(text: &str) -> Option<String> {
    (text.starts_with('*') || text.ends_with('*'))
        .then(|| format!("the `*` in {} stands for itself; only types take patterns", quoted(text)))
}

fn one_tenant(text: &str) -> Option<String> {
    let is_doubtful = text.contains(['*', ',']) || text.trim() != text;
    let advice = r#"an endpoint has one tenant, or "*" for all, or no `tenant` for none"#;
    (is_doubtful || matches!(text, "null" | "none" | "all" | "false"))
        .then(|| format!("it is the one tenant called {}; {advice}", quoted(text)))
}

/// Regular expressions, shell globs, and the wildcards of SQL, AMQP and NATS.
fn foreign_pattern(text: &str) -> Option<String> {
    let is_foreign = text.contains(['\\', '?', '{', '[', '(', '^'])
        || text.starts_with('!')
        || text.ends_with(['#', '>', '%', '$', '+', '.'])
        || text == ".*"
        || text.eq_ignore_ascii_case("all");
    is_foreign.then(|| {
        format!(r#"{} is matched as it is written; the only wildcard is `*`, as in "order.*""#, quoted(text))
    })
}

fn not_a_secret(key: &str, value: &Value, text: &str) -> Option<String> {
    let is_path =
        ["./", "../", "~/", "/etc/", "/run/", "/var/", "file:"].iter().any(|start| text.starts_with(start))
            || [".secret", ".token", ".key", ".txt"].iter().any(|end| text.ends_with(end));
    let is_variable =
        text.contains('_') && text.bytes().all(|byte| byte.is_ascii_uppercase() || byte == b'_');
    if PUBLISHED_SECRETS.contains(&text) {
        Some("it is the example's, which anybody can read; `hookspool secret` makes your own".into())
    } else if (is_path || is_variable) && !value.source.is_file() {
        Some("it is taken as the secret itself, and not as the name of a file or a variable".into())
    } else if is_path {
        Some(format!("it is taken as the secret itself; to read a file, write `{key}_file`"))
    } else if is_variable {
        Some(format!("it is taken as the secret itself; to read a variable, write `{key}_env`"))
    } else {
        None
    }
}

/// Whether some other program would put a variable's value in place of part of `text`.
pub fn has_placeholder(text: &str) -> bool {
    let is_name = |name: &str| {
        name.starts_with(|c: char| c.is_ascii_uppercase())
            && name.chars().all(|c| c.is_ascii_uppercase() || c.is_ascii_digit() || c == '_')
    };
    let encloses = |open, close| text.split_once(open).is_some_and(|(_, rest)| rest.contains(close));
    encloses("${", "}")
        || encloses("$(", ")")
        || encloses("{{", "}}")
        || text.split([' ', '/', '=']).filter_map(|word| word.strip_prefix('$')).any(is_name)
        || text.strip_prefix("env:").is_some_and(is_name)
        || text.strip_prefix('%').and_then(|rest| rest.strip_suffix('%')).is_some_and(is_name)
}
