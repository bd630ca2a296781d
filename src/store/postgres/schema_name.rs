//! The name of a group's schema.

use std::fmt;
use std::str::FromStr;

/// Needs no escaping, and means the same with and without quotes.
#[derive(Clone, Debug, PartialEq)]
pub struct SchemaName(String);

impl SchemaName {
    /// It may be a keyword.
    pub fn quoted(&self) -> String {
        format!("\"{}\"", self.0)
    }
}

impl Default for SchemaName {
    fn default() -> Self {
        Self("hookspool".into())
    }
}

impl FromStr for SchemaName {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let is_plain = name.len() <= 63
            && name.starts_with(|first: char| !first.is_ascii_digit())
            && name.chars().all(|each| matches!(each, 'a'..='z' | '0'..='9' | '_'));
        if !is_plain {
            Err("a schema's name has up to 63 of a-z, 0-9 and _, and does not begin with a digit")
        } else if name.starts_with("pg_") || matches!(name, "public" | "information_schema") {
            Err("hookspool needs a schema of its own, and this name is PostgreSQL's")
        } else {
            Ok(Self(name.into()))
        }
    }
}

impl fmt::Display for SchemaName {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&self.0)
    }
}
