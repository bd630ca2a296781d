//! What an endpoint's driver shows of itself. It starts afresh with the daemon.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use prometheus_client::metrics::histogram::Histogram;

use super::machine::Failure;
use super::sender::Delivery;
use super::{Slowdown, State};
use crate::time::{Moment, WallTime};

pub const CHART_MINUTES: usize = 60;

const REQUEST_SECONDS: [f64; 12] = [0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 30.0];
const DELIVERY_SECONDS: [f64; 10] = [0.005, 0.025, 0.1, 0.5, 2.5, 10.0, 60.0, 600.0, 3600.0, 86_400.0];

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Tally {
    pub delivered: u64,
    pub failed: u64,
}

#[derive(Clone, Debug, Default)]
pub struct LiveStats {
    pub state: State,
    pub in_flight: usize,
    pub window: usize,
    pub slowdown: Option<Slowdown>,
    pub failures_in_a_row: u32,
    pub disabled_because: Option<Arc<str>>,
    pub resting_until: Option<Moment>,
    pub last_success: Option<WallTime>,
    pub last_failure: Option<(WallTime, Arc<str>)>,
    pub request_seconds: Option<Histogram>,
    /// From acceptance to delivery.
    pub delivery_seconds: Option<Histogram>,
    minutes: VecDeque<(u64, Tally)>,
}

fn minute(moment: Moment) -> u64 {
    moment.as_micros() / 60_000_000
}

impl LiveStats {
    pub fn of_removed_endpoint() -> Self {
        Self { state: State::Removed, ..Self::default() }
    }

    pub(super) fn note(&mut self, now: Moment, Delivery { attempt, reply, accepted_at }: &Delivery) {
        match reply {
            Ok(()) => self.last_success = Some(attempt.at),
            Err(failure) => self.last_failure = Some((attempt.at, failure.error.clone())),
        }
        // Tests, handshakes and what the receiver never read are no part of the traffic.
        let Some(accepted_at) = accepted_at.filter(|_| !reply.as_ref().is_err_and(Failure::is_no_attempt))
        else {
            return;
        };
        let took = Duration::from_micros(attempt.micros);
        self.request_seconds
            .get_or_insert_with(|| Histogram::new(REQUEST_SECONDS))
            .observe(took.as_secs_f64());
        if reply.is_ok() {
            let waited = attempt.at.since(accepted_at) + took;
            self.delivery_seconds
                .get_or_insert_with(|| Histogram::new(DELIVERY_SECONDS))
                .observe(waited.as_secs_f64());
        }
        if self.minutes.back().is_none_or(|(last, _)| *last != minute(now)) {
            self.minutes.drain(..self.minutes.len().saturating_sub(CHART_MINUTES));
            self.minutes.push_back((minute(now), Tally::default()));
        }
        if let Some((_, tally)) = self.minutes.back_mut() {
            *if reply.is_ok() { &mut tally.delivered } else { &mut tally.failed } += attempt.events.count();
        }
    }

    /// Adds the events of each recent minute to `chart`, whose last entry is the present one.
    pub fn add_to(&self, chart: &mut [Tally; CHART_MINUTES], now: Moment) {
        for (at, tally) in &self.minutes {
            if let Some(sum) = chart.iter_mut().nth_back(minute(now).saturating_sub(*at) as usize) {
                (sum.delivered, sum.failed) = (sum.delivered + tally.delivered, sum.failed + tally.failed);
            }
        }
    }
}
