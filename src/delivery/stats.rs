//! What an endpoint's driver shows of itself. It starts afresh with the daemon.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use prometheus_client::metrics::histogram::Histogram;

use super::machine::Failure;
use super::sender::Sent;
use super::{Slowdown, State, Waiting};
use crate::basics::time::{Moment, WallTime};
use crate::config::Policy;
use crate::store::StoredHealth;

const REQUEST_SECONDS: [f64; 12] = [0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 30.0];
const DELIVERY_SECONDS: [f64; 10] = [0.005, 0.025, 0.1, 0.5, 2.5, 10.0, 60.0, 600.0, 3600.0, 86_400.0];

#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Tally {
    pub delivered: u64,
    pub failed: u64,
}

impl std::ops::AddAssign for Tally {
    fn add_assign(&mut self, more: Self) {
        self.delivered += more.delivered;
        self.failed += more.failed;
    }
}

/// What a chart covers.
#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Span {
    #[default]
    Day,
    Hour,
}

impl Span {
    pub fn bars(self) -> usize {
        match self {
            Self::Day => 48,
            Self::Hour => 60,
        }
    }

    pub fn step(self) -> Duration {
        Duration::from_secs(match self {
            Self::Day => 1800,
            Self::Hour => 60,
        })
    }

    fn step_at(self, moment: Moment) -> u32 {
        (moment.as_micros() / 1_000_000 / self.step().as_secs()) as u32
    }
}

/// Small, since each of thousands of endpoints may have a hundred. A step with no traffic has none.
#[derive(Clone, Copy, Debug)]
struct Bar {
    step: u32,
    delivered: u32,
    failed: u32,
}

/// Other nodes get it without the histograms and the chart.
#[derive(Debug, Default, serde::Serialize, serde::Deserialize)]
#[serde(default)]
pub struct LiveStats {
    pub state: State,
    pub in_flight: usize,
    pub window: usize,
    pub slowdown: Option<Slowdown>,
    pub waiting: Option<Waiting>,
    pub failures_in_a_row: u32,
    pub disabled_because: Option<Arc<str>>,
    pub resting_until: Option<Moment>,
    pub last_success: Option<WallTime>,
    pub last_failure: Option<(WallTime, Arc<str>)>,
    #[serde(skip)]
    pub request_seconds: Option<Histogram>,
    /// From acceptance to delivery.
    #[serde(skip)]
    pub delivery_seconds: Option<Histogram>,
    /// For each [`Span`], oldest first.
    #[serde(skip)]
    bars: [VecDeque<Bar>; 2],
}

impl LiveStats {
    pub fn of_removed_endpoint() -> Self {
        Self { state: State::Removed, ..Self::default() }
    }

    /// Of an endpoint whose driver cannot be asked.
    pub fn of_stored(health: StoredHealth, policy: Option<&Policy>) -> Self {
        Self {
            state: State::of(&health, policy),
            failures_in_a_row: health.failures_in_a_row,
            disabled_because: health.disabled,
            resting_until: health.resting_until,
            ..Self::default()
        }
    }

    pub(super) fn without_chart(&self) -> Self {
        Self {
            disabled_because: self.disabled_because.clone(),
            last_failure: self.last_failure.clone(),
            request_seconds: self.request_seconds.clone(),
            delivery_seconds: self.delivery_seconds.clone(),
            bars: Default::default(),
            ..*self
        }
    }

    /// Adds what a former owner of the endpoint remembers.
    pub fn include_latest_of(&mut self, former: Self) {
        self.last_success = self.last_success.max(former.last_success);
        self.last_failure = self.last_failure.take().max(former.last_failure);
    }

    pub(super) fn note(&mut self, now: Moment, Sent { attempt, reply, accepted_at, .. }: &Sent) {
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
        for span in [Span::Day, Span::Hour] {
            let (bars, step) = (&mut self.bars[span as usize], span.step_at(now));
            if bars.back().is_none_or(|last| last.step != step) {
                bars.retain(|bar| (step.saturating_sub(bar.step) as usize) < span.bars());
                bars.push_back(Bar { step, delivered: 0, failed: 0 });
            }
            if let Some(bar) = bars.back_mut() {
                let events = if reply.is_ok() { &mut bar.delivered } else { &mut bar.failed };
                *events = events.saturating_add(attempt.events.count() as u32);
            }
        }
    }

    /// Adds the events of each recent step to `chart`, whose last entry is the present one.
    pub fn add_to(&self, chart: &mut [Tally], span: Span, now: Moment) {
        for bar in &self.bars[span as usize] {
            if let Some(sum) = chart.iter_mut().nth_back(span.step_at(now).saturating_sub(bar.step) as usize)
            {
                *sum += Tally { delivered: bar.delivered.into(), failed: bar.failed.into() };
            }
        }
    }
}
