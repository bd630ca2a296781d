//! An event's fields: collected in one pass over the JSON, then checked.

use std::borrow::Cow;
use std::str::FromStr;

use super::{Code, Draft, Refusal, check_id};
use crate::basics::text::{quoted, suggestion};
use crate::basics::units;
use crate::json;

const NAMES: [&str; 11] = [
    "type",
    "payload",
    "data",
    "id",
    "timestamp",
    "tenant",
    "context",
    "ttl",
    "key",
    "source",
    "traceparent",
];

/// Each as JSON text.
#[derive(Default)]
pub struct Fields<'a> {
    kind: Option<&'a str>,
    payload: Option<&'a str>,
    data: Option<&'a str>,
    id: Option<&'a str>,
    timestamp: Option<&'a str>,
    tenant: Option<&'a str>,
    context: Option<&'a str>,
    ttl: Option<&'a str>,
    key: Option<&'a str>,
    source: Option<&'a str>,
    traceparent: Option<&'a str>,
    first_fault: Option<Refusal>,
    /// Then its fields have other names, and it has to be read again.
    pub is_cloud_event: bool,
}

impl<'a> Fields<'a> {
    pub fn add(&mut self, quoted_name: &str, value: &'a str) {
        let name = json::string(quoted_name).unwrap_or(quoted_name.into());
        let field = match &*name {
            "type" => &mut self.kind,
            "payload" => &mut self.payload,
            "data" => &mut self.data,
            "id" => &mut self.id,
            "timestamp" => &mut self.timestamp,
            "tenant" => &mut self.tenant,
            "context" => &mut self.context,
            "ttl" => &mut self.ttl,
            "key" => &mut self.key,
            "source" => &mut self.source,
            "traceparent" => &mut self.traceparent,
            other => return self.add_unknown(other),
        };
        if field.replace(value).is_some() {
            self.first_fault.get_or_insert_with(|| given_twice(&name));
        }
    }

    #[cold]
    fn add_unknown(&mut self, name: &str) {
        self.is_cloud_event |= name == "specversion";
        if !self.is_cloud_event && self.first_fault.is_none() {
            let message = format!("unknown field {}; {}", quoted(name), suggestion(name, &NAMES));
            self.first_fault = Some(Code::UnknownField.because(message).in_field(name));
        }
    }

    pub fn check(&mut self) -> Result<Draft<'a>, Refusal> {
        if let Some(fault) = self.first_fault.take() {
            return Err(fault);
        }
        Ok(Draft {
            kind: required("type", self.kind, kind_of)?,
            payload: payload_of(self.payload, self.data)?,
            id: optional("id", self.id, id_of)?,
            timestamp: optional("timestamp", self.timestamp, parsed)?,
            tenant: optional("tenant", self.tenant, label_of)?,
            context: optional("context", self.context, context_of)?,
            ttl: optional("ttl", self.ttl, ttl_of)?,
            key: optional("key", self.key, label_of)?,
            source: optional("source", self.source, source_of)?,
            traceparent: optional("traceparent", self.traceparent, parsed)?,
        })
    }
}

pub fn given_twice(name: &str) -> Refusal {
    Code::Malformed.because(format!("{} is given twice", quoted(name))).in_field(name)
}

fn missing(name: &str) -> Refusal {
    Code::InvalidField.because(format!("`{name}` is missing"))
}

/// `null` is a payload like any other, unless the other name has one.
fn payload_of<'a>(payload: Option<&'a str>, data: Option<&'a str>) -> Result<&'a str, Refusal> {
    match (payload, data) {
        (Some(json), None | Some("null")) | (None | Some("null"), Some(json)) => Ok(json),
        (None, None) => Err(missing("payload")),
        _ => Err(Code::InvalidField.because("`data` is another name for `payload`; give one of them")),
    }
}

type Checked<T> = Result<T, Cow<'static, str>>;

/// `null` means absent, since many serialisers write it for a field that is not set.
#[inline(always)]
pub fn optional<'a, T>(
    name: &str,
    json: Option<&'a str>,
    check: fn(&'a str) -> Checked<T>,
) -> Result<Option<T>, Refusal> {
    let checked = json.filter(|json| *json != "null").map(check).transpose();
    checked.map_err(|why| Code::InvalidField.because(format!("`{name}` is not valid: {why}")).in_field(name))
}

#[inline(always)]
pub fn required<'a, T>(
    name: &str,
    json: Option<&'a str>,
    check: fn(&'a str) -> Checked<T>,
) -> Result<T, Refusal> {
    optional(name, json, check)?.ok_or_else(|| missing(name))
}

pub const LONGEST_TYPE: usize = 255;

pub fn check_type(kind: &str) -> Result<(), &'static str> {
    let valid = (1..=LONGEST_TYPE).contains(&kind.len())
        && kind.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'*');
    valid.then_some(()).ok_or("a type is 1 to 255 printable ASCII characters, with no space or `*`")
}

pub fn kind_of(json: &str) -> Checked<Cow<'_, str>> {
    let kind = json::string(json).ok_or("it must be a string")?;
    check_type(&kind)?;
    Ok(kind)
}

/// A number stands for its digits. One with an exponent has probably lost some.
pub fn id_of(json: &str) -> Checked<Cow<'_, str>> {
    let is_number = || json.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'.' | b'-'));
    let id =
        json::string(json).or_else(|| is_number().then_some(json.into())).ok_or("it must be a string")?;
    check_id(&id)?;
    Ok(id)
}

/// A string, or a whole number standing for its digits, as database keys often do.
pub fn label_of(json: &str) -> Checked<Cow<'_, str>> {
    let digits = json.bytes().all(|byte| byte.is_ascii_digit()).then_some(Cow::Borrowed(json));
    let label = digits.or_else(|| json::string(json)).ok_or("it must be a string")?;
    if (1..=255).contains(&label.len()) { Ok(label) } else { Err("it must be 1 to 255 bytes".into()) }
}

pub fn source_of(json: &str) -> Checked<Cow<'_, str>> {
    let source = json::string(json).ok_or("it must be a string")?;
    if (1..=2048).contains(&source.len()) { Ok(source) } else { Err("it must be 1 to 2048 bytes".into()) }
}

fn context_of(json: &str) -> Checked<Cow<'_, str>> {
    if json.starts_with('{') { Ok(json.into()) } else { Err("it must be an object".into()) }
}

pub fn ttl_of(json: &str) -> Checked<std::time::Duration> {
    let ttl = units::parse_duration(&scalar(json)?)?;
    if ttl.is_zero() { Err("it must be more than zero; leave it out for no limit".into()) } else { Ok(ttl) }
}

pub fn parsed<T: FromStr<Err = &'static str>>(json: &str) -> Checked<T> {
    Ok(scalar(json)?.parse()?)
}

fn scalar(json: &str) -> Checked<Cow<'_, str>> {
    Ok(json::scalar_text(json).ok_or("it must be a string or a number")?)
}
