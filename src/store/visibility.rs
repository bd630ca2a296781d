//! Which of the attempts and events under an endpoint's name belong to it, now that its tenant may be another.

use std::collections::BTreeMap;

use foldhash::HashMap;
use percent_encoding::percent_decode_str;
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

/// The queue that `NAME/TENANT` stands for, even if nothing but its history is left.
pub fn former_queue(name: &str) -> Option<QueueId> {
    let (endpoint, tenant) = name.split_once('/')?;
    let tenant = match tenant {
        "" => Tenant::None,
        "*" => Tenant::Any,
        encoded => Tenant::One(percent_decode_str(encoded).decode_utf8().ok()?.into()),
    };
    Some(QueueId::new(endpoint.parse().ok()?, tenant))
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
            let (endpoint, routed_to) = (routed.endpoint(), routed.clone());
            let Namesakes { current, held } = queues.get(endpoint).unwrap_or(&none);
            if let Some((name, place)) = held.iter().find_map(|(name, at)| Some((name, at.get(&event.seq)?)))
            {
                let has_moved = match **name == **endpoint {
                    true => current.as_ref() != Some(routed.tenant()),
                    false => *name != routed.qualified_name(),
                };
                return Delivery {
                    routed_to,
                    queue_name: name.clone(),
                    place: Some(place.clone()),
                    has_moved,
                };
            }
            let is_current = current.as_ref().is_none_or(|tenant| tenant.admits(event.tenant.as_deref()));
            let queue_name = if is_current { endpoint.to_string() } else { routed.qualified_name() };
            Delivery { routed_to, queue_name, place: None, has_moved: false }
        };
        let of_event = |event: &RoutedEvent| {
            (event.seq, event.recipients.iter().map(|to| delivery(event, to)).collect())
        };
        self.events.iter().map(of_event).collect()
    }
}
