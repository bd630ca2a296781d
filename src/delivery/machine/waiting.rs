//! What an endpoint's pending events are waiting for, and until when.

use std::fmt;

use super::timers::Timer;
use super::{Machine, State};
use crate::basics::time::Moment;

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum WaitReason {
    /// Requests are in flight.
    Response,
    /// A failed request is not due again yet.
    Retry,
    /// The batch is not full.
    BatchTimeout,
    /// `rate_limit` allows no request yet.
    RateLimit,
    /// The receiver has asked for a pause.
    RetryAfter,
    /// Requests are spaced out, because the receiver seems overloaded or refuses them all.
    Pace,
    /// The receiver is down, and gets one request now and then.
    Probe,
    /// The receiver has yet to pass the handshake.
    Handshake,
    /// The endpoint is paused or disabled.
    Resume,
    /// The endpoint's settings no longer fit the daemon's config.
    Settings,
    /// Templates are being rendered, in the tenant's share of the processor.
    Rendering,
    /// The store is being read or updated.
    Store,
    /// The store has failed, and is asked again shortly.
    StoreRecovery,
    /// The daemon's host was short of sockets or ports.
    Sockets,
    /// The daemon is near `limits.max_requests`.
    MaxRequests,
    /// The daemon is near `limits.max_delivery_memory`.
    MaxDeliveryMemory,
}

impl fmt::Display for WaitReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        serde::Serialize::serialize(self, f)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Waiting {
    pub reason: WaitReason,
    /// When the timer expires, if one ends the wait.
    pub until: Option<Moment>,
}

/// The machine has events to send, and nothing would ever wake it. That is a bug.
#[derive(Debug, PartialEq)]
pub struct Stalled;

impl Machine {
    /// Call when [`Self::poll_action`] has nothing more. `shortage` is the shared limit that has just refused
    /// the endpoint. Gives `None` if no event is pending.
    pub fn waiting(&self, now: Moment, shortage: Option<WaitReason>) -> Result<Option<Waiting>, Stalled> {
        let open_ended = |reason| Waiting { reason, until: None };
        let timed = |reason, timer| {
            self.deadline_after(now, timer).map(|until| Waiting { reason, until: Some(until) })
        };
        let if_so = |holds: bool, reason| holds.then(|| open_ended(reason));
        match self.state() {
            _ if self.stopping => return Ok(None),
            _ if self.policy.is_held => return Ok(Some(open_ended(WaitReason::Settings))),
            State::Active | State::Failing => {}
            State::Unverified => {
                let handshake = timed(WaitReason::Handshake, Timer::Handshake);
                return Ok(handshake.or(Some(open_ended(shortage.unwrap_or(WaitReason::Handshake)))));
            }
            _ => return Ok(Some(open_ended(WaitReason::Resume))),
        }
        let next_due = self.store.hints.next_due;
        let has_due_events =
            !self.prefetch.is_empty() || self.store.hints.has_fresh || next_due.is_some_and(|due| due <= now);
        let response = || {
            let until = Some(self.last_sent_at + self.timeout).filter(|until| *until > now);
            (!self.in_flight.is_empty()).then_some(Waiting { reason: WaitReason::Response, until })
        };
        // The first of these that applies is the one that must end before anything else can happen.
        let waiting = timed(WaitReason::StoreRecovery, Timer::StoreRecovery)
            .or_else(|| response().filter(|_| self.in_flight.len() >= self.window()))
            .or_else(|| self.departure_wait(now, if has_due_events { now } else { next_due? }))
            .or(shortage.map(open_ended))
            .or(if_so(!self.rendering.is_idle(), WaitReason::Rendering))
            .or_else(|| timed(WaitReason::Pace, Timer::LateRetry))
            .or_else(|| timed(WaitReason::BatchTimeout, Timer::BatchTimeout))
            .or_else(response)
            .or(if_so(!self.store.are_done(), WaitReason::Store))
            .or_else(|| timed(WaitReason::Retry, Timer::RetryDue).filter(|_| !has_due_events));
        if waiting.is_none() && has_due_events { Err(Stalled) } else { Ok(waiting) }
    }

    /// The last to end of the waits that keep a request from leaving at `ready_at`.
    fn departure_wait(&self, now: Moment, ready_at: Moment) -> Option<Waiting> {
        let (reason, until) = self.departure_limits().into_iter().max_by_key(|(_, until)| *until)?;
        (until > now && until >= ready_at).then_some(Waiting { reason, until: Some(until) })
    }

    /// Starts afresh from what the store holds, after a pause, so that a stall delays events and strands none.
    pub fn handle_stall(&mut self, now: Moment) {
        self.release_prefetched();
        self.store.pause(now);
    }
}
