//! Whether an endpoint may be sent anything, and how its answers change that.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::Notice;
use crate::config::Policy;
use crate::store::{Fingerprint, Outage, StoredHealth};
use crate::time::Moment;

const FAILING_AFTER: u32 = 20;
const PROBE_INTERVAL: Duration = Duration::from_secs(5);
const SHORTEST_INTERVAL: Duration = Duration::from_millis(10);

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
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        serde::Serialize::serialize(self, f)
    }
}

pub struct Health {
    pub standing: StoredHealth,
    pub handshake_in_flight: bool,
    next_handshake: Moment,
    failed_handshakes: usize,
    next_probe: Moment,
}

impl Health {
    pub fn new(standing: StoredHealth) -> Self {
        let at_once = Moment::default();
        Self {
            standing,
            handshake_in_flight: false,
            next_handshake: at_once,
            failed_handshakes: 0,
            next_probe: at_once,
        }
    }

    pub fn state(&self, policy: &Policy) -> State {
        match &self.standing {
            StoredHealth { disabled: Some(_), .. } => State::Disabled,
            StoredHealth { paused: true, .. } => State::Paused,
            StoredHealth { verified: false, .. } if policy.verify => State::Unverified,
            StoredHealth { outage: Some(_), .. } => State::Failing,
            _ => State::Active,
        }
    }

    pub fn next_allowed(&self) -> Moment {
        let probe = self.standing.outage.map(|_| self.next_probe);
        probe.max(self.standing.resting_until).unwrap_or_default()
    }

    pub fn adopt(&mut self, now: Moment, policy: &Policy, fingerprint: Fingerprint) {
        if std::mem::replace(&mut self.standing.configured_paused, policy.paused) != policy.paused {
            self.standing.paused = policy.paused;
            self.restart_outage(now);
        }
        let old = std::mem::replace(&mut self.standing.fingerprint, fingerprint);
        if old.url != fingerprint.url {
            (self.standing.verified, self.standing.disabled) = (false, None);
        }
        if old != fingerprint {
            self.standing.failures_in_a_row = 0;
            self.restart_outage(now);
            self.try_now();
        }
    }

    pub fn resume(&mut self, now: Moment) {
        (self.standing.paused, self.standing.disabled, self.standing.failures_in_a_row) = (false, None, 0);
        self.restart_outage(now);
        self.try_now();
    }

    /// An endpoint that was failing still is, until one success. But its events get their full time.
    fn restart_outage(&mut self, now: Moment) {
        match &mut self.standing.outage {
            Some(outage) => *outage = Outage { since: now, excused: Duration::ZERO, ..*outage },
            None => self.standing.outage_failures = 0,
        }
    }

    pub fn try_now(&mut self) {
        (self.standing.resting_until, self.failed_handshakes) = (None, 0);
        (self.next_probe, self.next_handshake) = Default::default();
    }

    pub fn note_request(&mut self, now: Moment, policy: &Policy) {
        let first_wait = policy.retry.schedule.first().copied().unwrap_or(PROBE_INTERVAL);
        self.next_probe = now + first_wait.clamp(SHORTEST_INTERVAL, PROBE_INTERVAL);
    }

    pub fn note_success(&mut self, now: Moment) -> Option<Notice> {
        (self.standing.failures_in_a_row, self.standing.outage_failures) = (0, 0);
        let outage = self.standing.outage.take()?;
        Some(Notice::Recovered { after: now.since(outage.since), public: outage.announced })
    }

    /// For a failure that says something about the endpoint, rather than about one event.
    pub fn note_outage(&mut self, now: Moment, error: &Arc<str>, public: bool) -> Option<Notice> {
        self.standing.outage_failures = self.standing.outage_failures.saturating_add(1);
        match &mut self.standing.outage {
            None if self.standing.outage_failures >= FAILING_AFTER => {
                self.standing.outage =
                    Some(Outage { since: now, excused: Duration::ZERO, announced: public });
            }
            Some(outage) if public && !outage.announced => outage.announced = true,
            _ => return None,
        }
        Some(Notice::Failing { error: error.clone(), public })
    }

    pub fn disable(&mut self, reason: Arc<str>, public: bool) -> Option<Notice> {
        self.standing.disabled.is_none().then(|| {
            self.standing.disabled = Some(reason.clone());
            Notice::Disabled { reason, public }
        })
    }

    pub fn handshake_due(&self, policy: &Policy) -> Option<Moment> {
        (self.state(policy) == State::Unverified && !self.handshake_in_flight).then_some(self.next_handshake)
    }

    pub fn start_handshake(&mut self, now: Moment, policy: &Policy) -> bool {
        let is_due = self.handshake_due(policy).is_some_and(|due| due <= now);
        self.handshake_in_flight |= is_due;
        is_due
    }

    /// The schedule's last wait repeats for good, since giving up would hold the events for good.
    pub fn note_handshake(&mut self, now: Moment, passed: bool, policy: &Policy) {
        let schedule = &policy.retry.schedule;
        let wait =
            schedule.get(self.failed_handshakes).or(schedule.last()).copied().unwrap_or(PROBE_INTERVAL);
        self.next_handshake = now + wait.max(SHORTEST_INTERVAL);
        self.failed_handshakes = if passed { 0 } else { self.failed_handshakes + 1 };
        self.handshake_in_flight = false;
        if passed && !self.standing.verified {
            self.restart_outage(now);
        }
        self.standing.verified = passed;
    }
}
