//! One endpoint's decisions. Time and results go in through `handle_*`; what to do comes out of `poll_*`.
//!
//! After any `handle_*`, and at [`Machine::poll_timeout`], call [`Machine::poll_action`] until it
//! gives `None`. At most one request to the store is out at a time, and at most one to render.

mod answers;
mod batcher;
mod claim;
mod dead_summary;
mod departures;
mod failure;
mod feedback;
mod health;
mod in_flight;
mod late_retries;
mod pace;
mod prefetch;
mod read_ahead;
mod rendering;
mod store_requests;
mod streak;
mod timers;
mod waiting;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use compact_str::CompactString;
use foldhash::HashMap;
use rand::SeedableRng;
use rand::rngs::SmallRng;

use batcher::Batcher;
pub use claim::{Claim, Prepared, RenderRequest};
use dead_summary::DeadSummary;
pub use failure::{Failure, Symptom};
use health::Health;
pub use health::State;
use in_flight::InFlight;
use late_retries::LateRetries;
use pace::Pace;
pub use pace::{SlowReason, Slowdown};
use prefetch::Prefetch;
use read_ahead::ReadAhead;
use rendering::Rendering;
use store_requests::StoreRequests;
pub use store_requests::{StoreReply, StoreRequest};
pub use waiting::{Stalled, WaitReason, Waiting};

use crate::basics::time::{Moment, WallTime};
use crate::config::Policy;
use crate::event::{Event, Id, Seq, TraceParent};
use crate::store::{Fingerprint, Item, Outcome, StoredHealth};

/// An event as its receiver gets it.
#[derive(Clone, Debug, PartialEq)]
pub struct Envelope {
    pub id: Id,
    pub kind: CompactString,
    pub tenant: Option<CompactString>,
    pub accepted_at: WallTime,
    pub traceparent: Option<TraceParent>,
    pub body: Bytes,
}

impl Envelope {
    pub fn new(id: Id, event: &Event, body: Bytes) -> Self {
        let Event { kind, tenant, accepted_at, traceparent, .. } = *event;
        Self { id, kind: kind.into(), tenant: tenant.map(Into::into), accepted_at, traceparent, body }
    }
}

/// What the machine needs to know of the endpoint's config.
#[derive(Clone)]
pub struct Settings {
    pub policy: Policy,
    pub timeout: Duration,
    pub fingerprint: Fingerprint,
}

/// What came of an endpoint's last request, which says how soon it will give back what it takes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LastRequest {
    Answered,
    None,
    Unanswered,
}

/// The endpoint's access to what all endpoints share. After a refusal the machine is polled again
/// when it can have what it asked for.
pub trait Budget {
    fn take_request(&mut self, last: LastRequest) -> bool;
    fn take_memory(&mut self, bytes: usize, last: LastRequest) -> bool;
    /// The requests that an endpoint may have in flight, given how many tenants are busy.
    fn equal_share(&self) -> usize;
    fn max_memory(&self) -> usize;
    /// Whether there is enough to spare for a receiver that may turn out to be stuck.
    fn is_plentiful(&self) -> bool;
    /// Whether half of the memory is in use, or an endpoint waits for some.
    fn is_memory_short(&self) -> bool;
    /// Probes are spaced out when very many endpoints are down.
    fn least_probe_interval(&self) -> Duration;
}

#[derive(Debug)]
pub enum Action {
    Send(Dispatch),
    Handshake,
    AskStore(StoreRequest),
    Render(RenderRequest),
    Notify(Notice),
}

/// Grows with each request.
pub type RequestId = u64;

/// The events to send in one request.
#[derive(Debug)]
pub struct Dispatch {
    pub id: RequestId,
    pub items: Arc<Vec<Item<Envelope>>>,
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
    timeout: Duration,
    health: Health,
    pace: Pace,
    late_retries: LateRetries,
    batcher: Batcher,
    prefetch: Prefetch,
    read_ahead: ReadAhead,
    rendering: Rendering,
    store: StoreRequests,
    in_flight: HashMap<RequestId, InFlight>,
    bytes_in_flight: usize,
    last_request: RequestId,
    last_sent_at: Moment,
    /// Requests of first tries since the last retry.
    first_tries: u32,
    dead_summary: DeadSummary,
    notices: VecDeque<Notice>,
    stopping: bool,
    random: SmallRng,
}

impl Machine {
    /// It takes its queue to be empty until [`Self::handle_arrival`]. `seed` makes the jitter, and picks the probes.
    pub fn new(now: Moment, settings: Settings, stored: StoredHealth, seed: u64) -> Self {
        let mut machine = Self {
            policy: settings.policy.clone(),
            timeout: settings.timeout,
            store: StoreRequests::new(stored.clone()),
            health: Health::new(stored),
            pace: Pace::default(),
            late_retries: LateRetries::default(),
            batcher: Batcher::new(now),
            prefetch: Prefetch::default(),
            read_ahead: ReadAhead::default(),
            rendering: Rendering::default(),
            in_flight: HashMap::default(),
            bytes_in_flight: 0,
            last_request: 0,
            last_sent_at: now,
            first_tries: 0,
            dead_summary: DeadSummary::default(),
            notices: VecDeque::new(),
            stopping: false,
            random: SmallRng::seed_from_u64(seed),
        };
        machine.handle_config(now, settings);
        // Thousands of idle endpoints would otherwise all ask at a start, ahead of those that have events.
        machine.store.skip_if_unchanged(&machine.health.stored);
        machine
    }

    pub fn state(&self) -> State {
        self.health.state(&self.policy)
    }

    pub fn health(&self) -> &StoredHealth {
        &self.health.stored
    }

    /// Whether it sends nothing but rare probes.
    pub fn is_down(&self) -> bool {
        self.state() == State::Failing && self.health.needs_probes()
    }

    pub fn last_outcome(&self) -> LastRequest {
        self.read_ahead.last
    }

    pub fn in_flight(&self) -> usize {
        self.in_flight.len()
    }

    pub fn is_sending(&self, seq: Seq) -> bool {
        self.in_flight.values().any(|request| request.events().contains(seq))
    }

    /// What it uses of the shared memory budget.
    pub fn memory(&self) -> usize {
        self.cost(self.read_ahead.reserved + self.prefetch.bytes() + self.bytes_in_flight)
    }

    /// What it uses of the shared budget of requests. One that got no answer counts until the store has
    /// recorded it, since thousands of unreachable endpoints would otherwise outrun the store.
    pub fn requests(&self) -> usize {
        self.in_flight.len() + self.store.unrecorded()
    }

    /// Whether it holds events that no response is about to move on. It lets go of them if memory is short.
    pub fn holds_idle_memory(&self) -> bool {
        !self.prefetch.is_empty() && self.in_flight.len() < self.window()
    }

    pub fn waits_for_store(&self) -> bool {
        self.store.is_under_way()
    }

    /// Whether the store knows all that the machine does, and nothing is in flight.
    pub fn is_finished(&self) -> bool {
        self.stopping && self.in_flight.is_empty() && self.store.are_done()
    }

    /// Says whether the URL has changed, in which case the caller must abort what is in flight.
    pub fn handle_config(
        &mut self,
        now: Moment,
        Settings { policy, timeout, fingerprint }: Settings,
    ) -> bool {
        let old = self.health.stored.fingerprint;
        if old != fingerprint || policy != self.policy {
            self.release_prefetched();
        }
        if policy.rate_limit != self.policy.rate_limit || old.url != fingerprint.url {
            self.pace = Pace::default();
        }
        (self.policy, self.timeout) = (policy, timeout);
        self.health.adopt(now, &self.policy, fingerprint);
        if old != fingerprint {
            // The change may fix what was failing, so every retry is due at once.
            self.try_now();
            self.batcher.forget_limit();
            self.store.retry_now();
        }
        if old.url != fingerprint.url {
            self.handle_aborted();
        }
        self.store.look_again();
        old.url != fingerprint.url
    }

    /// Events may have entered the queue.
    pub fn handle_arrival(&mut self) {
        self.store.look_again();
    }

    /// Events have been removed from the queue, and some may be prefetched.
    pub fn handle_purge(&mut self) {
        self.release_prefetched();
    }

    pub fn handle_replay(&mut self) {
        self.try_now();
        self.store.look_again();
    }

    pub fn handle_pause(&mut self) {
        self.health.stored.paused = true;
        self.release_prefetched();
    }

    pub fn handle_resume(&mut self, now: Moment) {
        if self.health.stored.disabled.is_some() {
            self.store.retry_now();
        }
        self.health.resume(now);
        self.try_now();
        self.store.look_again();
    }

    pub fn handle_retry_now(&mut self) {
        self.try_now();
        self.batcher.flush_through(self.prefetch.last_fresh());
        self.store.retry_now();
    }

    /// Starts nothing more. What is in flight may still be answered, or aborted.
    pub fn handle_stop(&mut self) {
        self.stopping = true;
        self.release_prefetched();
    }

    /// All that was in flight is gone, and does not count as tried.
    pub fn handle_aborted(&mut self) {
        self.release_prefetched();
        self.health.handshake_in_flight = false;
        self.bytes_in_flight = 0;
        for (_, request) in self.in_flight.drain() {
            self.store.settle_now(request.events(), Outcome::Released);
        }
    }

    pub fn handle_handshake(&mut self, now: Moment, reply: Result<(), Failure>) {
        match reply {
            Err(failure) if failure.is_no_attempt() => self.health.postpone_handshake(now),
            _ => self.health.note_handshake(now, reply.is_ok(), &self.policy),
        }
        self.store.look_again();
    }

    pub fn poll_action(&mut self, now: Moment, budget: &mut impl Budget) -> Option<Action> {
        let oldest_sent = || self.in_flight.values().map(|request| request.sent_at).min();
        if let Some(failing) = self.health.raise_alarm_if_due(now, oldest_sent) {
            self.release_prefetched();
            self.notices.push_back(failing);
        }
        if let Some(notice) =
            self.notices.pop_front().or_else(|| self.dead_summary.take_if_due(now, self.stopping))
        {
            return Some(Action::Notify(notice));
        }
        let needs_handshake = self.health.handshake_due(&self.policy).is_some_and(|due| due <= now);
        if needs_handshake && !self.stopping && budget.take_request(self.read_ahead.last) {
            self.health.handshake_in_flight = true;
            return Some(Action::Handshake);
        }
        if !self.health.needs_probes() {
            self.pace.lapse_if_due(now);
        }
        if let Some(request) = self.poll_request(now, budget) {
            return Some(Action::Send(request));
        }
        if let Some(request) = self.poll_render_request() {
            return Some(Action::Render(request));
        }
        if budget.is_memory_short() && !self.prefetch.is_empty() && self.is_read_too_early(now) {
            self.release_prefetched();
        }
        if let Some(request) = self.poll_store_request(now, budget) {
            return Some(Action::AskStore(request));
        }
        // A batch that was just refused the memory to grow leaves as it is.
        self.read_ahead.is_starved.then(|| self.poll_request(now, budget))?.map(Action::Send)
    }

    /// Ends every wait that the receiver's answers have caused.
    fn try_now(&mut self) {
        self.health.try_now();
        self.pace.try_now();
        self.late_retries = LateRetries::default();
    }

    /// Gives back all that is claimed and not in flight, and all that is being read or rendered.
    fn release_prefetched(&mut self) {
        for settlement in self.prefetch.clear() {
            self.store.settle_now(settlement.events, settlement.outcome);
        }
        self.release_unrendered();
        self.store.disown_claims();
    }

    /// A batch is a second copy of its members.
    fn cost(&self, bytes: usize) -> usize {
        if self.policy.batch.is_some() { 2 * bytes } else { bytes }
    }
}

#[cfg(test)]
mod tests;
