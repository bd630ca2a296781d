//! Finds text in JSON, as a person who reads it would.

use std::fmt;

use memchr::memmem::Finder;
use serde::de::{Deserializer, Visitor};

use super::scan;

/// Text that is looked for in any case, however the producer escaped it.
pub struct Phrase(Finder<'static>);

impl Phrase {
    pub fn new(text: &str) -> Self {
        Self(Finder::new(&lowercase(text)).into_owned())
    }

    /// Whether `json` has the phrase as it is written, or in a string once its escapes are decoded.
    pub fn is_in(&self, json: &str) -> bool {
        let mut escaped = strings(json).filter(|text| text.contains('\\'));
        self.is_in_text(json)
            || json.contains('\\')
                && escaped.any(|text| decoded(text).is_some_and(|text| self.is_in_text(&text)))
    }

    fn is_in_text(&self, text: &str) -> bool {
        // Unicode's rules are several times slower, and for these they make no difference.
        let is_simple = text.is_ascii() || self.0.needle().is_ascii() && !text.contains("İ");
        let text = if is_simple { text.to_ascii_lowercase() } else { lowercase(text) };
        self.0.find(text.as_bytes()).is_some()
    }
}

/// A sigma's form depends on its place in a word, and `İ` keeps a second dot. Nobody who searches means either.
fn lowercase(text: &str) -> String {
    text.to_lowercase().replace('ς', "σ").replace("i\u{307}", "i")
}

/// Reads a string as bytes, so that half a surrogate pair, such as a cut emoji, does not hide the rest.
fn decoded(string: &str) -> Option<String> {
    struct Lossy;

    impl Visitor<'_> for Lossy {
        type Value = String;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a string")
        }

        fn visit_bytes<E>(self, bytes: &[u8]) -> Result<String, E> {
            Ok(String::from_utf8_lossy(bytes).into_owned())
        }
    }

    serde_json::Deserializer::from_str(string).deserialize_bytes(Lossy).ok()
}

/// The names and the string values, with their quotes.
fn strings(json: &str) -> impl Iterator<Item = &str> {
    let mut at = 0;
    std::iter::from_fn(move || {
        let start = at + json[at..].find('"')?;
        at = scan::value_end(json.as_bytes(), start, 0)?;
        Some(&json[start..at])
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_phrase_is_found_in_any_case_and_through_escapes() {
        let json = r#"{"half":"\ud83d \u00e9","city":"İstanbul","note":"Order 1042","who":"Zo\u00CB \"Z\" \ud83d\ude00","url":"a\/b","n":77,"to":"ΟΔΟΣΑ"}"#;
        for phrase in [
            "order 1042",
            "zoë",
            "ZOË \"z\" 😀",
            "a/b",
            r"a\/b",
            r#""n":77"#,
            "ΟΔΟΣ",
            "note",
            "é",
            "istanbul",
            "İSTANBUL",
        ] {
            assert!(Phrase::new(phrase).is_in(json), "{phrase}");
        }
        for phrase in ["order 1043", "order  1042", "zoe", "1042 who", "*"] {
            assert!(!Phrase::new(phrase).is_in(json), "{phrase}");
        }
    }
}
