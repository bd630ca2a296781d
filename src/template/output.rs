//! What a template writes. In JSON, a value is written as its place demands, so text stays text.

use std::borrow::Cow;
use std::sync::Arc;

use minijinja::value::{Object, ValueKind};
use minijinja::{ErrorKind, State, Value};
use parking_lot::Mutex;
use serde::de::IgnoredAny;

use super::Error;
use super::values::Json;
use crate::event::invalid_json;
use crate::json::{self, MAX_NESTING};
use crate::units::show_size;

type Written<T = ()> = Result<T, minijinja::Error>;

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

    /// For the template's instructions to call `text` and `value` on.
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

    fn write_text(&mut self, text: &str) -> Written {
        self.place.iter_mut().for_each(|place| place.pass(text));
        self.append(text)
    }

    fn write_value(&mut self, value: &Value) -> Written {
        match self.place {
            None => self.append(&as_text(value)?),
            Some(JsonPlace::BetweenValues) => match value.as_str() {
                Some(json) if value.is_safe() && is_one_json_value(json) => self.append(json),
                _ => self.append(&as_json(value)?),
            },
            Some(JsonPlace::InString) => {
                let quoted = as_json(&Value::from(as_text(value)?))?;
                self.append(&quoted[1..quoted.len() - 1])
            }
            Some(JsonPlace::AfterBackslash) => Err(invalid("a value cannot follow a backslash")),
        }
    }

    fn append(&mut self, text: &str) -> Written {
        if self.text.len() + text.len() > self.most_bytes {
            return Err(invalid(format!("the result is larger than {}", show_size(self.most_bytes as u64))));
        }
        self.text += text;
        Ok(())
    }
}

#[derive(Debug)]
struct Shared(Mutex<Option<Output>>);

impl Object for Shared {
    fn call_method(self: &Arc<Self>, _: &mut State, method: &str, arguments: &[Value]) -> Written<Value> {
        match (&mut *self.0.lock(), method, arguments) {
            (Some(output), "text", [text]) => output.write_text(text.as_str().unwrap_or_default())?,
            (Some(output), "value", [value]) => output.write_value(value)?,
            _ => return Err(ErrorKind::UnknownMethod.into()),
        }
        Ok(Value::UNDEFINED)
    }
}

fn is_one_json_value(text: &str) -> bool {
    json::scan::value_end(text.as_bytes(), 0, MAX_NESTING) == Some(text.len())
}

fn invalid(why: impl Into<Cow<'static, str>>) -> minijinja::Error {
    minijinja::Error::new(ErrorKind::InvalidOperation, why)
}

/// A string as it is, nothing for what is missing or null, and anything else as JSON.
pub fn as_text(value: &Value) -> Written<Cow<'_, str>> {
    match value.as_str() {
        Some(text) => Ok(text.into()),
        None if value.is_none() || value.is_undefined() => Ok("".into()),
        None => as_json(value).map(Cow::Owned),
    }
}

pub fn as_json(value: &Value) -> Written<String> {
    let mut json = Vec::new();
    write_json(value, &mut json)?;
    String::from_utf8(json).map_err(|_| invalid("it is not text"))
}

fn write_json(value: &Value, out: &mut Vec<u8>) -> Written {
    if let Some(json) = value.downcast_object_ref::<Json>() {
        out.extend_from_slice(json.text().as_bytes());
        return Ok(());
    }
    match value.kind() {
        ValueKind::Undefined | ValueKind::None => out.extend_from_slice(b"null"),
        ValueKind::Bool => out.extend_from_slice(if value.is_true() { b"true" } else { b"false" }),
        ValueKind::Number if value.is_integer() => out.extend_from_slice(value.to_string().as_bytes()),
        ValueKind::Number => {
            let number = serde_json::Number::from_f64(value.clone().try_into()?);
            out.extend_from_slice(
                number.ok_or_else(|| invalid("a number is not finite"))?.to_string().as_bytes(),
            );
        }
        ValueKind::String => json::write_string(value.as_str().unwrap_or_default(), out),
        kind @ (ValueKind::Seq | ValueKind::Iterable | ValueKind::Map) => {
            let is_map = kind == ValueKind::Map;
            out.push(if is_map { b'{' } else { b'[' });
            for (index, item) in value.try_iter()?.checked().enumerate() {
                let mut item = item?;
                if index > 0 {
                    out.push(b',');
                }
                if is_map {
                    json::write_string(&as_text(&item)?, out);
                    out.push(b':');
                    item = value.get_item(&item)?;
                }
                write_json(&item, out)?;
            }
            out.push(if is_map { b'}' } else { b']' });
        }
        other => return Err(invalid(format!("a {other} cannot be written"))),
    }
    Ok(())
}
