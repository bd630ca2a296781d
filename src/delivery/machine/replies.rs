//! What an answer means for the events of a request.

use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;

use super::prefetch::bytes_of;
use super::{Envelope, FlightId, Machine, Notice};
use crate::store::{DeadCount, Item, Outcome, Runs};
use crate::text::count;
use crate::time::Moment;

pub const EXPIRED: &str = "its ttl ran out";

const LONGEST_REST: Duration = Duration::from_secs(4 * 3600);

#[derive(Clone, Debug)]
pub struct Failure {
    /// `None` if no answer came.
    pub status: Option<u16>,
    pub retry_after: Option<Duration>,
    pub error: Arc<str>,
}

pub struct Flight {
    pub events: Runs,
    attempt: u32,
    size: usize,
    /// What its death would add.
    dead_count: DeadCount,
}

impl Flight {
    pub fn of(items: &[Item<Envelope>], attempt: u32) -> Self {
        let mut dead_count = DeadCount::default();
        items.iter().for_each(|item| dead_count.add(1, item.wait.own));
        Self {
            events: items.iter().map(|item| item.seq).collect(),
            attempt,
            size: bytes_of(items) + items.len() + 1,
            dead_count,
        }
    }
}

impl Machine {
    pub fn handle_reply(&mut self, now: Moment, id: FlightId, reply: Result<(), Failure>) {
        let Some(flight) = self.flights.remove(&id) else { return };
        match reply {
            Ok(()) => self.handle_success(now, flight),
            Err(Failure { status: Some(413), .. }) if flight.dead_count.events > 1 => {
                self.batcher.note_too_large(now, flight.size);
                self.batcher.flush_through(flight.events.seqs().last());
                self.errands.settle_now(flight.events, Outcome::Regroup);
                self.drop_hand();
            }
            Err(failure) => self.handle_failure(now, flight, &failure),
        }
    }

    fn handle_success(&mut self, now: Moment, flight: Flight) {
        if let Some(recovered) = self.health.note_success(now) {
            self.notices.push_back(recovered);
            self.pace.start_ramp(now);
        }
        self.pace.note_success(now, self.policy.concurrency);
        self.errands.settle_soon(now, flight.events);
        if self.policy.ordered && flight.attempt > 1 {
            self.errands.look_again();
        }
    }

    fn handle_failure(
        &mut self,
        now: Moment,
        flight: Flight,
        Failure { status, retry_after, error }: &Failure,
    ) {
        let (attempts, public) = (flight.attempt, flight.dead_count.reportable > 0);
        let is_final = status.is_some_and(|status| self.policy.retry.never_on.contains(&status));
        let is_gone = !is_final && *status == Some(410);
        let rest = retry_after
            .filter(|_| matches!(status, Some(429 | 503)))
            .map(|rest| now + rest.min(LONGEST_REST));
        self.health.standing.resting_until = self.health.standing.resting_until.max(rest);

        let outcome = match self.policy.retry.schedule.get(attempts as usize - 1) {
            _ if is_gone => Outcome::Released,
            _ if is_final => Outcome::Dead { attempts, reason: error.clone() },
            None => Outcome::Dead {
                attempts,
                reason: format!("{error}, after {}", count(attempts.into(), "attempt")).into(),
            },
            Some(wait) => {
                let wait = wait.mul_f64(1.0 + self.policy.retry.jitter * self.jitter.random::<f64>());
                Outcome::Retry {
                    tries: crate::store::Tries::of_attempts(attempts),
                    due: (now + wait).max(rest.unwrap_or(now)),
                }
            }
        };
        if let Outcome::Dead { reason, .. } = &outcome {
            self.obituary.add(now, flight.dead_count, reason);
        }
        self.errands.settle_now(flight.events, outcome);

        let failures = self.health.standing.failures_in_a_row.saturating_add(1);
        self.health.standing.failures_in_a_row = failures;
        let news = if is_gone {
            self.health.disable(error.clone(), public)
        } else if (1..=failures).contains(&self.policy.disable_after) {
            self.health.disable(
                format!("{} in a row, lately: {error}", count(failures.into(), "failed request")).into(),
                public,
            )
        } else if is_final {
            None
        } else {
            self.health.note_outage(now, error, public)
        };
        if news.is_some() || self.policy.ordered {
            self.drop_hand();
        }
        self.notices.extend(news);
    }

    /// Gives back those of `items` that may still be sent.
    pub(super) fn bury_expired(
        &mut self,
        now: Moment,
        attempts: u32,
        mut items: Vec<Item<Envelope>>,
    ) -> Vec<Item<Envelope>> {
        for item in items.extract_if(.., |item| item.wait.expires.is_some_and(|expires| expires <= now)) {
            self.move_to_dead(now, &item, attempts, EXPIRED.into());
        }
        items
    }

    pub(super) fn move_to_dead<T>(&mut self, now: Moment, item: &Item<T>, attempts: u32, reason: Arc<str>) {
        self.obituary.add(now, DeadCount { events: 1, reportable: u64::from(!item.wait.own) }, &reason);
        self.errands.settle_now(Runs::one(item.seq), Outcome::Dead { attempts, reason });
    }
}

/// Sums deaths up, so that a million of them make a few notices.
#[derive(Default)]
pub struct Obituary {
    unreported: Option<(DeadCount, Arc<str>)>,
    due: Moment,
}

impl Obituary {
    const GATHERING: Duration = Duration::from_secs(1);
    const INTERVAL: Duration = Duration::from_secs(10);

    pub fn add(&mut self, now: Moment, more: DeadCount, reason: &Arc<str>) {
        if self.unreported.is_none() {
            self.due = self.due.max(now + Self::GATHERING);
        }
        let so_far = self.unreported.take().map(|(dead_count, _)| dead_count).unwrap_or_default();
        let dead_count = DeadCount {
            events: so_far.events + more.events,
            reportable: so_far.reportable + more.reportable,
        };
        self.unreported = Some((dead_count, reason.clone()));
    }

    pub fn due(&self) -> Option<Moment> {
        self.unreported.as_ref().map(|_| self.due)
    }

    pub fn take_if_due(&mut self, now: Moment, last_chance: bool) -> Option<Notice> {
        let (dead_count, reason) = self.unreported.take_if(|_| last_chance || self.due <= now)?;
        self.due = now + Self::INTERVAL;
        Some(Notice::Dead { events: dead_count.events, reason, public: dead_count.reportable > 0 })
    }
}
