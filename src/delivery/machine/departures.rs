//! Which request leaves next, and when.

use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;

use super::health::probe_interval;
use super::in_flight::InFlight;
use super::prefetch::{Group, bytes_of};
use super::{Budget, Dispatch, Machine, SlowReason, Slowdown, State, WaitReason};
use crate::basics::time::Moment;
use crate::store::Tries;

/// First tries go before retries, but a backlog must not hold the retries back for good.
const FIRST_TRIES_PER_RETRY: u32 = 15;

/// A receiver that refuses everything still gets first tries, in case the next event is a good one.
const GAP_WHILE_REJECTED: Duration = Duration::from_millis(10);

impl Machine {
    /// How many requests may be in flight.
    pub fn window(&self) -> usize {
        match self.state() {
            _ if self.stopping => 0,
            State::Active | State::Failing if self.policy.ordered || self.health.needs_probes() => 1,
            State::Active | State::Failing => self.pace.window(self.policy.concurrency),
            _ => 0,
        }
    }

    /// How and why the receiver's answers have slowed it. An outage is a state, not a slowdown.
    pub fn slowdown(&self) -> Option<Slowdown> {
        let window = self.window();
        if window == 0 || self.is_down() {
            return None;
        }
        match self.health.rejects_all_since() {
            Some(since) => Some(Slowdown { reason: SlowReason::Rejections, since, window, gap: self.gap() }),
            None => {
                self.pace.slowdown(self.policy.concurrency).map(|slowdown| Slowdown { window, ..slowdown })
            }
        }
    }

    /// The least time from one request's start to the next.
    pub(super) fn gap(&self) -> Duration {
        let limit = self.policy.rate_limit.map(|limit| limit.interval()).unwrap_or_default();
        limit.max(self.pace.gap()).max(self.gap_for_health())
    }

    fn gap_for_health(&self) -> Duration {
        self.health.rejects_all_since().map_or(Duration::ZERO, |_| GAP_WHILE_REJECTED)
    }

    pub(super) fn next_departure(&self) -> Moment {
        self.departure_limits().into_iter().map(|(_, until)| until).max().unwrap_or_default()
    }

    /// Each thing that can hold the next request back, and when it stops doing so.
    pub(super) fn departure_limits(&self) -> [(WaitReason, Moment); 5] {
        [
            (WaitReason::Pace, self.pace.gap_ends(self.gap_for_health())),
            (WaitReason::Sockets, self.pace.held_until()),
            (WaitReason::RateLimit, self.pace.next_permitted()),
            (WaitReason::Probe, self.health.probe_due().unwrap_or_default()),
            (WaitReason::RetryAfter, self.health.stored.resting_until.unwrap_or_default()),
        ]
    }

    /// Whether more than half of the schedule is used up.
    pub(super) fn is_late(&self, tries: Tries) -> bool {
        2 * tries.attempts as usize > self.policy.retry.schedule.len()
    }

    /// For the first of the prefetched retries, if there is one.
    pub(super) fn next_retry_allowed(&self) -> Option<Moment> {
        let is_late = self.is_late(self.prefetch.next_retry()?);
        Some(if is_late && !self.policy.ordered {
            self.late_retries.next_allowed()
        } else {
            Moment::default()
        })
    }

    pub(super) fn poll_request(&mut self, now: Moment, budget: &mut impl Budget) -> Option<Dispatch> {
        if self.prefetch.is_empty() || self.in_flight.len() >= self.window() || now < self.next_departure() {
            return None;
        }
        let mut has_permit = false;
        let group = loop {
            let fresh = self.fresh_ready(now, budget);
            let has_retry = self.next_retry_allowed().is_some_and(|at| at <= now);
            if fresh == 0 && !has_retry && !self.prefetch.has_halves() {
                return None;
            }
            if !has_permit && !budget.take_request(self.read_ahead.last) {
                return None;
            }
            has_permit = true;
            let mut group = self.take_next(now, fresh, has_retry);
            self.drop_expired(now, &mut group);
            if !group.items.is_empty() {
                break group;
            }
        };
        self.pace.note_request(now, self.policy.rate_limit);
        self.health.next_probe = now + probe_interval(&self.policy).max(budget.least_probe_interval());
        (self.last_request, self.last_sent_at) = (self.last_request + 1, now);
        let Group { items, tries, split_at } = group;
        if self.is_late(tries) {
            self.late_retries.note_request(now);
        }
        let (id, bytes, items) = (self.last_request, bytes_of(&items), Arc::new(items));
        let (load, is_half) = (self.in_flight.len() + 1, split_at.is_some());
        self.bytes_in_flight += bytes;
        self.in_flight
            .insert(id, InFlight { items: items.clone(), bytes, tries, is_half, sent_at: now, load });
        Some(Dispatch { id, items, is_batch: self.policy.batch.is_some(), attempt: tries.attempts + 1 })
    }

    /// How many untried events would leave together now.
    fn fresh_ready(&self, now: Moment, budget: &impl Budget) -> usize {
        let fresh = self.prefetch.fresh();
        // A probe is one event, which is cheap and as likely as can be to be a good one.
        let Some(batch) = self.policy.batch.filter(|_| !self.health.needs_probes()) else {
            return fresh.len().min(1);
        };
        let (count, is_full) = self.batcher.next_batch(now, &batch, fresh);
        // Events that wait behind these for their key's turn can never join them.
        let is_due = self.batcher.is_due(now, &batch, fresh)
            || budget.is_memory_short()
            || self.store.hints.has_blocked;
        let may_grow = self.store.hints.has_fresh || !self.rendering.is_idle();
        if is_full || self.read_ahead.is_starved || (is_due && !may_grow) { count } else { 0 }
    }

    fn take_next(&mut self, now: Moment, fresh: usize, has_retry: bool) -> Group {
        if let Some(half) = self.prefetch.take_half() {
            return half;
        }
        // While the pace is reduced the retries are mostly good events, and they show whether it is needed.
        // The choice is random, so that retries do not line up with the receiver's rate limit.
        let is_congested = self.pace.slowdown(self.policy.concurrency).is_some();
        let prefers_retry =
            if is_congested { self.random.random() } else { self.first_tries >= FIRST_TRIES_PER_RETRY };
        if has_retry
            && (fresh == 0 || prefers_retry || self.policy.ordered)
            && let Some(retry) = self.prefetch.take_retry(self.policy.batch.is_none())
        {
            self.first_tries = 0;
            return retry;
        }
        self.first_tries = self.first_tries.saturating_add(1);
        self.batcher.note_departure(now);
        self.prefetch.take_fresh(fresh)
    }
}
