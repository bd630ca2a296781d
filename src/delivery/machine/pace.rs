//! Congestion control: how many requests may be in flight, and how far apart they start.
//!
//! Each sign of overload takes one request off the window. Below one, the gap between requests doubles
//! instead. Each good answer gives a little back, and more the longer all has gone well. So a receiver
//! that fails now and then is not slowed, and one that is at its limit refuses few requests.
//!
//! Other things look like overload, and two tests tell them apart. After overload a retry gets through,
//! and with a bad event it does not: signs count in proportion to how often one lately has. And overload
//! ends at some pace, while one broken server in a group fails at any: then signs are ignored for a while.

use std::fmt;
use std::time::Duration;

use crate::basics::time::Moment;
use crate::config::RateLimit;

/// Timers fire a little late, which must not lower the rate.
const LATENESS: Duration = Duration::from_millis(5);
const LEAST_GAP: Duration = Duration::from_millis(2);
/// A slowdown is over after this long without a sign of overload. Only its window stays, to start from.
const LIFETIME: Duration = Duration::from_secs(60);
/// Signs that count less than this are taken for bad events.
const LEAST_CREDIBILITY: f64 = 0.2;
/// Slowing down is no help if failures resume this many times in a row, each at a clearly longer gap.
const MOST_SETBACKS: u8 = 5;
const IGNORING_TIME: Duration = Duration::from_secs(120);

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum SlowReason {
    /// The receiver answers 429, or turns requests away unread.
    Throttled,
    /// Its answers come later and later, or too late.
    Delay,
    /// It answers 502, 503 or 504, or connections fail.
    Unavailable,
    /// It refuses one event after another.
    Rejections,
    /// The daemon is at `limits.max_requests`.
    MaxRequests,
    /// The daemon is at `limits.max_delivery_memory`.
    MaxDeliveryMemory,
}

impl fmt::Display for SlowReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        serde::Serialize::serialize(self, f)
    }
}

/// An endpoint gets less than its config allows.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Slowdown {
    pub reason: SlowReason,
    pub since: Moment,
    pub window: usize,
    /// From the start of one request to the next.
    pub gap: Duration,
}

/// A sign of overload.
pub struct Congestion {
    pub reason: SlowReason,
    /// The requests that were in flight when this one left, itself included.
    pub load: usize,
    /// The window that this sign alone cannot go below.
    pub least_window: usize,
    /// It cannot be put down to a bad event.
    pub is_certain: bool,
    /// Zero if the receiver has said how long to wait.
    pub longest_gap: Duration,
    /// When requests may start again.
    pub resumes: Moment,
}

struct Reduced {
    window: f64,
    gap: Duration,
    reason: SlowReason,
    since: Moment,
    /// When the slowdown ends; `None` after that.
    lapses: Option<Moment>,
    good_answers: u32,
    /// The gap at which a failure last followed a success, and how often in a row that gap has grown.
    setbacks: (Duration, u8),
}

pub struct Pace {
    reduced: Option<Reduced>,
    /// How much a sign of overload counts, from 0 to 1.
    credibility: f64,
    /// The smoothed time to an answer, and what that is when the receiver has nothing else to do.
    latency: Option<(Duration, Duration)>,
    /// Of the requests that were answered, the last to leave: when it did, and how long it took.
    latest_answered: (Moment, Duration),
    last_answer: Moment,
    /// When the latest run of good answers began, and how long it is.
    good_run: (Moment, u32),
    last_start: Moment,
    /// When `rate_limit` allows the next request.
    next_permitted: Moment,
    held_until: Moment,
    ignores_signs_until: Moment,
}

impl Default for Pace {
    fn default() -> Self {
        let (last_start, next_permitted, held_until, ignores_signs_until) = Default::default();
        Self {
            reduced: None,
            credibility: 1.0,
            latency: None,
            latest_answered: Default::default(),
            last_answer: Moment::default(),
            good_run: Default::default(),
            last_start,
            next_permitted,
            held_until,
            ignores_signs_until,
        }
    }
}

impl Pace {
    pub fn window(&self, concurrency: usize) -> usize {
        self.reduced.as_ref().map_or(concurrency, |reduced| (reduced.window as usize).min(concurrency))
    }

    pub fn gap(&self) -> Duration {
        self.reduced.as_ref().map_or(Duration::ZERO, |reduced| reduced.gap)
    }

    /// `least_gap` is one that the caller wants kept as well.
    pub fn gap_ends(&self, least_gap: Duration) -> Moment {
        self.last_start + self.gap().max(least_gap)
    }

    pub fn next_permitted(&self) -> Moment {
        self.next_permitted
    }

    pub fn held_until(&self) -> Moment {
        self.held_until
    }

    /// A window that is only nibbled at is not worth showing.
    pub fn slowdown(&self, concurrency: usize) -> Option<Slowdown> {
        let Reduced { gap, reason, since, .. } =
            *self.reduced.as_ref().filter(|reduced| reduced.lapses.is_some())?;
        let window = self.window(concurrency);
        (!gap.is_zero() || 4 * window <= 3 * concurrency).then_some(Slowdown { reason, since, window, gap })
    }

    pub fn lapses_at(&self) -> Option<Moment> {
        self.reduced.as_ref()?.lapses
    }

    pub fn lapse_if_due(&mut self, now: Moment) {
        if let Some(reduced) = self.reduced.as_mut().filter(|reduced| reduced.lapses <= Some(now)) {
            (reduced.lapses, reduced.gap) = (None, Duration::ZERO);
        }
    }

    pub fn try_now(&mut self) {
        self.last_start = Moment::default();
    }

    pub fn hold_until(&mut self, until: Moment) {
        self.held_until = until;
    }

    /// Requests are spaced evenly, so that no stretch of time sees a burst.
    pub fn note_request(&mut self, now: Moment, limit: Option<RateLimit>) {
        self.last_start = now;
        if let Some(limit) = limit {
            let was_kept_waiting = now <= self.next_permitted + LATENESS;
            self.next_permitted = if was_kept_waiting { self.next_permitted } else { now } + limit.interval();
        }
    }

    pub fn note_retry(&mut self, got_through: bool) {
        self.credibility = if got_through { self.credibility.midpoint(1.0) } else { self.credibility * 0.8 };
    }

    /// Whether retries have lately got through, which shows that the receiver is overloaded.
    pub fn retries_get_through(&self) -> bool {
        self.credibility >= 2.0 * LEAST_CREDIBILITY
    }

    pub fn note_latency(&mut self, now: Moment, sent_at: Moment, load: usize) {
        let took = now.since(sent_at);
        // Requests that leave together reach the receiver in any order.
        let was_first = load == 1 && self.last_answer <= sent_at;
        (self.last_answer, self.latest_answered) = (now, self.latest_answered.max((sent_at, took)));
        let (smoothed, idle) = self.latency.unwrap_or((took, took));
        let smoothed = (3 * smoothed + took) / 4;
        let idle = if was_first { (idle + took) / 2 } else { idle };
        self.latency = Some((smoothed, if smoothed < idle / 2 { smoothed } else { idle }));
    }

    /// A receiver with a queue answers in order. If a request that left clearly later was quick, this one
    /// is slow by itself.
    pub fn was_overtaken(&self, now: Moment, sent_at: Moment) -> bool {
        let (later_sent_at, took) = self.latest_answered;
        later_sent_at > sent_at + took / 2 && took <= now.since(sent_at) / 2
    }

    /// Whether requests queue up at the receiver, for a good part of their time-out.
    pub fn is_delayed(&self, timeout: Duration) -> bool {
        self.latency.is_some_and(|(smoothed, idle)| {
            smoothed > (timeout / 4).max((2 * idle).min((idle + timeout) / 2))
        })
    }

    pub fn note_good_answer(&mut self, now: Moment, timeout: Duration, concurrency: usize) {
        let is_slow = self.latency.is_some_and(|(smoothed, idle)| smoothed > (timeout / 8).max(idle * 5 / 4));
        let (run_began, run_length) = self.good_run;
        self.good_run = (if run_length == 0 { now } else { run_began }, run_length.saturating_add(1));
        let Some(reduced) = &mut self.reduced else { return };
        if reduced.good_answers == 0 && run_length > 0 {
            // Waiting for a quota to refill makes the gap overshoot. The last run shows the real rate.
            reduced.gap = reduced.gap.min(now.since(run_began) / run_length);
            self.good_run = (now, 1);
        }
        reduced.good_answers = reduced.good_answers.saturating_add(1);
        // A stated limit is neared with more care than one that is guessed at.
        let (least_gain, least_ramp) = match reduced.reason {
            SlowReason::Throttled => (1.0 / 16.0, 64.0),
            _ => (1.0 / 8.0, 16.0),
        };
        let ramp = (4.0 * reduced.window).max(least_ramp);
        let gain = (f64::from(reduced.good_answers) / ramp).clamp(least_gain, 1.0);
        if reduced.gap >= LEAST_GAP {
            reduced.gap = reduced.gap.mul_f64(1.0 - gain / 2.0);
        } else {
            // News of a queue comes late, so the window grows by just one for each round of answers.
            let is_near_queue = reduced.reason == SlowReason::Delay && is_slow;
            reduced.gap = Duration::ZERO;
            reduced.window += if is_near_queue { 1.0 / reduced.window } else { gain };
        }
        self.reduced.take_if(|reduced| reduced.gap.is_zero() && reduced.window >= concurrency as f64);
    }

    pub fn note_congestion(&mut self, now: Moment, sign: Congestion, concurrency: usize) {
        if self.note_setback(&sign) >= MOST_SETBACKS {
            (self.reduced, self.ignores_signs_until) = (None, now + IGNORING_TIME);
        }
        let weight = if sign.is_certain { 1.0 } else { self.credibility };
        if weight < LEAST_CREDIBILITY || (!sign.is_certain && now < self.ignores_signs_until) {
            return self.note_good_answer(now, Duration::MAX, concurrency);
        }
        let reduced = self.reduce(now, sign.reason, concurrency);
        reduced.lapses = Some(sign.resumes + LIFETIME);
        if sign.reason == SlowReason::Throttled {
            // A window that was never filled says nothing about the receiver.
            reduced.window -= weight * (reduced.window - sign.load as f64).max(0.0);
        }
        reduced.window = (reduced.window - weight).max(reduced.window.min(sign.least_window as f64));
        if reduced.window < 1.0 {
            reduced.window = 1.0;
            // Requests that left together are one sign, not many.
            if sign.load == 1 {
                reduced.gap = reduced.gap.max(LEAST_GAP).mul_f64(1.0 + weight).min(sign.longest_gap);
            }
        }
    }

    fn note_setback(&mut self, sign: &Congestion) -> u8 {
        let follows_success = |reduced: &&mut Reduced| reduced.good_answers > 0 && !reduced.gap.is_zero();
        let Some(reduced) = self.reduced.as_mut().filter(follows_success) else { return 0 };
        let (earlier_gap, count) = reduced.setbacks;
        let has_grown = reduced.gap > earlier_gap.mul_f64(1.2) || reduced.gap > sign.longest_gap / 2;
        reduced.setbacks = (reduced.gap, if has_grown { count + 1 } else { count.saturating_sub(1) });
        reduced.setbacks.1
    }

    /// The receiver answers again. Only a 429 still justifies a gap.
    pub fn note_return(&mut self, now: Moment) {
        self.start_from_one(now);
        if let Some(reduced) = self.reduced.as_mut().filter(|reduced| reduced.reason != SlowReason::Throttled)
        {
            // The window doubles with each round of answers, until the next sign of overload.
            (reduced.gap, reduced.good_answers) = (Duration::ZERO, u16::MAX.into());
        }
    }

    /// For a receiver that may be down.
    pub fn start_from_one(&mut self, now: Moment) {
        let reason = self.reduced.as_ref().map_or(SlowReason::Unavailable, |reduced| reduced.reason);
        self.reduce(now, reason, 1).window = 1.0;
    }

    fn reduce(&mut self, now: Moment, reason: SlowReason, concurrency: usize) -> &mut Reduced {
        let reduced = self.reduced.get_or_insert(Reduced {
            window: f64::MAX,
            gap: Duration::ZERO,
            reason,
            since: now,
            lapses: None,
            good_answers: 0,
            setbacks: Default::default(),
        });
        if reduced.lapses.replace(now + LIFETIME).is_none() {
            reduced.since = now;
        }
        (reduced.window, reduced.reason, reduced.good_answers) =
            (reduced.window.min(concurrency as f64), reason, 0);
        reduced
    }
}
