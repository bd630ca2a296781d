//! The sections that concern the daemon as a whole.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::time::Duration;

use ipnet::IpNet;
use secrecy::ExposeSecret;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use tracing::level_filters::LevelFilter;

use super::{Checked, Source, Table, Value, Warnings};
use crate::store;
use crate::transport::{Network, SecretUrl};

const DEFAULT_SOCKET: &str = "/run/hookspool/events.sock";
const DEFAULT_DATA_DIR: &str = "/var/lib/hookspool";
const LONGEST_SOCKET_PATH: usize = 107;

#[derive(Clone, Debug, PartialEq)]
pub struct Sockets {
    pub events: PathBuf,
    pub admin: PathBuf,
}

impl Sockets {
    pub fn beside(events: PathBuf) -> Self {
        Self { admin: events.with_file_name("admin.sock"), events }
    }

    /// For clients, which must reach the daemon even while the rest of its config is wrong.
    pub fn named_in(config: &Path) -> Checked<Self> {
        let source = Source::read(config)?;
        Self::read(&Table::top(&source, &source.parse_leniently()).section("listen")?)
    }

    fn read(listen: &Table) -> Checked<Self> {
        let usual = listen.read("socket", Value::path)?.map_or_else(Self::default, Self::beside);
        let sockets =
            Self { admin: listen.read("admin_socket", Value::path)?.unwrap_or(usual.admin), ..usual };
        let is_too_long = |path: &&PathBuf| path.as_os_str().len() > LONGEST_SOCKET_PATH;
        let too_long = [&sockets.events, &sockets.admin].into_iter().find(is_too_long);
        match too_long {
            Some(long) => Err(listen.error(format!(
                "{} is too long for a socket; the system allows {LONGEST_SOCKET_PATH} bytes",
                long.display()
            ))),
            None if sockets.events == sockets.admin => {
                Err(listen.error("`socket` and `admin_socket` must differ"))
            }
            None => Ok(sockets),
        }
    }
}

impl Default for Sockets {
    fn default() -> Self {
        Self::beside(DEFAULT_SOCKET.into())
    }
}

#[derive(Clone)]
pub struct Listen {
    pub sockets: Sockets,
    pub socket_mode: u32,
    pub http: Option<SocketAddr>,
    pub token: Option<Token>,
    pub producer_token: Option<Token>,
}

/// Only its hash is kept, so that comparing takes the same time for any guess of any length.
#[derive(Clone)]
pub struct Token([u8; 32]);

impl Token {
    fn new(text: &str) -> Self {
        Self(Sha256::digest(text).into())
    }

    pub fn is(&self, given: &str) -> bool {
        *self == Self::new(given)
    }
}

impl PartialEq for Token {
    fn eq(&self, other: &Self) -> bool {
        self.0.ct_eq(&other.0).into()
    }
}

pub fn listen(section: &Table, warnings: &mut Warnings) -> Checked<Listen> {
    let keys = section.clone().only(&[
        "socket",
        "socket_mode",
        "admin_socket",
        "http",
        "token",
        "token_file",
        "producer_token",
        "producer_token_file",
    ])?;
    let listen = Listen {
        sockets: Sockets::read(&keys)?,
        socket_mode: keys.read("socket_mode", Value::mode)?.unwrap_or(0o660),
        http: keys.read("http", address)?,
        token: token(&keys, "token", warnings)?,
        producer_token: token(&keys, "producer_token", warnings)?,
    };
    if let (Some(address), Some(http)) = (listen.http, keys.get("http")) {
        if listen.token.is_none() {
            return Err(http.error("it needs `token` or `token_file`; `hookspool secret` makes one"));
        }
        if !address.ip().is_loopback() {
            warnings.add(|| {
                http.error("tokens cross the network in the clear, unless a TLS proxy stands in front")
            });
        }
    }
    match (&listen.token, &listen.producer_token) {
        (Some(one), Some(other)) if one == other => {
            Err(keys.error("`token` and `producer_token` must differ, or producers would be admins"))
        }
        _ => Ok(listen),
    }
}

fn address(value: &Value) -> Checked<SocketAddr> {
    let text = value.scalar()?;
    let address = text.to_socket_addrs().ok().and_then(|addresses| addresses.min());
    value.check(address.ok_or(r#"write an address and a port, like "127.0.0.1:9410""#))
}

fn token(keys: &Table, key: &str, warnings: &mut Warnings) -> Checked<Option<Token>> {
    let Some((token, value)) = keys.secret(key)? else { return Ok(None) };
    let text = token.expose_secret();
    if text.is_empty() || !text.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(value.error("a token is printable ASCII without spaces; `hookspool secret` makes one"));
    }
    if text.len() < 16 {
        warnings
            .add(|| value.error("the token is short enough to guess; `hookspool secret` makes a good one"));
    }
    Ok(Some(Token::new(text)))
}

pub fn storage(section: &Table) -> Checked<(PathBuf, store::Limits)> {
    let keys = section.clone().only(&[
        "dir",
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

/// The `[limits]` section.
#[derive(Clone, Copy, Debug)]
pub struct IntakeLimits {
    pub max_event_size: usize,
    pub max_request_size: usize,
    pub max_connections: usize,
    pub idle_timeout: Duration,
    pub shutdown_timeout: Duration,
}

pub fn intake(section: &Table) -> Checked<IntakeLimits> {
    let keys = section.clone().only(&[
        "max_event_size",
        "max_request_size",
        "max_connections",
        "idle_timeout",
        "shutdown_timeout",
    ])?;
    let size = |key| keys.read(key, |value| Ok(value.size(32..=1 << 30)? as usize));
    let max_event_size = size("max_event_size")?.unwrap_or(1 << 20);
    Ok(IntakeLimits {
        max_event_size,
        max_request_size: size("max_request_size")?.unwrap_or(max_event_size.max(16 << 20)),
        max_connections: keys.read("max_connections", |value| value.number(1..=1_000_000))?.unwrap_or(4096),
        idle_timeout: keys.read("idle_timeout", Value::positive_duration)?.unwrap_or(Duration::from_secs(30)),
        shutdown_timeout: keys.read("shutdown_timeout", Value::duration)?.unwrap_or(Duration::from_secs(10)),
    })
}

pub fn network(section: &Table) -> Checked<Network> {
    let keys = section.clone().only(&["allow", "proxy"])?;
    let range = |value: &Value| {
        let text = value.string()?.trim();
        let range = text.parse::<IpNet>().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        value.check(range.map_err(|_| r#"write a range like "10.1.0.0/16", or one address"#))
    };
    let proxy = |value: &Value| match value.parsed::<SecretUrl>() {
        Ok(url) if !url.is_https() => Ok(url),
        _ => Err(value.error(r#"write an HTTP proxy like "http://proxy.example:3128""#)),
    };
    Ok(Network {
        allow: keys.read("allow", |list| list.one_or_list().iter().map(range).collect())?.unwrap_or_default(),
        proxy: keys.read("proxy", proxy)?,
    })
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
