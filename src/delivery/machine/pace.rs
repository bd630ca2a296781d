//! The rate limit, and the ramp after an outage.

use std::time::Duration;

use crate::config::RateLimit;
use crate::time::Moment;

/// Timers fire a little late, which must not lower the rate.
const LATENESS: Duration = Duration::from_millis(5);
const RAMP_STEP: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct Pace {
    pub next_allowed: Moment,
    /// The requests allowed in flight, and when that may next double.
    ramp: Option<(usize, Moment)>,
}

impl Pace {
    pub fn window(&self, concurrency: usize) -> usize {
        self.ramp.map_or(concurrency, |(window, _)| window.min(concurrency))
    }

    /// Requests are spaced evenly, so that no stretch of time sees a burst.
    pub fn note_request(&mut self, now: Moment, limit: Option<RateLimit>) {
        if let Some(limit) = limit {
            let was_kept_waiting = now <= self.next_allowed + LATENESS;
            self.next_allowed = if was_kept_waiting { self.next_allowed } else { now } + limit.interval();
        }
    }

    pub fn start_ramp(&mut self, now: Moment) {
        self.ramp = Some((1, now + RAMP_STEP));
    }

    pub fn note_success(&mut self, now: Moment, concurrency: usize) {
        if let Some((window, _)) = self.ramp.filter(|(_, doubles_at)| now >= *doubles_at) {
            self.ramp = (window * 2 < concurrency).then_some((window * 2, now + RAMP_STEP));
        }
    }
}
