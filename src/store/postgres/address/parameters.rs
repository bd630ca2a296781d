//! A URL and the `PG*` variables, as libpq's named parameters.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::str::FromStr;

use crate::basics::text::{quoted, suggestion};

/// Each with the variable that gives it when the URL does not.
const KNOWN: [(&str, Option<&str>); 25] = [
    ("host", Some("PGHOST")),
    ("hostaddr", Some("PGHOSTADDR")),
    ("port", Some("PGPORT")),
    ("dbname", Some("PGDATABASE")),
    ("user", Some("PGUSER")),
    ("password", Some("PGPASSWORD")),
    ("passfile", Some("PGPASSFILE")),
    ("channel_binding", Some("PGCHANNELBINDING")),
    ("connect_timeout", Some("PGCONNECT_TIMEOUT")),
    ("client_encoding", None),
    ("options", Some("PGOPTIONS")),
    ("application_name", Some("PGAPPNAME")),
    ("keepalives", None),
    ("keepalives_idle", None),
    ("keepalives_interval", None),
    ("keepalives_count", None),
    ("tcp_user_timeout", None),
    ("gssencmode", Some("PGGSSENCMODE")),
    ("sslmode", Some("PGSSLMODE")),
    ("sslrootcert", Some("PGSSLROOTCERT")),
    ("sslcert", Some("PGSSLCERT")),
    ("sslkey", Some("PGSSLKEY")),
    ("sslsni", Some("PGSSLSNI")),
    ("ssl_min_protocol_version", Some("PGSSLMINPROTOCOLVERSION")),
    ("target_session_attrs", None),
];

/// To ignore one of these would skip a check that was asked for, or reach another server.
const UNSUPPORTED_VARIABLES: [&str; 5] =
    ["PGSERVICE", "PGSSLCRL", "PGSSLCRLDIR", "PGREQUIREAUTH", "PGREQUIREPEER"];

const ENCODE: &str = "in a password, write `/` as %2F, `@` as %40, `&` as %26 and `%` as %25";

#[derive(Default)]
pub struct Parameters {
    /// Each with the name that it was given under.
    values: BTreeMap<&'static str, (String, &'static str)>,
    pub home: Option<String>,
}

impl Parameters {
    pub fn read(url: &str, variable: impl Fn(&str) -> Option<String>) -> Result<Self, String> {
        let variable = |name| variable(name).filter(|value| !value.is_empty());
        if let Some(name) = UNSUPPORTED_VARIABLES.into_iter().find(|name| variable(name).is_some()) {
            return Err(format!("the variable {name} is not supported; unset it"));
        }
        let mut parameters = Self { home: variable("HOME"), ..Self::default() };
        parameters.read_url(url.trim())?;
        for (key, name) in KNOWN {
            if let Some((name, value)) = name.and_then(|name| Some((name, variable(name)?))) {
                parameters.values.entry(key).or_insert((value, name));
            }
        }
        Ok(parameters)
    }

    fn read_url(&mut self, url: &str) -> Result<(), String> {
        let mut rest = ["postgresql://", "postgres://"]
            .into_iter()
            .find_map(|scheme| url.strip_prefix(scheme))
            .ok_or(r#"write a URL like "postgres://user:password@db.example/hookspool""#)?;
        if let Some(end) = rest[..rest.find('/').unwrap_or(rest.len())].rfind('@') {
            let (user, password) = rest[..end].split_once(':').unwrap_or((&rest[..end], ""));
            self.set_part("user", user)?;
            self.set_part("password", password)?;
            rest = &rest[end + 1..];
        }
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (hosts, database) = rest.split_once('/').unwrap_or((rest, ""));
        // Most likely the end of a password, which would be shown as the database's name.
        if database.contains('@') {
            return Err(format!("there is an `@` after the first `/`; {ENCODE}"));
        }
        let (names, ports): (Vec<_>, Vec<_>) = hosts.split(',').map(split_port).collect::<Result<_, _>>()?;
        self.set_part("host", &names.join(","))?;
        if ports.iter().any(|port| !port.is_empty()) {
            self.set_part("port", &ports.join(","))?;
        }
        self.set_part("dbname", database)?;
        query.split('&').filter(|pair| !pair.is_empty()).try_for_each(|pair| self.read_pair(pair))
    }

    fn set_part(&mut self, key: &'static str, encoded: &str) -> Result<(), String> {
        if !encoded.is_empty() {
            self.values.insert(key, (decode(encoded)?, key));
        }
        Ok(())
    }

    fn read_pair(&mut self, pair: &str) -> Result<(), String> {
        let is_name = |key: &str| key.chars().all(|c| c.is_ascii_alphanumeric() || "_-%".contains(c));
        let Some((key, value)) = pair.split_once('=').filter(|(key, _)| is_name(key)) else {
            return Err(format!("write each parameter after the `?` as name=value; {ENCODE}"));
        };
        let (key, value) = match (decode(key)?, decode(value)?) {
            // JDBC's spelling, which libpq takes too.
            (key, value) if key == "ssl" && value == "true" => ("sslmode".into(), "require".into()),
            pair => pair,
        };
        let known = KNOWN.map(|(key, _)| key);
        let Some(key) = known.into_iter().find(|known| *known == key) else {
            return Err(format!(
                "the parameter {} is not supported; {}",
                quoted(&key),
                suggestion(&key, &known)
            ));
        };
        self.values.insert(key, (value, key));
        Ok(())
    }

    /// An empty value asks for the default.
    pub fn text(&self, key: &str) -> Option<&str> {
        self.values.get(key).map(|(value, _)| &**value).filter(|value| !value.is_empty())
    }

    pub fn list(&self, key: &str) -> Vec<&str> {
        self.text(key).map(|text| text.split(',').map(str::trim).collect()).unwrap_or_default()
    }

    pub fn number<T: FromStr>(&self, key: &str) -> Result<Option<T>, String> {
        let parse = |text: &str| text.trim().parse().map_err(|_| self.error(key, "must be a whole number"));
        self.text(key).map(parse).transpose()
    }

    pub fn choice<T: Copy>(&self, key: &str, choices: &[(&str, T)]) -> Result<Option<T>, String> {
        let find = |word| {
            choices.iter().find(|(name, _)| *name == word).map(|(_, choice)| *choice).ok_or_else(|| {
                let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
                self.error(key, format_args!("must be one of {}", names.join(", ")))
            })
        };
        self.text(key).map(find).transpose()
    }

    pub fn error(&self, key: &str, message: impl Display) -> String {
        format!("`{}` {message}", self.values.get(key).map_or(key, |(_, name)| name))
    }
}

fn split_port(host: &str) -> Result<(&str, &str), &'static str> {
    let Some(bracketed) = host.strip_prefix('[') else {
        return Ok(host.split_once(':').unwrap_or((host, "")));
    };
    let parts = bracketed.split_once("]:").or(bracketed.strip_suffix(']').map(|address| (address, "")));
    parts.filter(|(address, _)| !address.is_empty()).ok_or("write an IPv6 address like [2001:db8::1]:5432")
}

fn decode(text: &str) -> Result<String, String> {
    let is_escape = |rest: &str| rest.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
    if !text.split('%').skip(1).all(is_escape) {
        return Err(format!("a `%` is not followed by two hexadecimal digits; {ENCODE}"));
    }
    let decoded = percent_encoding::percent_decode_str(text).decode_utf8().ok();
    let decoded = decoded.filter(|text| !text.contains('\0'));
    decoded.map(Into::into).ok_or(format!("a part of it is not text once it is decoded; {ENCODE}"))
}
