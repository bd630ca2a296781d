//! CloudEvents 1.0 with JSON data. An attribute that is no field of ours goes into the context.

use http::{HeaderMap, HeaderName};
use percent_encoding::percent_decode;

use super::fields::{self, given_twice, optional, required};
use super::{Code, Draft, Refusal};
use crate::json::{self, MAX_NESTING, ObjectWriter};
use crate::text::{quoted, unquoted};

const HEADER_PREFIX: &str = "ce-";
static SPECVERSION: HeaderName = HeaderName::from_static("ce-specversion");

/// Reads the structured form. `object` must be valid JSON.
pub(super) fn read(object: &str) -> Result<Draft<'_>, Refusal> {
    let mut members = indexmap::IndexMap::new();
    for member in json::members(object).unwrap_or_default() {
        let name = json::string(member.0).unwrap_or(member.0.into());
        if members.insert(name.clone(), member).is_some() {
            return Err(given_twice(&name));
        }
    }
    // Templates and filters see the source in the context, so it stays there.
    let source = members.get("source").map(|(_, value)| *value);
    let mut take = |name: &str| members.shift_remove(name).map(|(_, value)| value);
    if take("specversion").and_then(json::scalar_text).is_none_or(|version| version != "1.0") {
        return Err(Code::InvalidField.because(r#"`specversion` must be "1.0""#));
    }
    if take("data_base64").is_some_and(|value| value != "null") {
        return Err(Code::InvalidField.because("`data_base64` is not taken; give `data` as JSON"));
    }
    // As extensions these would be valid, and would not do what their names say.
    for (ours, theirs) in [("payload", "data"), ("timestamp", "time"), ("key", "partitionkey")] {
        if take(ours).is_some_and(|value| value != "null") {
            return Err(
                Code::UnknownField.because(format!("a CloudEvent has `{theirs}` in place of `{ours}`"))
            );
        }
    }
    take("datacontenttype");
    let draft = Draft {
        kind: required("type", take("type"), fields::kind_of)?,
        id: Some(required("id", take("id"), fields::id_of)?),
        source: Some(required("source", source, fields::source_of)?),
        payload: take("data").unwrap_or("null"),
        timestamp: optional("time", take("time"), fields::parsed)?,
        tenant: optional("tenant", take("tenant"), fields::label_of)?,
        ttl: optional("ttl", take("ttl"), fields::ttl_of)?,
        key: optional("partitionkey", take("partitionkey"), fields::label_of)?,
        // Trace Context asks that a bad one be ignored.
        traceparent: take("traceparent").and_then(|json| fields::parsed(json).ok()),
        context: None,
    };
    let mut context = ObjectWriter::with_capacity(128);
    for member in members.into_values() {
        context.copy(member);
    }
    let context = context.finish_text();
    if json::nests_deeper_than(&context, MAX_NESTING) {
        return Err(Code::InvalidField.because("an attribute is nested too deeply"));
    }
    Ok(Draft { context: Some(context.into()), ..draft })
}

/// Whether the attributes are in the headers, and the body is the data alone.
pub fn is_binary(headers: &HeaderMap) -> bool {
    let is_structured = |content_type: &http::HeaderValue| {
        content_type.as_bytes().to_ascii_lowercase().starts_with(b"application/cloudevents")
    };
    headers.contains_key(&SPECVERSION) && !headers.get("content-type").is_some_and(is_structured)
}

/// The structured form of an event that came in the binary one.
pub fn structured(headers: &HeaderMap, body: &str) -> Result<String, Refusal> {
    let mut event = ObjectWriter::with_capacity(body.len() + 256);
    for (header, value) in headers {
        // A header's name has nothing that JSON would escape.
        let Some(name) = header.as_str().strip_prefix(HEADER_PREFIX) else { continue };
        let text = percent_decode(unquoted(value.as_bytes()).as_slice()).decode_utf8().map(String::from);
        let not_text =
            |_| Code::Malformed.because(format!("the header {} is not UTF-8", quoted(header.as_str())));
        event.text(name, &text.map_err(not_text)?);
    }
    if !body.trim_ascii().is_empty() {
        let data: &serde_json::value::RawValue = serde_json::from_str(body).map_err(|error| {
            Code::Malformed.because(format!("the body is the CloudEvent's data, which must be JSON: {error}"))
        })?;
        event.raw("data", data.get());
    }
    Ok(event.finish_text())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::event::parse_one;

    const LEAST: &str = r#""specversion":"1.0","type":"a","id":"1","source":"/shop""#;

    #[test]
    fn attributes_become_fields_or_context() {
        let text = format!(
            r#"{{"subject":"s","time":"2026-01-31T09:30:00Z",{LEAST},"data":[1.10],"tenant":"t",
                "partitionkey":7,"traceparent":"bad","datacontenttype":"application/json","rank":3}}"#
        );
        let same = r#"{"type":"a","id":"1","source":"/shop","timestamp":1769851800,"data":[1.10],"tenant":"t",
                       "key":"7","context":{"subject":"s","source":"/shop","rank":3}}"#;
        assert_eq!(parse_one(&text, 1000).unwrap(), parse_one(same, 1000).unwrap());
        assert_eq!(read(&format!("{{{LEAST}}}")).unwrap().payload, "null");
    }

    #[test]
    fn refusals_name_the_attribute() {
        for (members, cause) in [
            (LEAST.replace("1.0", "0.3"), "`specversion`"),
            (LEAST.replace("source", "sauce"), "`source` is missing"),
            (LEAST.replace(r#""1","#, "null,"), "`id` is missing"),
            (format!(r#"{LEAST},"data_base64":"e30=""#), "give `data` as JSON"),
            (format!(r#"{LEAST},"payload":1"#), "`data` in place of `payload`"),
            (format!(r#"{LEAST},"time":"soon""#), "`time` is not valid"),
            (format!(r#"{LEAST},"id":"2""#), "`id` is given twice"),
        ] {
            let refusal = parse_one(&format!("{{{members}}}"), 1000).unwrap_err();
            assert!(refusal.message.contains(cause), "{members}: {refusal}");
        }
    }

    #[test]
    fn headers_are_decoded_and_the_body_stays_one_value() {
        let headers = [("ce-subject", r#""a \"b\" %C3%A9""#), ("other", "x")];
        let headers = headers.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()));
        let headers = HeaderMap::from_iter(headers);
        assert_eq!(structured(&headers, " [1]\n").unwrap(), r#"{"subject":"a \"b\" é","data":[1]}"#);
        assert!(structured(&headers, r#"1,"tenant":"other""#).is_err());
    }
}
