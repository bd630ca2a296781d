//! Keeps systemd informed. Without systemd, none of this does anything.

use std::sync::Arc;
use std::time::Duration;

use sd_notify::NotifyState;

use super::Daemon;
use crate::text::count;

const STATUS_INTERVAL: Duration = Duration::from_secs(5);

fn notify(states: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::debug!(%error, "systemd could not be notified");
    }
}

/// Says that the daemon is ready, and then that it is alive for as long as the store proves it.
pub async fn attend(daemon: Arc<Daemon>) {
    if std::env::var_os("NOTIFY_SOCKET").is_none() {
        return;
    }
    notify(&[NotifyState::Ready]);
    let interval =
        sd_notify::watchdog_enabled().map_or(STATUS_INTERVAL, |limit| STATUS_INTERVAL.min(limit / 3));
    while daemon.prove_alive().await {
        let daemon = daemon.clone();
        let status = crate::blocking(move || status(&daemon)).await;
        notify(&[NotifyState::Watchdog, NotifyState::Status(&status)]);
        tokio::time::sleep(interval).await;
    }
}

pub fn announce_stop(within: Duration) {
    let extension = u32::try_from(within.as_micros()).unwrap_or(u32::MAX);
    notify(&[NotifyState::Stopping, NotifyState::ExtendTimeoutUsec(extension)]);
}

fn status(daemon: &Daemon) -> String {
    let (pending, dead) = daemon.store.pending_and_dead();
    let endpoints = count(daemon.config().endpoints.len() as u64, "endpoint");
    let stale = if daemon.reload_error.lock().is_some() { "; the last reload failed" } else { "" };
    format!("{endpoints}, {pending} pending, {dead} dead{stale}")
}
