//! What an endpoint is sent: its format, secrets, content type, `template` and `when`.

use std::sync::Arc;

use http::HeaderValue;
use secrecy::{ExposeSecret, SecretString};

use super::{Checked, Table, Value, Warnings, keys};
use crate::event::Event;
use crate::format::{self, FORMATS, Format, Key, Keys, SecretRule, Wire};
use crate::json::Style;
use crate::template::{Condition, Template};

pub fn format(keys: &Table) -> Checked<&'static dyn Format> {
    Ok(keys.read(keys::FORMAT, |value| value.check(format::named(value.string()?)))?.unwrap_or(FORMATS[0]))
}

pub fn keys(table: &Table, rule: SecretRule, warnings: &mut Warnings) -> Checked<Keys> {
    let key = |name: &keys::Key| match table.secret(name)? {
        Some((text, value)) => Ok(Some((value.check(Key::new(text, rule))?, value))),
        None => Ok(None),
    };
    let current = key(keys::SECRET)?;
    if let Some((key, value)) = &current {
        rule.advice(key).for_each(|advice| warnings.add(|| value.error(format!("the secret {advice}"))));
    }
    let previous = key(keys::PREVIOUS_SECRET)?;
    if let Some((key, value)) = &previous {
        let unused = "is not used, since this format has room for one signature";
        let advice = if rule.overlaps() { format::stray_text(key.text()) } else { Some(unused) };
        advice.into_iter().for_each(|advice| warnings.add(|| value.error(format!("the secret {advice}"))));
    }
    let expiring = |entry: &Value| {
        let entry = entry.table()?.only(&["secret", "until"])?;
        let text = entry.require("secret")?;
        Ok((text.check(Key::new(text.string()?.into(), rule))?, entry.require("until")?.parsed()?))
    };
    // Removing the previous secret ends the earlier ones too.
    let earlier = match table.get(keys::EARLIER_SECRETS).filter(|_| previous.is_some()) {
        Some(list) => list.list()?.iter().map(expiring).collect::<Checked<_>>()?,
        None => Vec::new(),
    };
    Ok(Keys {
        earlier,
        current: current.map(|(key, _)| key),
        previous: previous.map(|(key, _)| key),
        previous_until: table.read(keys::PREVIOUS_SECRET_UNTIL, Value::parsed)?,
    })
}

pub fn read(all: &Table, format: &'static dyn Format, keys: Keys) -> Checked<Wire> {
    let prefix = |value: &Value| {
        let prefix = value.string()?.trim_end_matches('-');
        value.check(prefix.parse::<http::HeaderName>().map_err(|_| r#"write a prefix like "X-Chatwoot""#))?;
        Ok(prefix.to_owned())
    };
    let (context, usual) = (all.section(keys::CONTEXT)?, Wire::new(format));
    let mut wire = Wire {
        keys,
        json_style: all
            .read(keys::JSON_STYLE, |value| value.choice(&Style::CHOICES))?
            .unwrap_or(usual.json_style),
        context: all.read(keys::CONTEXT, |_| Ok(context.json()?.to_string()))?,
        header_prefix: all
            .read(keys::HEADER_PREFIX, prefix)?
            .filter(|_| format.conventions().header_prefix.is_some()),
        spans_tenants: all.read(keys::TENANT, Value::scalar)?.is_some_and(|tenant| tenant == "*"),
        content_type: content_type(all)?.unwrap_or(usual.content_type),
        ..usual
    };
    // A wrong type here would send every event to the dead queue.
    wire.envelope(&Event::unstored("sample", "{}")).map_err(|why| context.error(why))?;
    wire.template = template(all, &wire)?;
    wire.when = when(all, &wire)?;
    Ok(wire)
}

/// From the key or from `headers`, in the topmost table that has either.
fn content_type(all: &Table) -> Checked<Option<HeaderValue>> {
    for keys in all.layers() {
        let mut headers = keys.section(keys::HEADERS)?.entries().into_iter();
        let header =
            headers.find(|(name, _)| name.eq_ignore_ascii_case("content-type")).map(|(_, value)| value);
        match (keys.get(keys::CONTENT_TYPE), header) {
            (Some(key), Some(header)) if key.string()? != header.string()? => {
                return Err(key.error("`headers` gives another Content-Type; keep one"));
            }
            (Some(value), _) | (_, Some(value)) => return media_type(&value).map(Some),
            (None, None) => {}
        }
    }
    Ok(None)
}

fn media_type(value: &Value) -> Checked<HeaderValue> {
    let text = value.string()?.trim();
    let is_word = |word: &str| word.parse::<http::HeaderName>().is_ok();
    let words = text.split(';').next().and_then(|essence| essence.trim_end().split_once('/'));
    let is_valid = words.is_some_and(|(kind, subtype)| is_word(kind) && is_word(subtype)) && text.is_ascii();
    let header = HeaderValue::from_str(text).ok().filter(|_| is_valid);
    value.check(header.ok_or(r#"write a media type like "application/json" or "text/plain; charset=utf-8""#))
}

fn template(all: &Table, wire: &Wire) -> Checked<Option<Box<Template>>> {
    let topmost = all.layers().find(|keys| keys.get(keys::TEMPLATE).or(keys.get("template_file")).is_some());
    let Some(keys) = topmost.filter(|keys| !keys.get(keys::TEMPLATE).is_some_and(|value| value.is_off()))
    else {
        return Ok(None);
    };
    let compile = |(source, value): (SecretString, Value)| {
        value.check(
            Template::new(source.expose_secret(), wire.sends_json(), wire.context.as_deref()).map(Box::new),
        )
    };
    keys.secret(keys::TEMPLATE)?.map(compile).transpose()
}

fn when(all: &Table, wire: &Wire) -> Checked<Option<Arc<Condition>>> {
    let compile =
        |value: Value| value.check(Condition::new(value.string()?, wire.context.as_deref()).map(Arc::new));
    all.get(keys::WHEN).filter(|value| !value.is_off()).map(compile).transpose()
}
