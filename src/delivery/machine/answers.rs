//! What an answer means for the events of a request, and for the requests that follow.

use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;

use super::failure::Kind;
use super::health::{Evidence, probe_interval};
use super::pace::Congestion;
use super::prefetch::{Group, events_of};
use super::{Envelope, Failure, LastRequest, Machine, RequestId, SlowReason, Symptom};
use crate::store::{DeadCount, Item, Outcome, Runs, Tries};
use crate::text::count;
use crate::time::Moment;

pub const EXPIRED: &str = "its ttl ran out";

const PAUSE_AFTER_LOCAL_ERROR: Duration = Duration::from_millis(250);

/// A deferred event waits this long, and twice as long each further time, up to about an hour.
const FIRST_DEFERRAL: Duration = Duration::from_millis(250);
const MOST_DOUBLINGS: u8 = 14;
/// An event that is turned away more often than this, while others get through, is itself the cause.
const FREE_DEFERRALS: u8 = 7;
const LATELY: Duration = Duration::from_secs(30);
/// A batch that has been turned away for four minutes is split even if there is nothing to compare.
const SPLIT_DEFERRED_AT: u8 = 10;

pub struct InFlight {
    pub items: Arc<Vec<Item<Envelope>>>,
    pub bytes: usize,
    pub tries: Tries,
    /// It is a part of a batch that has just failed.
    pub is_half: bool,
    pub sent_at: Moment,
    /// The requests in flight when it left, itself included.
    pub load: usize,
}

impl InFlight {
    pub fn events(&self) -> Runs {
        events_of(&self.items)
    }

    fn earlier_tries(&self) -> u32 {
        self.tries.attempts + u32::from(self.tries.deferrals)
    }

    /// What its death would add.
    fn dead_count(&self) -> DeadCount {
        let mut count = DeadCount::default();
        self.items.iter().for_each(|item| count.add(1, item.wait.own));
        count
    }

    fn body_size(&self) -> usize {
        self.items.iter().map(|item| item.prepared.body.len() + 1).sum::<usize>() + 1
    }
}

impl Machine {
    pub fn handle_reply(&mut self, now: Moment, id: RequestId, reply: Result<(), Failure>) {
        let Some(request) = self.in_flight.remove(&id) else { return };
        self.bytes_in_flight -= request.bytes;
        if self.in_flight.is_empty() && self.prefetch.is_empty() {
            self.in_flight.shrink_to_fit();
        }
        match reply {
            Ok(()) => self.handle_success(now, &request),
            Err(Failure { symptom: Symptom::Status(413), .. }) if request.items.len() > 1 => {
                self.handle_too_large(now, request)
            }
            Err(failure) => self.handle_failure(now, request, &failure),
        }
    }

    fn handle_too_large(&mut self, now: Moment, request: InFlight) {
        self.batcher.note_too_large(now, request.body_size());
        self.batcher.flush_through(request.items.last().map(|item| item.seq));
        if self.policy.ordered && (request.is_half || request.earlier_tries() > 0) {
            // Among the untried events they would be passed by later ones that await a retry.
            self.prefetch.add_halves(now, request.tries, Arc::unwrap_or_clone(request.items));
        } else {
            self.store.settle_now(request.events(), Outcome::Regroup);
        }
        self.release_prefetched();
    }

    fn handle_success(&mut self, now: Moment, request: &InFlight) {
        let has_failed_before = request.earlier_tries() > 0 && !request.is_half;
        if self.health.needs_probes() {
            self.pace.note_return(now);
        }
        self.notices.extend(self.health.note_success(now, has_failed_before));
        if request.is_half {
            self.batcher.note_good_half(now);
        }
        self.note_answer(now, request, true);
        self.store.settle_soon(now, request.events(), Outcome::Delivered);
        if self.policy.ordered && (request.earlier_tries() > 0 || request.is_half) {
            self.store.look_again();
        }
    }

    /// The application has answered, well or not.
    fn note_answer(&mut self, now: Moment, request: &InFlight, is_success: bool) {
        let took = now.since(request.sent_at);
        self.pace.note_latency(now, request.sent_at, request.load);
        if request.earlier_tries() > 0 && !request.is_half {
            self.pace.note_retry(true);
        }
        if self.is_late(request.tries) {
            self.late_retries.note_answered(is_success);
        }
        let has_queued =
            request.load > 1 && took > self.timeout / 4 && !self.pace.was_overtaken(now, request.sent_at);
        if has_queued && self.pace.is_delayed(self.timeout) {
            let sign = self.congestion(now, request, SlowReason::Delay, None);
            let sign = Congestion { least_window: request.load / 2, is_certain: true, ..sign };
            self.pace.note_congestion(now, sign, self.policy.concurrency);
        } else {
            self.pace.note_good_answer(now, self.timeout, self.policy.concurrency);
        }
        self.reading.note_answer(request.items.len());
    }

    fn congestion(
        &self,
        now: Moment,
        request: &InFlight,
        reason: SlowReason,
        rest: Option<Duration>,
    ) -> Congestion {
        let longest_gap = match reason {
            _ if rest.is_some() => Duration::ZERO,
            SlowReason::Throttled => probe_interval(&self.policy).max(Duration::from_secs(1)),
            _ => probe_interval(&self.policy),
        };
        let resumes = now + rest.unwrap_or_default();
        Congestion { reason, load: request.load, least_window: 0, is_certain: false, longest_gap, resumes }
    }

    fn handle_failure(&mut self, now: Moment, request: InFlight, failure: &Failure) {
        let (kind, rest) = (failure.kind(&self.policy), failure.rest());
        let was_down = self.is_down();
        self.health.stored.resting_until = self.health.stored.resting_until.max(rest.map(|rest| now + rest));

        let is_overload = kind == Kind::TimedOut && self.is_overloaded(now, &request);
        let is_split =
            !(is_overload && self.may_defer(now, &request)) && self.should_split(now, &request, kind);
        let is_deferred =
            (kind == Kind::Throttled || is_overload) && !is_split && self.may_defer(now, &request);
        let spends_attempt = match kind {
            Kind::Local | Kind::Unprocessed | Kind::Gone => false,
            // Any other event would have fared the same, so there is nothing to write down.
            Kind::Unreachable => !was_down,
            _ => !is_deferred && !is_split,
        };
        let notices = self.notices.len();
        if kind != Kind::Local && !is_overload {
            self.update_health(now, &request, kind, &failure.error);
        }
        if spends_attempt || matches!(kind, Kind::Gone | Kind::Unreachable) {
            self.count_failure(&request, kind, &failure.error);
        }
        self.update_pace(now, &request, kind, is_overload, rest);

        if is_split {
            self.batcher.note_split(kind);
            self.prefetch.add_halves(now, request.tries, Arc::unwrap_or_clone(request.items));
        } else {
            let outcome = match (is_deferred, spends_attempt) {
                (true, _) => defer(now, request.tries, rest),
                (_, true) => self.spend_attempt(now, &request, kind, failure),
                _ => Outcome::Released,
            };
            self.store.settle_soon(now, request.events(), outcome);
        }
        let must_wait = self.health.needs_probes() || rest.is_some() || (self.policy.ordered && !is_split);
        if must_wait || self.notices.len() > notices {
            self.release_prefetched();
        }
    }

    /// Whether a time-out came of the queue that our own requests have made at the receiver.
    fn is_overloaded(&self, now: Moment, request: &InFlight) -> bool {
        let succeeded_lately = self.health.last_success >= Some(request.sent_at - 2 * self.timeout);
        succeeded_lately
            && self.pace.is_delayed(self.timeout)
            && !self.pace.was_overtaken(now, request.sent_at)
    }

    fn may_defer(&self, now: Moment, request: &InFlight) -> bool {
        request.tries.deferrals < FREE_DEFERRALS
            || self.pace.retries_get_through()
            || self.health.last_success < Some(now - LATELY)
    }

    fn should_split(&self, now: Moment, request: &InFlight, kind: Kind) -> bool {
        if request.items.len() == 1 || !self.policy.batch.is_some_and(|batch| batch.split) {
            return false;
        }
        let attempt = request.tries.attempts + 1;
        let is_last = attempt as usize > self.policy.retry.schedule.len();
        match kind {
            Kind::Gone | Kind::Unreachable | Kind::Unprocessed | Kind::Local => false,
            Kind::Final => true,
            Kind::Throttled => !self.may_defer(now, request) || request.tries.deferrals >= SPLIT_DEFERRED_AT,
            _ => is_last || request.is_half || self.batcher.should_split(now, kind, attempt),
        }
    }

    /// Whether other events have got through since these were queued. If so, they may just be bad.
    fn others_got_through(&self, request: &InFlight) -> bool {
        self.health
            .last_success
            .is_some_and(|at| request.items.iter().all(|item| item.wait.since <= at + Duration::from_secs(1)))
    }

    fn update_health(&mut self, now: Moment, request: &InFlight, kind: Kind, error: &Arc<str>) {
        let is_first_try = request.earlier_tries() == 0;
        let is_news = match kind {
            Kind::Gone => return,
            Kind::Final | Kind::Rejected if request.is_half => request.items.len() == 1,
            Kind::Final | Kind::Rejected => is_first_try,
            _ => is_first_try || request.is_half || self.policy.ordered || !self.others_got_through(request),
        };
        let public = request.dead_count().reportable > 0;
        let notice = self.health.note_failure(now, Evidence { kind, error, is_news, public }, &self.policy);
        self.notices.extend(notice);
    }

    fn count_failure(&mut self, request: &InFlight, kind: Kind, error: &Arc<str>) {
        let failures = self.health.stored.failures_in_a_row.saturating_add(1);
        self.health.stored.failures_in_a_row = failures;
        let reason = if kind == Kind::Gone {
            error.clone()
        } else if (1..=failures).contains(&self.policy.disable_after) {
            format!("{} in a row, lately: {error}", count(failures.into(), "failed request")).into()
        } else {
            return;
        };
        self.notices.extend(self.health.disable(reason, request.dead_count().reportable > 0));
    }

    fn update_pace(
        &mut self,
        now: Moment,
        request: &InFlight,
        kind: Kind,
        is_overload: bool,
        rest: Option<Duration>,
    ) {
        let reason = match kind {
            Kind::Final | Kind::Gone | Kind::Rejected => return self.note_answer(now, request, false),
            Kind::Local => return self.pace.hold_until(now + PAUSE_AFTER_LOCAL_ERROR),
            Kind::Throttled | Kind::Unprocessed => SlowReason::Throttled,
            Kind::TimedOut => SlowReason::Delay,
            Kind::Unavailable | Kind::Unreachable => SlowReason::Unavailable,
        };
        self.reading.last = match kind {
            Kind::TimedOut | Kind::Unreachable => LastRequest::Unanswered,
            _ => LastRequest::Answered,
        };
        if self.is_late(request.tries) && kind != Kind::Unreachable {
            self.late_retries.note_unanswered();
        }
        let is_blameless = is_overload || matches!(kind, Kind::Unreachable | Kind::Unprocessed);
        if !is_blameless
            && (request.earlier_tries() > 0 || request.is_half)
            && self.others_got_through(request)
        {
            // In a long run of failures, first tries fail too.
            if self.health.is_usual_run() {
                self.pace.note_retry(false);
            }
        }
        if self.health.needs_probes() {
            self.pace.start_from_one(now);
        } else if kind == Kind::TimedOut && self.pace.was_overtaken(now, request.sent_at) {
            return;
        }
        let is_certain = is_blameless || self.health.needs_probes();
        let sign = Congestion { is_certain, ..self.congestion(now, request, reason, rest) };
        self.pace.note_congestion(now, sign, self.policy.concurrency);
    }

    fn spend_attempt(&mut self, now: Moment, request: &InFlight, kind: Kind, failure: &Failure) -> Outcome {
        let (attempts, error) = (request.tries.attempts + 1, &failure.error);
        let reason = match self.policy.retry.schedule.get(attempts as usize - 1) {
            _ if kind == Kind::Final => error.clone(),
            None => format!("{error}, after {}", count(attempts.into(), "attempt")).into(),
            Some(wait) => {
                let wait = wait.mul_f64(1.0 + self.policy.retry.jitter * self.random.random::<f64>());
                let due = now + wait.max(failure.rest().unwrap_or_default());
                return Outcome::Retry { tries: Tries { attempts, ..request.tries }, due };
            }
        };
        self.dead_summary.add(now, request.dead_count(), &reason);
        Outcome::Dead { attempts, reason }
    }

    pub(super) fn drop_expired(&mut self, now: Moment, group: &mut Group) {
        for item in group.items.extract_if(.., |item| item.wait.expires.is_some_and(|expires| expires <= now))
        {
            self.move_to_dead(now, &item, group.tries, EXPIRED.into());
        }
    }

    pub(super) fn move_to_dead<T>(&mut self, now: Moment, item: &Item<T>, tries: Tries, reason: Arc<str>) {
        self.dead_summary.add(now, DeadCount { events: 1, reportable: u64::from(!item.wait.own) }, &reason);
        self.store.settle_now(Runs::one(item.seq), Outcome::Dead { attempts: tries.attempts, reason });
    }
}

/// Sends the events to the back of the queue, at no cost to them.
fn defer(now: Moment, tries: Tries, rest: Option<Duration>) -> Outcome {
    let wait = FIRST_DEFERRAL * (1 << tries.deferrals.min(MOST_DOUBLINGS));
    let tries = Tries { deferrals: tries.deferrals.saturating_add(1), ..tries };
    Outcome::Retry { tries, due: now + wait.max(rest.unwrap_or_default()) }
}
