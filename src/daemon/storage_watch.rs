//! Warns before storage runs out, while the warning itself can still be stored.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::spool::Spool;
use crate::store::{Limits, StorageReport};
use crate::units::show_size;

const INTERVAL: Duration = Duration::from_secs(1);

/// Usage that hovers at the threshold warns no more often than this.
const QUIET: Duration = Duration::from_secs(600);

pub fn shortage(report: &StorageReport, limits: &Limits) -> Option<String> {
    if report.needed_bytes >= limits.max_size / 10 * 8 {
        let (used, most) = (show_size(report.needed_bytes), show_size(limits.max_size));
        Some(format!("undelivered and dead events take {used}; intake stops at {most} (storage.max_size)"))
    } else if report.free_bytes < limits.min_free.saturating_mul(2) {
        let (free, least) = (show_size(report.free_bytes), show_size(limits.min_free));
        Some(format!("the disk has {free} free; intake stops at {least} (storage.min_free)"))
    } else {
        None
    }
}

pub async fn run(spool: Arc<Spool>) {
    let (mut was_low, mut quiet_until) = (false, Instant::now());
    loop {
        tokio::time::sleep(INTERVAL).await;
        let store = spool.store.clone();
        let Ok(report) = crate::blocking(move || store.storage_report()).await else { continue };
        let limits = spool.store.limits();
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
                spool.announce("storage.low", &payload);
            }
            Some(_) => {}
            None => was_low = false,
        }
    }
}
