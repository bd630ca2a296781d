//! What an answer means for the requests that follow: the endpoint's health, and its pace.

use std::sync::Arc;
use std::time::Duration;

use super::failure::Kind;
use super::health::{Evidence, probe_interval};
use super::in_flight::InFlight;
use super::pace::Congestion;
use super::{LastRequest, Machine, SlowReason};
use crate::basics::text::count;
use crate::basics::time::Moment;

const PAUSE_AFTER_LOCAL_ERROR: Duration = Duration::from_millis(250);

impl Machine {
    /// The application has answered, well or not.
    pub(super) fn note_answer(&mut self, now: Moment, request: &InFlight, is_success: bool) {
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
        self.read_ahead.note_answer(request.items.len());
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

    /// Whether a time-out came of the queue that our own requests have made at the receiver.
    pub(super) fn is_overloaded(&self, now: Moment, request: &InFlight) -> bool {
        let succeeded_lately = self.health.last_success >= Some(request.sent_at - 2 * self.timeout);
        succeeded_lately
            && self.pace.is_delayed(self.timeout)
            && !self.pace.was_overtaken(now, request.sent_at)
    }

    /// Whether other events have got through since these were queued. If so, they may just be bad.
    fn others_got_through(&self, request: &InFlight) -> bool {
        self.health
            .last_success
            .is_some_and(|at| request.items.iter().all(|item| item.wait.since <= at + Duration::from_secs(1)))
    }

    pub(super) fn update_health(&mut self, now: Moment, request: &InFlight, kind: Kind, error: &Arc<str>) {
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

    pub(super) fn count_failure(&mut self, request: &InFlight, kind: Kind, error: &Arc<str>) {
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

    pub(super) fn update_pace(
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
        self.read_ahead.last = match kind {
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
}
