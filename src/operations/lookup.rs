//! Finds one event by its id, which several may have.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::Scope;
use super::attempts::verdicts;
use crate::basics::text::{count, quoted};
use crate::basics::time::WallTime;
use crate::event::{Code, Refusal};
use crate::format::looks_derived;
use crate::store::{Runs, Search};

/// Chooses among the events that have an id. Of those that match, the newest is taken.
#[derive(Default, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct EventQuery {
    pub tenant: Option<String>,
    #[serde(rename = "type")]
    pub kind: Option<String>,
    /// One of the event's recipients.
    pub endpoint: Option<String>,
    /// As `others` gives it.
    pub position: Option<usize>,
    /// As the lists give it. Unlike `position`, it stays the same when older events leave the history.
    pub sequence: Option<u64>,
}

/// One of the events that have an id.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct EventSummary {
    /// Among those that are kept, from 1 for the oldest.
    pub position: usize,
    #[serde(rename = "type")]
    pub kind: String,
    pub tenant: Option<String>,
    pub source: Option<String>,
    pub accepted_at: WallTime,
    #[serde(default)]
    pub sequence: u64,
    /// It is the same event as the one that is shown: one of the two was made by a resend.
    #[serde(default)]
    pub is_copy: bool,
}

pub struct Lookup {
    pub chosen: EventSummary,
    /// A different event matches as well. Copies that were sent again are not different.
    pub is_ambiguous: bool,
    /// Newest first.
    pub others: Vec<EventSummary>,
}

pub fn look_up(scope: &Scope, id: &str, query: &EventQuery) -> Result<Lookup, Refusal> {
    scope.narrow(query.tenant.clone())?;
    let (store, mut known) = (&scope.daemon.store, scope.events_with_id(id)?);
    if known.is_empty() && looks_derived(id) {
        known = delivered_as(scope, id)?;
    }
    let (mut kept, mut chosen, mut matches) = (Vec::new(), None, HashSet::new());
    let (hasher, mut contents) = (RandomState::new(), Vec::new());
    let at_endpoint = query.endpoint.as_deref().map(|name| routed_to(scope, name, &known)).transpose()?;
    store.read_events(&known, &mut |event| {
        let position = kept.len() + 1;
        if query.tenant.as_deref().is_none_or(|tenant| event.tenant == Some(tenant))
            && query.kind.as_deref().is_none_or(|kind| event.kind == kind)
            && query.position.is_none_or(|wanted| wanted == position)
            && query.sequence.is_none_or(|wanted| wanted == event.seq)
            && at_endpoint.as_ref().is_none_or(|events| events.contains(event.seq))
        {
            chosen = Some(position - 1);
            matches.insert([event.tenant, event.source, Some(event.kind)].map(|part| part.map(String::from)));
        }
        // A resend keeps all of these, and an id that is used again for something else does not.
        contents.push(hasher.hash_one((
            event.tenant,
            event.source,
            event.kind,
            event.timestamp.as_millis(),
            event.payload,
        )));
        kept.push(EventSummary {
            position,
            kind: event.kind.into(),
            tenant: event.tenant.map(Into::into),
            source: event.source.map(Into::into),
            accepted_at: event.accepted_at,
            sequence: event.seq,
            is_copy: false,
        });
    })?;
    let Some(at) = chosen else { return Err(not_found(id, !known.is_empty(), kept.len())) };
    kept.iter_mut().zip(&contents).for_each(|(event, content)| event.is_copy = *content == contents[at]);
    let chosen = kept.remove(at);
    kept.reverse();
    Ok(Lookup { chosen, is_ambiguous: matches.len() > 1, others: kept })
}

fn routed_to(scope: &Scope, name: &str, events: &Runs) -> std::io::Result<Runs> {
    if scope.is_operator() {
        return scope.daemon.store.routed_to(name, events);
    }
    // The store would also answer for a name that is the operator's.
    let deliveries = scope.all_deliveries(events)?.into_iter();
    Ok(deliveries.filter(|(_, all)| all.iter().any(|to| to.queue_name == name)).map(|(seq, _)| seq).collect())
}

/// The event that a receiver knows by a derived id. Only its attempts record that.
fn delivered_as(scope: &Scope, wire_id: &str) -> std::io::Result<Runs> {
    let search =
        Search { delivery_id: Some(wire_id.into()), verdicts: verdicts(None), limit: 1, ..scope.search() };
    Ok(scope.daemon.store.attempts(&search)?.pop().map(|found| found.attempt.events).unwrap_or_default())
}

pub fn not_found(id: &str, was_accepted: bool, mismatches: usize) -> Refusal {
    let why = if mismatches > 0 {
        format!("the id belongs to {}, but to none that matches the rest", count(mismatches as u64, "event"))
    } else if was_accepted {
        "it was accepted and settled, and has left the history; \
         `hookspool log --event` may still have its attempts"
            .into()
    } else {
        "it was never accepted, or has left the history".into()
    };
    Code::NotFound.because(format!("no event {} is kept: {why}", quoted(id)))
}
