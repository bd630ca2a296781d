//! What an endpoint's driver shows of itself. It starts afresh with the daemon.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use prometheus_client::metrics::histogram::Histogram;

use super::machine::Failure;
use super::sender::Sent;
use super::{Check, Slowdown, State, Waiting};
use crate::basics::time::{Moment, WallTime};
use crate::config::Policy;
use crate::format::TestEvent;
use crate::store::{LastAttempts, StoredHealth};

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

/// What a full backlog has turned away at one node's intake, or at all of them.
#[derive(Clone, Copy, Debug, serde::Serialize, serde::Deserialize)]
pub struct TurnedAway {
    pub refused: u64,
    /// When an event was last refused or skipped, and `max_backlog` at that time.
    pub last: (WallTime, u64),
}

impl TurnedAway {
    pub fn plus(self, other: Option<Self>) -> Self {
        other.map_or(self, |other| Self {
            refused: self.refused + other.refused,
            last: self.last.max(other.last),
        })
    }
}

type TimedError = (WallTime, Arc<str>);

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
    /// When the present driver started. Only the history knows what came before.
    pub driver_started_at: Option<WallTime>,
    /// These two are of requests with events.
    last_success: Option<WallTime>,
    last_failure: Option<TimedError>,
    last_passed_check: Option<WallTime>,
    last_failed_test: Option<TimedError>,
    last_failed_handshake: Option<TimedError>,
    pub turned_away: Option<TurnedAway>,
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
            last_failed_test: self.last_failed_test.clone(),
            last_failed_handshake: self.last_failed_handshake.clone(),
            request_seconds: self.request_seconds.clone(),
            delivery_seconds: self.delivery_seconds.clone(),
            bars: Default::default(),
            ..*self
        }
    }

    /// Of a node that has never had the endpoint's driver.
    pub(super) fn of_intake(turned_away: TurnedAway) -> Self {
        Self { turned_away: Some(turned_away), ..Self::default() }
    }

    /// Adds what another node than the endpoint's owner remembers.
    pub fn include_latest_of(&mut self, other: Self) {
        self.include_history(LastAttempts { success: other.last_success, failure: other.last_failure });
        self.last_passed_check = self.last_passed_check.max(other.last_passed_check);
        self.last_failed_test = self.last_failed_test.take().max(other.last_failed_test);
        self.last_failed_handshake = self.last_failed_handshake.take().max(other.last_failed_handshake);
        self.turned_away = other.turned_away.map(|more| more.plus(self.turned_away)).or(self.turned_away);
    }

    pub fn include_history(&mut self, LastAttempts { success, failure }: LastAttempts) {
        self.last_success = self.last_success.max(success);
        self.last_failure = self.last_failure.take().max(failure);
    }

    /// Whether the present driver has seen events fail, so that the history has no later failure to add.
    pub fn knows_last_failure(&self) -> bool {
        self.last_failure
            .as_ref()
            .zip(self.driver_started_at)
            .is_some_and(|((at, _), started)| *at >= started)
    }

    /// The last success and the last failure. A test counts only while no event is failing, since it shows nothing
    /// about how events fare. A failed handshake counts only while it holds the events up.
    pub fn latest(&self) -> (Option<WallTime>, Option<&TimedError>) {
        let (success, failure) = (self.last_success, self.last_failure.as_ref());
        if self.state == State::Unverified && self.last_failed_handshake.is_some() {
            (success, self.last_failed_handshake.as_ref())
        } else if failure.map(|(at, _)| *at) > success {
            (success, failure)
        } else {
            (success.max(self.last_passed_check), failure.max(self.last_failed_test.as_ref()))
        }
    }

    /// Tests and handshakes are no part of the traffic.
    pub(super) fn note_check(&mut self, check: &Check, Sent { attempt, reply, .. }: &Sent) {
        match (reply, check) {
            (Ok(()), _) => self.last_passed_check = Some(attempt.at),
            // A receiver may well refuse an event that somebody has made up.
            (Err(_), Check::Test(event)) if *event != TestEvent::default() => {}
            (Err(failure), Check::Test(_)) => {
                self.last_failed_test = Some((attempt.at, format!("a test failed: {}", failure.error).into()))
            }
            (Err(failure), Check::Handshake) => {
                self.last_failed_handshake = Some((attempt.at, failure.error.clone()))
            }
        }
    }

    pub(super) fn note(&mut self, now: Moment, Sent { attempt, reply, accepted_at, .. }: &Sent) {
        match reply {
            Ok(()) => self.last_success = Some(attempt.at),
            Err(failure) => self.last_failure = Some((attempt.at, failure.error.clone())),
        }
        // What the receiver never read is no part of the traffic.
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
