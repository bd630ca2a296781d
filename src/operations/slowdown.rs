//! Why an endpoint gets less than its config allows.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::basics::text::count;
use crate::basics::time::{Clock, WallTime};
use crate::delivery::{SlowReason, Slowdown};

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Slowed {
    pub reason: SlowReason,
    pub since: WallTime,
    /// The requests that may be in flight.
    pub window: usize,
    /// Set if requests are spaced out as well.
    pub requests_per_second: Option<f64>,
}

impl Slowed {
    pub(super) fn of(Slowdown { reason, since, window, gap }: Slowdown, clock: Clock) -> Self {
        let requests_per_second = (!gap.is_zero()).then(|| (100.0 / gap.as_secs_f64()).round() / 100.0);
        Self { reason, since: clock.wall(since), window, requests_per_second }
    }

    /// Such as `slowed to 4 requests at a time: the receiver asks for less`.
    pub fn describe(&self) -> String {
        let pace = match self.requests_per_second {
            Some(rate) if rate < 10.0 => format!("{rate:.1} requests a second"),
            Some(rate) => format!("{rate:.0} requests a second"),
            None => format!("{} at a time", count(self.window as u64, "request")),
        };
        let why = match self.reason {
            SlowReason::Throttled => "the receiver asks for less",
            SlowReason::Delay => "its answers come late",
            SlowReason::Unavailable => "many requests go unanswered",
            SlowReason::Rejections => "it refuses one event after another",
            SlowReason::MaxRequests => "the daemon is near limits.max_requests",
            SlowReason::MaxDeliveryMemory => "the daemon is near limits.max_delivery_memory",
        };
        format!("slowed to {pace}: {why}")
    }
}
