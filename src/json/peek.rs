//! Looks into valid JSON text without converting what it passes over.

use std::borrow::Cow;
use std::fmt;

use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

/// An object's keys (still quoted) and values, in order. `None` for any other value.
pub fn members(object: &str) -> Option<Vec<(&str, &str)>> {
    struct Members;

    impl<'de> Visitor<'de> for Members {
        type Value = Vec<(&'de str, &'de str)>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("an object")
        }

        fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
            let mut members = Vec::new();
            while let Some((key, value)) = map.next_entry::<&RawValue, &RawValue>()? {
                members.push((key.get(), value.get()));
            }
            Ok(members)
        }
    }

    object
        .starts_with('{')
        .then(|| serde_json::Deserializer::from_str(object).deserialize_map(Members).ok())?
}

pub fn elements(array: &str) -> Option<Vec<&str>> {
    let elements: Vec<&RawValue> = array.starts_with('[').then(|| serde_json::from_str(array).ok())??;
    Some(elements.into_iter().map(RawValue::get).collect())
}

/// The value of `key`. Of a repeated key the last counts, as it does for most receivers.
pub fn member<'a>(object: &'a str, key: &str) -> Option<&'a str> {
    let found = members(object)?.into_iter().rfind(|(name, _)| string(name).is_some_and(|name| name == key));
    found.map(|(_, value)| value)
}

/// The value at a dotted path such as `items.0.sku`.
pub fn path<'a>(json: &'a str, dotted: &str) -> Option<&'a str> {
    dotted.split('.').try_fold(json, |value, step| match elements(value) {
        Some(elements) => elements.get(step.parse::<usize>().ok()?).copied(),
        None => member(value, step),
    })
}

/// The text of a JSON string. `None` for any other value, and for half a surrogate pair.
pub fn string(json: &str) -> Option<Cow<'_, str>> {
    let inner = json.strip_prefix('"')?.strip_suffix('"')?;
    if inner.contains('\\') { serde_json::from_str(json).ok().map(Cow::Owned) } else { Some(inner.into()) }
}

/// A string's text, or a number, boolean or null as written.
pub fn scalar_text(json: &str) -> Option<Cow<'_, str>> {
    match json.as_bytes().first()? {
        b'{' | b'[' => None,
        b'"' => string(json),
        _ => Some(json.into()),
    }
}

pub fn nests_deeper_than(json: &str, limit: usize) -> bool {
    // Nearly every event has too few brackets to need the exact count.
    if json.len() <= 2 * limit || memchr::memchr2_iter(b'{', b'[', json.as_bytes()).nth(limit).is_none() {
        return false;
    }
    let (mut depth, mut in_string) = (0, false);
    let mut bytes = json.bytes();
    while let Some(byte) = bytes.next() {
        match (byte, in_string) {
            (b'"', _) => in_string = !in_string,
            (b'\\', true) => _ = bytes.next(),
            (b'{' | b'[', false) if depth == limit => return true,
            (b'{' | b'[', false) => depth += 1,
            (b'}' | b']', false) => depth -= 1,
            _ => {}
        }
    }
    false
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_pass_through_objects_and_arrays() {
        let json = r#"{"big":1e400,"\ud800":0,"it\u0065ms":[{"sku":"a"},{ "sku" : 1.10 }]}"#;
        assert_eq!(path(json, "items.1.sku"), Some("1.10"));
        assert_eq!(path(json, "items.2.sku"), None);
        assert_eq!(path(json, "big.x"), None);
    }

    #[test]
    fn brackets_in_strings_are_not_nesting() {
        assert!(!nests_deeper_than(r#"[["[[[\"[[["],[],[]]"#, 2));
        assert!(nests_deeper_than("[[[]]]", 2));
    }
}
