//! What the machine has to tell the store, and when it asks for more.

use std::sync::Arc;
use std::time::Duration;

use super::answers::EXPIRED;
use super::{Budget, Claim, LastRequest, Machine, Prepared, State};
use crate::basics::time::Moment;
use crate::basics::units::show_duration;
use crate::store::{Claimed, DeadCount, Outcome, QueueHints, Runs, Settlement, StoredHealth, Wait, Want};

/// Outcomes wait this long for others, so that one request to the store settles many.
const SETTLING_DELAY: Duration = Duration::from_millis(10);
const PAUSE_AFTER_ERROR: Duration = Duration::from_secs(1);
const LEAST_SWEEP_INTERVAL: Duration = Duration::from_secs(1);

/// To be carried out in the order of its fields.
#[derive(Debug)]
pub struct StoreRequest {
    pub health: Option<StoredHealth>,
    pub settlements: Vec<Settlement>,
    pub retry_now: bool,
    pub sweep: Option<ExpiryRule>,
    pub want: Want,
    pub last: LastRequest,
}

pub struct StoreReply {
    /// What a sweep moved to the dead queue, and why the last of them died.
    pub swept: Option<(DeadCount, Arc<str>)>,
    /// If the store failed, the request with what is left of it.
    pub result: Result<Claimed<Prepared>, Box<StoreRequest>>,
}

/// Which events a sweep moves to the dead queue.
#[derive(Debug)]
pub struct ExpiryRule {
    now: Moment,
    /// Events that entered the queue by then have waited out a whole outage.
    outage: Option<(Moment, Arc<str>)>,
}

impl ExpiryRule {
    pub fn verdict(&self, wait: &Wait) -> Option<Arc<str>> {
        if wait.expires.is_some_and(|expires| expires <= self.now) {
            return Some(EXPIRED.into());
        }
        self.outage.as_ref().filter(|(cutoff, _)| wait.since <= *cutoff).map(|(_, reason)| reason.clone())
    }
}

#[derive(Default)]
pub struct StoreRequests {
    pub hints: QueueHints,
    settlements: Vec<Settlement>,
    stored_health: StoredHealth,
    must_retry_now: bool,
    /// When a request is needed, whatever is prefetched.
    due: Option<Moment>,
    under_way: Option<UnderWay>,
    not_before: Moment,
    next_sweep: Moment,
    /// Requests that got no answer, and whose attempts go with the next request to the store.
    unanswered: usize,
}

struct UnderWay {
    /// False for a request that only settles, which has reserved no memory.
    is_read: bool,
    claims_are_wanted: bool,
    unanswered: usize,
    sweeping_since: Option<Moment>,
}

impl StoreRequests {
    pub fn new(stored_health: StoredHealth) -> Self {
        Self { stored_health, ..Self::default() }
    }

    pub fn are_done(&self) -> bool {
        self.under_way.is_none() && self.due.is_none()
    }

    pub fn is_under_way(&self) -> bool {
        self.under_way.is_some()
    }

    pub fn due(&self) -> Option<Moment> {
        self.due
    }

    pub fn not_before(&self) -> Moment {
        self.not_before
    }

    /// Requests that got no answer, and whose attempts the store has yet to record.
    pub fn unrecorded(&self) -> usize {
        self.unanswered + self.under_way.as_ref().map_or(0, |under_way| under_way.unanswered)
    }

    /// Has a request's attempt recorded soon, even if its events get no outcome.
    pub fn record_soon(&mut self, now: Moment, is_unanswered: bool) {
        self.unanswered += usize::from(is_unanswered);
        self.due = self.due.or(Some(now + SETTLING_DELAY));
    }

    /// Leaves the store alone for a moment, and then asks it again.
    pub fn pause(&mut self, now: Moment) {
        self.not_before = now + PAUSE_AFTER_ERROR;
        self.look_again();
    }

    pub fn look_again(&mut self) {
        self.due = Some(Moment::default());
    }

    /// Drops the first request, if it has nothing to tell the store.
    pub fn skip_if_unchanged(&mut self, health: &StoredHealth) {
        if *health == self.stored_health && !self.must_retry_now {
            self.due = None;
        }
    }

    pub fn retry_now(&mut self) {
        self.must_retry_now = true;
        self.look_again();
    }

    pub fn disown_claims(&mut self) {
        if let Some(under_way) = &mut self.under_way {
            under_way.claims_are_wanted = false;
        }
        self.look_again();
    }

    pub fn settle_now(&mut self, events: Runs, outcome: Outcome) {
        if !events.is_empty() {
            self.settlements.push(Settlement { events, outcome });
        }
        self.look_again();
    }

    /// The outcome goes with the request that [`Self::record_soon`] has asked for.
    pub fn settle_with_attempt(&mut self, more: Runs, outcome: Outcome) {
        match self.settlements.last_mut() {
            Some(Settlement { events, outcome: Outcome::Delivered })
                if outcome == Outcome::Delivered && events.span().end <= more.span().start =>
            {
                more.runs().iter().for_each(|run| events.push(run.clone()));
            }
            _ => self.settlements.push(Settlement { events: more, outcome }),
        }
    }
}

impl Machine {
    pub(super) fn poll_store_request(
        &mut self,
        now: Moment,
        budget: &mut impl Budget,
    ) -> Option<StoreRequest> {
        if self.store.under_way.is_some() || now < self.store.not_before {
            return None;
        }
        let sweep = self.sweep_due().is_some_and(|due| due <= now).then(|| self.start_sweep(now));
        let is_due = self.store.due.is_some_and(|due| due <= now);
        let want = self.plan_read(now, is_due, budget);
        if !is_due && want.bytes == 0 {
            return None;
        }
        self.store.due = None;
        self.store.under_way = Some(UnderWay {
            is_read: want.bytes > 0,
            claims_are_wanted: true,
            unanswered: std::mem::take(&mut self.store.unanswered),
            sweeping_since: sweep.as_ref().map(|_| now),
        });
        Some(StoreRequest {
            health: self.health_to_store(),
            settlements: std::mem::take(&mut self.store.settlements),
            retry_now: std::mem::take(&mut self.store.must_retry_now),
            sweep,
            want,
            last: self.read_ahead.last,
        })
    }

    /// In an outage the counts alone decide nothing, so a failed probe causes no write.
    fn health_to_store(&mut self) -> Option<StoredHealth> {
        let (health, stored) = (&self.health.stored, &mut self.store.stored_health);
        let mut compared = health.clone();
        if health.outage.is_some() && self.policy.disable_after == 0 && !self.stopping {
            compared.failures_in_a_row = stored.failures_in_a_row;
            compared.outage_failures = stored.outage_failures;
        }
        (compared != *stored).then(|| {
            stored.clone_from(health);
            health.clone()
        })
    }

    pub fn handle_store_reply(&mut self, now: Moment, reply: StoreReply, budget: &mut impl Budget) {
        let Some(UnderWay { is_read, claims_are_wanted, sweeping_since, .. }) = self.store.under_way.take()
        else {
            return;
        };
        if let Some(started) = sweeping_since {
            self.store.next_sweep = now + LEAST_SWEEP_INTERVAL.max(10 * now.since(started));
        }
        if let Some((count, reason)) = reply.swept {
            self.dead_summary.add(now, count, &reason);
        }
        match reply.result {
            Ok(Claimed { retries, fresh, hints }) => {
                self.store.hints = hints;
                let claim = Claim { retries, fresh };
                if is_read && claims_are_wanted {
                    self.read_ahead.note_read(&claim.fresh);
                    return self.keep_claimed(now, claim, budget);
                }
                self.release(&claim);
            }
            Err(left) => {
                self.store.settlements.splice(..0, left.settlements);
                self.store.must_retry_now |= left.retry_now;
                self.store.pause(now);
            }
        }
        if is_read {
            self.read_ahead.reserved = 0;
        }
    }

    /// While the endpoint is down: since when, and for how long an event waits before it dies.
    fn outage_limit(&self) -> Option<(Moment, Duration)> {
        let outage = self.health.confirmed_outage().filter(|_| self.state() == State::Failing)?;
        Some((outage.since, outage.excused + self.policy.retry.span()))
    }

    pub(super) fn sweep_due(&self) -> Option<Moment> {
        let earliest = self.store.hints.earliest;
        let outlasted = earliest
            .oldest
            .and_then(|oldest| self.outage_limit().map(|(since, limit)| since.max(oldest) + limit));
        Moment::earliest(earliest.first_expiry, outlasted)
            .filter(|_| !self.stopping)
            .map(|due| due.max(self.store.next_sweep))
    }

    fn start_sweep(&mut self, now: Moment) -> ExpiryRule {
        self.release_prefetched();
        let outage = self.outage_limit().filter(|(since, limit)| *since + *limit <= now).map(|(_, limit)| {
            let span = show_duration(self.policy.retry.span());
            let error = self.health.last_error().unwrap_or_default();
            let reason =
                format!("the endpoint kept failing for the {span} of its retry schedule, last with: {error}");
            (now - limit, reason.into())
        });
        ExpiryRule { now, outage }
    }
}
