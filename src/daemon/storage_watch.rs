//! Warns before storage runs out, while the warning itself can still be stored, and of full backlogs.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Daemon;
use crate::basics::name::QueueId;
use crate::basics::time::WallTime;
use crate::basics::units::show_size;
use crate::delivery::TurnedAway;
use crate::spool::about_endpoint;
use crate::store::{Limits, Overflow, StorageReport};

const INTERVAL: Duration = Duration::from_secs(1);

/// Usage that hovers at the threshold warns no more often than this.
const QUIET: Duration = Duration::from_secs(600);

pub fn shortage(report: &StorageReport, limits: &Limits) -> Option<String> {
    if report.needed_bytes >= limits.max_size / 10 * 8 {
        let (used, most) = (show_size(report.needed_bytes), show_size(limits.max_size));
        Some(format!("undelivered and dead events take {used}; intake stops at {most} (storage.max_size)"))
    } else if let Some(free) = report.free_bytes.filter(|free| *free < limits.min_free.saturating_mul(2)) {
        let (free, least) = (show_size(free), show_size(limits.min_free));
        Some(format!("the disk has {free} free; intake stops at {least} (storage.min_free)"))
    } else {
        None
    }
}

/// For each, when it may next be announced, and what it has turned away since the last time.
#[derive(Default)]
struct FullBacklogs(HashMap<QueueId, (Instant, Overflow)>);

impl FullBacklogs {
    async fn announce(&mut self, daemon: &Daemon) {
        let now = Instant::now();
        let config = daemon.config();
        let endpoint_of = |queue: &QueueId| {
            config.endpoints.get(queue.endpoint()).filter(|endpoint| endpoint.queue == *queue)
        };
        let limit_of = |queue: &QueueId| Some(endpoint_of(queue)?.queue_settings.quota?.max_bytes);
        daemon.drivers.forget_turned_away(|queue| limit_of(queue).is_none());
        for (queue, overflow) in daemon.store.take_overflows() {
            if let Some(limit) = limit_of(&queue) {
                let more = TurnedAway { refused: overflow.refused, last: (WallTime::now(), limit) };
                daemon.drivers.note_turned_away(&queue, more);
            }
            self.0.entry(queue).or_insert((now, Overflow::default())).1 += overflow;
        }
        self.0.retain(|_, (quiet_until, overflow)| now < *quiet_until || *overflow != Overflow::default());
        for (queue, state) in self.0.iter_mut().filter(|(_, (quiet_until, _))| now >= *quiet_until) {
            let (_, Overflow { skipped, refused }) =
                std::mem::replace(state, (now + QUIET, Overflow::default()));
            let endpoint: &str = queue.endpoint();
            tracing::warn!(endpoint, skipped, refused, "the endpoint's backlog is full (max_backlog)");
            let metadata = endpoint_of(queue).map_or(&[][..], |endpoint| &endpoint.metadata);
            let details = [("skipped", skipped.into()), ("refused", refused.into())];
            let payload = about_endpoint(queue, metadata, &details);
            announce_once(daemon, "endpoint.full", &queue.qualified_name(), &payload).await;
        }
    }
}

/// Every node of a group may notice the same thing.
async fn announce_once(daemon: &Daemon, name: &str, subject: &str, payload: &serde_json::Value) {
    if let Some(node) = daemon.node() {
        // A little less than the quiet time, so that the node that was first can be so again.
        let (key, period) = (format!("{name} {subject}"), QUIET - 10 * INTERVAL);
        if node.unless_cut_off(node.tables.is_first(key.as_bytes(), period)).await == Ok(false) {
            return;
        }
    }
    daemon.spool.announce(name, payload);
}

pub async fn run(daemon: Arc<Daemon>) {
    let (mut was_low, mut quiet_until) = (false, Instant::now());
    let mut full_backlogs = FullBacklogs::default();
    loop {
        tokio::time::sleep(INTERVAL).await;
        full_backlogs.announce(&daemon).await;
        let store = daemon.store.clone();
        let Ok(report) = crate::basics::blocking(move || store.storage_report()).await else { continue };
        let limits = daemon.store.limits();
        match shortage(&report, &limits) {
            Some(reason) if !was_low && Instant::now() >= quiet_until => {
                (was_low, quiet_until) = (true, Instant::now() + QUIET);
                tracing::warn!("storage is running low: {reason}");
                let payload = serde_json::json!({
                    "reason": reason,
                    "used_bytes": report.needed_bytes,
                    "max_size": limits.max_size,
                    "free_bytes": report.free_bytes,
                    "min_free": limits.min_free,
                });
                announce_once(&daemon, "storage.low", "", &payload).await;
            }
            Some(_) => {}
            None => was_low = false,
        }
    }
}
