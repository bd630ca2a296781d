//! Decides whether there is room for each event of a submission, and for which of its recipients.
//!
//! With several tenants the last tenth of `max_size` is a reserve. There a tenant may hold only half as
//! much as is still free, so however many are stuck, room is left for those that hold next to nothing.

use std::sync::Arc;

use foldhash::HashMap;

use super::backlogs::Backlogs;
use super::recipients::Recipients;
use super::submission::Entry;
use super::{Limits, MIN_FREE_BYTES, Overflow, Quota, Receipt, Submission, WhenFull};
use crate::basics::name::{QueueId, Tenant};
use crate::basics::text::quoted;
use crate::basics::units::show_size;
use crate::event::{Code, Id, Refusal};

/// No less than a frame's header and a stamp take.
const RECORD_OVERHEAD: u64 = 64;

/// The recipients that some events were accepted for.
pub struct Route {
    pub recipients: Arc<Recipients>,
    /// Those that wanted the events too, but were full.
    pub skipped: Vec<QueueId>,
    pub skipped_names: Option<Arc<[String]>>,
    pub events: u64,
    pub bytes: u64,
}

impl Route {
    fn new(recipients: Arc<Recipients>, skipped: Vec<QueueId>) -> Self {
        let names = || skipped.iter().map(|queue| queue.endpoint().to_string()).collect();
        Self { recipients, skipped_names: (!skipped.is_empty()).then(names), skipped, events: 0, bytes: 0 }
    }

    pub fn receipt(&self, id: Id) -> Receipt {
        Receipt {
            id,
            duplicate: false,
            endpoints: self.recipients.queues.len(),
            skipped: self.skipped_names.clone(),
        }
    }
}

/// A queue that has a quota.
struct Limited {
    queue: QueueId,
    quota: Quota,
    bytes: u64,
}

/// The storage as a submission finds it.
#[derive(Clone, Copy)]
pub struct Space {
    pub free_bytes: u64,
    pub needed_bytes: u64,
}

pub struct Admission<'a> {
    submission: &'a Submission,
    backlogs: &'a Backlogs,
    limits: &'a Limits,
    space: Space,
    admitted_bytes: u64,
    /// One for each of the submission's lists of recipients, then the `shortened` ones.
    pub routes: Vec<Route>,
    /// By the list, and those in it that are full.
    shortened: HashMap<(usize, Vec<usize>), usize>,
    limited: Vec<Limited>,
    /// For each list, its places in `limited`. Empty if no queue has a quota.
    limited_by_list: Vec<Vec<usize>>,
    /// Kept only if the submission may reach into the reserve.
    tenant_bytes: Option<HashMap<&'a Tenant, u64>>,
}

impl<'a> Admission<'a> {
    pub fn new(submission: &'a Submission, backlogs: &'a Backlogs, limits: &'a Limits, space: Space) -> Self {
        let may_reach_reserve = space.needed_bytes + Self::most_bytes(submission) > limits.reserve_start()
            && backlogs.has_several_tenants();
        let mut admission = Self {
            submission,
            backlogs,
            limits,
            space,
            admitted_bytes: 0,
            routes: submission.lists.iter().map(|list| Route::new(list.clone(), Vec::new())).collect(),
            shortened: HashMap::default(),
            limited: Vec::new(),
            limited_by_list: Vec::new(),
            tenant_bytes: may_reach_reserve.then(HashMap::default),
        };
        if backlogs.has_quotas() {
            admission.look_up_quotas();
        }
        admission
    }

    /// No less than all of a submission's events take.
    pub fn most_bytes(submission: &Submission) -> u64 {
        submission.entries.iter().map(|entry| size(submission, entry)).sum()
    }

    fn look_up_quotas(&mut self) {
        let mut places = HashMap::default();
        for list in &self.submission.lists {
            let mut place = |queue| {
                *places.entry(queue).or_insert_with_key(|queue: &&QueueId| {
                    let (quota, bytes) = self.backlogs.quota(queue)?;
                    self.limited.push(Limited { queue: (*queue).clone(), quota, bytes });
                    Some(self.limited.len() - 1)
                })
            };
            self.limited_by_list.push(list.queues.iter().filter_map(&mut place).collect());
        }
    }

    /// Gives the event's place in `routes`.
    pub fn admit(&mut self, entry: &Entry) -> Result<usize, Refusal> {
        let size = size(self.submission, entry);
        self.check_disk(size)?;
        if self.submission.urgent {
            return Ok(entry.list);
        }
        let full = self.full_queues(entry.list, size)?;
        self.check_max_size(entry.list, size)?;
        self.admitted_bytes += size;
        for at in self.limited_by_list.get(entry.list).into_iter().flatten() {
            if full.binary_search(at).is_err() {
                self.limited[*at].bytes += size;
            }
        }
        Ok(if full.is_empty() { entry.list } else { self.shorten(entry.list, full) })
    }

    fn check_disk(&self, size: u64) -> Result<(), Refusal> {
        let min_free = if self.submission.urgent { MIN_FREE_BYTES } else { self.limits.kept_free() };
        if self.space.free_bytes >= min_free.saturating_add(self.admitted_bytes + size) {
            return Ok(());
        }
        let (free, min_free) = (show_size(self.space.free_bytes), show_size(min_free));
        Err(Code::StorageFull
            .because(format!("the disk has {free} free, and {min_free} must stay free (storage.min_free)")))
    }

    /// The places in `limited` of the recipients to skip, in order.
    fn full_queues(&self, list: usize, size: u64) -> Result<Vec<usize>, Refusal> {
        let mut full = Vec::new();
        for &at in self.limited_by_list.get(list).into_iter().flatten() {
            let Limited { queue, quota, bytes } = &self.limited[at];
            if bytes + size <= quota.max_bytes {
                continue;
            }
            if quota.when_full == WhenFull::Refuse {
                self.backlogs.note_overflow(queue, Overflow { refused: 1, skipped: 0 });
                let (name, most) = (quoted(queue), show_size(quota.max_bytes));
                return Err(Code::StorageFull.because(format!(
                    "the undelivered and dead events of {name} would take more than {most} (max_backlog)"
                )));
            }
            full.push(at);
        }
        full.sort_unstable();
        Ok(full)
    }

    fn check_max_size(&mut self, list: usize, size: u64) -> Result<(), Refusal> {
        let needed = self.space.needed_bytes + self.admitted_bytes + size;
        let max_size = || show_size(self.limits.max_size);
        let Some(left) = self.limits.max_size.checked_sub(needed) else {
            return Err(Code::StorageFull.because(format!(
                "undelivered and dead events would take more than {} (storage.max_size)",
                max_size()
            )));
        };
        let Some(tenant_bytes) = &mut self.tenant_bytes else { return Ok(()) };
        // The endpoints that take any tenant's events count as one more tenant, for events that only they want.
        let tenants = self.submission.lists[list].queues.iter().map(QueueId::tenant);
        let Some(tenant) = tenants.min_by_key(|tenant| **tenant == Tenant::Any) else { return Ok(()) };
        let held = tenant_bytes.entry(tenant).or_insert_with(|| self.backlogs.tenant_bytes(tenant));
        if needed > self.limits.reserve_start() && *held + size > left / 2 {
            return Err(Code::StorageFull.because(format!(
                "this tenant's undelivered and dead events would take {}, and the last tenth of {} \
                 (storage.max_size) is kept for tenants that hold little",
                show_size(*held + size),
                max_size()
            )));
        }
        *held += size;
        Ok(())
    }

    fn shorten(&mut self, list: usize, full: Vec<usize>) -> usize {
        *self.shortened.entry((list, full)).or_insert_with_key(|(_, full)| {
            let mut skipped: Vec<_> = full.iter().map(|at| self.limited[*at].queue.clone()).collect();
            skipped.sort();
            let wanting = self.submission.lists[list].queues.iter();
            let others: Vec<_> =
                wanting.filter(|queue| skipped.binary_search(queue).is_err()).cloned().collect();
            self.routes.push(Route::new(Arc::new(Recipients::new(others)), skipped));
            self.routes.len() - 1
        })
    }
}

fn size(submission: &Submission, entry: &Entry) -> u64 {
    (entry.bytes.len() + submission.lists[entry.list].in_record().len()) as u64 + RECORD_OVERHEAD
}
