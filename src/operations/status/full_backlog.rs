//! Whether an endpoint's backlog is turning events away at present.

use std::time::Duration;

use crate::basics::text::count;
use crate::basics::time::WallTime;
use crate::delivery::TurnedAway;
use crate::store::{QueueReport, Quota, WhenFull};

/// A backlog that hovers at its limit has room now and then, so it counts as full for this long after an overflow.
const RECENT: Duration = Duration::from_secs(60);

pub fn is_backlog_full(queue: &QueueReport, quota: Quota, turned_away: Option<TurnedAway>) -> bool {
    let held = queue.pending + queue.dead;
    let Some(usual_size) = queue.bytes.checked_div(held) else { return false };
    let has_just_overflowed = turned_away.is_some_and(|TurnedAway { last: (at, limit), .. }| {
        quota.max_bytes <= limit && WallTime::now().since(at) < RECENT
    });
    // Refusals are not stored, so after a restart a queue of several events with no room for another must do.
    let has_overflowed = turned_away.is_some()
        || match quota.when_full {
            WhenFull::Skip => queue.totals.skipped > 0,
            WhenFull::Refuse => held > 1,
        };
    has_just_overflowed || has_overflowed && queue.bytes + usual_size > quota.max_bytes
}

pub fn describe_full_backlog(skipped: u64, refused: u64) -> String {
    let [skips, refusals] = [skipped, refused].map(|events| count(events, "event"));
    match (skipped, refused) {
        (0, 0) => "its backlog is full".into(),
        (_, 0) => format!("its backlog is full: {skips} skipped so far"),
        (0, _) => format!("its backlog is full: {refusals} refused so far"),
        _ => format!("its backlog is full: {skips} skipped and {refusals} refused so far"),
    }
}
