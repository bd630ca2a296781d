//! Envelope fields that depend on the endpoint as well as on the event.

use crate::basics::text::excerpt;
use crate::event::Id;
use crate::json;

/// Each getter reads the event's `context`, else the endpoint's. It gives JSON text, or says that the
/// value has the wrong type.
pub struct Context<'a> {
    pub wire_id: Id,
    /// The event's, for an endpoint that could not tell otherwise.
    pub tenant: Option<&'a str>,
    pub of_event: Option<&'a str>,
    pub of_endpoint: Option<&'a str>,
}

type Field<'a> = Result<Option<&'a str>, String>;

impl<'a> Context<'a> {
    pub fn integer(&self, name: &str) -> Field<'a> {
        self.get(name, "an integer", is_integer)
    }

    pub fn string(&self, name: &str) -> Field<'a> {
        self.get(name, "a string", |json| json.starts_with('"'))
    }

    /// The event's `null` is a value here, which overrides the endpoint's.
    pub fn string_or_null(&self, name: &str) -> Field<'a> {
        if self.is_cleared(name) { Ok(None) } else { self.string(name) }
    }

    pub fn identifier(&self, name: &str) -> Field<'a> {
        self.get(name, "an integer or a string", |json| is_integer(json) || json.starts_with('"'))
    }

    /// For a field that may be left out, as the event's `null` asks.
    pub fn object_or_null(&self, name: &str) -> Field<'a> {
        if self.is_cleared(name) {
            Ok(None)
        } else {
            self.get(name, "an object", |json| json.starts_with('{'))
        }
    }

    /// For an optional field, whose name a producer may be using for a value of another type.
    pub fn first_that(&self, fits: fn(&str) -> bool, name: &str) -> Option<&'a str> {
        self.values(name).find(|json| fits(json))
    }

    fn values(&self, name: &str) -> impl Iterator<Item = &'a str> {
        [self.of_event, self.of_endpoint].into_iter().filter_map(move |context| json::member(context?, name))
    }

    fn is_cleared(&self, name: &str) -> bool {
        self.of_event.and_then(|context| json::member(context, name)) == Some("null")
    }

    fn get(&self, name: &str, expected: &str, fits: fn(&str) -> bool) -> Field<'a> {
        match self.values(name).find(|json| *json != "null") {
            Some(json) if !fits(json) => {
                Err(format!("context.{name} must be {expected}, not {}", excerpt(json, 40)))
            }
            found => Ok(found),
        }
    }
}

fn is_integer(json: &str) -> bool {
    json.trim_start_matches('-').bytes().all(|byte| byte.is_ascii_digit())
}
