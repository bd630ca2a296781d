//! Which of the attempts and events under an endpoint's name belong to it, now that its tenant may be another.

use std::collections::BTreeMap;

use foldhash::HashMap;
use rangemap::RangeMap;

use super::{Attempt, Delivery, Inspect, Place, Runs};
use crate::basics::name::{EndpointName, QueueId, Tenant};
use crate::event::{Event, Seq};

/// Whether an attempt was about events that `tenant` admits. `then` is the endpoint's tenant at the time,
/// if that was recorded.
pub fn may_see_attempt(
    store: &dyn Inspect,
    tenant: &Tenant,
    then: Option<&Tenant>,
    attempt: &Attempt,
) -> bool {
    match then {
        _ if *tenant == Tenant::Any || then == Some(tenant) => true,
        Some(Tenant::None | Tenant::One(_)) => false,
        Some(Tenant::Any) | None => {
            let (mut kept, mut all_admitted) = (0, true);
            let read = store.read_events(&attempt.events, &mut |event| {
                kept += 1;
                all_admitted &= tenant.admits(event.tenant);
            });
            // An endpoint with no tenant is the operator's own, and keeps its past from format 1.
            let is_operators = then.is_none() && *tenant == Tenant::None;
            read.is_ok() && all_admitted && (kept > 0 || is_operators)
        }
    }
}

/// Kept events and their recipients, from which a store answers [`Inspect::all_deliveries`].
#[derive(Default)]
pub struct Routed {
    events: Vec<RoutedEvent>,
    by_endpoint: BTreeMap<EndpointName, Runs>,
}

struct RoutedEvent {
    seq: Seq,
    tenant: Option<String>,
    recipients: Vec<QueueId>,
}

/// The queues that have one endpoint's name. An event may have been adopted, or replayed, under another setting
/// of `tenant` than it was routed by.
#[derive(Default)]
pub struct Namesakes {
    /// The tenant of the queue that the plain name stands for.
    pub current: Option<Tenant>,
    /// Each queue's name as a report gives it, and where it has the events in question.
    pub held: Vec<(String, RangeMap<Seq, Place>)>,
}

impl Routed {
    /// Events must come in order.
    pub fn push(&mut self, event: &Event, recipients: Vec<QueueId>) {
        let seq = event.seq;
        for queue in &recipients {
            self.by_endpoint.entry(queue.endpoint().clone()).or_default().push(seq..seq + 1);
        }
        self.events.push(RoutedEvent { seq, tenant: event.tenant.map(Into::into), recipients });
    }

    /// The events that went to each endpoint.
    pub fn by_endpoint(&self) -> &BTreeMap<EndpointName, Runs> {
        &self.by_endpoint
    }

    pub fn deliveries(&self, queues: &HashMap<EndpointName, Namesakes>) -> Vec<(Seq, Vec<Delivery>)> {
        let none = Namesakes::default();
        let delivery = |event: &RoutedEvent, routed: &QueueId| {
            let endpoint = routed.endpoint().clone();
            let Namesakes { current, held } = queues.get(&endpoint).unwrap_or(&none);
            if let Some((name, place)) = held.iter().find_map(|(name, at)| Some((name, at.get(&event.seq)?)))
            {
                return Delivery { endpoint, queue_name: name.clone(), place: Some(place.clone()) };
            }
            let is_current = current.as_ref().is_none_or(|tenant| tenant.admits(event.tenant.as_deref()));
            let queue_name = if is_current { endpoint.to_string() } else { routed.qualified_name() };
            Delivery { endpoint, queue_name, place: None }
        };
        let of_event = |event: &RoutedEvent| {
            (event.seq, event.recipients.iter().map(|to| delivery(event, to)).collect())
        };
        self.events.iter().map(of_event).collect()
    }
}
