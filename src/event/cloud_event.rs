//! CloudEvents 1.0 with JSON data. An attribute that is no field of ours goes into the context.

use http::{HeaderMap, HeaderName};
use percent_encoding::percent_decode;

use super::fields::{self, given_twice, optional, required};
use super::{Code, Draft, Refusal, base64_data};
use crate::basics::text::{quoted, unquoted};
use crate::json::{self, MAX_NESTING, ObjectWriter};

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
    // Templates and filters see these in the context, so they stay there.
    let [source, key, timestamp, payload] = ["source", "key", "timestamp", "payload"]
        .map(|name| members.get(name).map(|(_, value)| *value).filter(|value| *value != "null"));
    let mut take = |name: &str| members.shift_remove(name).map(|(_, value)| value);
    if take("specversion").and_then(json::scalar_text).is_none_or(|version| version != "1.0") {
        return Err(Code::InvalidField.because(r#"`specversion` must be "1.0""#));
    }
    // `with_data_decoded` has left only one that is at fault.
    if let Some(encoded) = take("data_base64").filter(|value| *value != "null") {
        let why = base64_data::decode(encoded).err().unwrap_or("give it or `data`, not both");
        return Err(Code::InvalidField
            .because(format!("`data_base64` is not valid: {why}"))
            .in_field("data_base64"));
    }
    let data = take("data");
    // As an extension it would be valid, but its producer hardly means to send an event with no data.
    if payload.is_some() && data.is_none() {
        return Err(Code::UnknownField.because("a CloudEvent has `data` in place of `payload`"));
    }
    take("datacontenttype");
    let draft = Draft {
        kind: required("type", take("type"), fields::kind_of)?,
        id: Some(required("id", take("id"), fields::id_of)?),
        source: Some(required("source", source, fields::source_of)?),
        payload: data.unwrap_or("null"),
        timestamp: optional("time", take("time"), fields::parsed)?
            .or_else(|| fields::parsed(timestamp?).ok()),
        tenant: optional("tenant", take("tenant"), fields::label_of)?,
        ttl: optional("ttl", take("ttl"), fields::ttl_of)?,
        key: optional("partitionkey", take("partitionkey"), fields::label_of)?
            .or_else(|| fields::label_of(key?).ok()),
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
    fn an_extension_with_the_name_of_a_field_yields_to_the_attribute() {
        let extensions = r#""key":"k","timestamp":"1769851800","payload":"p","context":"c""#;
        let beside = format!(r#"{{{LEAST},{extensions},"partitionkey":"pk","time":5,"data":1}}"#);
        let draft = parse_one(&beside, 1000).unwrap();
        assert_eq!(
            (draft.key.unwrap(), draft.timestamp.unwrap().as_seconds(), draft.payload),
            ("pk".into(), 5, "1")
        );
        assert_eq!(draft.context.unwrap(), format!(r#"{{"source":"/shop",{extensions}}}"#));

        let alone = format!(r#"{{{LEAST},{extensions},"data":1}}"#);
        let draft = parse_one(&alone, 1000).unwrap();
        assert_eq!((draft.key.unwrap(), draft.timestamp.unwrap().as_seconds()), ("k".into(), 1769851800));

        let unfit = format!(r#"{{{LEAST},"key":"","timestamp":"noon"}}"#);
        let draft = parse_one(&unfit, 1000).unwrap();
        assert_eq!((draft.key, draft.timestamp), (None, None));
    }

    #[test]
    fn refusals_name_the_attribute() {
        for (members, cause) in [
            (LEAST.replace("1.0", "0.3"), "`specversion`"),
            (LEAST.replace("source", "sauce"), "`source` is missing"),
            (LEAST.replace(r#""1","#, "null,"), "`id` is missing"),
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
