//! Claiming events for delivery, and settling them.

use std::sync::Arc;
use std::time::Duration;

use bincode::de::Decoder;
use bincode::enc::Encoder;
use bincode::error::{DecodeError, EncodeError};
use bincode::{Decode, Encode};

use crate::basics::time::Moment;
use crate::event::Seq;
use crate::store::Runs;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Want {
    pub fresh_events: u64,
    pub start: Start,
    /// Requests that are due to be tried again.
    pub retries: usize,
    /// Stop once this much has been read.
    pub bytes: usize,
    /// Hand out nothing past an event that awaits a retry.
    pub ordered: bool,
}

/// Where among the waiting events a claim begins. Probes come from all over a backlog.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Start {
    #[default]
    Oldest,
    Newest,
    /// A place that this random number picks.
    Anywhere(u64),
}

/// Each item must come back in a [`Settlement`].
#[derive(Debug)]
pub struct Claimed<T> {
    pub fresh: Vec<Item<T>>,
    /// The members of failed requests, with the tries made so far.
    pub retries: Vec<(Tries, Vec<Item<T>>)>,
    pub hints: QueueHints,
}

/// A claimed event, as the deliverer has prepared it.
#[derive(Clone, Debug, PartialEq)]
pub struct Item<T> {
    pub seq: Seq,
    pub wait: Wait,
    pub prepared: T,
}

/// An event that has not been tried yet.
#[derive(Clone, Copy, Debug, PartialEq, Encode, Decode)]
pub struct Wait {
    /// When it entered the queue, rounded up to a second so that neighbours share a run.
    pub since: Moment,
    pub expires: Option<Moment>,
    /// One of the daemon's reports on itself, which must never cause another.
    pub own: bool,
}

impl Wait {
    pub fn new(now: Moment, ttl: Option<Duration>, own: bool) -> Self {
        Self { since: now.round_up_to(Duration::from_secs(1)), expires: ttl.map(|ttl| now + ttl), own }
    }
}

/// How often an event has been sent in vain.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tries {
    /// Those that count towards the schedule.
    pub attempts: u32,
    /// Those that do not, because the receiver was only asking for a slower pace.
    pub deferrals: u8,
}

impl Tries {
    /// Both are stored as one number, which is the attempts alone where nothing was deferred.
    const ATTEMPT_BITS: u32 = 24;

    pub fn of_attempts(attempts: u32) -> Self {
        Self { attempts, deferrals: 0 }
    }
}

impl Encode for Tries {
    fn encode<E: Encoder>(&self, encoder: &mut E) -> Result<(), EncodeError> {
        let attempts = self.attempts.min((1 << Self::ATTEMPT_BITS) - 1);
        (u32::from(self.deferrals) << Self::ATTEMPT_BITS | attempts).encode(encoder)
    }
}

impl<Context> Decode<Context> for Tries {
    fn decode<D: Decoder<Context = Context>>(decoder: &mut D) -> Result<Self, DecodeError> {
        let both = u32::decode(decoder)?;
        Ok(Self { attempts: both % (1 << Self::ATTEMPT_BITS), deferrals: (both >> Self::ATTEMPT_BITS) as u8 })
    }
}

bincode::impl_borrow_decode!(Tries);

/// What a queue holds besides the claimed events.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct QueueHints {
    pub has_fresh: bool,
    /// Some events can be claimed only once earlier ones of their key are settled.
    pub has_blocked: bool,
    pub next_due: Option<Moment>,
    pub earliest: EarliestTimes,
}

/// Nothing pending is older, or expires sooner, than this. It may be earlier than the truth.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct EarliestTimes {
    pub oldest: Option<Moment>,
    pub first_expiry: Option<Moment>,
}

impl EarliestTimes {
    pub fn include(&mut self, wait: &Wait) {
        self.oldest = Moment::earliest(self.oldest, Some(wait.since));
        self.first_expiry = Moment::earliest(self.first_expiry, wait.expires);
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Settlement {
    pub events: Runs,
    pub outcome: Outcome,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Outcome {
    Delivered,
    /// Try the events again together.
    Retry {
        tries: Tries,
        due: Moment,
    },
    Dead {
        attempts: u32,
        reason: Arc<str>,
    },
    /// Break up a batch: its events wait as if they had never been tried.
    Regroup,
    /// Not tried after all.
    Released,
    /// The journal no longer has them.
    Lost,
}

/// Events that went to the dead queue.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct DeadCount {
    pub events: u64,
    /// Those that were not the daemon's own reports.
    pub reportable: u64,
}

impl DeadCount {
    pub fn add(&mut self, events: u64, own: bool) {
        self.events += events;
        self.reportable += if own { 0 } else { events };
    }
}
