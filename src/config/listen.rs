//! The `[listen]` section: sockets, the TCP port and its tokens.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};

use ipnet::IpNet;
use secrecy::ExposeSecret;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::{Checked, Source, Table, Value, Warnings};

const DEFAULT_SOCKET: &str = "/run/hookspool/events.sock";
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
    /// Whose `X-Forwarded-For` is believed, here and on the portal.
    pub trusted_proxies: Vec<IpNet>,
}

/// Only its hash is kept, so that comparing takes the same time for any guess of any length.
#[derive(Clone)]
pub struct Token([u8; 32]);

impl Token {
    fn new(text: &str) -> Self {
        Self(Sha256::digest(text).into())
    }

    /// A hash that changes with the token, and tells nothing of it.
    pub fn hash_with(&self, secret: &[u8]) -> [u8; 32] {
        Sha256::new_with_prefix(self.0).chain_update(secret).finalize().into()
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

pub fn read(section: &Table, warnings: &mut Warnings) -> Checked<Listen> {
    let keys = section.clone().only(&[
        "socket",
        "socket_mode",
        "admin_socket",
        "http",
        "token",
        "token_file",
        "token_env",
        "producer_token",
        "producer_token_file",
        "producer_token_env",
        "trusted_proxies",
    ])?;
    let listen = Listen {
        sockets: Sockets::read(&keys)?,
        socket_mode: keys.read("socket_mode", Value::mode)?.unwrap_or(0o660),
        http: keys.read("http", address)?,
        token: token(&keys, "token", warnings)?,
        producer_token: token(&keys, "producer_token", warnings)?,
        trusted_proxies: keys.read("trusted_proxies", ranges)?.unwrap_or_default(),
    };
    if let (Some(address), Some(http)) = (listen.http, keys.get("http")) {
        if listen.token.is_none() {
            return Err(
                http.error("it needs `token`, `token_file` or `token_env`; `hookspool secret` makes one")
            );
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

pub fn address(value: &Value) -> Checked<SocketAddr> {
    let text = value.scalar()?;
    let address = text.to_socket_addrs().ok().and_then(|addresses| addresses.min());
    value.check(address.ok_or(r#"write an address and a port, like "127.0.0.1:9410""#))
}

/// A list of ranges and single addresses.
pub fn ranges(list: &Value) -> Checked<Vec<IpNet>> {
    let range = |value: &Value| {
        let text = value.string()?.trim();
        let range = text.parse::<IpNet>().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        value.check(range.map_err(|_| r#"write a range like "10.1.0.0/16", or one address"#))
    };
    list.one_or_list().iter().map(range).collect()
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
