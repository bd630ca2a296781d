//! Keeps systemd informed. Without systemd, none of this does anything.
//!
//! The sd-notify crate is not used, because it cannot reach a socket in the abstract namespace.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use tokio::time::timeout;

use super::Daemon;
use crate::basics::text::{count, printable};
use crate::event::Code;

const STATUS_INTERVAL: Duration = Duration::from_secs(5);
const START_EXTENSION: Duration = Duration::from_secs(300);
const NO_ANSWER: &str = "the database does not answer";

/// Between tries while systemd's socket is full.
const FULL_SOCKET_PAUSE: Duration = Duration::from_millis(50);

/// Opened once, so that a shortage of descriptors cannot silence the daemon. It does not block, so that
/// a supervisor who does not read cannot hold up a worker or a stop.
static SOCKET: LazyLock<io::Result<UnixDatagram>> = LazyLock::new(|| {
    let socket = UnixDatagram::unbound()?;
    socket.set_nonblocking(true).map(|()| socket)
});

/// `false` if systemd's socket is full.
fn notify(lines: &str) -> bool {
    let Some(name) = std::env::var_os("NOTIFY_SOCKET") else { return true };
    let address = name
        .as_bytes()
        .strip_prefix(b"@")
        .map_or_else(|| SocketAddr::from_pathname(&name), SocketAddr::from_abstract_name);
    let send = |address| SOCKET.as_ref().map_err(io::Error::kind)?.send_to_addr(lines.as_bytes(), &address);
    match address.and_then(send) {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => return false,
        Err(error) => tracing::warn!(%error, "systemd could not be notified"),
        Ok(_) => {}
    }
    true
}

/// For the messages without which systemd would kill the daemon.
async fn notify_when_there_is_room(lines: &str) {
    while !notify(lines) {
        tokio::time::sleep(FULL_SOCKET_PAUSE).await;
    }
}

/// Says that the daemon is ready, and then that it is alive for as long as the store proves it.
pub async fn attend(daemon: Arc<Daemon>) {
    if std::env::var_os("NOTIFY_SOCKET").is_none() {
        return;
    }
    notify_when_there_is_room("READY=1").await;
    let watchdog =
        std::env::var("WATCHDOG_USEC").ok().and_then(|micros| micros.parse().ok()).map(Duration::from_micros);
    let interval = watchdog.map_or(STATUS_INTERVAL, |limit| STATUS_INTERVAL.min(limit / 3));
    loop {
        let status = match daemon.node() {
            // A restart would not bring the database back.
            Some(_) => timeout(interval, describe(&daemon)).await.unwrap_or_else(|_| Some(NO_ANSWER.into())),
            None => describe(&daemon).await,
        };
        let Some(status) = status else { return };
        notify_when_there_is_room(&format!("WATCHDOG=1\nSTATUS={status}")).await;
        tokio::time::sleep(interval).await;
    }
}

/// `None` once the daemon is stopping.
async fn describe(daemon: &Arc<Daemon>) -> Option<String> {
    // A store that reports a failing disk is alive, and a restart would not mend the disk.
    let alive = match daemon.node().map_or(Ok(()), |node| node.check_health()) {
        Ok(()) => daemon.prove_alive().await,
        unhealthy => unhealthy,
    };
    let fault = match alive {
        Ok(()) => String::new(),
        Err(refusal) if refusal.code == Code::ShuttingDown => return None,
        Err(refusal) if daemon.node().is_some() => return Some(printable(&refusal.message).into()),
        Err(refusal) => format!("; {}", printable(&refusal.message)),
    };
    let daemon = daemon.clone();
    Some(crate::basics::blocking(move || status(&daemon)).await + &fault)
}

/// Keeps systemd from giving up on a start.
pub fn announce_wait(why: &str) {
    notify(&format!("STATUS={}\nEXTEND_TIMEOUT_USEC={}", printable(why), START_EXTENSION.as_micros()));
}

pub fn announce_stop(within: Duration) {
    notify(&format!("STOPPING=1\nEXTEND_TIMEOUT_USEC={}", within.as_micros()));
}

fn status(daemon: &Daemon) -> String {
    let Ok((pending, dead)) = daemon.store.pending_and_dead() else {
        return "the store cannot be read".into();
    };
    let endpoints = count(daemon.config().endpoints.len() as u64, "endpoint");
    let stale = if daemon.reload_error.lock().is_some() { "; the last reload failed" } else { "" };
    format!("{endpoints}, {pending} pending, {dead} dead{stale}")
}
