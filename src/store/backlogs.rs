//! How many bytes each queue and each tenant holds, and may hold.
//!
//! It has a lock of its own, so that the writer can judge events without waiting for the ledger.

use foldhash::HashMap;
use parking_lot::Mutex;

use super::{Overflow, QueueSettings, Quota};
use crate::basics::name::{QueueId, Tenant};

#[derive(Default)]
pub struct Backlogs(Mutex<State>);

#[derive(Default)]
struct State {
    /// Those that are configured or hold something.
    queues: HashMap<QueueId, Backlog>,
    tenants: HashMap<Tenant, TenantBacklog>,
    quotas: usize,
    /// It is an excerpt of backlogs that have several tenants.
    has_other_tenants: bool,
    overflows: HashMap<QueueId, Overflow>,
}

#[derive(Clone, Copy, Default)]
struct Backlog {
    /// With the events that have not reached the ledger yet.
    bytes: u64,
    settings: Option<QueueSettings>,
}

#[derive(Default)]
struct TenantBacklog {
    bytes: u64,
    queues: usize,
}

impl Backlog {
    fn quota(&self) -> Option<Quota> {
        self.settings?.quota
    }
}

impl State {
    fn change(&mut self, id: &QueueId, change: impl FnOnce(&mut Backlog)) {
        if !self.queues.contains_key(id) {
            self.queues.insert(id.clone(), Backlog::default());
            self.tenants.entry(id.tenant().clone()).or_default().queues += 1;
        }
        let (Some(backlog), Some(tenant)) = (self.queues.get_mut(id), self.tenants.get_mut(id.tenant()))
        else {
            return;
        };
        let before = *backlog;
        change(backlog);
        tenant.bytes = tenant.bytes - before.bytes + backlog.bytes;
        self.quotas =
            self.quotas - usize::from(before.quota().is_some()) + usize::from(backlog.quota().is_some());
        if backlog.bytes == 0 && backlog.settings.is_none() {
            self.queues.remove(id);
            tenant.queues -= 1;
            if tenant.queues == 0 {
                self.tenants.remove(id.tenant());
            }
        }
    }
}

impl Backlogs {
    /// `None` for an endpoint that has gone.
    pub fn configure(&self, id: &QueueId, settings: Option<QueueSettings>) {
        self.0.lock().change(id, |backlog| backlog.settings = settings);
    }

    /// The settings of some queues, without their bytes.
    pub fn excerpt<'a>(&self, queues: impl IntoIterator<Item = &'a QueueId>) -> Self {
        let excerpt =
            Self(Mutex::new(State { has_other_tenants: self.has_several_tenants(), ..State::default() }));
        queues.into_iter().for_each(|queue| excerpt.configure(queue, Some(self.settings(queue))));
        excerpt
    }

    pub fn settings(&self, id: &QueueId) -> QueueSettings {
        self.0.lock().queues.get(id).and_then(|backlog| backlog.settings).unwrap_or_default()
    }

    pub fn add(&self, id: &QueueId, bytes: u64) {
        self.0.lock().change(id, |backlog| backlog.bytes += bytes);
    }

    pub fn subtract(&self, id: &QueueId, bytes: u64) {
        self.0.lock().change(id, |backlog| backlog.bytes = backlog.bytes.saturating_sub(bytes));
    }

    pub fn has_quotas(&self) -> bool {
        self.0.lock().quotas > 0
    }

    /// The queue's quota if it has one, and the bytes that it holds.
    pub fn quota(&self, id: &QueueId) -> Option<(Quota, u64)> {
        self.0.lock().queues.get(id).and_then(|backlog| Some((backlog.quota()?, backlog.bytes)))
    }

    pub fn tenant_bytes(&self, tenant: &Tenant) -> u64 {
        self.0.lock().tenants.get(tenant).map_or(0, |tenant| tenant.bytes)
    }

    pub fn has_several_tenants(&self) -> bool {
        let state = self.0.lock();
        state.has_other_tenants
            || (state.tenants.len() > 1
                && state.tenants.keys().any(|tenant| matches!(tenant, Tenant::One(_))))
    }

    pub fn note_overflow(&self, id: &QueueId, overflow: Overflow) {
        *self.0.lock().overflows.entry(id.clone()).or_default() += overflow;
    }

    pub fn take_overflows(&self) -> Vec<(QueueId, Overflow)> {
        self.0.lock().overflows.drain().collect()
    }
}
