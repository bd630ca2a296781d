//! How an endpoint is reached: its `headers`, `tls`, `oauth2`, `timeout` and `http_version`.

use std::collections::HashSet;
use std::sync::Arc;

use http::header::USER_AGENT;
use http::{HeaderName, HeaderValue};
use secrecy::ExposeSecret;

use super::{Checked, Origin, Table, Value, keys};
use crate::basics::text::quoted;
use crate::format::Wire;
use crate::transport::{HIDDEN, HttpVersion, Identity, OAuth2, SecretUrl, Target, Tls, read_certificates};

const FRAMING: &str = "connection content-encoding content-length expect host keep-alive \
                       proxy-connection te trailer transfer-encoding upgrade";

const FROM_A_LISTING: &str = "it is the hidden value of a listing; give the real one";

/// `all` is `own` over the defaults, whose secrets an endpoint from the API does not get.
pub fn read(own: &Table, all: &Table, origin: Origin, url: SecretUrl, wire: &Wire) -> Checked<Target> {
    let mut target = without_oauth2(all, origin, url, wire)?;
    let keys = if keys::OAUTH2.is_inherited_by(origin) { all } else { own };
    if let Some(given) = keys.get(keys::OAUTH2).filter(|value| !value.is_off()) {
        let is_authorization = |name: &str| name.eq_ignore_ascii_case("authorization");
        let has_own_header =
            own.section(keys::HEADERS)?.entries().iter().any(|(name, _)| is_authorization(name));
        if has_own_header || target.url.has_credentials() {
            return Err(
                given.error("it sets Authorization, as does `headers` or the user in `url`; keep one")
            );
        }
        target.headers.retain(|(name, _)| !is_authorization(name));
        target.oauth2 = Some(Box::new(oauth2(&keys.table_of(keys::OAUTH2)?)?));
    }
    Ok(target)
}

fn without_oauth2(all: &Table, origin: Origin, url: SecretUrl, wire: &Wire) -> Checked<Target> {
    Ok(Target {
        url,
        headers: headers(&all.section(keys::HEADERS)?, origin, wire)?,
        content_type: wire.content_type.clone(),
        timeout: all
            .read(keys::TIMEOUT, Value::positive_duration)?
            .unwrap_or(wire.format.conventions().timeout),
        http_version: all.read(keys::HTTP_VERSION, http_version)?.unwrap_or(HttpVersion::Auto),
        tls: Arc::new(tls(&all.table_of(keys::TLS)?)?),
        guard: is_guarded(all, origin)?,
        oauth2: None,
    })
}

pub fn check_defaults(defaults: &Table, wire: &Wire) -> Checked<()> {
    let any_url = "https://example.com".parse().map_err(|why| defaults.error(why))?;
    if defaults.get(keys::OAUTH2).is_some_and(|value| !value.is_off()) {
        defaults.table_of(keys::OAUTH2)?;
    }
    let headers = defaults.section(keys::HEADERS)?.entries();
    for name in defaults.get(keys::PUBLIC_HEADERS).map(|list| list.one_or_list()).unwrap_or_default() {
        let text = name.string()?;
        if !headers.iter().any(|(header, value)| header.eq_ignore_ascii_case(text) && !value.is_table()) {
            return Err(name.error(format!("`defaults.headers` has no value written for {}", quoted(text))));
        }
    }
    without_oauth2(defaults, Origin::File, any_url, wire).map(drop)
}

pub fn is_guarded(all: &Table, origin: Origin) -> Checked<bool> {
    Ok(all.read(keys::GUARD, Value::boolean)?.unwrap_or(false) || origin == Origin::Api)
}

fn oauth2(keys: &Table) -> Checked<OAuth2> {
    let required = |key: &keys::Key| match keys.secret(key)? {
        Some((text, value)) if text.expose_secret().is_empty() => Err(value.error("it is empty")),
        Some((text, value)) if text.expose_secret() == HIDDEN => Err(value.error(FROM_A_LISTING)),
        given => given.ok_or_else(|| keys.error(format!("`{}` is missing", key.name))),
    };
    let scope = |list: &Value| list.one_or_list().iter().map(Value::scalar).collect::<Checked<Vec<_>>>();
    let (token_url, url_key) = required(keys::OAUTH2_TOKEN_URL)?;
    Ok(OAuth2 {
        token_url: url_key.check(token_url.expose_secret().parse())?,
        client_id: required(keys::OAUTH2_CLIENT_ID)?.0.expose_secret().into(),
        client_secret: required(keys::OAUTH2_CLIENT_SECRET)?.0,
        scope: keys
            .read(keys::OAUTH2_SCOPE, scope)?
            .map(|scopes| scopes.join(" "))
            .filter(|scope| !scope.is_empty()),
        audience: keys.read(keys::OAUTH2_AUDIENCE, Value::scalar)?,
        resource: keys.read(keys::OAUTH2_RESOURCE, Value::scalar)?.filter(|resource| !resource.is_empty()),
    })
}

fn http_version(value: &Value) -> Checked<HttpVersion> {
    match value.scalar()?.to_ascii_lowercase().trim_start_matches("http/") {
        "auto" => Ok(HttpVersion::Auto),
        "1.1" => Ok(HttpVersion::Http1),
        "2" | "2.0" => Ok(HttpVersion::Http2),
        _ => Err(value.error(r#"write "1.1", "2", or "auto" for HTTP/2 where it is offered"#)),
    }
}

fn headers(section: &Table, origin: Origin, wire: &Wire) -> Checked<Vec<(String, HeaderValue)>> {
    let signing = wire.header_names();
    let mut headers: Vec<(String, HeaderValue)> = Vec::new();
    let mut seen = HashSet::new();
    // The content type is read with the format, since it decides what a template makes.
    for (name, value) in
        section.entries().into_iter().filter(|(name, _)| !name.eq_ignore_ascii_case("content-type"))
    {
        let parsed = value.check(
            name.parse::<HeaderName>().map_err(|_| "a header's name has only letters, digits, - and _"),
        )?;
        if FRAMING
            .split(' ')
            .chain(signing.iter().map(|own| &**own))
            .any(|own| own.eq_ignore_ascii_case(name))
        {
            return Err(value.error("hookspool sets this header itself; remove it"));
        }
        let text = match value.is_table() {
            true if origin == Origin::Api => continue,
            true => kept_elsewhere(&value.table()?)?,
            false => value.scalar()?,
        };
        if text == HIDDEN {
            return Err(value.error(FROM_A_LISTING));
        }
        let mut header = value.check(
            HeaderValue::from_str(text.trim()).map_err(|_| "a header has no line break or control character"),
        )?;
        header.set_sensitive(true);
        if seen.insert(parsed) {
            headers.push((name.into(), header));
        }
    }
    if !seen.contains(&USER_AGENT) {
        headers
            .insert(0, ("User-Agent".into(), HeaderValue::from_static(wire.format.conventions().user_agent)));
    }
    headers.shrink_to_fit();
    Ok(headers)
}

/// A header's value as `{ file = "…" }` or `{ env = "…" }`, after any `prefix`.
fn kept_elsewhere(table: &Table) -> Checked<String> {
    let keys = table.clone().only(&["file", "env", "prefix"])?;
    let secret = match (keys.get("file"), keys.get("env")) {
        (Some(file), None) => file.secret_in_file()?,
        (None, Some(variable)) => variable.secret_in_environment()?,
        _ => return Err(keys.error("give either `file` or `env`")),
    };
    Ok(keys.read("prefix", Value::string)?.unwrap_or_default().to_owned() + secret.trim())
}

fn tls(keys: &Table) -> Checked<Tls> {
    let certificates = |key| keys.read(key, |value| value.check(read_certificates(&value.file_text()?)));
    let identity = match (certificates(keys::TLS_CERT_FILE)?, keys.get(keys::TLS_KEY_FILE)) {
        (Some(chain), Some(key)) => Some(key.check(Identity::new(chain, &key.file_text()?))?),
        (None, None) => None,
        _ => return Err(keys.error("`cert_file` and `key_file` go together")),
    };
    Ok(Tls { authorities: certificates(keys::TLS_CA_FILE)?.unwrap_or_default(), identity })
}
