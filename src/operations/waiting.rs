//! What an endpoint's pending events are waiting for.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::basics::time::{Clock, WallTime};
use crate::delivery::{WaitReason, Waiting};

#[derive(Serialize, Deserialize, ToSchema)]
pub struct WaitingFor {
    pub reason: WaitReason,
    /// When the wait ends at the latest. Null if no timer ends it.
    pub until: Option<WallTime>,
}

impl WaitingFor {
    pub(super) fn of(Waiting { reason, until }: Waiting, clock: Clock) -> Self {
        Self { reason, until: until.map(|until| clock.wall(until)) }
    }

    /// Such as `the next retry, due in 4m 10s`.
    pub fn describe(&self) -> String {
        let what = match self.reason {
            WaitReason::Response => "a response",
            WaitReason::Retry => "the next retry",
            WaitReason::BatchTimeout => "a full batch or its timeout",
            WaitReason::RateLimit => "the rate limit",
            WaitReason::RetryAfter => "the end of the receiver's Retry-After",
            WaitReason::Pace => "the next request at a reduced pace",
            WaitReason::Probe => "the next probe",
            WaitReason::Handshake => "a handshake that passes",
            WaitReason::Resume => "the endpoint to be resumed",
            WaitReason::Settings => "its settings to be mended",
            WaitReason::Rendering => "bodies to be rendered",
            WaitReason::Store => "the store",
            WaitReason::StoreRecovery => "another try at the store, which has failed",
            WaitReason::Sockets => "a free socket",
            WaitReason::MaxRequests => "the daemon to have a request to spare",
            WaitReason::MaxDeliveryMemory => "the daemon to have memory to spare",
        };
        match self.until {
            Some(until) if self.reason == WaitReason::Response => {
                format!("{what}, which times out {}", until.awaited())
            }
            Some(until) => format!("{what}, due {}", until.awaited()),
            None => what.into(),
        }
    }
}
