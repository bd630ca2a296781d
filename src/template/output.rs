//! What a template writes. In JSON, a value is written as its place demands, so text stays text.

use minijinja::value::Object;
use minijinja::{State, Value};
use parking_lot::Mutex;
use serde::de::IgnoredAny;

use super::text::{as_json, as_text};
use super::{Error, Outcome, invalid};
use crate::basics::units::show_size;
use crate::event::invalid_json;
use crate::json::{self, MAX_NESTING};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum JsonPlace {
    #[default]
    BetweenValues,
    InString,
    AfterBackslash,
}

impl JsonPlace {
    pub fn pass(&mut self, json: &str) {
        for byte in json.bytes() {
            *self = match (*self, byte) {
                (Self::BetweenValues, b'"') | (Self::AfterBackslash, _) => Self::InString,
                (Self::InString, b'"') => Self::BetweenValues,
                (Self::InString, b'\\') => Self::AfterBackslash,
                (place, _) => place,
            }
        }
    }
}

#[derive(Debug)]
pub struct Output {
    text: String,
    /// `None` for plain text.
    place: Option<JsonPlace>,
    most_bytes: usize,
}

impl Output {
    pub fn new(is_json: bool, most_bytes: usize) -> Self {
        Self { text: String::new(), place: is_json.then(JsonPlace::default), most_bytes }
    }

    /// For the template's instructions to [`write`] to.
    pub fn into_value(self) -> Value {
        Value::from_object(Shared(Mutex::new(Some(self))))
    }

    pub fn take_from(value: &Value) -> Option<Self> {
        value.downcast_object_ref::<Shared>()?.0.lock().take()
    }

    pub fn finish(self) -> Result<String, Error> {
        if self.place.is_none() {
            return Ok(self.text);
        }
        let json = self.text.trim_matches([' ', '\t', '\r', '\n']);
        if is_one_json_value(json) {
            return Ok(json.into());
        }
        let why = match serde_json::from_str::<IgnoredAny>(&self.text) {
            Err(error) => format!("{}, on line {} of the result", invalid_json(&error), error.line()),
            Ok(_) => format!("the result is nested more than {MAX_NESTING} deep"),
        };
        Err(Error::at(None, why))
    }

    pub fn write_text(&mut self, text: &str) -> Outcome<()> {
        self.place.iter_mut().for_each(|place| place.pass(text));
        self.append(text)
    }

    pub fn write_value(&mut self, state: &State, value: &Value) -> Outcome<()> {
        match self.place {
            None => self.append(&as_text(state, value)?),
            Some(JsonPlace::BetweenValues) => match value.as_str() {
                Some(json) if value.is_safe() && is_one_json_value(json) => self.append(json),
                _ => self.append(&as_json(state, value)?),
            },
            Some(JsonPlace::InString) => {
                let quoted = as_json(state, &Value::from(as_text(state, value)?))?;
                self.append(&quoted[1..quoted.len() - 1])
            }
            Some(JsonPlace::AfterBackslash) => Err(invalid("a value cannot follow a backslash")),
        }
    }

    fn append(&mut self, text: &str) -> Outcome<()> {
        if self.text.len() + text.len() > self.most_bytes {
            return Err(invalid(format!("the result is larger than {}", show_size(self.most_bytes as u64))));
        }
        self.text += text;
        Ok(())
    }
}

#[derive(Debug)]
struct Shared(Mutex<Option<Output>>);

impl Object for Shared {}

/// `to` is what [`Output::into_value`] gave.
pub fn write(to: &Value, write: impl FnOnce(&mut Output) -> Outcome<()>) -> Outcome<()> {
    let shared = to.downcast_object_ref::<Shared>().ok_or_else(|| invalid("that is no output"))?;
    shared.0.lock().as_mut().map_or(Ok(()), write)
}

fn is_one_json_value(text: &str) -> bool {
    json::scan::value_end(text.as_bytes(), 0, MAX_NESTING) == Some(text.len())
}
