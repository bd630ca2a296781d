//! Tries the hosts in turn, until one of them takes writes.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use rustls::ClientConfig;
use tokio_postgres::config::SslMode;
use tokio_postgres::{Client, Config, SimpleQueryMessage};

use super::settings::Settings;
use super::socket::{Host, Peer};
use super::tls::{Handshake, Mode};
use super::{Address, ConnectError, Connection, passfile};

type Connected = Result<(Client, Connection), ConnectError>;

impl Address {
    /// `application_name` is what the server calls the connection, unless the URL has one.
    pub async fn connect(&self, application_name: &str) -> Connected {
        let hosts = &self.settings.hosts;
        let first = self.favourite.load(Ordering::Relaxed);
        let mut failures = Vec::new();
        for index in (first..hosts.len()).chain(0..first) {
            match self.connect_to(index, application_name).await {
                Ok(connected) => {
                    self.favourite.store(index, Ordering::Relaxed);
                    return Ok(connected);
                }
                Err(error) => failures.push((&hosts[index], error)),
            }
        }
        let reasons: Vec<_> = failures.iter().map(|(host, error)| format!("at {host}: {error}")).collect();
        Err(ConnectError {
            message: format!("cannot connect to PostgreSQL {}", reasons.join("; ")),
            is_lasting: failures.iter().all(|(_, error)| error.is_lasting),
        })
    }

    async fn connect_to(&self, index: usize, application_name: &str) -> Connected {
        // The files are read each time, so that a new password or certificate needs no restart.
        let settings = self.settings.clone();
        let (password, tls) = crate::basics::blocking(move || {
            let host = &settings.hosts[index];
            (passfile::password(&settings, host), settings.tls.load())
        })
        .await;
        let (settings, host) = (&*self.settings, &self.settings.hosts[index]);
        let login = Login { settings, host, application_name, password, tls, is_logged_in: false.into() };

        let lookup = async {
            let peers = Peer::all_of(host).await;
            peers.map_err(|error| ConnectError::temporary(format!("the name is not found: {error}")))
        };
        let mut failure: Option<ConnectError> = None;
        for peer in login.in_time("the name server", lookup).await? {
            match login.in_time("the server", login.at(&peer)).await {
                Ok(connected) => return Ok(connected),
                // A refusal from one address says more than silence from another.
                Err(error) => failure = failure.filter(ConnectError::is_lasting).or(Some(error)),
            }
        }
        Err(failure.unwrap_or_else(|| ConnectError::temporary("the name has no address")))
    }
}

struct Login<'a> {
    settings: &'a Settings,
    host: &'a Host,
    application_name: &'a str,
    /// An error in these two counts only once they are needed.
    password: Result<String, String>,
    tls: Result<Arc<ClientConfig>, ConnectError>,
    is_logged_in: AtomicBool,
}

impl Login<'_> {
    async fn in_time<T>(
        &self,
        who: &str,
        work: impl Future<Output = Result<T, ConnectError>>,
    ) -> Result<T, ConnectError> {
        let timeout = self.settings.timeout;
        let late = |_| {
            // PgBouncer lets a client log in at once, and then queues it until a session is free.
            let hint = match self.is_logged_in.swap(false, Ordering::Relaxed) {
                true => " after logging in; if it is a pooler, its pool is full or its server is down",
                false => "",
            };
            ConnectError::temporary(format!("no answer from {who} in {timeout:?} (`connect_timeout`){hint}"))
        };
        tokio::time::timeout(timeout, work).await.map_err(late)?
    }

    async fn at(&self, peer: &Peer) -> Connected {
        let mode = if matches!(peer, Peer::Unix(_)) { Mode::Disable } else { self.settings.tls.mode };
        let (first, fallback) = match mode {
            Mode::Disable => (SslMode::Disable, None),
            Mode::Allow => (SslMode::Disable, Some(SslMode::Prefer)),
            Mode::Prefer => (SslMode::Prefer, Some(SslMode::Disable)),
            Mode::Require | Mode::VerifyCa | Mode::VerifyFull => (SslMode::Require, None),
        };
        let (client, connection) = match (self.log_in(peer, first).await, fallback) {
            (Err(refusal), Some(fallback)) if refusal.is_lasting => {
                self.log_in(peer, fallback).await.map_err(|second| both(refusal, second, fallback))?
            }
            (result, _) => result?,
        };
        self.is_logged_in.store(true, Ordering::Relaxed);
        let checked = require_writes(client, connection).await;
        self.is_logged_in.store(false, Ordering::Relaxed);
        checked
    }

    async fn log_in(&self, peer: &Peer, ssl_mode: SslMode) -> Connected {
        let settings = self.settings;
        let mut config = Config::new();
        config.user(&settings.user).dbname(&settings.database);
        config.ssl_mode(ssl_mode).channel_binding(settings.channel_binding);
        config.application_name(settings.application_name.as_deref().unwrap_or(self.application_name));
        if let Some(options) = &settings.options {
            config.options(options);
        }
        if let Ok(password) = &self.password {
            config.password(password);
        }
        let socket = peer.open(&settings.keepalive).await.map_err(|error| ConnectError::from(&error))?;
        let handshake = Handshake { config: self.tls.clone(), host: self.host.name.clone() };
        config.connect_raw(socket, handshake).await.map_err(|error| match (error.into(), &self.password) {
            (ConnectError { message, .. }, Err(why)) if message == "password missing" => {
                ConnectError::lasting(format!(
                    "the server wants a password; the URL and PGPASSWORD have none, and {why}"
                ))
            }
            (error, _) => error,
        })
    }
}

fn both(first: ConnectError, second: ConnectError, second_mode: SslMode) -> ConnectError {
    if first.message == second.message {
        return second;
    }
    let how = if second_mode == SslMode::Disable { "without" } else { "with" };
    ConnectError { message: format!("{first}, and {how} TLS: {second}"), ..second }
}

async fn require_writes(client: Client, mut connection: Connection) -> Connected {
    // Behind a pooler, the session's last user may have made it read-only for itself.
    let is_read_only = "BEGIN; SET LOCAL default_transaction_read_only TO DEFAULT;
        SELECT CASE WHEN pg_is_in_recovery() THEN 'on' ELSE current_setting('default_transaction_read_only') END;
        ROLLBACK";
    let answer = tokio::select! {
        answer = client.simple_query(is_read_only) => answer?,
        ended = &mut connection => {
            ended?;
            return Err(ConnectError::temporary("the server closed the connection"));
        }
    };
    let says_off = |message| matches!(message, SimpleQueryMessage::Row(row) if matches!(row.try_get(0), Ok(Some("off"))));
    if answer.into_iter().any(says_off) {
        Ok((client, connection))
    } else {
        Err(ConnectError::temporary("the server is a standby, or read-only"))
    }
}
