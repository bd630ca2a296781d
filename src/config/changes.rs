//! Changes to a registered endpoint's keys: merging them, replacing them, and keeping credentials with their host.

use std::collections::{HashMap, HashSet};

use serde_json::{Map, Value};
use url::{Origin, Url};

use super::Registration;
use super::keys::{self, Key, Kind, SetBy};
use crate::basics::text::quoted;
use crate::event::{Code, Refusal};
use crate::transport::HIDDEN;

/// A stored credential that a change would send to another host.
pub struct MovedCredential {
    key: &'static Key,
    /// Which one, if the key holds several.
    header: Option<String>,
}

impl MovedCredential {
    /// What goes when it is removed.
    pub fn describe_removal(&self) -> String {
        self.key.parent.map_or_else(
            || self.describe(),
            |table| format!("{}, with the rest of “{}”", self.describe(), table.label),
        )
    }

    pub fn describe(&self) -> String {
        match &self.header {
            Some(name) => format!("the header {}", quoted(name)),
            None => format!("the {}", self.key.label.to_lowercase()),
        }
    }
}

impl Registration {
    /// Merges as RFC 7396 says: objects key by key, and `null` removes. Headers' names match in any letter case.
    pub fn merge(&mut self, changes: Map<String, Value>) {
        let given: HashSet<_> = headers_in(&changes).map(|(name, _)| name.to_ascii_lowercase()).collect();
        if let Some(stored) = self.table_mut(keys::HEADERS) {
            let is_respelt = |name: &str| {
                given.contains(&name.to_ascii_lowercase()) && changes[keys::HEADERS.name].get(name).is_none()
            };
            stored.retain(|name, _| !is_respelt(name));
        }
        // Any table of batch settings asks for batches, unless it says otherwise itself.
        if changes.contains_key(keys::BATCH.name)
            && let Some(batch) = self.table_mut(keys::BATCH)
        {
            batch.shift_remove(keys::BATCH_ENABLED.name);
        }
        // They would sign again as soon as there is a previous secret.
        if keys::PREVIOUS_SECRET.value_in(&changes).is_some_and(Value::is_null) {
            self.0.shift_remove(keys::EARLIER_SECRETS.name);
        }
        merge(&mut self.0, changes);
    }

    fn table_mut(&mut self, key: &Key) -> Option<&mut Map<String, Value>> {
        self.0.get_mut(key.name)?.as_object_mut()
    }

    /// The changes that replace these keys with `given`. Secrets stay unless they are given, and so does what a tenant
    /// may not set.
    pub fn replacement(&self, mut given: Map<String, Value>, by_tenant: bool) -> Map<String, Value> {
        self.match_hidden_values(&mut given);
        remove_missing(&self.0, &mut given, None, by_tenant);
        if let Some(headers) = given.get_mut(keys::HEADERS.name).and_then(Value::as_object_mut) {
            let stored = keys::HEADERS.value_in(&self.0);
            headers.retain(|name, value| {
                value != HIDDEN || stored.and_then(|stored| stored.get(name)).is_none()
            });
        }
        given
    }

    /// Makes each `…` that was copied from a listing stand for the stored value.
    fn match_hidden_values(&self, given: &mut Map<String, Value>) {
        let stored: HashMap<_, _> =
            headers_in(&self.0).map(|(name, _)| (name.to_ascii_lowercase(), name)).collect();
        if let Some(headers) = given.get_mut(keys::HEADERS.name).and_then(Value::as_object_mut) {
            let respell = |(name, value): (String, Value)| match stored.get(&name.to_ascii_lowercase()) {
                Some(stored) if value == HIDDEN => ((*stored).clone(), value),
                _ => (name, value),
            };
            *headers = std::mem::take(headers).into_iter().map(respell).collect();
        }
        for key in keys::ALL.iter().filter(|key| key.is_secret && key.value_in(&self.0).is_some()) {
            let table = key.parent.and_then(|parent| given.get_mut(parent.name)?.as_object_mut());
            table
                .into_iter()
                .for_each(|table| table.retain(|name, value| name != key.name || value != HIDDEN));
        }
    }

    /// Those that were there `before`, that `changes` did not give again, and whose URL now has another origin.
    pub fn moved_credentials(&self, before: &Self, changes: &Map<String, Value>) -> Vec<MovedCredential> {
        let origin = |url: &Key, keys: &Self| -> Option<Origin> {
            Some(Url::parse(url.value_in(&keys.0)?.as_str()?).ok()?.origin())
        };
        let has_moved = |key: &&Key| key.sent_to.iter().any(|url| origin(url, before) != origin(url, self));
        let mut moved = Vec::new();
        for key in keys::ALL.iter().copied().filter(has_moved) {
            let given = key.value_in(changes);
            match key.value_in(&self.0) {
                Some(Value::Object(headers)) => {
                    let kept =
                        headers.keys().filter(|name| given.and_then(|given| given.get(name)).is_none());
                    moved.extend(kept.map(|name| MovedCredential { key, header: Some(name.clone()) }));
                }
                Some(_) if given.is_none() => moved.push(MovedCredential { key, header: None }),
                _ => {}
            }
        }
        moved
    }

    /// A credential in a table goes with that table, which is refused if `changes` has just set some of it.
    pub fn remove_credentials(
        &mut self,
        moved: &[MovedCredential],
        changes: &Map<String, Value>,
    ) -> Result<(), Refusal> {
        let names: HashSet<_> = moved.iter().filter_map(|credential| credential.header.as_ref()).collect();
        if let Some(headers) = self.table_mut(keys::HEADERS) {
            headers.retain(|name, _| !names.contains(name));
        }
        for credential in moved.iter().filter(|credential| credential.header.is_none()) {
            let holder = credential.key.parent.unwrap_or(credential.key);
            if changes.contains_key(holder.name) {
                let what = credential.describe();
                return Err(
                    Code::InvalidField.because(format!("{what} is not sent to another host; give it again"))
                );
            }
            self.0.shift_remove(holder.name);
        }
        Ok(())
    }
}

fn headers_in(keys: &Map<String, Value>) -> impl Iterator<Item = (&String, &Value)> {
    keys::HEADERS.value_in(keys).and_then(Value::as_object).into_iter().flatten()
}

/// Only one of two spellings of a header would be sent.
pub fn refuse_repeated_headers<'a>(names: impl IntoIterator<Item = &'a str>) -> Result<(), Refusal> {
    let mut seen = HashSet::new();
    match names.into_iter().find(|name| !seen.insert(name.to_ascii_lowercase())) {
        Some(name) => Err(Code::InvalidField.because(format!(
            "the header {} is given twice; keep one, with commas between its values",
            quoted(name)
        ))),
        None => Ok(()),
    }
}

/// The names of the headers that `changes` sets.
pub fn headers_set_by(changes: &Map<String, Value>) -> impl Iterator<Item = &str> {
    headers_in(changes).filter(|(_, value)| !value.is_null()).map(|(name, _)| &**name)
}

/// Adds `null` to `given` for each stored key that it lacks.
fn remove_missing(
    stored: &Map<String, Value>,
    given: &mut Map<String, Value>,
    parent: Option<&Key>,
    by_tenant: bool,
) {
    for (name, old) in stored {
        let Some(key) = keys::find(parent, name) else { continue };
        if by_tenant && key.set_by != SetBy::Anyone {
            continue;
        }
        let stays = key.outlives_put || (key.is_secret && key.kind != Kind::Headers);
        // Such a table also has the operator's keys, so only the tenant's own are taken out.
        if by_tenant && key.kind == Kind::Table && !key.can_be_off {
            given.entry(name).or_insert(Map::new().into());
        }
        match (old, given.get_mut(name)) {
            (_, Some(Value::Null)) if stays => _ = given.shift_remove(name),
            (_, None) if !stays => _ = given.insert(name.clone(), Value::Null),
            (Value::Object(old), Some(Value::Object(new))) if key.kind == Kind::Table => {
                remove_missing(old, new, Some(key), by_tenant)
            }
            (Value::Object(old), Some(Value::Object(new))) => remove_all_missing(old, new),
            _ => {}
        }
    }
}

/// As [`remove_missing`], in an object whose names are the user's own.
fn remove_all_missing(stored: &Map<String, Value>, given: &mut Map<String, Value>) {
    for (name, old) in stored {
        if let (Value::Object(old), Value::Object(new)) = (old, given.entry(name).or_insert(Value::Null)) {
            remove_all_missing(old, new);
        }
    }
}

fn merge(object: &mut Map<String, Value>, changes: Map<String, Value>) {
    // Removing keys one by one, and keeping the order of the rest, would be quadratic.
    object.retain(|key, _| !changes.get(key).is_some_and(Value::is_null));
    for (key, change) in changes {
        match change {
            Value::Null => {}
            Value::Object(changes) => {
                let mut inner = object.get(&key).and_then(Value::as_object).cloned().unwrap_or_default();
                merge(&mut inner, changes);
                object.insert(key, inner.into());
            }
            change => _ = object.insert(key, change),
        }
    }
}
