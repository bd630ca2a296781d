//! What an answer means for the events of a request: delivered, retried, split or dead.

use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;

use super::failure::Kind;
use super::in_flight::InFlight;
use super::prefetch::Group;
use super::{Failure, Machine, RequestId, Symptom};
use crate::basics::text::count;
use crate::basics::time::Moment;
use crate::store::{DeadCount, Item, Outcome, Runs, Tries};

pub const EXPIRED: &str = "its ttl ran out";

/// A deferred event waits this long, and twice as long each further time, up to about an hour.
const FIRST_DEFERRAL: Duration = Duration::from_millis(250);
const MOST_DOUBLINGS: u8 = 14;
/// An event that is turned away more often than this, while others get through, is itself the cause.
const FREE_DEFERRALS: u8 = 7;
const RECENT: Duration = Duration::from_secs(30);
/// A batch that has been turned away for four minutes is split even if there is nothing to compare.
const SPLIT_DEFERRED_AT: u8 = 10;

impl Machine {
    /// A request has waited this long on our side, as for a free HTTP/2 stream. Call before [`Self::handle_reply`],
    /// so that the wait is not taken for the receiver's delay.
    pub fn handle_late_start(&mut self, id: RequestId, queued: Duration) {
        if let Some(request) = self.in_flight.get_mut(&id) {
            request.sent_at = request.sent_at + queued;
        }
    }

    pub fn handle_reply(&mut self, now: Moment, id: RequestId, reply: Result<(), Failure>) {
        let Some(request) = self.in_flight.remove(&id) else { return };
        self.bytes_in_flight -= request.bytes;
        self.store.record_soon(now, reply.as_ref().is_err_and(Failure::is_unanswered_attempt));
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
        self.store.settle_with_attempt(request.events(), Outcome::Delivered);
        if self.policy.ordered && (request.earlier_tries() > 0 || request.is_half) {
            self.store.look_again();
        }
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
            self.store.settle_with_attempt(request.events(), outcome);
        }
        let must_wait = self.health.needs_probes() || rest.is_some() || (self.policy.ordered && !is_split);
        if must_wait || self.notices.len() > notices {
            self.release_prefetched();
        }
    }

    fn may_defer(&self, now: Moment, request: &InFlight) -> bool {
        request.tries.deferrals < FREE_DEFERRALS
            || self.pace.retries_get_through()
            || self.health.last_success < Some(now - RECENT)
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
