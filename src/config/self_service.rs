//! What a tenant may set on its own endpoints, and what those take from `[defaults]`.
//! Both are lists of what is allowed, so a new key is the operator's alone until it is added here.

use serde_json::{Map, Value};

use super::{ENDPOINT_KEYS, Registration};
use crate::basics::text::{quoted, suggestion};
use crate::basics::units::show_size;
use crate::event::{Code, Refusal};

/// Marks an endpoint whose address a tenant may have chosen.
pub const KEY: &str = "self_service";

/// Every request carries the headers, and every endpoint stays in memory.
const LARGEST_REGISTRATION: usize = 96 << 10;

const SETTABLE: &[&str] = &[
    "url",
    "description",
    "secret",
    "events",
    "keywords",
    "when",
    "template",
    "content_type",
    "headers",
    "oauth2",
    "batch",
    "ordered",
    "paused",
    "http_version",
    "retry",
];

/// For the tables that are not open as a whole.
const SETTABLE_WITHIN: [(&str, &[&str]); 3] = [
    ("retry", &["success_on"]),
    ("batch", &["max_events", "timeout"]),
    ("oauth2", &["token_url", "client_id", "client_secret", "scope", "audience", "resource"]),
];

/// No header, secret or client certificate is among these.
const INHERITED: &[&str] = &[
    "format",
    "json_style",
    "header_prefix",
    "context",
    "content_type",
    "template",
    "template_file",
    "when",
    "events",
    "keywords",
    "timeout",
    "http_version",
    "concurrency",
    "ordered",
    "rate_limit",
    "max_backlog",
    "when_full",
    "verify",
    "paused",
    "disable_after",
    "batch",
    "retry",
    "allow_http",
];

pub(super) fn keep_inherited(defaults: &mut toml::Table) {
    let authorities = defaults.get("tls").and_then(|tls| tls.get("ca_file")).cloned();
    defaults.retain(|key, _| INHERITED.contains(&key));
    if let Some(authorities) = authorities {
        defaults.insert("tls".into(), toml::Table::from_iter([("ca_file".into(), authorities)]).into());
    }
}

impl Registration {
    /// As [`Self::merge`], for changes that `tenant` asks for. `format` is the one that the endpoint has.
    pub fn merge_for_tenant(
        &mut self,
        mut changes: Map<String, Value>,
        tenant: &str,
        format: &str,
    ) -> Result<(), Refusal> {
        // Saying what is so already changes nothing.
        for (key, fixed) in [("tenant", tenant), ("format", format)] {
            if changes.get(key).is_some_and(|given| given == fixed) {
                changes.shift_remove(key);
            }
        }
        // A name of its choice would tell a tenant which names others have.
        if let Some(name) =
            changes.shift_remove("name").filter(|name| !name.is_null() && self.0.get("name") != Some(name))
        {
            changes.entry("description").or_insert(name);
        }
        for (key, value) in &changes {
            check(key, value)?;
        }
        self.merge(changes);
        self.0.insert("tenant".into(), tenant.into());
        self.0.insert(KEY.into(), true.into());
        if Value::from(self.0.clone()).to_string().len() > LARGEST_REGISTRATION {
            let most = show_size(LARGEST_REGISTRATION as u64);
            return Err(Code::TooLarge.because(format!("an endpoint's settings may take up to {most}")));
        }
        Ok(())
    }
}

fn check(key: &str, value: &Value) -> Result<(), Refusal> {
    let forbidden = |key: &str| Code::Forbidden.because(format!("only the operator can set {}", quoted(key)));
    // The operator may want every address to prove that it expects the events.
    let turns_verify_on = key == "verify" && value == true;
    if !SETTABLE.contains(&key) && !turns_verify_on {
        if ENDPOINT_KEYS.contains(&key) {
            return Err(forbidden(key));
        }
        return Err(Code::InvalidConfig.because(format!(
            "unknown key {}; {}",
            quoted(key),
            suggestion(key, SETTABLE)
        )));
    }
    // `null` would take the operator's schedule away with the tenant's statuses.
    if key == "retry" && !value.is_object() {
        return Err(forbidden(key));
    }
    let Some((_, settable)) = SETTABLE_WITHIN.iter().find(|(table, _)| *table == key) else { return Ok(()) };
    let mut inner_keys = value.as_object().into_iter().flat_map(Map::keys);
    match inner_keys.find(|inner| !settable.contains(&inner.as_str())) {
        Some(inner) => Err(forbidden(&format!("{key}.{inner}"))),
        None => Ok(()),
    }
}
