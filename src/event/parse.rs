//! Splits a request into events: one object, an array of them, or one after another.

use serde::de::IgnoredAny;

use super::fields::Fields;
use super::{Code, Draft, Refusal, cloud_event};
use crate::basics::text::line_at;
use crate::basics::units::show_size;
use crate::json::{MAX_NESTING, scan};

pub const NOT_AN_OBJECT: &str = r#"expected a JSON object like {"type":"order.paid","payload":{}}"#;

/// Without serde's position, which counts from the event rather than from the start of the text.
pub fn invalid_json(error: &serde_json::Error) -> String {
    let described = error.to_string();
    format!("invalid JSON: {}", described.rsplit_once(" at line ").map_or(&*described, |(cause, _)| cause))
}

/// The events of one request, in order. Ends after the first refusal.
pub struct Drafts<'a> {
    text: &'a str,
    at: usize,
    index: usize,
    in_array: bool,
    finished: bool,
    max_event_size: usize,
}

impl<'a> Drafts<'a> {
    pub fn new(text: &'a str, max_event_size: usize) -> Self {
        let mut drafts = Self { text, at: 0, index: 0, in_array: false, finished: false, max_event_size };
        drafts.in_array = drafts.eat(b'[');
        drafts
    }

    /// Whether the request, read to its end, is answered with an array.
    pub fn is_bulk(&self) -> bool {
        self.in_array || self.index > 1
    }

    pub fn has_given_its_only_event(&mut self) -> bool {
        self.index == 1 && matches!(self.peek(), None | Some(b']'))
    }

    /// Puts a refusal down to the event that was given last.
    pub fn blame_last(&mut self, refusal: Refusal) -> Refusal {
        let has_others = self.is_bulk() || self.peek().is_some();
        Refusal { index: self.index.checked_sub(1).filter(|_| has_others), ..refusal }
    }

    fn peek(&mut self) -> Option<u8> {
        let rest = self.text[self.at..].trim_start_matches([' ', '\t', '\r', '\n', '\u{feff}']);
        self.at = self.text.len() - rest.len();
        rest.bytes().next()
    }

    fn eat(&mut self, byte: u8) -> bool {
        let found = self.peek() == Some(byte);
        self.at += usize::from(found);
        found
    }

    fn advance(&mut self) -> Result<Option<Draft<'a>>, Refusal> {
        if !self.in_array {
            return if self.index > 0 && self.peek().is_none() { Ok(None) } else { self.event().map(Some) };
        }
        if self.eat(b']') {
            return self.peek().map_or(Ok(None), |_| Err(self.malformed("text follows the array", 1)));
        }
        if self.index > 0 && !self.eat(b',') {
            return Err(self.malformed("expected `,` or `]` after an event", 1));
        }
        self.event().map(Some)
    }

    fn event(&mut self) -> Result<Draft<'a>, Refusal> {
        if self.peek() != Some(b'{') {
            return Err(self.malformed(NOT_AN_OBJECT, 1));
        }
        let mut fields = Fields::default();
        let scanned = scan::object(&self.text[self.at..], MAX_NESTING, |key, value| fields.add(key, value));
        let size = scanned.map_or_else(|| self.size_at_any_depth(), Ok)?;
        self.at += size;
        if size > self.max_event_size {
            let limit = show_size(self.max_event_size as u64);
            return Err(
                Code::TooLarge.because(format!("the event has {size} bytes; max_event_size is {limit}"))
            );
        }
        if scanned.is_none() {
            let why = format!("the event has a value that is nested more than {MAX_NESTING} levels deep");
            return Err(Code::InvalidField.because(why));
        }
        if fields.is_cloud_event {
            cloud_event::read(&self.text[self.at - size..self.at])
        } else {
            fields.check()
        }
    }

    /// For an event that the scanner has refused. If it is not too deep, the error says what else is wrong.
    fn size_at_any_depth(&self) -> Result<usize, Refusal> {
        let mut values = serde_json::Deserializer::from_str(&self.text[self.at..]).into_iter::<IgnoredAny>();
        values.next().transpose().map_err(|error| self.malformed(&invalid_json(&error), error.line()))?;
        Ok(values.byte_offset())
    }

    /// `line` is counted from 1 at the current position.
    fn malformed(&self, cause: &str, line: usize) -> Refusal {
        let line = line_at(self.text.as_bytes(), self.at) + line.saturating_sub(1);
        let has_lines = self.text.trim_end().contains('\n');
        Code::Malformed.because(if has_lines { format!("line {line}: {cause}") } else { cause.into() })
    }
}

impl<'a> Iterator for Drafts<'a> {
    type Item = Result<Draft<'a>, Refusal>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.finished {
            return None;
        }
        let start = self.at;
        let mut next = self.advance().transpose();
        match &mut next {
            Some(Ok(_)) => self.index += 1,
            Some(Err(refusal)) => {
                let others_follow =
                    self.at > start && refusal.code != Code::Malformed && self.peek().is_some();
                refusal.index = (self.in_array || self.index > 0 || others_follow).then_some(self.index);
                self.finished = true;
            }
            None => self.finished = true,
        }
        next
    }
}

/// Reads text that must hold exactly one event, as a line of the line protocol does.
pub fn parse_one(text: &str, max_event_size: usize) -> Result<Draft<'_>, Refusal> {
    let mut drafts = Drafts { text, at: 0, index: 0, in_array: false, finished: false, max_event_size };
    let draft = drafts.event()?;
    drafts.peek().map_or(Ok(draft), |_| Err(Code::Malformed.because("text follows the event")))
}

#[cfg(test)]
mod tests {
    use super::*;

    const ONE: &str = r#"{"type":"a","payload":1}"#;

    fn parse(text: &str) -> Result<Vec<Draft<'_>>, Refusal> {
        Drafts::new(text, 1000).collect()
    }

    #[test]
    fn arrays_lines_and_pretty_printing_read_the_same() {
        let pretty = "{\r\n  \"type\": \"a\",\r\n  \"payload\": 1\r\n}";
        let array = format!("[{ONE},{ONE}]");
        let expected = parse(&array).unwrap();
        assert_eq!(expected.len(), 2);
        for text in [
            format!("{ONE}\n{ONE}"),
            format!("\n{ONE}\r\n\r\n{ONE}\r\n"),
            format!(" [ {pretty} ,\n{pretty} ] "),
        ] {
            assert_eq!(parse(&text).unwrap(), expected, "{text}");
        }
    }

    #[test]
    fn a_payload_keeps_its_bytes() {
        let payload = r#"{"z":1.10, "a":18446744073709551617,"e":1e400,"s":"é😀\u0000\ud800"}"#;
        assert_eq!(parse(&format!(r#"{{"payload": {payload} ,"type":"a"}}"#)).unwrap()[0].payload, payload);
        assert_eq!(parse(r#"{"type":"a","payload":null,"id":null}"#).unwrap()[0].payload, "null");
    }

    #[test]
    fn data_is_the_payload() {
        for fields in [r#""data":1"#, r#""data":1,"payload":null"#, r#""data":null,"payload":1"#] {
            assert_eq!(parse(&format!(r#"{{"type":"a",{fields}}}"#)), parse(ONE), "{fields}");
        }
    }

    #[test]
    fn an_id_is_any_text_of_up_to_256_bytes() {
        let id = |json: &str| {
            parse(&format!(r#"{{"type":"a","payload":1,"id":{json}}}"#))
                .map(|drafts| drafts[0].id.as_deref().unwrap().to_owned())
        };
        for text in ["gid://shop/Order/7", "a1@mail.example", r#" "a" \ 注文 "#, &"é".repeat(128)] {
            assert_eq!(id(&serde_json::json!(text).to_string()).unwrap(), text);
        }
        assert_eq!(id("1769851800.000200").unwrap(), "1769851800.000200");
        assert!(id(r#""""#).is_err() && id(&format!(r#""{}""#, "x".repeat(257))).is_err());
    }

    #[test]
    fn refusals_name_the_cause_and_the_event() {
        let deep = format!(r#"{{"type":"a","payload":{}{}}}"#, "[".repeat(257), "]".repeat(257));
        let large = format!(r#"[{ONE},{{"type":"a","payload":"{}"}}]"#, "x".repeat(1000));
        for (text, code, cause, index) in [
            ("", Code::Malformed, "expected a JSON object", None),
            (r#"{"type":"a","paylod":1}"#, Code::UnknownField, "did you mean `payload`?", None),
            (r#"{"type":"a"}"#, Code::InvalidField, "`payload` is missing", None),
            (r#"{"type":"a *","payload":1}"#, Code::InvalidField, "no space or `*`", None),
            (r#"{"type":"a","type":"b","payload":1}"#, Code::Malformed, "given twice", None),
            (r#"{"type":"a","payload":1,"id":"a\nb"}"#, Code::InvalidField, "control character", None),
            (r#"{"type":"a","payload":1,"id":"\u0085"}"#, Code::InvalidField, "control character", None),
            (r#"{"type":"a","payload":1,"id":1e21}"#, Code::InvalidField, "must be a string", None),
            (r#"{"type":"a","payload":1,"data":2}"#, Code::InvalidField, "give one of them", None),
            (r#"{"type":"a","payload":1,"key":""}"#, Code::InvalidField, "`key`", None),
            (r#"{"type":"a","payload":1,"traceparent":"7"}"#, Code::InvalidField, "`traceparent`", None),
            (r#"{"type":"a","payload":1,"ttl":0}"#, Code::InvalidField, "`ttl`", None),
            (r#"{"type":"a","payload":1,"context":[]}"#, Code::InvalidField, "must be an object", None),
            (&deep, Code::InvalidField, "256 levels", None),
            (&large, Code::TooLarge, "max_event_size", Some(1)),
            (&format!("{{}}\n{ONE}"), Code::InvalidField, "`type` is missing", Some(0)),
            (&format!("{ONE}\n\n{{\"type\":}}"), Code::Malformed, "line 3: invalid JSON", Some(1)),
            (&format!("[{ONE},]"), Code::Malformed, "expected a JSON object", Some(1)),
            (&format!("[{ONE}"), Code::Malformed, "expected `,` or `]`", Some(1)),
        ] {
            let refusal = parse(text).unwrap_err();
            assert!(refusal.message.contains(cause), "{text}: {refusal}");
            assert_eq!((refusal.code, refusal.index), (code, index), "{text}");
        }
    }
}
