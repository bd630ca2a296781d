//! One event's story.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::fmt;
use std::io;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::ToSchema;

use super::attempts::{AttemptView, Outcome, verdicts};
use super::lookup::{EventQuery, EventSummary, Lookup, look_up, not_found};
use super::{Caller, Right, Scope};
use crate::basics::time::WallTime;
use crate::daemon::Daemon;
use crate::event::{Event, Refusal, Seq};
use crate::store::{Delivery, Place, Runs, Search};

const MOST_ATTEMPTS: usize = 20_000;
const MOST_OTHERS: usize = 100;

/// An accepted event, in a form that can be submitted again.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct EventBody {
    pub id: String,
    #[serde(rename = "type")]
    pub kind: String,
    pub timestamp: WallTime,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tenant: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ttl: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Object>)]
    pub context: Option<Box<RawValue>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub traceparent: Option<String>,
    #[schema(value_type = Value)]
    pub payload: Box<RawValue>,
}

impl EventBody {
    pub(super) fn of(event: &Event) -> Self {
        let raw = |json: &str| RawValue::from_string(json.into()).unwrap_or_default();
        Self {
            id: event.id.to_string(),
            kind: event.kind.into(),
            timestamp: event.timestamp,
            tenant: event.tenant.map(Into::into),
            ttl: event.ttl.map(|ttl| humantime::format_duration(ttl).to_string()),
            context: event.context.map(raw),
            key: event.key.map(Into::into),
            source: event.source.map(Into::into),
            traceparent: event.traceparent.map(|parent| parent.to_string()),
            payload: raw(event.payload),
        }
    }
}

#[derive(Serialize, ToSchema)]
pub struct EventView {
    #[serde(flatten)]
    pub event: EventBody,
    #[serde(flatten)]
    pub story: Story,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Story {
    pub accepted_at: WallTime,
    pub recipients: Vec<Recipient>,
    /// Among the kept events with this id, from 1 for the oldest.
    pub position: usize,
    /// The newest 100 other events that have this id.
    pub others: Vec<EventSummary>,
    /// Other tenants that have an event with this id.
    pub other_tenants: Vec<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Recipient {
    pub endpoint: String,
    pub state: Progress,
    /// A request with the event awaits its answer.
    pub in_flight: bool,
    /// The id that the receiver sees, if it is not the event's own.
    pub wire_id: Option<String>,
    /// Why it is dead, or why it waits.
    pub reason: Option<String>,
    pub next_attempt_at: Option<WallTime>,
    /// Oldest first.
    pub attempts: Vec<AttemptView>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Progress {
    Pending,
    Retrying,
    Delivered,
    Dead,
    Purged,
    /// Delivered or purged, so long ago that the history no longer says which.
    Settled,
}

impl fmt::Display for Progress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// An event, with its state and attempts for each recipient.
pub async fn show(caller: &Caller, id: String, query: EventQuery) -> Result<EventView, Refusal> {
    let scope = caller.admit(Right::Read)?;
    let (daemon, sought) = (&scope.daemon, id.clone());
    let (lookup, deliveries) = scope
        .blocking(move |scope| {
            let lookup = look_up(scope, &sought, &query)?;
            let deliveries = scope.deliveries(lookup.seq)?;
            Ok((lookup, deliveries))
        })
        .await?;
    let in_flight = in_flight(daemon, lookup.seq, deliveries).await;
    let mut view = scope.blocking(move |scope| find(scope, &id, lookup)).await?;
    let waits =
        |recipient: &&mut Recipient| matches!(recipient.state, Progress::Pending | Progress::Retrying);
    let waiting: Vec<_> = view.story.recipients.iter_mut().filter(waits).collect();
    let observed = daemon.observe_named(waiting.iter().map(|to| to.endpoint.clone()).collect()).await?;
    for (recipient, observed) in waiting.into_iter().zip(observed) {
        let state = observed.stats.state;
        recipient.in_flight = in_flight.contains(&recipient.endpoint);
        if recipient.in_flight {
            (recipient.reason, recipient.next_attempt_at) = (Some("it is in flight".into()), None);
        } else if state != crate::delivery::State::Active {
            recipient.reason = Some(format!("the endpoint is {state}"));
        }
    }
    Ok(view)
}

/// The endpoints that are sending the event. Once this returns, the store knows how the others have fared.
async fn in_flight(daemon: &Daemon, seq: Seq, deliveries: Vec<Delivery>) -> HashSet<String> {
    let waiting =
        deliveries.into_iter().filter(|to| matches!(to.place, Some(Place::Waiting | Place::Retrying { .. })));
    daemon.sending(waiting.map(|to| to.queue_name).collect(), seq).await.into_iter().collect()
}

fn find(scope: &Scope, id: &str, lookup: Lookup) -> Result<EventView, Refusal> {
    let (store, config) = (&scope.daemon.store, scope.daemon.config());
    let (Lookup { seq, position, mut others, .. }, mut found) = (lookup, None);
    // An attempt is recorded before its event moves, so asking this first never shows a move without its cause.
    let deliveries = scope.deliveries(seq)?;
    store.read_events(&Runs::one(seq), &mut |event| {
        let wire_id =
            |to: &Delivery| Some(config.endpoints.get(&*to.queue_name)?.wire.id_of(event).into_string());
        found =
            Some((EventBody::of(event), event.accepted_at, Vec::from_iter(deliveries.iter().map(wire_id))));
    })?;
    let (event, accepted_at, wire_ids) = found.ok_or_else(|| not_found(id, true, 0))?;
    let other_tenants: BTreeSet<_> = others.iter().filter_map(|other| other.tenant.clone()).collect();
    let other_tenants =
        other_tenants.into_iter().filter(|other| Some(other) != event.tenant.as_ref()).collect();
    others.truncate(MOST_OTHERS);
    let recipients = recipients(scope, seq, &event.id, deliveries.into_iter().zip(wire_ids))?;
    Ok(EventView { event, story: Story { accepted_at, recipients, position, others, other_tenants } })
}

/// Each of `deliveries` comes with the event's id there.
fn recipients(
    scope: &Scope,
    seq: Seq,
    id: &str,
    deliveries: impl Iterator<Item = (Delivery, Option<String>)>,
) -> io::Result<Vec<Recipient>> {
    let store = &scope.daemon.store;
    let search = Search {
        events: Some(Runs::one(seq)),
        verdicts: verdicts(None),
        limit: MOST_ATTEMPTS,
        ..scope.search()
    };
    let mut attempts = HashMap::<_, Vec<_>>::new();
    for found in store.attempts(&search)?.into_iter().rev() {
        let view = AttemptView::new(
            Some(found.serial),
            (found.endpoint.clone(), found.tenant.as_ref()),
            found.attempt,
            vec![id.into()],
        );
        attempts.entry(found.endpoint).or_default().push(view);
    }
    let recipient = |(Delivery { endpoint, queue_name, place }, wire_id): (_, Option<String>)| {
        let attempts = attempts.remove(&*endpoint).unwrap_or_default();
        let (state, reason, next_attempt_at) = match (place, attempts.last().map(|last| last.outcome)) {
            (Some(Place::Waiting), _) => (Progress::Pending, None, None),
            (Some(Place::Retrying { due, .. }), _) => {
                (Progress::Retrying, None, Some(store.clock().wall(due)))
            }
            (Some(Place::Dead(death)), _) => (Progress::Dead, Some(death.reason.to_string()), None),
            (None, Some(Outcome::Delivered)) => (Progress::Delivered, None, None),
            (None, Some(Outcome::Purged)) => (Progress::Purged, None, None),
            (None, _) => (Progress::Settled, None, None),
        };
        Recipient {
            endpoint: queue_name,
            state,
            in_flight: false,
            wire_id: wire_id.filter(|wire_id| wire_id != id),
            reason,
            next_attempt_at,
            attempts,
        }
    };
    Ok(deliveries.map(recipient).collect())
}
