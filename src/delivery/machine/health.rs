//! Whether an endpoint may be sent anything, and how its answers change that.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::Notice;
use super::failure::Kind;
use super::streak::{LEAST_TOLERANCE, Streak};
use crate::basics::time::Moment;
use crate::config::Policy;
use crate::store::{Fingerprint, Outage, StoredHealth};

const PROBE_INTERVAL: Duration = Duration::from_secs(5);
const SHORTEST_INTERVAL: Duration = Duration::from_millis(10);

/// A run of failures must also last this long to raise an alarm, so that other events can disprove it.
const ALARM_DELAY: Duration = Duration::from_secs(2);
/// Throttling raises one when nothing has got through for the schedule's span, within these bounds.
const LEAST_THROTTLING: Duration = Duration::from_secs(60);
const MOST_THROTTLING: Duration = Duration::from_secs(300);

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize, utoipa::ToSchema,
)]
#[serde(rename_all = "snake_case")]
pub enum State {
    #[default]
    Active,
    Failing,
    Unverified,
    Paused,
    Disabled,
    /// It has left the config, and has events.
    Removed,
}

impl State {
    pub const ALL: [Self; 6] =
        [Self::Active, Self::Failing, Self::Unverified, Self::Paused, Self::Disabled, Self::Removed];

    pub fn of(stored: &StoredHealth, policy: Option<&Policy>) -> Self {
        let (is_held, must_verify) = policy.map_or((false, false), |policy| (policy.is_held, policy.verify));
        match stored {
            StoredHealth { disabled: Some(_), .. } => Self::Disabled,
            StoredHealth { paused: true, .. } => Self::Paused,
            _ if is_held => Self::Paused,
            StoredHealth { verified: false, .. } if must_verify => Self::Unverified,
            StoredHealth { outage: Some(_), .. } => Self::Failing,
            _ => Self::Active,
        }
    }
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        serde::Serialize::serialize(self, f)
    }
}

pub fn probe_interval(policy: &Policy) -> Duration {
    let first_wait = policy.retry.schedule.first().copied().unwrap_or(PROBE_INTERVAL);
    first_wait.clamp(SHORTEST_INTERVAL, PROBE_INTERVAL)
}

/// What one failed request shows about the endpoint.
pub struct Evidence<'a> {
    pub kind: Kind,
    pub error: &'a Arc<str>,
    /// False for one more failure of an event that may simply be bad.
    pub is_news: bool,
    pub public: bool,
}

/// The failures since the last success.
struct Failures {
    since: Moment,
    last_kind: Kind,
    last_error: Arc<str>,
    public: bool,
}

#[derive(Default)]
pub struct Health {
    pub stored: StoredHealth,
    pub last_success: Option<Moment>,
    failures: Option<Failures>,
    /// Answers of the application that refuse an event.
    rejections: Streak,
    /// Requests that may not have reached the application: 429, 502 to 504, and no answer.
    silences: Streak,
    pub next_probe: Moment,
    pub handshake_in_flight: bool,
    next_handshake: Moment,
    failed_handshakes: usize,
    /// As [`Policy::is_held`]. It is not stored, so that a pause by command outlasts it.
    is_held_by_policy: bool,
}

impl Health {
    pub fn new(stored: StoredHealth) -> Self {
        Self { stored, ..Self::default() }
    }

    pub fn state(&self, policy: &Policy) -> State {
        State::of(&self.stored, Some(policy))
    }

    /// Of the last failure, if no success has followed it.
    pub fn last_kind(&self) -> Option<Kind> {
        self.failures.as_ref().map(|failures| failures.last_kind)
    }

    /// The error of the last failure, if no success has followed it.
    pub fn last_error(&self) -> Option<&str> {
        self.failures.as_ref().map(|failures| &*failures.last_error)
    }

    fn application_answers(&self) -> bool {
        matches!(self.last_kind(), Some(Kind::Final | Kind::Rejected))
    }

    /// Whether no more requests have gone unanswered in a row than usually do.
    pub fn is_usual_run(&self) -> bool {
        self.silences.is_usual()
    }

    /// The receiver is down, or seems to be.
    pub fn needs_probes(&self) -> bool {
        !self.application_answers() && (self.stored.outage.is_some() || self.silences.is_too_long())
    }

    /// Since when the receiver is up and takes nothing, if that is so.
    pub fn rejects_all_since(&self) -> Option<Moment> {
        let is_so =
            self.application_answers() && (self.stored.outage.is_some() || self.rejections.is_too_long());
        self.failures.as_ref().filter(|_| is_so).map(|failures| failures.since)
    }

    /// The outage, once a request has shown that it is of the kind in which events may die untried.
    pub fn confirmed_outage(&self) -> Option<Outage> {
        self.stored.outage.filter(|_| self.failures.is_some() && !self.application_answers())
    }

    /// When the next request may leave, if the receiver is down.
    pub fn probe_due(&self) -> Option<Moment> {
        self.stored.outage.filter(|_| self.needs_probes()).map(|_| self.next_probe)
    }

    pub fn adopt(&mut self, now: Moment, policy: &Policy, fingerprint: Fingerprint) {
        if std::mem::replace(&mut self.stored.configured_paused, policy.paused) != policy.paused {
            self.stored.paused = policy.paused;
            self.restart_outage(now);
        }
        if std::mem::replace(&mut self.is_held_by_policy, policy.is_held) != policy.is_held {
            self.restart_outage(now);
        }
        let old = std::mem::replace(&mut self.stored.fingerprint, fingerprint);
        if old.url != fingerprint.url {
            (self.stored.verified, self.stored.disabled) = (false, None);
        }
        if old != fingerprint {
            self.stored.failures_in_a_row = 0;
            self.restart_outage(now);
        }
    }

    pub fn resume(&mut self, now: Moment) {
        (self.stored.paused, self.stored.disabled, self.stored.failures_in_a_row) = (false, None, 0);
        self.restart_outage(now);
    }

    /// An endpoint that was failing still is, until one success. But its events get their full time.
    fn restart_outage(&mut self, now: Moment) {
        match &mut self.stored.outage {
            Some(outage) => *outage = Outage { since: now, excused: Duration::ZERO, ..*outage },
            None => {
                self.stored.outage_failures = 0;
                (self.failures, self.rejections, self.silences) = Default::default();
            }
        }
    }

    pub fn try_now(&mut self) {
        (self.stored.resting_until, self.failed_handshakes) = (None, 0);
        (self.next_probe, self.next_handshake) = Default::default();
    }

    pub fn note_success(&mut self, now: Moment, has_failed_before: bool) -> Option<Notice> {
        // A request that was still in flight does not make a disabled endpoint deliver again.
        if self.stored.disabled.is_some() {
            return None;
        }
        (self.stored.failures_in_a_row, self.stored.outage_failures) = (0, 0);
        (self.last_success, self.failures) = (Some(now), None);
        self.rejections.note_success(has_failed_before);
        self.silences.note_success(has_failed_before);
        let outage = self.stored.outage.take()?;
        Some(Notice::Recovered { after: now.since(outage.since), public: outage.announced })
    }

    pub fn note_failure(&mut self, now: Moment, evidence: Evidence, policy: &Policy) -> Option<Notice> {
        let Evidence { kind, error, is_news, public } = evidence;
        let was_answering = self.application_answers();
        let (since, was_public) = self.failures.as_ref().map_or((now, false), |old| (old.since, old.public));
        let public = public || was_public;
        self.failures = Some(Failures { since, last_kind: kind, last_error: error.clone(), public });
        if was_answering && !self.application_answers() && self.stored.outage.is_some() {
            // Until now events could have been tried, so their wait for the receiver starts here.
            self.restart_outage(now);
        }
        match kind {
            Kind::Unreachable => self.stored.outage_failures = self.stored.outage_failures.saturating_add(1),
            _ if !is_news => {}
            Kind::Final | Kind::Rejected => self.rejections.note_failure(),
            _ if self.stored.outage.is_none() => self.silences.note_failure(),
            _ => {}
        }
        let is_certain = match kind {
            Kind::Unreachable => self.stored.outage_failures >= LEAST_TOLERANCE,
            Kind::Throttled | Kind::Unprocessed => {
                now.since(since) >= policy.retry.span().clamp(LEAST_THROTTLING, MOST_THROTTLING)
            }
            _ => false,
        };
        if is_certain || self.stored.outage.is_some() { self.raise_alarm(now) } else { None }
    }

    /// A paused or disabled endpoint sends nothing, so it cannot begin to fail.
    fn is_held(&self) -> bool {
        self.stored.paused || self.is_held_by_policy || self.stored.disabled.is_some()
    }

    pub fn alarm_due(&self) -> Option<Moment> {
        let failures = self.failures.as_ref().filter(|_| self.stored.outage.is_none() && !self.is_held())?;
        let is_suspect = match failures.last_kind {
            Kind::Throttled | Kind::Unprocessed => false,
            Kind::Final | Kind::Rejected => self.rejections.is_too_long(),
            _ => self.silences.is_too_long(),
        };
        is_suspect.then(|| failures.since + ALARM_DELAY)
    }

    /// A request that left before the failures began may yet succeed, so it is waited for.
    pub fn raise_alarm_if_due(
        &mut self,
        now: Moment,
        oldest_sent: impl FnOnce() -> Option<Moment>,
    ) -> Option<Notice> {
        let due = self.alarm_due().filter(|due| *due <= now)?;
        if oldest_sent().is_some_and(|sent| sent + ALARM_DELAY <= due) { None } else { self.raise_alarm(now) }
    }

    /// Gives a notice when the outage is new, or when it first concerns an event that is not our own.
    fn raise_alarm(&mut self, now: Moment) -> Option<Notice> {
        let Failures { last_error, public, .. } = self.failures.as_ref().filter(|_| !self.is_held())?;
        match &mut self.stored.outage {
            None => {
                self.stored.outage = Some(Outage { since: now, excused: Duration::ZERO, announced: *public })
            }
            Some(outage) if *public && !outage.announced => outage.announced = true,
            Some(_) => return None,
        }
        Some(Notice::Failing { error: last_error.clone(), public: *public })
    }

    pub fn disable(&mut self, reason: Arc<str>, public: bool) -> Option<Notice> {
        self.stored.disabled.is_none().then(|| {
            self.stored.disabled = Some(reason.clone());
            Notice::Disabled { reason, public }
        })
    }

    pub fn handshake_due(&self, policy: &Policy) -> Option<Moment> {
        (self.state(policy) == State::Unverified && !self.handshake_in_flight).then_some(self.next_handshake)
    }

    pub fn postpone_handshake(&mut self, now: Moment) {
        (self.handshake_in_flight, self.next_handshake) = (false, now + Duration::from_secs(1));
    }

    /// The schedule's last wait repeats for good, since giving up would hold the events for good.
    pub fn note_handshake(&mut self, now: Moment, passed: bool, policy: &Policy) {
        let schedule = &policy.retry.schedule;
        let wait =
            schedule.get(self.failed_handshakes).or(schedule.last()).copied().unwrap_or(PROBE_INTERVAL);
        self.next_handshake = now + wait.max(SHORTEST_INTERVAL);
        self.failed_handshakes = if passed { 0 } else { self.failed_handshakes + 1 };
        self.handshake_in_flight = false;
        if passed && !self.stored.verified {
            self.restart_outage(now);
        }
        self.stored.verified = passed;
    }
}
