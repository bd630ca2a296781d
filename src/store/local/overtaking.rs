//! Lets the events of quiet queues pass a flood in the inbox.
//!
//! A request of 40,000 events that do not merge into runs, for 20 queues, takes half a second to enqueue. Meanwhile
//! arrivals for other queues are copied to here, and enqueued ahead of the inbox's order. A queue ignores events
//! that are older than its last, so the originals have no effect later. For the same reason, a queue must get
//! all of its arrivals as copies and in order, up to the first that it does not get, and none after that.

use std::collections::VecDeque;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::arrival::Arrival;
use crate::basics::name::{EndpointName, Tenant};

/// This many insertions into queues take several milliseconds.
pub const FLOOD: usize = 8192;
/// The start of a flood is copied too, and must leave room for the copies of other tenants.
const MOST_FOR_ONE_TENANT: usize = FLOOD / 4;

#[derive(Default)]
pub struct Overtaking {
    /// The endpoints that have an arrival in the inbox of which there is no copy. They go by name, because an
    /// endpoint whose tenant changes takes over events from its former queue, and those must stay first.
    behind: HashSet<EndpointName>,
    copies: Vec<Arrival>,
    /// What the copies will cost, in all and by tenant.
    insertions: usize,
    insertions_by_tenant: HashMap<Tenant, usize>,
}

impl Overtaking {
    /// `waiting` must be all that the inbox has yet to give out.
    pub fn begin(waiting: &mut VecDeque<Arrival>) -> Self {
        let mut overtaking = Self::default();
        overtaking.offer(waiting.make_contiguous());
        overtaking
    }

    /// Call with all arrivals, in order.
    pub fn offer(&mut self, arrivals: &[Arrival]) {
        // Arrivals of one commit that have the same queues share one list, so each list is examined once.
        let list = |arrival: &Arrival| Arc::as_ptr(&arrival.queues).addr();
        let mut insertions = HashMap::<usize, usize>::default();
        arrivals
            .iter()
            .for_each(|arrival| *insertions.entry(list(arrival)).or_default() += arrival.queues.len());
        let mut left_behind = HashSet::default();
        for arrival in arrivals {
            if left_behind.contains(&list(arrival)) {
                continue;
            }
            // The event's own tenant sorts after `*`.
            let Some(tenant) = arrival.queues.iter().map(|queue| queue.tenant()).max() else { continue };
            let of_tenant = self.insertions_by_tenant.entry(tenant.clone()).or_default();
            let remaining = insertions.entry(list(arrival)).or_default();
            // An event enters all of its queues at once, or its bytes would be released before the last has it.
            let may_overtake = self.insertions + *remaining <= FLOOD
                && *of_tenant + *remaining <= MOST_FOR_ONE_TENANT
                && !arrival.queues.iter().any(|queue| self.behind.contains(queue.endpoint()));
            if may_overtake {
                *remaining -= arrival.queues.len();
                *of_tenant += arrival.queues.len();
                self.insertions += arrival.queues.len();
                self.copies.push(arrival.clone());
            } else {
                left_behind.insert(list(arrival));
                self.behind.extend(arrival.queues.iter().map(|queue| queue.endpoint().clone()));
            }
        }
    }

    /// The caller must enqueue these before anything else that it takes from the inbox.
    pub fn take(&mut self) -> Vec<Arrival> {
        self.insertions = 0;
        self.insertions_by_tenant.clear();
        std::mem::take(&mut self.copies)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::basics::name::QueueId;
    use crate::basics::time::Moment;
    use crate::store::Wait;
    use crate::store::tests::queue;

    fn list(names: &[&str], tenant: Option<&str>) -> Arc<[QueueId]> {
        names.iter().map(|name| queue(name, Tenant::only(tenant))).collect()
    }

    /// The numbers, from 1, of the arrivals that pass.
    fn passing<'a>(lists: impl IntoIterator<Item = &'a Arc<[QueueId]>>) -> Vec<u64> {
        let arrivals = (1..).zip(lists).map(|(seq, queues)| Arrival {
            events: seq..seq + 1,
            queues: queues.clone(),
            wait: Wait::new(Moment::default(), None, false),
            bytes: 1,
        });
        let mut overtaking = Overtaking::default();
        overtaking.offer(&Vec::from_iter(arrivals));
        overtaking.take().iter().map(|copy| copy.events.start).collect()
    }

    #[test]
    fn only_arrivals_whose_queues_have_nothing_earlier_left_behind_pass_a_flood() {
        let [flooded, quiet, shared, entangled] =
            [&["a"][..], &["quiet"], &["a", "b"], &["b"]].map(|names| list(names, None));
        let lists =
            [&entangled].into_iter().chain([&flooded; 9000]).chain([&quiet, &shared, &entangled, &quiet]);
        assert_eq!(passing(lists), [1, 9002, 9005]);
    }

    #[test]
    fn an_endpoint_that_has_changed_its_tenant_does_not_pass_its_former_queue() {
        let (former, present) = (list(&["a"], None), list(&["a"], Some("acme")));
        assert!(passing([&former; 9000].into_iter().chain([&present])).is_empty());
    }

    #[test]
    fn a_flood_of_small_commits_leaves_room_for_another_tenant() {
        let flood = Vec::from_iter((0..9000).map(|_| list(&["a"], Some("dear"))));
        let passed = passing(flood.iter().chain([&list(&["b"], Some("quiet"))]));
        assert_eq!((passed.len(), passed.last()), (MOST_FOR_ONE_TENANT + 1, Some(&9001)));
    }
}
