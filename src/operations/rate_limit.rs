//! How often a tenant, or an address that signs in, may do each kind of thing.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::event::{Code, Refusal};

/// No activity waits longer than this for more allowance.
pub const RETRY_AFTER_SECONDS: u16 = 5;
const MOST_RUNNING: usize = 8;
/// More busy threads would take the cores from other tenants' deliveries.
const MOST_THREADS: usize = 2;

/// By tenant.
type Semaphores = Mutex<HashMap<String, Arc<Semaphore>>>;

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
    requests: Semaphores,
    threads: Semaphores,
}

/// Clears out a map just before it would grow, which is seldom enough to cost nothing.
fn forget<K: Eq + Hash, V>(map: &mut HashMap<K, V>, is_idle: impl Fn(&V) -> bool) {
    if map.len() == map.capacity() {
        map.retain(|_, value| !is_idle(value));
        map.reserve(map.len());
    }
}

async fn acquire(all: &Semaphores, tenant: &str, permits: usize) -> Option<OwnedSemaphorePermit> {
    let own = {
        let mut all = all.lock();
        forget(&mut all, |semaphore| Arc::strong_count(semaphore) == 1);
        all.entry(tenant.into()).or_insert_with(|| Arc::new(Semaphore::new(permits))).clone()
    };
    own.acquire_owned().await.ok()
}

impl RateLimits {
    pub fn spend(&self, activity: Activity, who: &str, now: Instant) -> Result<(), Refusal> {
        let ((burst, interval, what), mut all) = (activity.allowance(), self.whole_at.lock());
        forget(&mut all, |whole_at| *whole_at <= now);
        let whole_at = all.entry((activity, who.into())).or_insert(now);
        let later = now.max(*whole_at) + interval;
        if later > now + interval * burst {
            return Err(Code::RateLimited.because(format!("too many {what}; wait a few seconds")));
        }
        *whole_at = later;
        Ok(())
    }

    /// A request that took long counts as many, so that no tenant keeps more than one core busy.
    pub fn charge_work(&self, tenant: &str, took: Duration) {
        if let Some(whole_at) = self.whole_at.lock().get_mut(&(Activity::Request, tenant.into())) {
            *whole_at += took;
        }
    }

    /// Waits until few enough of the tenant's requests are running.
    pub async fn request(&self, tenant: &str) -> Option<OwnedSemaphorePermit> {
        acquire(&self.requests, tenant, MOST_RUNNING).await
    }

    /// Waits until few enough threads are reading the store for the tenant.
    pub async fn thread(&self, tenant: &str) -> Option<OwnedSemaphorePermit> {
        acquire(&self.threads, tenant, MOST_THREADS).await
    }

    /// For what requests out not to count.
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

    #[test]
    fn costly_requests_use_up_the_allowance() {
        let (limits, now) = (RateLimits::default(), Instant::now());
        limits.spend(Activity::Request, "a", now).unwrap();
        limits.charge_work("a", Duration::from_secs(10));
        assert_eq!(["a", "b"].map(|who| limits.spend(Activity::Request, who, now).is_ok()), [false, true]);
    }

    #[test]
    fn a_tenant_waits_for_its_own_requests_alone() {
        use futures_util::FutureExt;
        let limits = RateLimits::default();
        let mut running: Vec<_> = (0..100).filter_map(|_| limits.request("a").now_or_never()).collect();
        assert!(running.len() == MOST_RUNNING && limits.request("b").now_or_never().is_some());
        let threads: Vec<_> = (0..100).filter_map(|_| limits.thread("a").now_or_never()).collect();
        assert!(threads.len() == MOST_THREADS && limits.thread("b").now_or_never().is_some());
        running.pop();
        assert!(limits.request("a").now_or_never().is_some());
    }
}
