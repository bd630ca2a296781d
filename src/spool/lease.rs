//! The time for which a node of a group may send and accept events.

use std::pin::pin;
use std::task::Poll;
use std::time::Instant;

use parking_lot::Mutex;

use crate::event::{Code, Refusal};

/// Once anyone has seen it expired, it stays so.
pub struct Lease(Mutex<Instant>);

impl Lease {
    pub fn until(expiry: Instant) -> Self {
        Self(Mutex::new(expiry))
    }

    pub fn expired() -> Self {
        Self::until(Instant::now())
    }

    pub fn expiry(&self) -> Instant {
        *self.0.lock()
    }

    pub fn is_held(&self) -> bool {
        let expiry = self.0.lock();
        Instant::now() < *expiry
    }

    pub fn extend_to(&self, later: Instant) {
        let mut expiry = self.0.lock();
        if Instant::now() < *expiry {
            *expiry = later;
        }
    }

    pub fn end(&self) {
        let mut expiry = self.0.lock();
        *expiry = Instant::now().min(*expiry);
    }

    /// `work` takes no step after the expiry, even if the process was frozen in between, and then never ends.
    pub async fn confine<T>(&self, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        std::future::poll_fn(
            |context| if self.is_held() { work.as_mut().poll(context) } else { Poll::Pending },
        )
        .await
    }

    /// What a node without one answers.
    pub fn refusal() -> Refusal {
        Code::StorageFailed
            .because("this node cannot renew its lease in the database; try again, or another node")
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_lease_that_has_ended_is_not_revived_and_lets_nothing_run() {
        let later = Instant::now() + Duration::from_secs(3600);
        let lease = Lease::until(later);
        assert_eq!(lease.confine(async { 1 }).now_or_never(), Some(1));
        lease.end();
        lease.extend_to(later);
        assert_eq!(lease.confine(async { 1 }).now_or_never(), None);
    }
}
