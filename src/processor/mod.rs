//! Shares processor time between tenants.
//!
//! Whatever a tenant's settings or payloads can make slow runs here: in short slices, off the async workers,
//! and with no lock held. Each slice is charged to its tenant, and the tenant that has used least goes next.
//! Work of no one tenant is charged to the operator.

mod scheduler;
mod tenant_locks;

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use tokio::runtime::{Handle, RuntimeFlavor};

use scheduler::Scheduler;
pub use tenant_locks::TenantLocks;

/// Starting a slice costs some tens of microseconds, which this length makes negligible.
const SLICE_LENGTH: Duration = Duration::from_millis(2);

/// One tenant may use every core. The spare permit lets another start while that tenant's slices overrun.
static SCHEDULER: LazyLock<Scheduler> = LazyLock::new(|| {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    Scheduler::new(cores + 1, cores)
});

/// A tenant's short use of a core.
pub struct Slice {
    began: Instant,
}

impl Slice {
    /// Whether the work should return now, and ask for another slice for the rest.
    pub fn is_spent(&self) -> bool {
        self.began.elapsed() >= SLICE_LENGTH
    }
}

/// Waits until `tenant` is next, and then runs `work`. Other futures of the calling task wait meanwhile.
///
/// The caller must keep polling this future or drop it, because a permit that it has been given is nobody else's.
pub async fn slice<T>(tenant: Option<&str>, work: impl FnOnce(&Slice) -> T) -> T {
    let permit = SCHEDULER.acquire(tenant.unwrap_or_default()).await;
    let run = || {
        let slice = Slice { began: Instant::now() };
        let result = work(&slice);
        permit.release(slice.began.elapsed());
        result
    };
    match Handle::current().runtime_flavor() {
        // The worker hands its other tasks to another thread first.
        RuntimeFlavor::MultiThread => tokio::task::block_in_place(run),
        _ => run(),
    }
}

/// Calls `step` for each item in order, in as many slices as that takes.
pub async fn for_each<T>(tenant: Option<&str>, items: impl IntoIterator<Item = T>, mut step: impl FnMut(T)) {
    let mut items = items.into_iter().peekable();
    while items.peek().is_some() {
        slice(tenant, |slice| {
            for item in items.by_ref() {
                step(item);
                if slice.is_spent() {
                    break;
                }
            }
        })
        .await;
        if items.peek().is_some() {
            // A permit may be free at once, so only this lets the task be cancelled or time out.
            tokio::task::yield_now().await;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    #[tokio::test(flavor = "multi_thread", worker_threads = 1)]
    async fn the_only_worker_serves_other_tasks_during_a_slice() {
        let (sender, receiver) = mpsc::channel();
        let waiting = tokio::spawn(slice(Some("acme"), move |_| {
            tokio::spawn(async move { sender.send("served") });
            receiver.recv_timeout(Duration::from_secs(60))
        }));
        assert_eq!(waiting.await.unwrap(), Ok("served"));
    }

    #[tokio::test]
    async fn every_item_is_seen_once_and_in_order_over_several_slices() {
        let mut seen = Vec::new();
        for_each(None, 0..7, |item| {
            let step = Slice { began: Instant::now() };
            while item % 2 == 0 && !step.is_spent() {}
            seen.push(item);
        })
        .await;
        assert_eq!(seen, Vec::from_iter(0..7));
    }
}
