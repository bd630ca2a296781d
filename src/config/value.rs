//! One TOML value read as a type, with errors that give the file, the line and the key.

use std::fmt::Display;
use std::ops::{Range, RangeInclusive};
use std::path::{Path, PathBuf};
use std::time::Duration;

use toml::Spanned;
use toml::de::DeValue;

use super::source::{Source, is_marked_secret, read_secret, read_text};
use super::{Checked, ConfigError, Table, keys};
use crate::basics::text::{quoted, suggestion};
use crate::basics::units;
use crate::routing::number_text;

/// Where systemd puts the credentials of the service, for commands that run outside it.
const SERVICE_CREDENTIALS: &str = "/run/credentials/hookspool.service";

#[derive(Clone)]
pub struct Value<'a> {
    pub source: &'a Source,
    raw: &'a DeValue<'a>,
    span: Range<usize>,
    name: String,
}

impl<'a> Value<'a> {
    pub fn new(source: &'a Source, value: &'a Spanned<DeValue<'a>>, name: String) -> Self {
        Self { source, raw: value.get_ref(), span: value.span(), name }
    }

    pub fn error(&self, message: impl Display) -> ConfigError {
        self.source.error_at(self.span.start, format!("`{}`: {message}", self.name))
    }

    pub fn check<T>(&self, result: Result<T, impl Display>) -> Checked<T> {
        result.map_err(|why| match self.unexpanded() {
            Some(advice) => self.error(format!("{why}. Note that {advice}")),
            None => self.error(why),
        })
    }

    /// Advice for a string with something like `${NAME}` in it.
    pub fn unexpanded(&self) -> Option<String> {
        let text = self.raw.as_str()?;
        let key = self.name.rsplit('.').next().unwrap_or_default();
        // Braces are a template's own syntax.
        if [keys::TEMPLATE.name, keys::WHEN.name].contains(&key) {
            return None;
        }
        let is_path = key.ends_with("_file") || key.ends_with("socket") || key == "dir";
        let text = text.strip_prefix("$CREDENTIALS_DIRECTORY").filter(|_| is_path).unwrap_or(text);
        let has_env_form =
            key.ends_with("secret") || key.ends_with("token") || matches!(key, "url" | "postgres");
        let advice = match has_env_form && self.source.is_file() && !self.name.contains("headers") {
            true => format!(r#"write `{key}_env = "NAME"` to read a variable, or `{key}_file`"#),
            false => "write the value itself".into(),
        };
        super::lint::has_placeholder(text)
            .then(|| format!("it is taken as written, with no variable expanded; {advice}"))
    }

    pub fn number_as_written(&self) -> Option<&'a str> {
        self.source.text().get(self.span.clone()).filter(|_| self.raw.is_integer() || self.raw.is_float())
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

    pub fn secret_in_file(&self) -> Checked<String> {
        self.check(read_secret(&self.path()?))
    }

    pub fn secret_in_environment(&self) -> Checked<String> {
        let name = self.string()?;
        std::env::var(name).map_err(|_| self.error(why_unset(name)))
    }

    pub fn file_text(&self) -> Checked<String> {
        self.check(read_text(&self.path()?))
    }

    pub fn list(&self) -> Checked<Vec<Self>> {
        let elements = self.expect(self.raw.as_array(), "a list, in square brackets")?.iter();
        Ok(elements.map(|each| Self::new(self.source, each, self.name.clone())).collect())
    }

    pub fn one_or_list(&self) -> Vec<Self> {
        if self.raw.is_array() { self.list().unwrap_or_default() } else { vec![self.clone()] }
    }

    /// `false` lets an endpoint opt out of a default.
    pub fn is_off(&self) -> bool {
        self.raw.as_bool() == Some(false)
    }

    pub fn is_table(&self) -> bool {
        self.raw.is_table()
    }

    pub fn table(&self) -> Checked<Table<'a>> {
        let table = self.expect(self.raw.as_table(), "a table of keys and values")?;
        Ok(Table::nested(self.source, table, self.span.start, self.name.clone()))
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

fn why_unset(variable: &str) -> String {
    if variable.chars().all(|c| c.is_ascii_alphanumeric() || c == '_') && !is_marked_secret(variable) {
        format!("the environment variable {} is not set", quoted(variable))
    } else {
        r#"no such variable is set; write its name alone, as in "CRM_SECRET", with no `$`"#.into()
    }
}
