//! An event's fields: collected in one pass over the JSON, then checked.

use std::borrow::Cow;

use super::{Code, Draft, Refusal};
use crate::text::{quoted, suggestion};
use crate::{json, units};

const NAMES: [&str; 7] = ["type", "payload", "id", "timestamp", "tenant", "context", "ttl"];

#[derive(Default)]
pub struct Fields<'a> {
    /// JSON text, in the order of `NAMES`.
    values: [Option<&'a str>; NAMES.len()],
    first_fault: Option<Refusal>,
}

impl<'a> Fields<'a> {
    pub fn add(&mut self, quoted_key: &str, value: &'a str) {
        let key = json::string(quoted_key).unwrap_or(quoted_key.into());
        let repeated =
            NAMES.iter().position(|name| *name == key).map(|at| self.values[at].replace(value).is_some());
        if self.first_fault.is_some() {
            return;
        }
        self.first_fault = match repeated {
            Some(false) => None,
            Some(true) => Some(Code::Malformed.because(format!("`{key}` is given twice"))),
            None => Some(Code::UnknownField.because(format!(
                "unknown field {}; {}",
                quoted(&key),
                suggestion(&key, &NAMES)
            ))),
        };
    }

    pub fn check(self) -> Result<Draft<'a>, Refusal> {
        if let Some(fault) = self.first_fault {
            return Err(fault);
        }
        let [kind, payload, id, timestamp, tenant, context, ttl] = self.values;
        let missing = |name| Code::InvalidField.because(format!("`{name}` is missing"));
        Ok(Draft {
            kind: optional("type", kind, kind_of)?.ok_or_else(|| missing("type"))?,
            payload: payload.ok_or_else(|| missing("payload"))?,
            id: optional("id", id, id_of)?,
            timestamp: optional("timestamp", timestamp, |json| scalar(json)?.parse().map_err(Cow::from))?,
            tenant: optional("tenant", tenant, tenant_of)?,
            context: optional("context", context, context_of)?,
            ttl: optional("ttl", ttl, ttl_of)?,
        })
    }
}

type Checked<T> = Result<T, Cow<'static, str>>;

/// `null` means absent, since many serialisers write it for a field that is not set.
#[inline(always)]
fn optional<'a, T>(
    name: &str,
    json: Option<&'a str>,
    check: fn(&'a str) -> Checked<T>,
) -> Result<Option<T>, Refusal> {
    let checked = json.filter(|json| *json != "null").map(check).transpose();
    checked.map_err(|why| Code::InvalidField.because(format!("`{name}` is not valid: {why}")))
}

pub fn check_type(kind: &str) -> Result<(), &'static str> {
    let valid =
        (1..=255).contains(&kind.len()) && kind.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'*');
    valid.then_some(()).ok_or("a type is 1 to 255 printable ASCII characters, with no space or `*`")
}

fn kind_of(json: &str) -> Checked<Cow<'_, str>> {
    let kind = json::string(json).ok_or("it must be a string")?;
    check_type(&kind)?;
    Ok(kind)
}

fn id_of(json: &str) -> Checked<Cow<'_, str>> {
    let id = label(json)?;
    let valid = (1..=128).contains(&id.len())
        && id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_:-".contains(&byte));
    Ok(valid.then_some(id).ok_or("an id is 1 to 128 of the characters A-Z a-z 0-9 _ : -")?)
}

fn tenant_of(json: &str) -> Checked<Cow<'_, str>> {
    let tenant = label(json)?;
    Ok((1..=255).contains(&tenant.len()).then_some(tenant).ok_or("a tenant is 1 to 255 bytes")?)
}

fn context_of(json: &str) -> Checked<&str> {
    if json.starts_with('{') { Ok(json) } else { Err("it must be an object".into()) }
}

fn ttl_of(json: &str) -> Checked<std::time::Duration> {
    let ttl = units::parse_duration(&scalar(json)?)?;
    if ttl.is_zero() { Err("it must be more than zero; leave it out for no limit".into()) } else { Ok(ttl) }
}

/// A string, or a whole number standing for its digits: database keys often serve as ids.
fn label(json: &str) -> Checked<Cow<'_, str>> {
    let digits = json.bytes().all(|byte| byte.is_ascii_digit()).then_some(Cow::Borrowed(json));
    Ok(digits.or_else(|| json::string(json)).ok_or("it must be a string")?)
}

fn scalar(json: &str) -> Checked<Cow<'_, str>> {
    Ok(json::scalar_text(json).ok_or("it must be a string or a number")?)
}
