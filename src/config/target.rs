//! How an endpoint is reached: its `headers`, `tls`, `timeout` and `http_version`.

use std::sync::Arc;

use http::{HeaderName, HeaderValue};

use super::{Checked, Table, Value};
use crate::format::Wire;
use crate::transport::{HIDDEN, HttpVersion, Identity, SecretUrl, Target, Tls, read_certificates};

const FRAMING: &str = "connection content-encoding content-length expect host keep-alive \
                       proxy-connection te trailer transfer-encoding upgrade";

pub fn read(all: &Table, url: SecretUrl, wire: &Wire, guard: bool) -> Checked<Target> {
    Ok(Target {
        url,
        headers: headers(&all.section("headers")?, wire)?,
        content_type: wire.content_type.clone(),
        timeout: all.read("timeout", Value::positive_duration)?.unwrap_or(wire.format.conventions().timeout),
        http_version: all.read("http_version", http_version)?.unwrap_or(HttpVersion::Auto),
        tls: Arc::new(tls(&all.section("tls")?)?),
        guard,
    })
}

pub fn check_defaults(defaults: &Table, wire: &Wire) -> Checked<()> {
    let any_url = "https://example.com".parse().map_err(|why| defaults.error(why))?;
    read(defaults, any_url, wire, false).map(drop)
}

fn http_version(value: &Value) -> Checked<HttpVersion> {
    match value.scalar()?.to_ascii_lowercase().trim_start_matches("http/") {
        "auto" => Ok(HttpVersion::Auto),
        "1.1" => Ok(HttpVersion::Http1),
        "2" | "2.0" => Ok(HttpVersion::Http2),
        _ => Err(value.error(r#"write "1.1", "2", or "auto" for HTTP/2 where it is offered"#)),
    }
}

fn headers(section: &Table, wire: &Wire) -> Checked<Vec<(String, HeaderValue)>> {
    let signing = wire.header_names();
    let mut headers: Vec<(String, HeaderValue)> = Vec::new();
    let is_new = |name: &str, headers: &[(String, _)]| {
        !headers.iter().any(|(other, _)| other.eq_ignore_ascii_case(name))
    };
    // The content type is read with the format, since it decides what a template makes.
    for (name, value) in
        section.entries().into_iter().filter(|(name, _)| !name.eq_ignore_ascii_case("content-type"))
    {
        value.check(
            name.parse::<HeaderName>().map_err(|_| "a header's name has only letters, digits, - and _"),
        )?;
        if FRAMING
            .split(' ')
            .chain(signing.iter().map(|own| &**own))
            .any(|own| own.eq_ignore_ascii_case(name))
        {
            return Err(value.error("hookspool sets this header itself; remove it"));
        }
        let text = value.scalar()?;
        if text == HIDDEN {
            return Err(value.error("it is the hidden value of a listing; give the real one"));
        }
        let mut header = value.check(
            HeaderValue::from_str(text.trim()).map_err(|_| "a header has no line break or control character"),
        )?;
        header.set_sensitive(true);
        if is_new(name, &headers) {
            headers.push((name.into(), header));
        }
    }
    if is_new("user-agent", &headers) {
        headers
            .insert(0, ("User-Agent".into(), HeaderValue::from_static(wire.format.conventions().user_agent)));
    }
    Ok(headers)
}

fn tls(section: &Table) -> Checked<Tls> {
    let keys = section.clone().only(&["ca_file", "cert_file", "key_file"])?;
    let certificates = |key| keys.read(key, |value| value.check(read_certificates(&value.file_text()?)));
    let identity = match (certificates("cert_file")?, keys.get("key_file")) {
        (Some(chain), Some(key)) => Some(key.check(Identity::new(chain, &key.file_text()?))?),
        (None, None) => None,
        _ => return Err(keys.error("`cert_file` and `key_file` go together")),
    };
    Ok(Tls { authorities: certificates("ca_file")?.unwrap_or_default(), identity })
}
