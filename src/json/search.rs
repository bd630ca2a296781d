//! Finds text in JSON, as a person who reads it would.

use memchr::memmem::Finder;

use super::{peek, scan};

/// Text that is looked for in any case, however the producer escaped it.
pub struct Phrase(Finder<'static>);

impl Phrase {
    pub fn new(text: &str) -> Self {
        Self(Finder::new(&lowercase(text)).into_owned())
    }

    /// Whether `json` has the phrase as it is written, or in a string once its escapes are decoded.
    pub fn is_in(&self, json: &str) -> bool {
        let has_it = |text: &str| self.0.find(lowercase(text).as_bytes()).is_some();
        has_it(json)
            || json.contains('\\')
                && strings(json)
                    .filter(|text| text.contains('\\'))
                    .filter_map(peek::string)
                    .any(|text| has_it(&text))
    }
}

/// A capital sigma has two lowercase forms, by its place in a word, which a part of that word does not share.
fn lowercase(text: &str) -> String {
    if text.is_ascii() { text.to_ascii_lowercase() } else { text.to_lowercase().replace('ς', "σ") }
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
        let json = r#"{"half":"\ud83d","note":"Order 1042","who":"Zo\u00CB \"Z\" \ud83d\ude00","url":"a\/b","n":77,"to":"ΟΔΟΣΑ"}"#;
        for phrase in ["order 1042", "zoë", "ZOË \"z\" 😀", "a/b", r"a\/b", r#""n":77"#, "ΟΔΟΣ", "note"]
        {
            assert!(Phrase::new(phrase).is_in(json), "{phrase}");
        }
        for phrase in ["order 1043", "order  1042", "zoe", "1042 who", "*"] {
            assert!(!Phrase::new(phrase).is_in(json), "{phrase}");
        }
    }
}
