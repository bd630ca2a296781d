//! What a tenant may set on its own endpoints, and what those take from `[defaults]`, as the table of keys has it.

use serde_json::{Map, Value};

use super::keys::{self, Defaults, Key, Kind, SetBy};
use super::{Checked, Config, Registration};
use crate::basics::text::{quoted, suggestion};
use crate::basics::units::show_size;
use crate::event::{Code, Refusal};
use crate::format::{self, Format};

/// Every request carries the headers, and every endpoint stays in memory.
const LARGEST_REGISTRATION: usize = 96 << 10;

/// Leaves the part of `[defaults]` that an endpoint with `self_service` takes.
pub(super) fn keep_inherited(defaults: &mut toml::Table) {
    let public = match defaults.get(keys::PUBLIC_HEADERS.name) {
        Some(toml::Value::Array(names)) => names.clone(),
        one => Vec::from_iter(one.cloned()),
    };
    let mut headers =
        defaults.get(keys::HEADERS.name).and_then(toml::Value::as_table).cloned().unwrap_or_default();
    headers.retain(|name, _| {
        public.iter().filter_map(toml::Value::as_str).any(|one| one.eq_ignore_ascii_case(name))
    });
    keep_those_for_all(defaults, None);
    if !headers.is_empty() {
        defaults.insert(keys::HEADERS.name.into(), headers.into());
    }
}

fn keep_those_for_all(table: &mut toml::Table, parent: Option<&Key>) {
    table.retain(|name, value| {
        let key = keys::find(parent, name).filter(|key| key.defaults == Defaults::ForAll);
        if let (Some(key @ Key { kind: Kind::Table, .. }), Some(inner)) = (key, value.as_table_mut()) {
            keep_those_for_all(inner, Some(key));
        }
        key.is_some()
    });
}

impl Config {
    /// The formats that a tenant may choose. It gets the first if it names none.
    pub fn tenant_formats(&self) -> Checked<Vec<&'static dyn Format>> {
        let usual = Registration::default().format(self)?;
        let mut formats = match self.portal.as_ref().and_then(|portal| portal.formats.clone()) {
            Some(formats) => formats,
            // `raw` would be a way round the usual format's rules for addresses.
            None if usual.conventions().verify || usual.conventions().https_only => vec![usual],
            None => [usual].into_iter().chain(format::named("raw")).collect(),
        };
        formats.sort_by_key(|format| format.name() != usual.name());
        formats.dedup_by_key(|format| format.name());
        Ok(formats)
    }

    /// Names what a registered endpoint takes from `[defaults]` unless it has `self_service`: headers, and a client
    /// certificate.
    pub fn private_defaults(&self) -> Vec<String> {
        let [all, public] = [&self.defaults, &self.tenant_defaults]
            .map(|source| Registration::from_toml(source.text()).unwrap_or_default().0);
        let is_public =
            |name: &str| keys::HEADERS.value_in(&public).is_some_and(|headers| headers.get(name).is_some());
        let headers = keys::HEADERS.value_in(&all).and_then(Value::as_object).into_iter().flatten();
        let private = headers.filter(|(name, value)| !value.is_object() && !is_public(name));
        let certificate = keys::TLS_CERT_FILE.value_in(&all).map(|_| "the client certificate".into());
        private.map(|(name, _)| format!("the header {}", quoted(name))).chain(certificate).collect()
    }

    fn batches_by_default(&self) -> bool {
        let defaults = Registration::from_toml(self.tenant_defaults.text()).unwrap_or_default().0;
        let is_off = |value: &Value| value == false || value == "false";
        keys::BATCH.value_in(&defaults).is_some_and(|batch| !is_off(batch))
            && !keys::BATCH_ENABLED.value_in(&defaults).is_some_and(is_off)
    }
}

impl Registration {
    /// As [`Self::merge`], for changes that `tenant` asks for. The endpoint has its `format` already.
    pub fn merge_for_tenant(
        &mut self,
        mut changes: Map<String, Value>,
        tenant: &str,
        config: &Config,
    ) -> Result<(), Refusal> {
        // Saying what is so already changes nothing.
        for (key, fixed) in [(keys::TENANT, tenant), (keys::FORMAT, self.format(config)?.name())] {
            if key.value_in(&changes).is_some_and(|given| given == fixed) {
                changes.shift_remove(key.name);
            }
        }
        // A name of its choice would tell a tenant which names others have.
        let is_new_name = |name: &Value| !name.is_null() && keys::NAME.value_in(&self.0) != Some(name);
        if let Some(name) = changes.shift_remove(keys::NAME.name).filter(is_new_name) {
            changes.entry(keys::DESCRIPTION.name).or_insert(name);
        }
        check_rights(&changes, None)?;
        if let Some(format) = keys::FORMAT.value_in(&changes) {
            check_format(format, config)?;
        }
        let before = self.0.clone();
        self.merge(changes);
        self.keep_batch_limits(&before, config);
        if self.0 == before {
            return Ok(());
        }
        self.0.insert(keys::TENANT.name.into(), tenant.into());
        let is_chosen = |key: &&Key| {
            key.kind == Kind::Url
                && key.value_in(&self.0).is_some_and(|url| key.value_in(&before) != Some(url))
        };
        let is_self_service = keys::ALL.iter().any(is_chosen) || self.is_self_service();
        let mark = if is_self_service { keys::SELF_SERVICE } else { keys::EDITED_BY_TENANT };
        self.0.insert(mark.name.into(), true.into());
        self.check_size_for_tenant()
    }

    pub fn check_size_for_tenant(&self) -> Result<(), Refusal> {
        if Value::from(self.0.clone()).to_string().len() > LARGEST_REGISTRATION {
            let most = show_size(LARGEST_REGISTRATION as u64);
            return Err(Code::TooLarge.because(format!("an endpoint's settings may take up to {most}")));
        }
        Ok(())
    }

    pub fn is_self_service(&self) -> bool {
        keys::SELF_SERVICE.value_in(&self.0).is_some_and(|value| value == true)
    }

    /// Turning batches off and on must not rid a tenant of the operator's settings for them.
    fn keep_batch_limits(&mut self, before: &Map<String, Value>, config: &Config) {
        let is_on = match keys::BATCH.value_in(&self.0) {
            None => config.batches_by_default(),
            Some(Value::Bool(is_on)) => *is_on,
            Some(Value::String(text)) if text == "false" => false,
            Some(_) => return,
        };
        let operators = keys::children(Some(keys::BATCH))
            .filter(|key| key.set_by == SetBy::Operator && *key != keys::BATCH_ENABLED);
        let mut kept: Map<_, _> =
            operators.filter_map(|key| Some((key.name.into(), key.value_in(before)?.clone()))).collect();
        if !kept.is_empty() {
            kept.extend((!is_on).then(|| (keys::BATCH_ENABLED.name.into(), false.into())));
            self.0.insert(keys::BATCH.name.into(), kept.into());
        }
    }
}

fn check_format(given: &Value, config: &Config) -> Result<(), Refusal> {
    let names: Vec<_> = config.tenant_formats()?.iter().map(|format| format.name()).collect();
    if given.as_str().is_some_and(|given| names.iter().any(|name| name.eq_ignore_ascii_case(given))) {
        return Ok(());
    }
    Err(Code::Forbidden.because(format!("only the operator can set that format; use {}", names.join(" or "))))
}

fn check_rights(changes: &Map<String, Value>, parent: Option<&Key>) -> Result<(), Refusal> {
    for (name, value) in changes {
        let path = parent.map_or(name.clone(), |parent| format!("{}.{name}", parent.name));
        let Some(key) = keys::find(parent, name) else {
            let settable = keys::children(parent).filter(|key| key.set_by != SetBy::Operator);
            let advice = suggestion(name, &Vec::from_iter(settable.map(|key| key.name)));
            return Err(Code::InvalidConfig.because(format!("unknown key {}; {advice}", quoted(&path))));
        };
        let is_allowed = match key.set_by {
            SetBy::Operator => false,
            SetBy::TenantTurnsOn => value == true,
            // Removing a table would take the operator's keys away with the tenant's.
            SetBy::Anyone => key.kind != Kind::Table || key.can_be_off || value.is_object(),
        };
        // The other spellings name files and variables.
        if !is_allowed || key.name != name {
            return Err(Code::Forbidden.because(format!("only the operator can set {}", quoted(&path))));
        }
        if let (Kind::Table, Value::Object(inner)) = (key.kind, value) {
            check_rights(inner, Some(key))?;
        }
    }
    Ok(())
}
