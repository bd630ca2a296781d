//! What all endpoints share: requests in flight, memory for bodies, and a rate of probes.

mod pool;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering};
use std::time::Duration;

use compact_str::CompactString;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::machine::{Budget, LastRequest, SlowReason};
use pool::{Account, Pool};

/// Over all endpoints that are down. Up to 1,250 of them are each probed every 5 seconds.
const PROBE_GAP: Duration = Duration::from_millis(4);

#[derive(Default)]
pub struct Budgets {
    requests: Arc<Pool>,
    memory: Arc<Pool>,
    endpoints_down: AtomicU32,
    tenants: Mutex<HashMap<CompactString, Tenant>>,
}

/// What one tenant's endpoints hold together.
#[derive(Clone, Default)]
struct Tenant {
    endpoints: usize,
    requests: Arc<AtomicUsize>,
    memory: Arc<AtomicUsize>,
}

pub struct Usage {
    pub requests: usize,
    pub max_requests: usize,
    pub memory: usize,
    pub max_memory: usize,
}

impl Budgets {
    pub fn set_limits(&self, max_requests: usize, max_memory: usize) {
        self.requests.set_total(max_requests);
        self.memory.set_total(max_memory);
    }

    pub fn usage(&self) -> Usage {
        let ((requests, max_requests), (memory, max_memory)) = (self.requests.usage(), self.memory.usage());
        Usage { requests, max_requests, memory, max_memory }
    }

    /// An endpoint of no one tenant counts as a tenant of its own.
    pub(super) fn share(self: &Arc<Self>, tenant: Option<&str>) -> Share {
        let held = tenant.map_or_else(Tenant::default, |name| {
            let mut tenants = self.tenants.lock();
            let held = tenants.entry(name.into()).or_default();
            held.endpoints += 1;
            held.clone()
        });
        let turn = Arc::<Notify>::default();
        Share {
            requests: Account::new(self.requests.clone(), held.requests, turn.clone()),
            memory: Account::new(self.memory.clone(), held.memory, turn.clone()),
            turn,
            budgets: self.clone(),
            tenant: tenant.map(Into::into),
            is_down: false,
        }
    }
}

/// One endpoint's way to the budgets.
pub struct Share {
    requests: Account,
    memory: Account,
    /// Rings when what was refused can be had.
    pub turn: Arc<Notify>,
    budgets: Arc<Budgets>,
    tenant: Option<CompactString>,
    is_down: bool,
}

impl Share {
    pub fn set_used(&mut self, requests: usize, memory: usize) {
        self.requests.set_used(requests);
        self.memory.set_used(memory);
    }

    /// Call when the machine has nothing more to do for now.
    pub fn end_round(&mut self) {
        self.requests.end_round();
        self.memory.end_round();
    }

    pub fn waits_for(&self) -> Option<SlowReason> {
        if self.requests.is_waiting() {
            Some(SlowReason::MaxRequests)
        } else {
            self.memory.is_waiting().then_some(SlowReason::MaxDeliveryMemory)
        }
    }

    pub fn set_down(&mut self, is_down: bool) {
        match (std::mem::replace(&mut self.is_down, is_down), is_down) {
            (false, true) => _ = self.budgets.endpoints_down.fetch_add(1, Ordering::Relaxed),
            (true, false) => _ = self.budgets.endpoints_down.fetch_sub(1, Ordering::Relaxed),
            _ => {}
        }
    }
}

impl Budget for Share {
    fn take_request(&mut self, last: LastRequest) -> bool {
        self.requests.take(1, last)
    }

    fn take_memory(&mut self, bytes: usize, last: LastRequest) -> bool {
        self.memory.take(bytes, last)
    }

    fn max_memory(&self) -> usize {
        self.budgets.memory.usage().1
    }

    fn is_plentiful(&self) -> bool {
        self.budgets.requests.eighths_used() < 4 && self.budgets.memory.eighths_used() == 0
    }

    fn is_memory_short(&self) -> bool {
        self.budgets.memory.eighths_used() >= 4
    }

    fn least_probe_interval(&self) -> Duration {
        PROBE_GAP * self.budgets.endpoints_down.load(Ordering::Relaxed)
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.set_down(false);
        let Some(name) = &self.tenant else { return };
        let mut tenants = self.budgets.tenants.lock();
        if let Some(tenant) = tenants.get_mut(name) {
            tenant.endpoints -= 1;
            if tenant.endpoints == 0 {
                tenants.remove(name);
            }
        }
    }
}
