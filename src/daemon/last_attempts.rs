//! Takes an endpoint's last error from the history, if its driver has started since that error.
//!
//! The history is searched only when somebody looks, only for endpoints that have ever failed, and once for each
//! start of a driver. So a start costs nothing more, and the next status costs nothing either.

use std::collections::HashMap;

use parking_lot::Mutex;

use super::Daemon;
use crate::basics::name::QueueId;
use crate::basics::time::WallTime;
use crate::delivery::{LiveStats, State};
use crate::group::Observed;
use crate::store::{LastAttempts, QueueReport};

/// What the history had for each queue, with the start of the driver that knows the rest.
#[derive(Default)]
pub struct Cache(Mutex<HashMap<QueueId, (WallTime, LastAttempts)>>);

fn has_recent_failures(queue: &QueueReport, stats: &LiveStats) -> bool {
    stats.failures_in_a_row > 0 || queue.retrying > 0 || stats.state == State::Failing
}

fn add(queue: &QueueReport, stats: &mut LiveStats, last: LastAttempts) {
    // The history drops successes before failures, so the success that ended this failure may be gone.
    let may_lack_success = last.success.is_none() && queue.totals.delivered > 0;
    if !may_lack_success || has_recent_failures(queue, stats) {
        stats.include_history(last);
    }
}

impl Daemon {
    /// `observed` has one entry for each queue.
    pub(super) async fn add_last_attempts(&self, queues: &[QueueReport], observed: &mut [Observed]) {
        let mut unknown = Vec::new();
        for (queue, Observed { stats, .. }) in queues.iter().zip(observed) {
            let has_failed = queue.totals.failed_requests > 0 || has_recent_failures(queue, stats);
            if !has_failed || stats.state == State::Removed || stats.knows_last_failure() {
                continue;
            }
            let cached = self.last_attempts.0.lock().get(&queue.id).cloned();
            match cached.filter(|(started, _)| Some(*started) == stats.driver_started_at) {
                Some((_, last)) => add(queue, stats, last),
                None => unknown.push((queue, stats)),
            }
        }
        if unknown.is_empty() {
            return;
        }
        let (store, ids) =
            (self.store.clone(), Vec::from_iter(unknown.iter().map(|(queue, _)| queue.id.clone())));
        // The status matters most when the store is failing, so it is given without these.
        let Ok(found) = self.blocking(move || Ok(store.last_attempts(&ids)?)).await else { return };
        let (config, mut cache) = (self.config(), self.last_attempts.0.lock());
        if cache.len() > 2 * config.endpoints.len() {
            cache.retain(|queue, _| config.endpoints.contains_key(queue.endpoint()));
        }
        for ((queue, stats), last) in unknown.into_iter().zip(found) {
            cache.extend(stats.driver_started_at.map(|started| (queue.id.clone(), (started, last.clone()))));
            add(queue, stats, last);
        }
    }
}
