//! Every deadline at which the machine may have something to do although nothing has happened.

use super::Machine;
use crate::basics::time::Moment;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Timer {
    /// A batch that is not full has waited for `batch.timeout`.
    BatchTimeout,
    /// The prefetched events may leave, as far as the rate limit, the pace and the receiver's health go.
    Departure,
    /// A prefetched retry that is late in its schedule has kept its distance from the last one.
    LateRetry,
    /// The next departure is so near that its events should be read.
    ReadAhead,
    /// The earliest retry in the store comes due.
    RetryDue,
    /// Outcomes have waited long enough for others, and go to the store.
    Settle,
    /// The pause after a failure of the store ends.
    StoreRecovery,
    /// A pending event's `ttl` runs out, or it has waited through a whole outage.
    Expiry,
    /// An unverified endpoint gets its next handshake.
    Handshake,
    /// A run of failures has lasted long enough to call the endpoint failing.
    Alarm,
    /// There has been no sign of overload for so long that a slowdown ends.
    SlowdownEnds,
    /// The events that have died lately are announced.
    DeadSummary,
}

impl Timer {
    const ALL: [Self; 12] = [
        Self::BatchTimeout,
        Self::Departure,
        Self::LateRetry,
        Self::ReadAhead,
        Self::RetryDue,
        Self::Settle,
        Self::StoreRecovery,
        Self::Expiry,
        Self::Handshake,
        Self::Alarm,
        Self::SlowdownEnds,
        Self::DeadSummary,
    ];
}

impl Machine {
    /// The earliest deadline that is still to come.
    pub fn poll_timeout(&self, now: Moment) -> Option<Moment> {
        Timer::ALL.into_iter().filter_map(|timer| self.deadline_after(now, timer)).min()
    }

    pub(super) fn deadline_after(&self, now: Moment, timer: Timer) -> Option<Moment> {
        self.deadline(timer).filter(|deadline| *deadline > now)
    }

    /// When the timer expires, or `None` if it is not running.
    fn deadline(&self, timer: Timer) -> Option<Moment> {
        let hints = &self.store.hints;
        let may_read = || self.window() > 0 && (hints.has_fresh || hints.next_due.is_some());
        match timer {
            Timer::BatchTimeout => {
                self.prefetch.last_fresh().and(self.policy.batch).map(|batch| self.batcher.deadline(&batch))
            }
            Timer::Departure => (!self.prefetch.is_empty()).then(|| self.next_departure()),
            Timer::LateRetry => self.next_retry_allowed(),
            Timer::ReadAhead => may_read().then(|| self.reading_starts()),
            Timer::RetryDue => hints.next_due.filter(|_| may_read()),
            Timer::Settle => self.store.due(),
            Timer::StoreRecovery => Some(self.store.not_before()),
            Timer::Expiry => self.sweep_due(),
            Timer::Handshake => self.health.handshake_due(&self.policy),
            Timer::Alarm => self.health.alarm_due(),
            Timer::SlowdownEnds => self.pace.lapses_at().filter(|_| !self.health.needs_probes()),
            Timer::DeadSummary => self.dead_summary.due(),
        }
    }
}
