//! Typed access to TOML, with errors that give the file, the line and the key.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Duration;

use secrecy::SecretString;
use toml::de::{DeTable, DeValue};

use super::source::{Source, read_secret, read_text};
use super::{Checked, ConfigError};
use crate::routing::number_text;
use crate::text::{quoted, suggestion};
use crate::units;

/// Where systemd puts the credentials of the service, for commands that run outside it.
const SERVICE_CREDENTIALS: &str = "/run/credentials/hookspool.service";

/// A table, on top of the tables that it takes defaults from.
#[derive(Clone)]
pub struct Table<'a> {
    layers: Vec<(&'a Source, &'a DeTable<'a>)>,
    source: &'a Source,
    offset: usize,
    name: String,
}

#[derive(Clone)]
pub struct Value<'a> {
    pub source: &'a Source,
    raw: &'a DeValue<'a>,
    offset: usize,
    name: String,
}

impl<'a> Table<'a> {
    pub fn top(source: &'a Source, table: &'a DeTable<'a>) -> Self {
        Self { layers: vec![(source, table)], source, offset: 0, name: String::new() }
    }

    pub fn over(&self, defaults: &Self) -> Self {
        Self { layers: [&*self.layers, &defaults.layers].concat(), name: String::new(), ..*self }
    }

    pub fn source(&self) -> &'a Source {
        self.source
    }

    pub fn only(self, known: &[&str]) -> Checked<Self> {
        let mut keys =
            self.layers.iter().flat_map(|(source, table)| table.keys().map(move |key| (source, key)));
        let Some((source, key)) = keys.find(|(_, key)| !known.contains(&&**key.get_ref())) else {
            return Ok(self);
        };
        let within = if self.name.is_empty() { String::new() } else { format!(" in `{}`", self.name) };
        let (word, offset) = (key.get_ref(), key.span().start);
        Err(source
            .error_at(offset, format!("unknown key {}{within}; {}", quoted(word), suggestion(word, known))))
    }

    fn in_each_layer(&self, key: &str) -> impl Iterator<Item = Option<Value<'a>>> {
        self.layers.iter().map(move |(source, table)| {
            let value = table.get(key)?;
            let name = if self.name.is_empty() { key.into() } else { format!("{}.{key}", self.name) };
            Some(Value { source, raw: value.get_ref(), offset: value.span().start, name })
        })
    }

    pub fn get(&self, key: &str) -> Option<Value<'a>> {
        self.in_each_layer(key).flatten().next()
    }

    pub fn require(&self, key: &str) -> Checked<Value<'a>> {
        self.get(key).ok_or_else(|| self.error(format!("`{key}` is missing")))
    }

    pub fn read<T>(&self, key: &str, read: impl FnOnce(&Value<'a>) -> Checked<T>) -> Checked<Option<T>> {
        self.get(key).as_ref().map(read).transpose()
    }

    /// A nested table, merged key by key with those beneath it. Empty if there is none.
    pub fn section(&self, key: &str) -> Checked<Self> {
        let mut values = self.in_each_layer(key).flatten();
        let Some(first) = values.next() else {
            return Ok(Self { layers: Vec::new(), name: key.into(), ..*self });
        };
        let beneath = values.filter_map(|value| value.table().ok()).flat_map(|table| table.layers);
        let mut table = first.table()?;
        table.layers.extend(beneath);
        Ok(table)
    }

    /// Every key once, with the topmost value.
    pub fn entries(&self) -> Vec<(&'a str, Value<'a>)> {
        let keys = self.layers.iter().flat_map(|(_, table)| table.keys()).map(|key| &**key.get_ref());
        let keys: indexmap::IndexSet<_> = keys.collect();
        keys.into_iter().filter_map(|key| Some((key, self.get(key)?))).collect()
    }

    /// Text given as `KEY`, `KEY_file` or `KEY_env`, and the key that gave it.
    pub fn secret(&self, key: &str) -> Checked<Option<(SecretString, Value<'a>)>> {
        let (file_key, env_key) = (format!("{key}_file"), format!("{key}_env"));
        let forms =
            self.in_each_layer(key).zip(self.in_each_layer(&file_key)).zip(self.in_each_layer(&env_key));
        for ((text, file), variable) in forms {
            let (text, value) = match (text, file, variable) {
                (None, None, None) => continue,
                (Some(value), None, None) => (value.string()?.to_owned(), value),
                (None, Some(value), None) => (value.check(read_secret(&value.path()?))?, value),
                (None, None, Some(value)) => {
                    let name = value.string()?;
                    let unset =
                        |_| value.error(format!("the environment variable {} is not set", quoted(name)));
                    (std::env::var(name).map_err(unset)?, value)
                }
                (_, _, Some(value)) | (_, Some(value), _) => {
                    return Err(value.error(format!("`{key}` is given in two ways; keep one")));
                }
            };
            return Ok(Some((text.into(), value)));
        }
        Ok(None)
    }

    pub fn error(&self, message: impl Display) -> ConfigError {
        let within = if self.name.is_empty() { String::new() } else { format!("`{}`: ", self.name) };
        self.source.error_at(self.offset, format!("{within}{message}"))
    }
}

impl<'a> Value<'a> {
    pub fn error(&self, message: impl Display) -> ConfigError {
        self.source.error_at(self.offset, format!("`{}`: {message}", self.name))
    }

    pub fn check<T>(&self, result: Result<T, impl Display>) -> Checked<T> {
        result.map_err(|why| self.error(why))
    }

    fn expect<T>(&self, value: Option<T>, what: impl Display) -> Checked<T> {
        value.ok_or_else(|| self.error(format!("it must be {what}")))
    }

    pub fn string(&self) -> Checked<&'a str> {
        self.expect(self.raw.as_str(), "a string, in quotes")
    }

    pub fn parsed<T: std::str::FromStr<Err: Display>>(&self) -> Checked<T> {
        self.check(self.scalar()?.parse())
    }

    pub fn boolean(&self) -> Checked<bool> {
        self.expect(self.raw.as_bool(), "true or false, without quotes")
    }

    pub fn number<T: std::str::FromStr + PartialOrd + Display>(
        &self,
        range: RangeInclusive<T>,
    ) -> Checked<T> {
        let number =
            self.scalar().ok().and_then(|text| text.parse().ok()).filter(|number| range.contains(number));
        self.expect(number, format_args!("a number from {} to {}", range.start(), range.end()))
    }

    /// Permission bits, whose digits are octal however they are written.
    pub fn mode(&self) -> Checked<u32> {
        let digits = self.raw.as_integer().map(|integer| integer.as_str()).or(self.raw.as_str());
        let mode =
            digits.and_then(|digits| u32::from_str_radix(digits, 8).ok()).filter(|mode| *mode <= 0o777);
        self.expect(mode, r#"permissions like "0660""#)
    }

    /// A string's text, or anything else that is not a list or a table as JSON would write it.
    pub fn scalar(&self) -> Checked<String> {
        let text = match self.raw {
            DeValue::String(text) => Some(text.to_string()),
            DeValue::Integer(integer) => {
                i128::from_str_radix(integer.as_str(), integer.radix()).ok().map(|n| n.to_string())
            }
            DeValue::Float(float) => float.as_str().parse().ok().map(number_text),
            DeValue::Boolean(boolean) => Some(boolean.to_string()),
            DeValue::Datetime(time) => Some(time.to_string()),
            DeValue::Array(_) | DeValue::Table(_) => None,
        };
        self.expect(text, "a single value, not a list or a table")
    }

    pub fn duration(&self) -> Checked<Duration> {
        self.check(units::parse_duration(&self.scalar()?))
    }

    pub fn positive_duration(&self) -> Checked<Duration> {
        self.expect(Some(self.duration()?).filter(|duration| !duration.is_zero()), "more than zero")
    }

    pub fn size(&self, range: RangeInclusive<u64>) -> Checked<u64> {
        match self.check(units::parse_size(&self.scalar()?))? {
            size if size < *range.start() => {
                Err(self.error(format!("the least is {}", units::show_size(*range.start()))))
            }
            size if size > *range.end() => {
                Err(self.error(format!("the most is {}", units::show_size(*range.end()))))
            }
            size => Ok(size),
        }
    }

    /// One of some words, in any letter case.
    pub fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Checked<T> {
        let word = self.string()?;
        let found =
            choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(word)).map(|(_, choice)| *choice);
        let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
        found.ok_or_else(|| self.error(format!("unknown value; {}", suggestion(word, &names))))
    }

    pub fn path(&self) -> Checked<PathBuf> {
        let path =
            Path::new(self.expect(self.raw.as_str().filter(|text| !text.is_empty()), "a path, in quotes")?);
        let from_environment =
            [("$CREDENTIALS_DIRECTORY", "CREDENTIALS_DIRECTORY", SERVICE_CREDENTIALS), ("~", "HOME", "/")];
        let expanded = from_environment.into_iter().find_map(|(prefix, variable, fallback)| {
            let rest = path.strip_prefix(prefix).ok()?;
            Some(PathBuf::from(std::env::var_os(variable).unwrap_or(fallback.into())).join(rest))
        });
        Ok(self.source.dir().join(expanded.as_deref().unwrap_or(path)).components().collect())
    }

    pub fn file_text(&self) -> Checked<String> {
        self.check(read_text(&self.path()?))
    }

    pub fn list(&self) -> Checked<Vec<Self>> {
        let elements = self.expect(self.raw.as_array(), "a list, in square brackets")?.iter();
        Ok(elements
            .map(|each| Self { raw: each.get_ref(), offset: each.span().start, ..self.clone() })
            .collect())
    }

    pub fn one_or_list(&self) -> Vec<Self> {
        if self.raw.is_array() { self.list().unwrap_or_default() } else { vec![self.clone()] }
    }

    pub fn is_table(&self) -> bool {
        self.raw.is_table()
    }

    pub fn table(&self) -> Checked<Table<'a>> {
        let table = self.expect(self.raw.as_table(), "a table of keys and values")?;
        Ok(Table {
            layers: vec![(self.source, table)],
            source: self.source,
            offset: self.offset,
            name: self.name.clone(),
        })
    }

    pub fn json(&self) -> Checked<serde_json::Value> {
        match self.raw {
            DeValue::String(_) | DeValue::Datetime(_) => Ok(self.scalar()?.into()),
            DeValue::Array(_) => self.list()?.iter().map(Self::json).collect(),
            DeValue::Table(_) => self.table()?.json(),
            _ => self.expect(serde_json::from_str(&self.scalar()?).ok(), "a finite number"),
        }
    }
}

impl Table<'_> {
    pub fn json(&self) -> Checked<serde_json::Value> {
        self.entries().iter().map(|(key, value)| Ok((*key, value.json()?))).collect()
    }
}
