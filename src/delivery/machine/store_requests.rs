//! What the machine has to tell the store, and to fetch from it.

use std::sync::Arc;
use std::time::Duration;

use super::replies::EXPIRED;
use super::{Envelope, Machine, State};
use crate::store::{
    Claimed, DeadCount, Item, Outcome, QueueHints, Runs, Settlement, StoredHealth, Wait, Want,
};
use crate::time::Moment;
use crate::units::show_duration;

/// Successes wait this long for others, so that one errand settles many.
const SETTLING_DELAY: Duration = Duration::from_millis(10);
const PAUSE_AFTER_ERROR: Duration = Duration::from_secs(1);
const LEAST_SWEEP_INTERVAL: Duration = Duration::from_secs(1);

const MOST_PREFETCHED_EVENTS: usize = 2048;
const MOST_PREFETCHED_BYTES: usize = 1 << 20;

/// To be carried out in the order of its fields.
#[derive(Debug)]
pub struct Errand {
    pub standing: Option<StoredHealth>,
    pub settlements: Vec<Settlement>,
    pub retry_now: bool,
    pub sweep: Option<Sweep>,
    pub want: Want,
}

/// An error in place of an envelope says why the event cannot be sent.
pub type Prepared = Result<Envelope, Arc<str>>;

pub struct Report {
    /// What a sweep moved to the dead queue, and why the last of them died.
    pub swept: Option<(DeadCount, Arc<str>)>,
    /// If the store failed, the errand with what is left of it.
    pub result: Result<Claimed<Prepared>, Box<Errand>>,
}

#[derive(Debug)]
pub struct Sweep {
    now: Moment,
    /// Events that entered the queue by then have waited out a whole outage.
    outage: Option<(Moment, Arc<str>)>,
}

impl Sweep {
    pub fn verdict(&self, wait: &Wait) -> Option<Arc<str>> {
        if wait.expires.is_some_and(|expires| expires <= self.now) {
            return Some(EXPIRED.into());
        }
        self.outage.as_ref().filter(|(cutoff, _)| wait.since <= *cutoff).map(|(_, reason)| reason.clone())
    }
}

pub struct Errands {
    pub hints: QueueHints,
    settlements: Vec<Settlement>,
    stored_standing: StoredHealth,
    must_retry_now: bool,
    /// When an errand is needed, whatever the hand holds.
    due: Option<Moment>,
    under_way: Option<UnderWay>,
    not_before: Moment,
    next_sweep: Moment,
    /// Events sent lately. A stuck endpoint prefetches next to nothing.
    appetite: usize,
}

struct UnderWay {
    claims_are_wanted: bool,
    sweeping_since: Option<Moment>,
}

impl Errands {
    pub fn new(stored_standing: StoredHealth) -> Self {
        Self {
            hints: QueueHints::default(),
            settlements: Vec::new(),
            stored_standing,
            must_retry_now: false,
            due: None,
            under_way: None,
            not_before: Moment::default(),
            next_sweep: Moment::default(),
            appetite: 0,
        }
    }

    pub fn are_done(&self) -> bool {
        self.under_way.is_none() && self.due.is_none()
    }

    pub fn look_again(&mut self) {
        self.due = Some(Moment::default());
    }

    pub fn retry_now(&mut self) {
        self.must_retry_now = true;
        self.look_again();
    }

    pub fn disown_claims(&mut self) {
        self.under_way.iter_mut().for_each(|errand| errand.claims_are_wanted = false);
        self.look_again();
    }

    pub fn settle_now(&mut self, events: Runs, outcome: Outcome) {
        self.settlements.extend((!events.is_empty()).then_some(Settlement { events, outcome }));
        self.look_again();
    }

    pub fn settle_soon(&mut self, now: Moment, delivered: Runs) {
        self.due = self.due.or(Some(now + SETTLING_DELAY));
        match self.settlements.last_mut() {
            Some(Settlement { events, outcome: Outcome::Delivered })
                if events.span().end <= delivered.span().start =>
            {
                delivered.runs().iter().for_each(|run| events.push(run.clone()));
            }
            _ => self.settlements.push(Settlement { events: delivered, outcome: Outcome::Delivered }),
        }
    }

    pub fn note_sent(&mut self, events: usize) {
        self.appetite = (self.appetite + 2 * events).min(MOST_PREFETCHED_EVENTS);
    }
}

impl Machine {
    pub(super) fn errand_deadlines(&self) -> [Option<Moment>; 4] {
        let Errands { due, hints, not_before, .. } = &self.errands;
        [*due, hints.next_due.filter(|_| self.window() > 0), self.sweep_due(), Some(*not_before)]
    }

    pub(super) fn poll_errand(&mut self, now: Moment) -> Option<Errand> {
        if self.errands.under_way.is_some() || now < self.errands.not_before {
            return None;
        }
        let sweep = self.sweep_due().is_some_and(|due| due <= now).then(|| self.start_sweep(now));
        let (want, errands) = (self.want(), &mut self.errands);
        let is_needed = errands.due.is_some_and(|due| due <= now)
            || (want.fresh_events > 0 && errands.hints.has_fresh)
            || (want.retries > 0 && errands.hints.next_due.is_some_and(|due| due <= now));
        if !is_needed {
            return None;
        }
        errands.due = None;
        errands.under_way =
            Some(UnderWay { claims_are_wanted: true, sweeping_since: sweep.as_ref().map(|_| now) });
        errands.appetite /= if want.fresh_events > 0 { 2 } else { 1 };
        let standing = &self.health.standing;
        Some(Errand {
            standing: (*standing != errands.stored_standing).then(|| {
                errands.stored_standing = standing.clone();
                standing.clone()
            }),
            settlements: std::mem::take(&mut errands.settlements),
            retry_now: std::mem::take(&mut errands.must_retry_now),
            sweep,
            want,
        })
    }

    pub fn handle_report(&mut self, now: Moment, Report { swept, result }: Report) {
        let Some(UnderWay { claims_are_wanted, sweeping_since }) = self.errands.under_way.take() else {
            return;
        };
        if let Some(started) = sweeping_since {
            self.errands.next_sweep = now + LEAST_SWEEP_INTERVAL.max(10 * now.since(started));
        }
        if let Some((dead_count, reason)) = swept {
            self.obituary.add(now, dead_count, &reason);
        }
        let claimed = match result {
            Ok(claimed) => claimed,
            Err(left) => {
                self.errands.settlements.splice(..0, left.settlements);
                self.errands.must_retry_now |= left.retry_now;
                self.errands.not_before = now + PAUSE_AFTER_ERROR;
                return self.errands.look_again();
            }
        };
        self.errands.hints = claimed.hints;
        if !claims_are_wanted {
            for items in claimed.retries.iter().map(|(_, items)| items).chain([&claimed.fresh]) {
                self.errands.settle_now(items.iter().map(|item| item.seq).collect(), Outcome::Released);
            }
            return;
        }
        for (crate::store::Tries { attempts, .. }, items) in claimed.retries {
            let items = self.bury_unfit(now, attempts, items);
            self.hand.add_retry(attempts, items);
        }
        let fresh = self.bury_unfit(now, 0, claimed.fresh);
        self.hand.add_fresh(fresh);
    }

    fn bury_unfit(&mut self, now: Moment, attempts: u32, items: Vec<Item<Prepared>>) -> Vec<Item<Envelope>> {
        let mut fit = Vec::with_capacity(items.len());
        for item in items {
            match item.prepared {
                Ok(prepared) => fit.push(Item { seq: item.seq, wait: item.wait, prepared }),
                Err(ref reason) => self.move_to_dead(now, &item, attempts, reason.clone()),
            }
        }
        fit
    }

    /// Tops the hand up once it is half empty.
    fn want(&self) -> Want {
        let (per_request, batch_size) =
            self.policy.batch.map_or((1, 0), |batch| (batch.max_events, batch.max_size));
        let (requests, appetite) = match self.window() {
            0 => (0, 0),
            _ if self.state() == State::Failing => (1, 0),
            window => (window, self.errands.appetite),
        };
        let bytes = MOST_PREFETCHED_BYTES.max(batch_size);
        let events = (requests * per_request).max(appetite).min(MOST_PREFETCHED_EVENTS);
        let (fresh, retries) = (self.hand.fresh().len(), self.hand.retries());
        let wants_fresh = fresh < per_request.max(events / 2) && self.hand.fresh_bytes < bytes;
        let wants_retries = retries <= requests / 2 && self.hand.retry_bytes < bytes;
        Want {
            fresh_events: if wants_fresh { events.saturating_sub(fresh) as u64 } else { 0 },
            retries: if wants_retries { requests - retries } else { 0 },
            bytes,
            start: Default::default(),
            ordered: self.policy.ordered,
        }
    }

    /// While the endpoint is failing: since when, and for how long an event puts up with that.
    fn patience(&self) -> Option<(Moment, Duration)> {
        let outage = self.health.standing.outage.filter(|_| self.state() == State::Failing)?;
        Some((outage.since, outage.excused + self.policy.retry.span()))
    }

    fn sweep_due(&self) -> Option<Moment> {
        let earliest = self.errands.hints.earliest;
        let outlasted = earliest
            .oldest
            .and_then(|oldest| self.patience().map(|(since, patience)| since.max(oldest) + patience));
        Moment::earliest(earliest.first_expiry, outlasted)
            .filter(|_| !self.stopping)
            .map(|due| due.max(self.errands.next_sweep))
    }

    fn start_sweep(&mut self, now: Moment) -> Sweep {
        self.drop_hand();
        let outage =
            self.patience().filter(|(since, patience)| *since + *patience <= now).map(|(_, patience)| {
                let span = show_duration(self.policy.retry.span());
                (
                    now - patience,
                    format!("the endpoint kept failing for the {span} of its retry schedule").into(),
                )
            });
        Sweep { now, outage }
    }
}
