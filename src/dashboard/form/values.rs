//! Between the form's fields and an endpoint's keys.

use serde_json::{Map, Value, json};

use super::Editor;
use super::subscriptions::{self, comma_separated};
use crate::config::keys::{self, Key, Kind, SetBy};
use crate::config::refuse_repeated_headers;
use crate::dashboard::posted::Form;
use crate::event::{Code, Refusal};
use crate::transport::HIDDEN;

/// The key's own name, after its table's if another key has that name.
pub fn field_name(key: &Key) -> String {
    match key.parent {
        Some(parent) if keys::find(None, key.name).is_some() => format!("{}_{}", parent.name, key.name),
        _ => key.name.into(),
    }
}

pub fn is_checkbox(key: &Key) -> bool {
    matches!(key.kind, Kind::Boolean | Kind::Table) && key != keys::SELF_SERVICE
}

fn text(value: &Value, separator: &str) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Array(words) => {
            words.iter().map(|word| text(word, separator)).collect::<Vec<_>>().join(separator)
        }
        other => other.to_string(),
    }
}

impl Editor<'_> {
    /// The keys that this user's form has.
    pub(super) fn offered(&self) -> impl Iterator<Item = &'static Key> {
        keys::ALL.iter().copied().filter(|key| {
            let is_only_for_new = [keys::NAME, keys::SECRET].contains(key);
            key.section.is_some()
                && (self.visit.caller.is_operator() || key.set_by == SetBy::Anyone)
                && (self.name.is_none() || !is_only_for_new)
        })
    }

    /// The form as the endpoint is now. A box is blank where the key follows the defaults.
    pub(super) fn current_form(&self) -> Form {
        let mut form = Form::default();
        for key in self.offered() {
            form.0.extend(self.current_text(key).map(|text| (field_name(key), text)));
        }
        subscriptions::fill(&mut form, &self.settings, &self.catalogue);
        form
    }

    fn current_text(&self, key: &Key) -> Option<String> {
        let (own, in_force) = (key.value_in(&self.settings.own), key.value_in(&self.settings.in_force));
        match key.kind {
            _ if key == keys::SELF_SERVICE => {
                let has_tenant =
                    keys::TENANT.value_in(&self.settings.own).is_some_and(|tenant| tenant != "*");
                own.map(Value::to_string).or(has_tenant.then(|| false.to_string()))
            }
            _ if key == keys::KEYWORDS => Some(text(in_force?, ", ")),
            _ if is_checkbox(key) => {
                in_force.filter(|value| !value.is_null() && *value != false).map(|_| "on".into())
            }
            Kind::Choice(_) => Some(text(in_force?, "")),
            Kind::Format => Some(self.settings.format.name().into()),
            Kind::Headers => {
                Some(own?.as_object()?.keys().map(|name| format!("{name}: {HIDDEN}\n")).collect())
            }
            Kind::Subscriptions => None,
            _ if key.is_secret => None,
            Kind::Template | Kind::Condition => own?.as_str().map(Into::into),
            _ => Some(text(own?, " ")),
        }
    }

    /// The merge patch that gives the `edited` keys their values in `form`.
    pub(super) fn patch(&self, form: &Form, edited: &[&'static Key]) -> Result<Map<String, Value>, Refusal> {
        let mut changes = Map::new();
        for key in edited {
            let value = self.value(key, form)?;
            match key.parent {
                None => _ = changes.insert(key.name.into(), value),
                Some(parent) if is_on(parent, form) => {
                    changes.entry(parent.name).or_insert(json!({}))[key.name] = value
                }
                Some(parent) if parent.section.is_some() && value.is_null() => {}
                Some(parent) => _ = changes.insert(parent.name.into(), turned_off(parent, form)?),
            }
        }
        // An address is taken to be the customer's choice once the endpoint is a customer's.
        let is_undecided = [keys::TENANT, keys::SELF_SERVICE].iter().any(|key| edited.contains(key))
            && form.get(keys::SELF_SERVICE.name).is_none();
        if is_undecided && form.get(keys::TENANT.name).is_some_and(|tenant| tenant != "*") {
            changes.insert(keys::SELF_SERVICE.name.into(), true.into());
        }
        Ok(changes)
    }

    fn value(&self, key: &Key, form: &Form) -> Result<Value, Refusal> {
        let typed = form.get(&field_name(key));
        Ok(match key.kind {
            _ if key == keys::KEYWORDS => self.keywords(typed.unwrap_or_default()),
            Kind::Table if typed.is_some() => json!({}),
            // `false` would erase the table's keys that the form lacks. For a tenant, the merge keeps them.
            Kind::Table
                if self.visit.caller.is_operator()
                    && key.value_in(&self.settings.own).is_some_and(Value::is_object) =>
            {
                json!({ keys::BATCH_ENABLED.name: false })
            }
            _ if is_checkbox(key) => typed.is_some().into(),
            Kind::Boolean | Kind::Choice(_) => {
                json!(typed.map(|word| word.parse::<bool>().map_or(word.into(), Value::from)))
            }
            Kind::Subscriptions => subscriptions::read(form, &self.settings, &self.catalogue),
            Kind::Headers => self.headers(typed.unwrap_or_default())?,
            // White space at its ends is part of a body that is not JSON.
            Kind::Template => json!(typed.and(form.untrimmed(key.name))),
            _ => json!(typed),
        })
    }

    /// Commas separate them, except within a keyword that the endpoint has already.
    fn keywords(&self, typed: &str) -> Value {
        let present = keys::KEYWORDS.value_in(&self.settings.in_force).and_then(Value::as_array);
        let with_commas =
            present.into_iter().flatten().filter_map(Value::as_str).filter(|word| word.contains(','));
        // Each search reads the whole text, so their number is bounded.
        let kept: Vec<_> = with_commas.take(100).filter(|word| typed.contains(word)).collect();
        let rest = kept.iter().fold(typed.to_owned(), |rest, word| rest.replacen(word, "", 1));
        kept.iter().copied().chain(comma_separated(Some(&rest))).collect()
    }

    fn headers(&self, typed: &str) -> Result<Value, Refusal> {
        let lines = typed.lines().filter(|line| !line.trim().is_empty());
        let given = lines.map(|line| line.split_once(':').map(|(name, value)| (name.trim(), value.trim())));
        let given: Vec<_> = given.collect::<Option<_>>().ok_or_else(|| {
            Code::InvalidField.because("write each header on a line of its own, as `Name: value`")
        })?;
        refuse_repeated_headers(given.iter().map(|(name, _)| *name))?;
        let stored = keys::HEADERS.value_in(&self.settings.own).and_then(Value::as_object);
        let mut changes: Map<_, _> =
            stored.into_iter().flat_map(Map::keys).map(|name| (name.clone(), Value::Null)).collect();
        for (name, value) in given {
            if value != HIDDEN || changes.swap_remove(name).is_none() {
                changes.insert(name.into(), value.into());
            }
        }
        Ok(changes.into())
    }
}

/// What turns a table on: its own tick, or else its first box.
pub fn switch_of(table: &'static Key) -> &'static Key {
    if table.section.is_some() { table } else { keys::children(Some(table)).next().unwrap_or(table) }
}

fn is_on(table: &'static Key, form: &Form) -> bool {
    form.get(&field_name(switch_of(table))).is_some()
}

/// Refuses a box that is filled in although its table is off, since it would be dropped.
fn turned_off(table: &'static Key, form: &Form) -> Result<Value, Refusal> {
    let Some(filled) = keys::children(Some(table)).find(|key| form.get(&field_name(key)).is_some()) else {
        return Ok(Value::Null);
    };
    let (filled, switch) = (filled.label, switch_of(table).label);
    Err(Code::InvalidField
        .because(format!("“{filled}” has no effect without “{switch}”; give both, or neither")))
}
