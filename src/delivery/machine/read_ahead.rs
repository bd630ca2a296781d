//! Which events to read ahead, and the memory for them.

use std::time::Duration;

use rand::RngExt;

use super::claim::{Prepared, bytes_of};
use super::failure::Kind;
use super::{Budget, Envelope, LastRequest, Machine};
use crate::basics::time::Moment;
use crate::store::{Item, Start, Want};

const MOST_EVENTS: usize = 2048;
const MOST_BYTES: usize = 1 << 20;

/// Nothing is read that could not leave within this time.
const LEAD: Duration = Duration::from_secs(1);

/// Among many busy tenants, each reads ahead for this many rounds of its share of the requests.
const ROUNDS_AHEAD: usize = 8;

/// An endpoint that holds nothing may have this much, whatever its receiver has done.
const SMALL_READ: usize = 64 << 10;

pub struct ReadAhead {
    /// Bytes set aside for the events that are being read or rendered.
    pub reserved: usize,
    /// The last read was refused its memory.
    pub is_starved: bool,
    pub last: LastRequest,
    /// Events answered lately. A stuck endpoint reads next to nothing ahead.
    demand: usize,
    /// The average size of the events last read, before or after rendering, whichever is larger.
    event_bytes: usize,
    /// What the last read turned out to need, if it could not have that. The next one reserves at least this.
    pub least_bytes: usize,
    probes: u32,
}

impl Default for ReadAhead {
    fn default() -> Self {
        Self {
            reserved: 0,
            is_starved: false,
            last: LastRequest::None,
            demand: 0,
            event_bytes: 1024,
            least_bytes: 0,
            probes: 0,
        }
    }
}

impl ReadAhead {
    pub fn note_read(&mut self, fresh: &[Item<Prepared>]) {
        self.least_bytes = 0;
        self.event_bytes = bytes_of(fresh).checked_div(fresh.len()).unwrap_or(self.event_bytes);
    }

    pub fn note_rendered(&mut self, fresh: &[Item<Prepared>]) {
        self.event_bytes = self.event_bytes.max(bytes_of(fresh).checked_div(fresh.len()).unwrap_or(0));
    }

    pub fn note_answer(&mut self, events: usize) {
        self.last = LastRequest::Answered;
        self.demand = (self.demand + 2 * events).min(MOST_EVENTS);
    }
}

impl Machine {
    /// A probe is read only when it can leave, so that it can be the very newest event.
    pub(super) fn reading_starts(&self) -> Moment {
        self.next_departure() - if self.health.needs_probes() { Duration::ZERO } else { LEAD }
    }

    /// What to claim now, if the store has it and there is memory for it.
    pub(super) fn plan_read(&mut self, now: Moment, may_have_news: bool, budget: &mut impl Budget) -> Want {
        let nothing = Want { ordered: self.policy.ordered, ..Want::default() };
        self.read_ahead.is_starved = false;
        if self.window() == 0 || !self.rendering.is_idle() || now < self.reading_starts() {
            return nothing;
        }
        let has_fresh = self.store.hints.has_fresh;
        let has_retries = self.store.hints.next_due.is_some_and(|due| due <= now);
        let is_probe = self.health.needs_probes();
        let mut want =
            if is_probe { self.want_probe(has_fresh, has_retries) } else { self.want_ahead(budget) };
        if !(may_have_news || (want.fresh_events > 0 && has_fresh) || (want.retries > 0 && has_retries)) {
            return nothing;
        }
        // What a receiver that may be stuck cannot be sent now should not fill the memory either.
        let is_waiting_in_vain = self.read_ahead.last != LastRequest::Answered
            && !budget.is_plentiful()
            && !self.prefetch.is_empty()
            && self.policy.batch.is_none();
        if is_waiting_in_vain || (want.fresh_events == 0 && want.retries == 0) {
            return nothing;
        }
        let Some(bytes) = self.reserve(&want, budget) else {
            self.read_ahead.is_starved = true;
            return nothing;
        };
        want.bytes = bytes;
        self.read_ahead.probes = self.read_ahead.probes.wrapping_add(is_probe.into());
        if want.fresh_events > 0 {
            self.read_ahead.demand /= 2;
        }
        want
    }

    /// Tops up what is prefetched once half of it has gone.
    fn want_ahead(&self, budget: &impl Budget) -> Want {
        let (per_request, bytes) = (self.events_per_request(), self.most_read_bytes());
        let within_lead = LEAD.as_micros().checked_div(self.gap().as_micros()).unwrap_or(u128::MAX);
        let within_lead = within_lead.clamp(1, MOST_EVENTS as u128) as usize;
        let free = self.window().saturating_sub(self.in_flight.len());
        let within_share = budget.equal_share().saturating_mul(ROUNDS_AHEAD);
        let requests =
            free.max(self.read_ahead.demand.div_ceil(per_request)).min(within_lead).min(within_share);
        let events = (requests * per_request).min(MOST_EVENTS);
        let (fresh, retries) = (self.prefetch.fresh().len(), self.prefetch.retries());
        let wants_fresh = fresh < per_request.max(events / 2) && self.has_room_for_fresh();
        let most_retries = requests.min(self.window());
        let wants_retries = retries <= most_retries / 2 && self.has_room_for_retries();
        // The store counts bytes as they are stored, and a template can make far more of them.
        let fresh_events = events.saturating_sub(fresh).min(bytes / self.read_ahead.event_bytes + 1);
        Want {
            fresh_events: if wants_fresh { fresh_events as u64 } else { 0 },
            retries: if wants_retries { most_retries - retries } else { 0 },
            bytes,
            ordered: self.policy.ordered,
            start: Start::Oldest,
        }
    }

    fn events_per_request(&self) -> usize {
        self.policy.batch.map_or(1, |batch| batch.max_events)
    }

    fn most_read_bytes(&self) -> usize {
        self.policy.batch.map_or(MOST_BYTES, |batch| batch.max_size.max(MOST_BYTES))
    }

    /// A batch counts its bodies alone, and must be able to fill up before reading stops.
    pub(super) fn most_prefetched_bytes(&self) -> usize {
        self.most_read_bytes() + self.events_per_request() * size_of::<Item<Envelope>>()
    }

    pub(super) fn has_room_for_fresh(&self) -> bool {
        self.prefetch.fresh_bytes < self.most_prefetched_bytes()
    }

    pub(super) fn has_room_for_retries(&self) -> bool {
        self.prefetch.retry_bytes < self.most_read_bytes()
    }

    /// Probes come from all over the backlog, so that no run of bad events can hide a recovery.
    fn want_probe(&mut self, has_fresh: bool, has_retries: bool) -> Want {
        let mut want = Want { bytes: MOST_BYTES, ordered: self.policy.ordered, ..Want::default() };
        if !self.in_flight.is_empty() || !self.prefetch.is_empty() {
            return want;
        }
        let any_will_do = self.health.last_kind() == Some(Kind::Unreachable);
        let prefers_retry = !any_will_do && self.read_ahead.probes % 2 == 1;
        if self.policy.ordered {
            (want.fresh_events, want.retries) = (1, 1);
        } else if has_retries && (prefers_retry || !has_fresh) {
            want.retries = 1;
        } else {
            want.fresh_events = 1;
            want.start = match self.read_ahead.probes % 8 {
                _ if any_will_do => Start::Oldest,
                0 | 4 => Start::Newest,
                6 => Start::Oldest,
                _ => Start::Anywhere(self.random.random()),
            };
        }
        want
    }

    /// Sets memory aside for `want`, or else for one event. Gives how much may be read.
    fn reserve(&mut self, want: &Want, budget: &mut impl Budget) -> Option<usize> {
        let events = (want.fresh_events as usize).max(want.retries * self.events_per_request());
        let least = self.read_ahead.least_bytes.max(self.read_ahead.event_bytes);
        let may_read_ahead = self.read_ahead.last == LastRequest::Answered || budget.is_plentiful();
        let ceiling = if may_read_ahead { want.bytes.min(budget.max_memory() / self.cost(8)) } else { 0 };
        let most = (events * self.read_ahead.event_bytes).min(ceiling).max(least);
        let bytes = [most, least].into_iter().find(|bytes| self.take_memory(*bytes, budget))?;
        self.read_ahead.reserved = bytes;
        Some(bytes)
    }

    pub(super) fn take_memory(&self, bytes: usize, budget: &mut impl Budget) -> bool {
        let is_modest = bytes <= SMALL_READ && self.memory() == 0;
        budget.take_memory(
            self.cost(bytes),
            if is_modest { LastRequest::Answered } else { self.read_ahead.last },
        )
    }

    /// Whether the prefetched events have far longer to wait than is usual.
    pub(super) fn is_read_too_early(&self, now: Moment) -> bool {
        now + 2 * LEAD < self.next_departure()
    }
}
