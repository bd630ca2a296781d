//! TOML tables, layered over the tables that give their defaults.

use std::fmt::Display;

use secrecy::SecretString;
use toml::de::DeTable;

use super::keys::{self, Key};
use super::source::Source;
use super::{Checked, ConfigError, Value};
use crate::basics::text::{quoted, suggestion};

#[derive(Clone)]
pub struct Table<'a> {
    layers: Vec<(&'a Source, &'a DeTable<'a>)>,
    source: &'a Source,
    offset: usize,
    name: String,
}

impl<'a> Table<'a> {
    pub fn top(source: &'a Source, table: &'a DeTable<'a>) -> Self {
        Self::nested(source, table, 0, String::new())
    }

    pub fn nested(source: &'a Source, table: &'a DeTable<'a>, offset: usize, name: String) -> Self {
        Self { layers: vec![(source, table)], source, offset, name }
    }

    pub fn over(&self, defaults: &Self) -> Self {
        Self { layers: [&*self.layers, &defaults.layers].concat(), name: String::new(), ..*self }
    }

    pub fn without_keys(&self) -> Self {
        Self { layers: Vec::new(), name: String::new(), ..*self }
    }

    /// Each table by itself, the topmost first.
    pub fn layers(&self) -> impl Iterator<Item = Self> {
        self.layers.iter().map(|layer| Self { layers: vec![*layer], name: self.name.clone(), ..*self })
    }

    pub fn source(&self) -> &'a Source {
        self.source
    }

    pub fn only(self, known: &[impl AsRef<str>]) -> Checked<Self> {
        let mut keys =
            self.layers.iter().flat_map(|(source, table)| table.keys().map(move |key| (source, key)));
        let Some((source, key)) =
            keys.find(|(_, key)| !known.iter().any(|name| name.as_ref() == key.get_ref()))
        else {
            return Ok(self);
        };
        let within = if self.name.is_empty() { String::new() } else { format!(" in `{}`", self.name) };
        let (word, offset) = (key.get_ref(), key.span().start);
        let known: Vec<_> = known.iter().map(AsRef::as_ref).collect();
        Err(source
            .error_at(offset, format!("unknown key {}{within}; {}", quoted(word), suggestion(word, &known))))
    }

    fn in_each_layer(&self, key: &str) -> impl Iterator<Item = Option<Value<'a>>> {
        self.layers.iter().map(move |(source, table)| {
            let value = table.get(key)?;
            let name = if self.name.is_empty() { key.into() } else { format!("{}.{key}", self.name) };
            Some(Value::new(source, value, name))
        })
    }

    pub fn get(&self, key: impl AsRef<str>) -> Option<Value<'a>> {
        self.in_each_layer(key.as_ref()).flatten().next()
    }

    pub fn require(&self, key: impl AsRef<str>) -> Checked<Value<'a>> {
        let key = key.as_ref();
        self.get(key).ok_or_else(|| self.error(format!("`{key}` is missing")))
    }

    pub fn read<T>(
        &self,
        key: impl AsRef<str>,
        read: impl FnOnce(&Value<'a>) -> Checked<T>,
    ) -> Checked<Option<T>> {
        self.get(key).as_ref().map(read).transpose()
    }

    /// A nested table, merged key by key with those beneath it. Empty if there is none.
    pub fn section(&self, key: impl AsRef<str>) -> Checked<Self> {
        let key = key.as_ref();
        let mut values = self.in_each_layer(key).flatten();
        let Some(first) = values.next() else {
            return Ok(Self { layers: Vec::new(), name: key.into(), ..*self });
        };
        let beneath = values.filter_map(|value| value.table().ok()).flat_map(|table| table.layers);
        let mut table = first.table()?;
        table.layers.extend(beneath);
        Ok(table)
    }

    /// The section of an endpoint's key that is a table, with no key but its own.
    pub fn table_of(&self, key: &Key) -> Checked<Self> {
        self.section(key)?.only(keys::in_table(key))
    }

    /// An endpoint's key that is an integer, within its range.
    pub fn integer(&self, key: &Key) -> Checked<Option<u32>> {
        self.read(key, |value| value.number(key.range()))
    }

    /// Every key once, with the topmost value.
    pub fn entries(&self) -> Vec<(&'a str, Value<'a>)> {
        let keys = self.layers.iter().flat_map(|(_, table)| table.keys()).map(|key| &**key.get_ref());
        let keys: indexmap::IndexSet<_> = keys.collect();
        keys.into_iter().filter_map(|key| Some((key, self.get(key)?))).collect()
    }

    /// Text given as `KEY`, `KEY_file` or `KEY_env`, and the key that gave it.
    pub fn secret(&self, key: impl AsRef<str>) -> Checked<Option<(SecretString, Value<'a>)>> {
        let key = key.as_ref();
        let (file_key, env_key) = (format!("{key}_file"), format!("{key}_env"));
        let forms =
            self.in_each_layer(key).zip(self.in_each_layer(&file_key)).zip(self.in_each_layer(&env_key));
        for ((text, file), variable) in forms {
            let (text, value) = match (text, file, variable) {
                (None, None, None) => continue,
                (Some(value), None, None) => (value.string()?.to_owned(), value),
                (None, Some(value), None) => (value.secret_in_file()?, value),
                (None, None, Some(value)) => (value.secret_in_environment()?, value),
                (_, _, Some(value)) | (_, Some(value), _) => {
                    return Err(value.error(format!("`{key}` is given in two ways; keep one")));
                }
            };
            return Ok(Some((text.into(), value)));
        }
        Ok(None)
    }

    pub fn json(&self) -> Checked<serde_json::Value> {
        self.entries().iter().map(|(key, value)| Ok((*key, value.json()?))).collect()
    }

    pub fn error(&self, message: impl Display) -> ConfigError {
        let within = if self.name.is_empty() { String::new() } else { format!("`{}`: ", self.name) };
        self.source.error_at(self.offset, format!("{within}{message}"))
    }
}
