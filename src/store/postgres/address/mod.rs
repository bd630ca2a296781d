//! Where the database is, and how to reach it: a URL as libpq reads it. docs/config.md lists the parameters.

mod connect;
mod error;
mod parameters;
mod passfile;
mod settings;
mod socket;
mod tls;

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

pub use error::ConnectError;
use parameters::Parameters;
use settings::Settings;

/// Its client works only while this is polled.
pub type Connection = tokio_postgres::Connection<socket::Socket, tls::Secured>;

/// Shown as its hosts and its database, and never with a password.
#[derive(Clone)]
pub struct Address {
    settings: Arc<Settings>,
    /// The index of the host that worked last.
    favourite: Arc<AtomicUsize>,
}

impl Address {
    /// The `PG*` variables give what the URL leaves out. No error quotes a value, since it may be a password.
    pub fn parse(url: &str) -> Result<Self, String> {
        Self::parse_with(url, |name| std::env::var(name).ok())
    }

    fn parse_with(url: &str, variable: impl Fn(&str) -> Option<String>) -> Result<Self, String> {
        let settings = Settings::new(&Parameters::read(url, variable)?)?;
        Ok(Self { settings: Arc::new(settings), favourite: Arc::default() })
    }
}

impl PartialEq for Address {
    fn eq(&self, other: &Self) -> bool {
        self.settings == other.settings
    }
}

impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let hosts: Vec<_> = self.settings.hosts.iter().map(ToString::to_string).collect();
        write!(out, "{}/{}", hosts.join(","), crate::basics::text::printable(&self.settings.database))
    }
}

impl fmt::Debug for Address {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "Address({self})")
    }
}

#[cfg(test)]
mod tests;
