//! Decides who gets an event. The work follows the matches, not the number of endpoints.

mod index;
mod interest;
mod message_text;
mod subject;

use std::sync::Arc;

use foldhash::HashMap;
use smallvec::SmallVec;

use index::Index;
pub use interest::{Interest, Subscription, Tenant};
use subject::Subject;
pub use subject::number_text;

use crate::event::Draft;
use crate::format::{Catalogue, Filter};
use crate::name::{EndpointName, QueueId};

#[derive(Default)]
pub struct Router {
    endpoints: Vec<(QueueId, Arc<Interest>)>,
    without_tenant: Index,
    by_tenant: HashMap<String, Index>,
    any_tenant: Index,
    /// By event type.
    named_filters: HashMap<String, Vec<Filter>>,
}

impl Router {
    pub fn new(endpoints: Vec<(EndpointName, Arc<Interest>)>, catalogue: &Catalogue) -> Self {
        let mut router = Self::default();
        for (endpoint, (_, interest)) in endpoints.iter().enumerate() {
            let index = match &interest.tenant {
                Tenant::None => &mut router.without_tenant,
                Tenant::Any => &mut router.any_tenant,
                Tenant::One(tenant) => router.by_tenant.entry(tenant.clone()).or_default(),
            };
            for (entry, subscription) in interest.events.iter().enumerate() {
                index.add(subscription, index::Entry { endpoint, entry });
            }
        }
        let with_filters = catalogue.types(None).into_iter().filter(|known| !known.filters.is_empty());
        router.named_filters =
            with_filters.map(|known| (known.kind.clone(), known.filters.clone())).collect();
        let with_queue =
            |(name, interest): (_, Arc<Interest>)| (QueueId::new(name, interest.tenant.clone()), interest);
        Self { endpoints: endpoints.into_iter().map(with_queue).collect(), ..router }
    }

    pub fn recipients(&self, event: &Draft) -> SmallVec<[&QueueId; 4]> {
        let subject = Subject::new(event, &self.named_filters);
        let of_tenant =
            event.tenant.as_ref().map_or(Some(&self.without_tenant), |tenant| self.by_tenant.get(&**tenant));
        let mut found = SmallVec::<[usize; 4]>::new();
        for index in of_tenant.into_iter().chain([&self.any_tenant]) {
            index.candidates(&subject, &mut |index::Entry { endpoint, entry }| {
                let interest = &self.endpoints[endpoint].1;
                if subject.passes(&interest.events[entry].filters) && subject.mentions(&interest.keywords) {
                    found.push(endpoint);
                }
            });
        }
        found.sort_unstable();
        found.dedup();
        found.retain(|endpoint| subject.satisfies(self.endpoints[*endpoint].1.when.as_deref()));
        found.into_iter().map(|endpoint| &self.endpoints[endpoint].0).collect()
    }
}

#[cfg(test)]
mod tests;
