//! What is known about each key of an endpoint. `table.rs` lists them, and these follow from that list: the keys that
//! the config accepts, a tenant's rights, the listing, the form and the API's description.

mod table;

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::sync::LazyLock;

use serde_json::{Map, Value};
pub use table::*;

use super::{Endpoint, Origin};
use crate::transport::HIDDEN;

#[derive(Clone, Copy)]
pub struct Key {
    pub name: &'static str,
    /// The table that it is in, such as `batch`.
    pub parent: Option<&'static Key>,
    pub kind: Kind,
    pub set_by: SetBy,
    pub defaults: Defaults,
    /// No listing or form shows its value.
    pub is_secret: bool,
    /// For a credential: the URLs whose hosts get it, or a token made with it.
    pub sent_to: &'static [&'static Key],
    /// Whether `false` turns it off, despite `[defaults]`.
    pub can_be_off: bool,
    /// A `PUT` that does not give it leaves it as it is. That holds for a secret too.
    pub outlives_put: bool,
    /// Endings of its other spellings, which name a file or a variable.
    suffixes: &'static [&'static str],
    pub label: &'static str,
    pub help: &'static str,
    /// Where the form has it, if it does.
    pub section: Option<Section>,
    /// What its empty box shows.
    pub placeholder: &'static str,
    listed: Option<fn(&Endpoint) -> Value>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Boolean,
    /// The least and the most.
    Integer(u32, u32),
    Fraction,
    /// Short text, or an integer.
    Label,
    Text,
    /// Text or a number, which is read as text.
    Scalar,
    /// One, or a list.
    Scalars,
    /// Text that is never checked for likely mistakes.
    Prose,
    Url,
    Path,
    Time,
    Duration,
    Durations,
    Size,
    /// Each value, and its label.
    Choice(&'static [(&'static str, &'static str)]),
    Format,
    Condition,
    Template,
    Subscriptions,
    Headers,
    Metadata,
    /// Any JSON object.
    Object,
    /// A list of tables with `secret` and `until`.
    ExpiringSecrets,
    /// It has keys of its own.
    Table,
}

#[derive(Clone, Copy, PartialEq)]
pub enum SetBy {
    Operator,
    /// The operator or the tenant.
    Anyone,
    /// A tenant may set it to `true`, and only the operator to anything else.
    TenantTurnsOn,
}

/// Whether `[defaults]` may have a key, and which endpoints then take it.
#[derive(Clone, Copy, PartialEq)]
pub enum Defaults {
    Never,
    /// Those in the config file alone.
    ForFiles,
    /// All but those with `self_service`.
    ForOperator,
    ForAll,
    /// It says something about the defaults, and no endpoint may have it.
    Only,
}

/// The parts of the form.
#[derive(Clone, Copy, PartialEq)]
pub enum Section {
    Address,
    Events,
    Narrowing,
    Pace,
    Credentials,
    Body,
    Limits,
}

impl Key {
    const fn new(name: &'static str, kind: Kind, set_by: SetBy, defaults: Defaults) -> Self {
        Self {
            name,
            parent: None,
            kind,
            set_by,
            defaults,
            is_secret: false,
            sent_to: &[],
            can_be_off: false,
            outlives_put: false,
            suffixes: &[],
            label: "",
            help: "",
            section: None,
            placeholder: "",
            listed: None,
        }
    }

    const fn within(self, parent: &'static Self) -> Self {
        assert!(matches!(parent.kind, Kind::Table), "only a table has keys");
        Self { parent: Some(parent), ..self }
    }

    const fn secret(self) -> Self {
        assert!(!matches!(self.defaults, Defaults::ForAll), "a tenant's endpoint inherits no secret");
        Self { is_secret: true, ..self }
    }

    const fn credential(self, sent_to: &'static [&'static Self]) -> Self {
        Self { sent_to, ..self.secret() }
    }

    const fn or_off(self) -> Self {
        Self { can_be_off: true, ..self }
    }

    const fn outliving_put(self) -> Self {
        Self { outlives_put: true, ..self }
    }

    const fn or_file(self) -> Self {
        Self { suffixes: &["_file"], ..self }
    }

    const fn or_file_or_env(self) -> Self {
        Self { suffixes: &["_file", "_env"], ..self }
    }

    const fn text(self, label: &'static str, help: &'static str) -> Self {
        Self { label, help, ..self }
    }

    const fn in_form(self, section: Section, placeholder: &'static str) -> Self {
        Self { section: Some(section), placeholder, ..self }
    }

    /// A table's function gives an empty object if it is in use, and null if not.
    const fn listed(self, value: fn(&Endpoint) -> Value) -> Self {
        Self { listed: Some(value), ..self }
    }

    /// The last step for each row of the table.
    const fn checked(self) -> Self {
        assert!(!self.label.is_empty(), "a key needs a label");
        self
    }

    /// Such as `batch.timeout`.
    pub fn path(&self) -> String {
        self.parent.map_or(self.name.into(), |parent| format!("{}.{}", parent.name, self.name))
    }

    /// Its value among an endpoint's keys.
    pub fn value_in<'a>(&self, keys: &'a Map<String, Value>) -> Option<&'a Value> {
        match self.parent {
            Some(parent) => keys.get(parent.name)?.get(self.name),
            None => keys.get(self.name),
        }
    }

    /// Whether an endpoint from there may take it from the defaults.
    pub(super) fn is_inherited_by(&self, origin: Origin) -> bool {
        origin == Origin::File || self.defaults != Defaults::ForFiles
    }

    pub(super) fn range(&self) -> RangeInclusive<u32> {
        if let Kind::Integer(least, most) = self.kind { least..=most } else { 0..=u32::MAX }
    }

    /// `value`, or what stands for it if it is a secret.
    fn masked(&self, value: Value) -> Value {
        match value {
            Value::Object(entries) if self.is_secret => entries.keys().map(|name| (name, HIDDEN)).collect(),
            _ if self.is_secret => HIDDEN.into(),
            value => value,
        }
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name && self.parent == other.parent
    }
}

impl AsRef<str> for Key {
    fn as_ref(&self) -> &str {
        self.name
    }
}

/// The keys of a table, or those at the top.
pub fn children(parent: Option<&Key>) -> impl Iterator<Item = &'static Key> {
    ALL.iter().copied().filter(move |key| key.parent == parent)
}

/// The key that has this spelling, which may end in `_file` or `_env`.
pub fn find(parent: Option<&Key>, spelling: &str) -> Option<&'static Key> {
    children(parent).find(|key| {
        spelling.strip_prefix(key.name).is_some_and(|rest| rest.is_empty() || key.suffixes.contains(&rest))
    })
}

fn spellings(keys: impl Iterator<Item = &'static Key>) -> Vec<String> {
    keys.flat_map(|key| [""].iter().chain(key.suffixes).map(|suffix| format!("{}{suffix}", key.name)))
        .collect()
}

pub(super) static IN_ENDPOINT: LazyLock<Vec<String>> =
    LazyLock::new(|| spellings(children(None).filter(|key| key.defaults != Defaults::Only)));

pub(super) static IN_DEFAULTS: LazyLock<Vec<String>> =
    LazyLock::new(|| spellings(children(None).filter(|key| key.defaults != Defaults::Never)));

/// The spellings that a table accepts.
pub(super) fn in_table(table: &Key) -> &'static [String] {
    static BY_TABLE: LazyLock<HashMap<&str, Vec<String>>> =
        LazyLock::new(|| children(None).map(|key| (key.name, spellings(children(Some(key))))).collect());
    BY_TABLE.get(table.name).map_or(&[], Vec::as_slice)
}

/// The values that are in force, defaults included and secrets left out.
pub fn listing(endpoint: &Endpoint) -> Map<String, Value> {
    fn level(endpoint: &Endpoint, parent: Option<&Key>) -> Map<String, Value> {
        let entry = |key: &Key| {
            let value = match key.listed?(endpoint) {
                Value::Object(_) if key.kind == Kind::Table => level(endpoint, Some(key)).into(),
                value => key.masked(value),
            };
            Some((key.name.into(), value))
        };
        children(parent).filter_map(entry).collect()
    }
    level(endpoint, None)
}

/// An endpoint's own keys, with `…` for each secret.
pub fn without_secrets(keys: Map<String, Value>) -> Map<String, Value> {
    fn level(keys: Map<String, Value>, parent: Option<&Key>) -> Map<String, Value> {
        let entry = |(name, value): (String, Value)| {
            let key = find(parent, &name)?;
            let value = match value {
                Value::Object(inner) if key.kind == Kind::Table => level(inner, Some(key)).into(),
                value => key.masked(value),
            };
            Some((name, value))
        };
        keys.into_iter().filter_map(entry).collect()
    }
    level(keys, None)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_key_is_there_once_and_in_the_manual() {
        let manual = include_str!("../../../docs/config.md");
        for key in ALL {
            assert_eq!(ALL.iter().filter(|other| *other == key).count(), 1, "{}", key.path());
            let is_named = |name: &str| manual.contains(&format!("`{name}`"));
            assert!(is_named(&key.path()) || is_named(key.name), "{}", key.path());
        }
    }
}
