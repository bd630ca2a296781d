//! HTTP requests to receivers: addresses, the guard, proxies, TLS and connections.
//! docs/network.md describes what users see of it.

mod arrival;
mod budget;
mod certificate;
mod client;
mod deadline;
mod dial;
mod error;
mod exchange;
mod failure;
mod guard;
mod head;
mod header_case;
mod http1;
mod http2;
mod http_version;
mod oauth2;
mod pool;
mod proxy;
mod race;
mod resolve;
mod stream;
mod target;
mod tcp;
mod tls;
mod verifier;

use ipnet::IpNet;

pub use budget::{max_sockets, set_max_sockets};
pub use client::{Client, Posted};
pub use error::{Cause, Error};
pub use exchange::{BodyWait, Post, Response};
pub use guard::refuses;
pub use http_version::HttpVersion;
pub use proxy::NoProxy;
pub use target::{HIDDEN, OAuth2, SecretUrl, Target};
pub use tls::{Identity, Tls, TlsConfigs, read_certificates, system_roots};
pub use verifier::Verifier;

/// The settings that all endpoints share.
#[derive(Clone, Default, PartialEq)]
pub struct Network {
    /// Where guarded endpoints may go besides public addresses.
    pub allow: Vec<IpNet>,
    pub proxy: Option<SecretUrl>,
    pub no_proxy: Vec<NoProxy>,
}

impl Network {
    pub fn proxy_for(&self, url: &SecretUrl) -> Option<&SecretUrl> {
        self.proxy.as_ref().filter(|_| !self.no_proxy.iter().any(|entry| entry.covers(url)))
    }
}
