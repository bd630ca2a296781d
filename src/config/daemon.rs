//! The sections that concern the daemon as a whole: `[storage]`, `[limits]`, `[network]` and `[log]`.

use std::path::PathBuf;
use std::time::Duration;

use secrecy::{ExposeSecret, SecretString};
use tracing::level_filters::LevelFilter;

use super::{Checked, Table, Value, listen};
use crate::store;
use crate::store::postgres::{Address, DatabaseConfig};
use crate::transport::{Network, NoProxy, SecretUrl};

const DEFAULT_DATA_DIR: &str = "/var/lib/hookspool";

pub fn storage(section: &Table) -> Checked<(PathBuf, store::Limits)> {
    let keys = section.clone().only(&[
        "dir",
        "postgres",
        "postgres_file",
        "postgres_env",
        "postgres_schema",
        "postgres_connections",
        "postgres_replicated",
        "max_size",
        "min_free",
        "history_size",
        "keep_dead",
        "dedupe_window",
    ])?;
    let size = |key, least| keys.read(key, |value| value.size(least..=u64::MAX));
    let usual = store::Limits::default();
    let limits = store::Limits {
        max_size: size("max_size", 1 << 10)?.unwrap_or(usual.max_size),
        min_free: size("min_free", 0)?.unwrap_or(usual.min_free),
        history_size: size("history_size", 0)?.unwrap_or(usual.history_size),
        keep_dead: keys.read("keep_dead", Value::positive_duration)?.unwrap_or(usual.keep_dead),
        dedupe_window: keys.read("dedupe_window", Value::duration)?.unwrap_or(usual.dedupe_window),
    };
    Ok((keys.read("dir", Value::path)?.unwrap_or(DEFAULT_DATA_DIR.into()), limits))
}

pub fn postgres(storage: &Table) -> Checked<Option<DatabaseConfig>> {
    let schema = storage.read("postgres_schema", Value::parsed)?;
    let connections =
        storage.read("postgres_connections", |value| value.number(DatabaseConfig::CONNECTIONS))?;
    let is_replicated = storage.read("postgres_replicated", Value::boolean)?;
    let Some((url, value)) = storage.secret("postgres")? else { return Ok(None) };
    let usual = DatabaseConfig::at(value.check(Address::parse(url.expose_secret()))?);
    Ok(Some(DatabaseConfig {
        address: usual.address,
        schema: schema.unwrap_or(usual.schema),
        max_connections: connections.unwrap_or(usual.max_connections),
        is_replicated: is_replicated.unwrap_or(usual.is_replicated),
    }))
}

/// The `[limits]` section.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub intake: IntakeLimits,
    pub max_requests: usize,
    pub max_delivery_memory: usize,
    pub shutdown_timeout: Duration,
}

/// The limits on producers.
#[derive(Clone, Copy, Debug)]
pub struct IntakeLimits {
    pub max_event_size: usize,
    pub max_request_size: usize,
    pub max_connections: usize,
    pub idle_timeout: Duration,
}

impl Default for IntakeLimits {
    fn default() -> Self {
        Self {
            max_event_size: 1 << 20,
            max_request_size: 16 << 20,
            max_connections: 4096,
            idle_timeout: Duration::from_secs(30),
        }
    }
}

pub fn limits(section: &Table) -> Checked<Limits> {
    let keys = section.clone().only(&[
        "max_event_size",
        "max_request_size",
        "max_connections",
        "max_requests",
        "max_delivery_memory",
        "idle_timeout",
        "shutdown_timeout",
    ])?;
    let size = |key| keys.read(key, |value| Ok(value.size(32..=1 << 30)? as usize));
    let usual = IntakeLimits::default();
    let max_event_size = size("max_event_size")?.unwrap_or(usual.max_event_size);
    let intake = IntakeLimits {
        max_event_size,
        max_request_size: size("max_request_size")?.unwrap_or(max_event_size.max(usual.max_request_size)),
        max_connections: keys
            .read("max_connections", |value| value.number(1..=1_000_000))?
            .unwrap_or(usual.max_connections),
        idle_timeout: keys.read("idle_timeout", Value::positive_duration)?.unwrap_or(usual.idle_timeout),
    };
    Ok(Limits {
        intake,
        max_requests: keys.read("max_requests", |value| value.number(1..=1_000_000))?.unwrap_or(4096),
        max_delivery_memory: keys
            .read("max_delivery_memory", |value| Ok(value.size(64 << 10..=1 << 40)? as usize))?
            .unwrap_or(128 << 20),
        shutdown_timeout: keys.read("shutdown_timeout", Value::duration)?.unwrap_or(Duration::from_secs(10)),
    })
}

pub fn network(section: &Table) -> Checked<Network> {
    let keys = section.clone().only(&["allow", "proxy", "proxy_file", "proxy_env", "no_proxy"])?;
    let proxy = |(text, value): (SecretString, Value)| match text.expose_secret().parse::<SecretUrl>() {
        Ok(url) if !url.is_https() => Ok(url),
        _ => Err(value.error(r#"write an HTTP proxy like "http://proxy.example:3128""#)),
    };
    Ok(Network {
        allow: keys.read("allow", listen::ranges)?.unwrap_or_default(),
        proxy: keys.secret("proxy")?.map(proxy).transpose()?,
        no_proxy: keys.read("no_proxy", no_proxy)?.unwrap_or_default(),
    })
}

/// An entry may hold several, separated by commas as in the variable `NO_PROXY`.
fn no_proxy(list: &Value) -> Checked<Vec<NoProxy>> {
    let mut entries = Vec::new();
    for value in list.one_or_list() {
        for text in value.string()?.split(',').map(str::trim).filter(|text| !text.is_empty()) {
            entries.push(value.check(text.parse())?);
        }
    }
    Ok(entries)
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LogFormat {
    Text,
    Json,
}

#[derive(Clone, Copy, Debug)]
pub struct Log {
    pub level: LevelFilter,
    pub format: LogFormat,
}

pub fn log(section: &Table) -> Checked<Log> {
    const LEVELS: [(&str, LevelFilter); 6] = [
        ("off", LevelFilter::OFF),
        ("error", LevelFilter::ERROR),
        ("warn", LevelFilter::WARN),
        ("info", LevelFilter::INFO),
        ("debug", LevelFilter::DEBUG),
        ("trace", LevelFilter::TRACE),
    ];
    const FORMATS: [(&str, LogFormat); 2] = [("text", LogFormat::Text), ("json", LogFormat::Json)];
    let keys = section.clone().only(&["level", "format"])?;
    Ok(Log {
        level: keys.read("level", |value| value.choice(&LEVELS))?.unwrap_or(LevelFilter::INFO),
        format: keys.read("format", |value| value.choice(&FORMATS))?.unwrap_or(LogFormat::Text),
    })
}
