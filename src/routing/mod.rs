//! Decides who gets an event. The work follows the matches, not the number of endpoints.
//!
//! The usual event is routed at once, within an [`Allowance`]. Any other becomes a [`Decision`], which is taken
//! one endpoint at a time. No step is worse than linear in the event and in that endpoint's settings.

mod allowance;
mod decision;
mod document;
mod index;
mod interest;
mod keywords;
mod message_text;
mod subject;

use std::sync::Arc;

use foldhash::HashMap;
use slab::Slab;
use smallvec::SmallVec;

pub use allowance::{Allowance, TooDear};
pub use decision::Decision;
use index::{Candidate, Candidates, Index};
pub use interest::{Interest, Subscription, Tenant, matches_pattern, shortest_pattern};
pub use keywords::Keywords;
use subject::Subject;
pub use subject::number_text;

use crate::basics::name::{EndpointName, QueueId};
use crate::event::Draft;
use crate::format::{Catalogue, Filter};

#[derive(Default)]
pub struct Router {
    endpoints: Slab<(QueueId, Arc<Interest>)>,
    by_name: HashMap<EndpointName, usize>,
    without_tenant: Index,
    by_tenant: HashMap<String, Index>,
    any_tenant: Index,
    /// By event type.
    named_filters: HashMap<String, Arc<[Filter]>>,
}

impl Router {
    pub fn new(endpoints: Vec<(EndpointName, Arc<Interest>)>, catalogue: &Catalogue) -> Self {
        let with_filters = catalogue.types(None).into_iter().filter(|known| !known.filters.is_empty());
        let named_filters =
            with_filters.map(|known| (known.kind.clone(), known.filters.clone().into())).collect();
        let mut router = Self { named_filters, ..Self::default() };
        for (name, interest) in endpoints {
            router.put(name, interest);
        }
        router
    }

    /// Adds an endpoint, or replaces the one of that name.
    pub fn put(&mut self, name: EndpointName, interest: Arc<Interest>) {
        self.remove(&name);
        let endpoint =
            self.endpoints.insert((QueueId::new(name.clone(), interest.tenant.clone()), interest.clone()));
        self.by_name.insert(name, endpoint);
        self.index_of(&interest.tenant).add(endpoint, &interest.events);
    }

    pub fn remove(&mut self, name: &EndpointName) {
        let Some(endpoint) = self.by_name.remove(name) else { return };
        let (_, interest) = self.endpoints.remove(endpoint);
        let index = self.index_of(&interest.tenant);
        index.remove(endpoint, &interest.events);
        if let (true, Tenant::One(tenant)) = (index.endpoints().is_empty(), &interest.tenant) {
            self.by_tenant.remove(tenant);
        }
    }

    pub fn has(&self, queue: &QueueId) -> bool {
        self.by_name.get(queue.endpoint()).is_some_and(|endpoint| self.endpoints[*endpoint].0 == *queue)
    }

    fn index_of(&mut self, tenant: &Tenant) -> &mut Index {
        match tenant {
            Tenant::None => &mut self.without_tenant,
            Tenant::Any => &mut self.any_tenant,
            Tenant::One(tenant) => self.by_tenant.entry(tenant.clone()).or_default(),
        }
    }

    /// The event's recipients, unless finding them takes more than `allowance` has, once the event has added to it.
    pub fn recipients(
        &self,
        event: &Draft,
        allowance: &mut Allowance,
    ) -> Result<SmallVec<[&QueueId; 4]>, TooDear> {
        allowance.earn(event);
        let mut subject = self.subject(event, *allowance);
        let recipients = self.search(event, &mut subject).and_then(|candidates| {
            let mut recipients = SmallVec::new();
            for Candidate { endpoint, is_subscribed } in candidates {
                let (queue, interest) = &self.endpoints[endpoint];
                if subject.is_wanted_by(interest, is_subscribed)? {
                    recipients.push(queue);
                }
            }
            Ok(recipients)
        });
        *allowance = subject.allowance;
        recipients
    }

    /// Begins to route an event however dear it is. This much is quick, and the rest needs no router.
    pub fn decision<'a>(&self, event: &'a Draft) -> Decision<'a> {
        let endpoints = || self.indexes_for(event).flat_map(|index| index.endpoints().iter().copied());
        let count = self.indexes_for(event).map(|index| index.endpoints().len()).sum();
        let mut subject = self.subject(event, Allowance::to_search(count));
        let candidates = self.search(event, &mut subject).unwrap_or_else(|TooDear| {
            each_once(endpoints().map(|endpoint| Candidate { endpoint, is_subscribed: false }).collect())
        });
        let own = |found: Candidate| (self.endpoints[found.endpoint].clone(), found.is_subscribed);
        Decision::new(subject, candidates.into_iter().map(own).collect())
    }

    fn subject<'a>(&self, event: &'a Draft, allowance: Allowance) -> Subject<'a> {
        Subject::new(event, self.named_filters.get(&*event.kind).cloned(), allowance)
    }

    fn indexes_for(&self, event: &Draft) -> impl Iterator<Item = &Index> {
        let of_tenant =
            event.tenant.as_ref().map_or(Some(&self.without_tenant), |tenant| self.by_tenant.get(&**tenant));
        of_tenant.into_iter().chain([&self.any_tenant]).filter(|index| !index.endpoints().is_empty())
    }

    fn search(&self, event: &Draft, subject: &mut Subject) -> Result<Candidates, TooDear> {
        let mut found = Candidates::new();
        self.indexes_for(event).try_for_each(|index| index.search(subject, &mut found))?;
        Ok(each_once(found))
    }
}

/// In a fixed order, so that events with the same recipients share one list.
fn each_once(mut candidates: Candidates) -> Candidates {
    candidates.sort_unstable_by_key(|candidate| (candidate.endpoint, !candidate.is_subscribed));
    candidates.dedup_by_key(|candidate| candidate.endpoint);
    candidates
}

#[cfg(test)]
mod tests;
