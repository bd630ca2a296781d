//! An endpoint's `template` and `when`, in minijinja. docs/templates.md describes the language.
//!
//! Tenants write these, so nothing in one may take more than its share of time, memory or stack.
//! `source` bounds what compiling can cost, and `meter` what running can.

mod date;
mod document;
mod instructions;
mod library;
mod list_filters;
mod meter;
mod operators;
mod output;
mod printf;
mod program;
mod source;
mod text;
mod text_filters;
mod variables;

use std::borrow::Cow;
use std::fmt;

use output::Output;
use program::Program;
use source::Kind;
pub use variables::Variables;

use crate::basics::text::excerpt;

/// Fuel pays for one instruction or 64 bytes. A larger event brings more, since there is more to go through.
const TEMPLATE_FUEL: u64 = 100_000;

/// Less, because a condition runs while the producer waits.
const CONDITION_FUEL: u64 = 2_000;

const MOST_OUTPUT: usize = 256 << 10;
const MOST_OUTPUT_PER_EVENT_BYTE: usize = 4;

/// What an operator, a filter or a test gives.
type Outcome<T = minijinja::Value> = Result<T, minijinja::Error>;

fn invalid(why: impl Into<Cow<'static, str>>) -> minijinja::Error {
    minijinja::Error::new(minijinja::ErrorKind::InvalidOperation, why)
}

/// Why a template or a condition was refused, or failed on an event.
#[derive(Debug, PartialEq)]
pub struct Error {
    /// Counted from 1, within its own text.
    pub line: Option<usize>,
    pub message: String,
}

impl Error {
    fn at(line: Option<usize>, message: impl Into<String>) -> Self {
        Self { line, message: message.into() }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.line {
            Some(line) => write!(f, "line {line}: {}", self.message),
            None => f.write_str(&self.message),
        }
    }
}

impl From<minijinja::Error> for Error {
    fn from(error: minijinja::Error) -> Self {
        use minijinja::ErrorKind::{InvalidOperation, OutOfFuel, UndefinedError};
        let message: String = match (error.kind(), error.detail()) {
            (OutOfFuel, _) => "it takes too much time or memory".into(),
            (UndefinedError, _) => "it looks inside a field that the event does not have".into(),
            // The only plain objects that a template meets are the producer's decimal numbers.
            (InvalidOperation, Some(detail)) => detail.replace("plain object", "number"),
            (kind, Some(detail)) => format!("{kind}: {detail}"),
            (kind, None) => kind.to_string(),
        };
        Self::at(error.line(), excerpt(&message, 300))
    }
}

pub struct Template {
    program: Program,
    makes_json: bool,
}

impl Template {
    /// `context` is the endpoint's, which lies beneath each event's.
    pub fn new(source: &str, makes_json: bool, context: Option<&str>) -> Result<Self, Error> {
        let program = Program::compile(source, Kind::Template, context)?;
        if makes_json {
            source::check_json_around_values(source)?;
        }
        Ok(Self { program, makes_json })
    }

    pub fn source(&self) -> &str {
        self.program.source()
    }

    pub fn render(&self, variables: &Variables) -> Result<String, Error> {
        let size = variables.size();
        let output = Output::new(self.makes_json, MOST_OUTPUT + MOST_OUTPUT_PER_EVENT_BYTE * size);
        self.program.render(variables, TEMPLATE_FUEL + size as u64, output)
    }
}

pub struct Condition(Program);

impl Condition {
    pub fn new(source: &str, context: Option<&str>) -> Result<Self, Error> {
        if source.trim_start().starts_with("{{") || source.trim_start().starts_with("{%") {
            return Err(Error::at(None, "write the expression alone, without braces: payload.total > 100"));
        }
        Program::compile(source, Kind::Expression, context).map(Self)
    }

    pub fn source(&self) -> &str {
        self.0.source()
    }

    pub fn holds(&self, variables: &Variables) -> Result<bool, Error> {
        self.0.is_true(variables, CONDITION_FUEL + variables.size() as u64 / 2)
    }
}

impl fmt::Debug for Condition {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.source().fmt(f)
    }
}

#[cfg(test)]
mod tests;
