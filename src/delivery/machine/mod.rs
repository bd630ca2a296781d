//! One endpoint's decisions. Time and results go in through `handle_*`; what to do comes out of `poll_*`.
//!
//! After any `handle_*`, and at [`Machine::poll_timeout`], call [`Machine::poll_action`] until it
//! gives `None`. At most one errand to the store is out at a time.

mod batcher;
mod health;
mod pace;
mod prefetch;
mod replies;
mod store_requests;

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use compact_str::CompactString;
use rand::SeedableRng;
use rand::rngs::SmallRng;

use batcher::Batcher;
use health::Health;
pub use health::State;
use pace::Pace;
use prefetch::Hand;
pub use replies::Failure;
use replies::{Flight, Obituary};
use store_requests::Errands;
pub use store_requests::{Errand, Report};

use crate::config::Policy;
use crate::event::{Event, Id};
use crate::store::{Fingerprint, Item, Outcome, StoredHealth};
use crate::time::{Moment, WallTime};

/// An event in its envelope.
#[derive(Clone, Debug, PartialEq)]
pub struct Envelope {
    pub id: Id,
    pub kind: CompactString,
    pub tenant: Option<CompactString>,
    pub accepted_at: WallTime,
    pub body: Vec<u8>,
}

impl Envelope {
    pub fn new(event: &Event, body: Vec<u8>) -> Self {
        let Event { kind, tenant, accepted_at, .. } = *event;
        Self { id: event.id.clone(), kind: kind.into(), tenant: tenant.map(Into::into), accepted_at, body }
    }
}

#[derive(Debug)]
pub enum Action {
    Send(Request),
    Handshake,
    Run(Errand),
    Tell(Notice),
}

pub type FlightId = u64;

#[derive(Debug)]
pub struct Request {
    pub id: FlightId,
    pub items: Vec<Item<Envelope>>,
    pub is_batch: bool,
    /// Counted from 1.
    pub attempt: u32,
}

/// `public` is false when only the daemon's own events are behind it, which must cause no more.
#[derive(Clone, Debug, PartialEq)]
pub enum Notice {
    Failing { error: Arc<str>, public: bool },
    Recovered { after: Duration, public: bool },
    Disabled { reason: Arc<str>, public: bool },
    Dead { events: u64, reason: Arc<str>, public: bool },
}

pub struct Machine {
    policy: Policy,
    health: Health,
    pace: Pace,
    batcher: Batcher,
    hand: Hand,
    errands: Errands,
    flights: HashMap<FlightId, Flight>,
    last_flight: FlightId,
    obituary: Obituary,
    notices: VecDeque<Notice>,
    /// Retries and waiting events take turns, so that neither can starve the other.
    retries_go_next: bool,
    stopping: bool,
    jitter: SmallRng,
}

impl Machine {
    /// `seed` makes the jitter.
    pub fn new(
        now: Moment,
        policy: Policy,
        fingerprint: Fingerprint,
        standing: StoredHealth,
        seed: u64,
    ) -> Self {
        let mut machine = Self {
            errands: Errands::new(standing.clone()),
            health: Health::new(standing),
            pace: Pace::default(),
            batcher: Batcher::new(now),
            hand: Hand::default(),
            flights: HashMap::new(),
            last_flight: 0,
            obituary: Obituary::default(),
            notices: VecDeque::new(),
            retries_go_next: true,
            stopping: false,
            jitter: SmallRng::seed_from_u64(seed),
            policy: policy.clone(),
        };
        machine.handle_config(now, policy, fingerprint);
        machine
    }

    pub fn state(&self) -> State {
        self.health.state(&self.policy)
    }

    pub fn standing(&self) -> &StoredHealth {
        &self.health.standing
    }

    pub fn in_flight(&self) -> usize {
        self.flights.len()
    }

    /// Whether the store knows all that the machine does, and nothing is in flight.
    pub fn is_finished(&self) -> bool {
        self.stopping && self.flights.is_empty() && self.errands.are_done()
    }

    /// Says whether the URL has changed, in which case the caller must abort what is in flight.
    pub fn handle_config(&mut self, now: Moment, policy: Policy, fingerprint: Fingerprint) -> bool {
        let old = self.health.standing.fingerprint;
        if old != fingerprint || policy != self.policy {
            self.drop_hand();
        }
        if policy.rate_limit != self.policy.rate_limit {
            self.pace = Pace::default();
        }
        self.policy = policy;
        self.health.adopt(now, &self.policy, fingerprint);
        if old != fingerprint {
            // The change may be the cure, so nothing should sit out its wait.
            self.batcher.forget_limit();
            self.errands.retry_now();
        }
        if old.url != fingerprint.url {
            self.handle_aborted();
        }
        self.errands.look_again();
        old.url != fingerprint.url
    }

    /// The queue has news.
    pub fn handle_arrival(&mut self) {
        self.errands.look_again();
    }

    /// Events have left the queue behind the machine's back.
    pub fn handle_purge(&mut self) {
        self.drop_hand();
    }

    pub fn handle_replay(&mut self) {
        self.health.try_now();
        self.errands.look_again();
    }

    pub fn handle_pause(&mut self) {
        self.health.standing.paused = true;
        self.drop_hand();
    }

    pub fn handle_resume(&mut self, now: Moment) {
        if self.health.standing.disabled.is_some() {
            self.errands.retry_now();
        }
        self.health.resume(now);
        self.errands.look_again();
    }

    pub fn handle_retry_now(&mut self) {
        self.health.try_now();
        self.batcher.flush_through(self.hand.last_fresh());
        self.errands.retry_now();
    }

    /// Starts nothing more. What is in flight may still be answered, or aborted.
    pub fn handle_stop(&mut self) {
        self.stopping = true;
        self.drop_hand();
    }

    /// All that was in flight is gone, and does not count as tried.
    pub fn handle_aborted(&mut self) {
        self.drop_hand();
        self.health.handshake_in_flight = false;
        for (_, flight) in self.flights.drain() {
            self.errands.settle_now(flight.events, Outcome::Released);
        }
    }

    pub fn handle_handshake(&mut self, now: Moment, passed: bool) {
        self.health.note_handshake(now, passed, &self.policy);
        self.errands.look_again();
    }

    pub fn poll_action(&mut self, now: Moment) -> Option<Action> {
        if let Some(notice) =
            self.notices.pop_front().or_else(|| self.obituary.take_if_due(now, self.stopping))
        {
            return Some(Action::Tell(notice));
        }
        if !self.stopping && self.health.start_handshake(now, &self.policy) {
            return Some(Action::Handshake);
        }
        self.poll_request(now).map(Action::Send).or_else(|| self.poll_errand(now).map(Action::Run))
    }

    /// When there may be something to do although nothing has happened.
    pub fn poll_timeout(&self, now: Moment) -> Option<Moment> {
        let batch = self.policy.batch.filter(|_| self.hand.last_fresh().is_some());
        let departures = [
            batch.map(|batch| self.batcher.deadline(&batch)),
            (!self.hand.is_empty()).then(|| self.next_departure()),
            self.health.handshake_due(&self.policy),
            self.obituary.due(),
        ];
        departures.into_iter().chain(self.errand_deadlines()).flatten().filter(|at| *at > now).min()
    }

    /// How many requests may be in flight.
    fn window(&self) -> usize {
        match self.state() {
            _ if self.stopping => 0,
            State::Active | State::Failing if self.policy.ordered => 1,
            State::Active | State::Failing => self.pace.window(self.policy.concurrency),
            _ => 0,
        }
    }

    fn next_departure(&self) -> Moment {
        self.pace.next_allowed.max(self.health.next_allowed())
    }

    fn poll_request(&mut self, now: Moment) -> Option<Request> {
        if self.flights.len() >= self.window() || now < self.next_departure() {
            return None;
        }
        let (attempts, items) = loop {
            let (attempts, items) = self.take_next(now)?;
            let items = self.bury_expired(now, attempts, items);
            if !items.is_empty() {
                break (attempts, items);
            }
        };
        self.pace.note_request(now, self.policy.rate_limit);
        self.health.note_request(now, &self.policy);
        self.errands.note_sent(items.len());
        self.last_flight += 1;
        let id = self.last_flight;
        self.flights.insert(id, Flight::of(&items, attempts + 1));
        Some(Request { id, items, is_batch: self.policy.batch.is_some(), attempt: attempts + 1 })
    }

    /// The next request's members, and the attempts that they have had.
    fn take_next(&mut self, now: Moment) -> Option<(u32, Vec<Item<Envelope>>)> {
        let more_wait = self.errands.hints.has_fresh;
        let fresh = match &self.policy.batch {
            Some(batch) => self.batcher.ready(now, batch, self.hand.fresh(), more_wait),
            None => self.hand.fresh().len().min(1),
        };
        if (fresh == 0 || self.retries_go_next || self.policy.ordered)
            && let Some(retry) = self.hand.take_retry(self.policy.batch.is_none())
        {
            self.retries_go_next = false;
            return Some(retry);
        }
        (fresh > 0).then(|| {
            self.retries_go_next = true;
            self.batcher.note_departure(now);
            (0, self.hand.take_fresh(fresh))
        })
    }

    /// Gives back all that is claimed and not in flight, and all that the errand under way will bring.
    fn drop_hand(&mut self) {
        self.errands.settle_now(self.hand.clear(), Outcome::Released);
        self.errands.disown_claims();
    }
}

#[cfg(test)]
mod tests;
