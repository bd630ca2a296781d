//! HTTP requests to receivers: addresses, the guard, proxies, TLS and connections.

mod client;
mod dial;
mod failure;
mod guard;
mod pool;
mod socket;
mod spelling;
mod target;
mod tls;

use ipnet::IpNet;

pub use client::{Client, Patience, Response};
pub use failure::{Cause, Error};
pub use guard::refuses;
pub use target::{HIDDEN, SecretUrl, Target};
pub use tls::{Identity, Tls, TlsConfigs, read_certificates};

/// The settings that all endpoints share.
#[derive(Clone, Default, PartialEq)]
pub struct Network {
    /// Where guarded endpoints may go besides public addresses.
    pub allow: Vec<IpNet>,
    pub proxy: Option<SecretUrl>,
}
