//! How often a tenant, or an address that signs in, may do each kind of thing.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::event::{Code, Refusal};

/// No activity waits longer than this for its next turn.
pub const RETRY_AFTER_SECONDS: u16 = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Activity {
    Request,
    Change,
    Test,
    Replay,
    FailedSignIn,
}

impl Activity {
    /// How many may come at once, the time in which one more is earned, and what they are called.
    fn allowance(self) -> (u32, Duration, &'static str) {
        match self {
            Self::Request => (1000, Duration::from_millis(10), "requests"),
            Self::Change => (200, Duration::from_millis(500), "changes"),
            Self::Test => (20, Duration::from_secs(3), "tests"),
            Self::Replay => (30, Duration::from_secs(2), "replays"),
            Self::FailedSignIn => (10, Duration::from_secs(RETRY_AFTER_SECONDS.into()), "failed sign-ins"),
        }
    }
}

#[derive(Default)]
pub struct RateLimits {
    /// When each allowance will be whole again.
    whole_at: Mutex<HashMap<(Activity, String), Instant>>,
}

impl RateLimits {
    pub fn spend(&self, activity: Activity, who: &str, now: Instant) -> Result<(), Refusal> {
        let ((burst, interval, what), mut all) = (activity.allowance(), self.whole_at.lock());
        if all.len() == all.capacity() {
            all.retain(|_, whole_at| *whole_at > now);
            let left = all.len();
            all.reserve(left);
        }
        let whole_at = all.entry((activity, who.into())).or_insert(now);
        let later = now.max(*whole_at) + interval;
        if later > now + interval * burst {
            return Err(Code::RateLimited.because(format!("too many {what}; wait a few seconds")));
        }
        *whole_at = later;
        Ok(())
    }

    /// For what turns out not to count.
    pub fn refund(&self, activity: Activity, who: &str) {
        if let Some(whole_at) = self.whole_at.lock().get_mut(&(activity, who.into())) {
            *whole_at = whole_at.checked_sub(activity.allowance().1).unwrap_or(*whole_at);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_allowance_is_ones_own_and_comes_back_with_time() {
        let (limits, start) = (RateLimits::default(), Instant::now());
        let allowed = |activity, who, seconds| {
            let now = start + Duration::from_secs(seconds);
            (0..100).filter(|_| limits.spend(activity, who, now).is_ok()).count()
        };
        assert_eq!([allowed(Activity::Test, "a", 0), allowed(Activity::Test, "a", 2)], [20, 0]);
        assert_eq!([allowed(Activity::Test, "b", 2), allowed(Activity::Replay, "a", 2)], [20, 30]);
        assert_eq!([allowed(Activity::Test, "a", 9), allowed(Activity::Test, "a", 9999)], [3, 20]);
    }
}
