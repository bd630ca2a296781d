//! A CloudEvent's `data_base64`, which the SDKs write whenever they are given JSON as bytes.

use std::borrow::Cow;
use std::ops::Range;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;

use crate::basics::text;
use crate::json::{self, MAX_NESTING, scan};

const NAME: &str = r#""data_base64""#;

/// Gives the events of `text` with each `data_base64` that holds JSON turned into `data`.
///
/// A draft borrows its payload from the text, so this comes before parsing. Whatever is wrong is left
/// for the parser to refuse.
pub fn with_data_decoded(text: &str) -> Cow<'_, str> {
    if !text.contains(NAME) {
        return text.into();
    }
    let (mut decoded, mut copied, mut rest) = (String::new(), 0, text);
    loop {
        rest = rest.trim_start_matches(['[', ',', ' ', '\t', '\r', '\n', '\u{feff}']);
        let (mut is_cloud_event, mut data, mut encoded) = (false, None, None);
        let length = scan::object(rest, MAX_NESTING, |key, value| match key {
            r#""specversion""# => is_cloud_event = true,
            r#""data""# => data = Some(value),
            NAME => encoded = Some(value),
            _ => {}
        });
        let Some(length) = length else { return (decoded + &text[copied..]).into() };
        rest = &rest[length..];
        let Some(encoded) = encoded.filter(|_| is_cloud_event) else { continue };
        let mut changes = match (decode(encoded), data) {
            (Ok(json), None) => vec![(encoded, format!(r#"null,"data":{json}"#))],
            (Ok(json), Some(data @ "null")) => vec![(encoded, "null".into()), (data, json)],
            _ => continue,
        };
        changes.sort_by_key(|(old, _)| old.as_ptr());
        for (old, new) in changes {
            let span = span_in(text, old);
            decoded.extend([&text[copied..span.start], &new]);
            copied = span.end;
        }
    }
}

fn span_in(text: &str, part: &str) -> Range<usize> {
    let start = part.as_ptr().addr() - text.as_ptr().addr();
    start..start + part.len()
}

/// The JSON in the value of `data_base64`.
pub(super) fn decode(value: &str) -> Result<String, &'static str> {
    // MIME's encoders break lines, and others leave the padding out.
    let digits = json::string(value).ok_or("it must be a string")?.replace(['\r', '\n'], "");
    let bytes = STANDARD_NO_PAD.decode(digits.trim_end_matches('=')).map_err(|_| "it is not base64")?;
    let text = text::decode(&bytes).unwrap_or_default();
    let json = text.trim_matches([' ', '\t', '\r', '\n']);
    if scan::value_end(json.as_bytes(), 0, MAX_NESTING) == Some(json.len()) {
        Ok(json.into())
    } else {
        Err("it must hold JSON")
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::event::{Drafts, Refusal};

    fn cloud_event(members: &str) -> String {
        format!(r#"{{{members},"specversion":"1.0","type":"a","id":"1","source":"/shop"}}"#)
    }

    fn payloads(text: &str) -> Result<Vec<String>, Refusal> {
        Drafts::new(&with_data_decoded(text), 1000).map(|draft| Ok(draft?.payload.into())).collect()
    }

    #[test]
    fn only_a_cloud_events_own_member_is_decoded() {
        let inner = cloud_event(r#""data_base64":"e30=""#);
        let events = [
            cloud_event(r#""data_base64":"WzEu\r\nMTBdCg==""#),
            format!(r#"{{"type":"a","payload":{inner}}}"#),
            cloud_event(r#""data":null,"data_base64":"e30""#),
            cloud_event(r#""data_base64":"77u\/MQ==","data":null"#),
            cloud_event(r#""data_base64":null,"data":2"#),
        ];
        for text in [events.join("\n"), format!("[ {} ]", events.join(" ,\r\n"))] {
            assert_eq!(payloads(&text).unwrap(), ["[1.10]", &inner, "{}", "1", "2"]);
        }
    }

    #[test]
    fn what_is_not_one_json_value_is_refused() {
        let another_tenant = STANDARD_NO_PAD.encode(r#"1,"tenant":"other""#);
        for (members, cause) in [
            (format!(r#""data_base64":"{another_tenant}""#), "must hold JSON"),
            (r#""data_base64":"/9j/4A==""#.into(), "must hold JSON"),
            (r#""data_base64":"{}""#.into(), "not base64"),
            (r#""data_base64":{}"#.into(), "must be a string"),
            (r#""data_base64":"e30=","data":1"#.into(), "not both"),
        ] {
            let refusal = payloads(&cloud_event(&members)).unwrap_err();
            assert!(refusal.message.contains(cause), "{members}: {refusal}");
        }
    }
}
