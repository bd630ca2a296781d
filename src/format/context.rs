//! Envelope fields that come from the event's `context`, else the endpoint's.

use crate::json;
use crate::text::excerpt;

/// Each getter gives JSON text, or says that the value has the wrong type.
pub struct Context<'a> {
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

    pub fn identifier(&self, name: &str) -> Field<'a> {
        self.get(name, "an integer or a string", |json| is_integer(json) || json.starts_with('"'))
    }

    pub fn object(&self, name: &str) -> Field<'a> {
        self.get(name, "an object", |json| json.starts_with('{'))
    }

    fn get(&self, name: &str, expected: &str, fits: fn(&str) -> bool) -> Field<'a> {
        let mut values =
            [self.of_event, self.of_endpoint].into_iter().filter_map(|context| json::member(context?, name));
        match values.find(|json| *json != "null") {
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
