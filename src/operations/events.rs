//! One event's story.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::fmt;
use std::io;

use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::ToSchema;

use super::attempts::{AttemptView, Outcome, verdicts};
use super::lookup::{EventQuery, EventSummary, Lookup, look_up, not_found};
use super::{Caller, Right, Scope};
use crate::basics::time::WallTime;
use crate::delivery::State;
use crate::event::{Event, Refusal, Seq};
use crate::store::{Delivery, Found, Place, Runs, Search};

const MOST_ATTEMPTS: usize = 20_000;
const MOST_OTHERS: usize = 100;
const MOST_SETTLED_COPIES: usize = 100;
/// Asking whether a copy is in flight can take a moment, so it is asked of the oldest few that wait.
const MOST_ASKED_IN_FLIGHT: usize = 20;

/// What is said of an event with no recipients. Its record does not tell why it has none. A tenant gets the same
/// words whether or not one of the operator's endpoints took the event.
pub fn why_unrouted(is_for_operator: bool) -> String {
    let nobody = if is_for_operator { "no endpoint" } else { "none of your endpoints" };
    format!(
        "This event was queued for {nobody}. When it was accepted, either none subscribed to it, \
         or those that did skipped it for a full backlog."
    )
}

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
    /// Tells the event from others with its id.
    #[serde(default)]
    pub sequence: u64,
    /// Of this `sequence` alone.
    pub recipients: Vec<Recipient>,
    /// The same event under other numbers, oldest first: the original, and what each resend has queued.
    #[serde(default)]
    pub copies: Vec<EventCopy>,
    /// Copies that are not listed. They are all settled, and older than the newest 100.
    #[serde(default)]
    pub unlisted_copies: u64,
    /// Among the kept events with this id, from 1 for the oldest.
    pub position: usize,
    /// The newest 100 other events that have this id.
    pub others: Vec<EventSummary>,
    /// How many different events have this id too. Copies of this one do not count.
    #[serde(default)]
    pub other_events: u64,
    /// Other tenants that have an event with this id.
    pub other_tenants: Vec<String>,
}

impl Story {
    /// Every delivery of the event, oldest first, with the `sequence` and the time of acceptance of its copy.
    pub fn deliveries(&self) -> Vec<(Seq, WallTime, &Recipient)> {
        let copies = self.copies.iter().map(|copy| (copy.sequence, copy.accepted_at, &copy.recipients));
        let all = copies.chain([(self.sequence, self.accepted_at, &self.recipients)]);
        let mut deliveries = Vec::from_iter(
            all.flat_map(|(seq, at, recipients)| recipients.iter().map(move |to| (seq, at, to))),
        );
        deliveries.sort_by_key(|(seq, ..)| *seq);
        deliveries
    }

    /// The `sequence` of the oldest copy that is kept. The later ones were sent again.
    pub fn first_sequence(&self) -> Seq {
        self.copies.first().map_or(self.sequence, |first| first.sequence.min(self.sequence))
    }
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct EventCopy {
    pub sequence: u64,
    pub accepted_at: WallTime,
    pub recipients: Vec<Recipient>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Recipient {
    pub endpoint: String,
    /// The endpoint has been deleted since, or has gone to another tenant.
    #[serde(default)]
    pub is_removed: bool,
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

/// An event and its copies, with their state and attempts for each recipient.
pub async fn show(caller: &Caller, id: String, query: EventQuery) -> Result<EventView, Refusal> {
    let (scope, sought) = (caller.admit(Right::Read)?, id.clone());
    let (lookup, deliveries) = scope
        .blocking(move |scope| {
            let lookup = look_up(scope, &sought, &query)?;
            let deliveries = listed_deliveries(scope, &lookup)?;
            Ok((lookup, deliveries))
        })
        .await?;
    let in_flight = in_flight(scope, &deliveries).await;
    let listed = deliveries.iter().map(|(seq, _)| *seq).collect();
    let mut view = scope.blocking(move |scope| find(scope, &id, lookup, &listed)).await?;
    explain_waits(scope, &mut view.story, &in_flight).await?;
    Ok(view)
}

/// Of the chosen event and its copies, in order. Only old copies that are settled are left out.
fn listed_deliveries(scope: &Scope, lookup: &Lookup) -> io::Result<Vec<(Seq, Vec<Delivery>)>> {
    let copies = lookup.others.iter().filter(|other| other.is_copy).chain([&lookup.chosen]);
    let all =
        scope.all_deliveries(&Runs::from_unsorted(copies.map(|copy| copy.sequence..copy.sequence + 1)))?;
    let first_recent = all.len().saturating_sub(MOST_SETTLED_COPIES);
    let listed = all.into_iter().enumerate().filter(|(at, (seq, deliveries))| {
        let is_settled = deliveries.iter().all(|to| to.place.is_none());
        *at == 0 || *at >= first_recent || *seq == lookup.chosen.sequence || !is_settled
    });
    Ok(listed.map(|(_, copy)| copy).collect())
}

/// A name that a tenant no longer has may be another's now, so its driver must not be asked.
fn may_ask_driver(scope: &Scope, name: &str) -> bool {
    scope.is_operator() || scope.find_endpoint(name).is_some()
}

/// Which endpoints are sending which copy. Once this returns, the store knows how the others have fared.
async fn in_flight(scope: &Scope, deliveries: &[(Seq, Vec<Delivery>)]) -> HashSet<(Seq, String)> {
    let waits = |to: &&Delivery| {
        matches!(to.place, Some(Place::Waiting | Place::Retrying { .. }))
            && may_ask_driver(scope, &to.queue_name)
    };
    let mut asked = Vec::new();
    for (seq, all) in deliveries {
        let (seq, names) = (*seq, Vec::from_iter(all.iter().filter(waits).map(|to| to.queue_name.clone())));
        if !names.is_empty() && asked.len() < MOST_ASKED_IN_FLIGHT {
            asked.push(async move { (seq, scope.daemon.sending(names, seq).await) });
        }
    }
    let answers = join_all(asked).await.into_iter();
    answers.flat_map(|(seq, names)| names.into_iter().map(move |name| (seq, name))).collect()
}

/// Adds what only the drivers know: which endpoints are gone, and what holds up the deliveries that wait.
async fn explain_waits(
    scope: &Scope,
    story: &mut Story,
    in_flight: &HashSet<(Seq, String)>,
) -> Result<(), Refusal> {
    let waits = |to: &Recipient| matches!(to.state, Progress::Pending | Progress::Retrying);
    let is_asked = |to: &&Recipient| {
        may_ask_driver(scope, &to.endpoint) && (waits(to) || scope.find_endpoint(&to.endpoint).is_none())
    };
    let names = BTreeSet::from_iter(
        story.deliveries().into_iter().map(|(.., to)| to).filter(is_asked).map(|to| to.endpoint.clone()),
    );
    let observed = scope.daemon.observe_named(names.iter().cloned().collect()).await?;
    let states: HashMap<_, _> = names.into_iter().zip(observed.iter().map(|each| each.stats.state)).collect();
    let copies = story.copies.iter_mut().map(|copy| (copy.sequence, &mut copy.recipients));
    for (seq, recipients) in copies.chain([(story.sequence, &mut story.recipients)]) {
        for to in recipients {
            let unasked = if may_ask_driver(scope, &to.endpoint) { State::Active } else { State::Removed };
            let state = states.get(&to.endpoint).copied().unwrap_or(unasked);
            to.is_removed = state == State::Removed;
            to.in_flight = waits(to) && in_flight.contains(&(seq, to.endpoint.clone()));
            if to.in_flight || to.is_removed {
                to.next_attempt_at = None;
            }
            if to.in_flight {
                to.reason = Some("it is in flight".into());
            } else if waits(to) && state != State::Active {
                to.reason = Some(format!("the endpoint is {state}"));
            }
        }
    }
    Ok(())
}

fn find(scope: &Scope, id: &str, lookup: Lookup, listed: &Runs) -> Result<EventView, Refusal> {
    let (store, Lookup { chosen, mut others, .. }) = (&scope.daemon.store, lookup);
    // An attempt is recorded before its event moves, so asking this first never shows a move without its cause.
    let mut deliveries = HashMap::<_, _>::from_iter(scope.all_deliveries(listed)?);
    let search = Search {
        events: Some(listed.clone()),
        verdicts: verdicts(None),
        limit: MOST_ATTEMPTS,
        ..scope.search()
    };
    let mut attempts = HashMap::<_, Vec<_>>::new();
    for found in store.attempts(&search)?.into_iter().rev() {
        attempts.entry(found.endpoint.clone()).or_default().push(found);
    }
    let (mut body, mut copies) = (None, Vec::new());
    store.read_events(listed, &mut |event| {
        let recipient = |to: Delivery| {
            let attempts = attempts.get(&**to.routed_to.endpoint()).map_or(&[][..], Vec::as_slice);
            recipient(scope, event, to, attempts)
        };
        let recipients = deliveries.remove(&event.seq).into_iter().flatten().map(recipient).collect();
        if event.seq == chosen.sequence {
            body = Some((EventBody::of(event), recipients));
        } else {
            copies.push(EventCopy { sequence: event.seq, accepted_at: event.accepted_at, recipients });
        }
    })?;
    let (event, recipients) = body.ok_or_else(|| not_found(id, true, 0))?;
    let other_tenants: BTreeSet<_> = others.iter().filter_map(|other| other.tenant.clone()).collect();
    let other_tenants =
        other_tenants.into_iter().filter(|other| Some(other) != event.tenant.as_ref()).collect();
    let all_copies = others.iter().filter(|other| other.is_copy).count();
    let (unlisted_copies, other_events) =
        (all_copies.saturating_sub(copies.len()) as u64, (others.len() - all_copies) as u64);
    others.truncate(MOST_OTHERS);
    let EventSummary { accepted_at, sequence, position, .. } = chosen;
    let story = Story {
        accepted_at,
        sequence,
        recipients,
        copies,
        unlisted_copies,
        position,
        others,
        other_events,
        other_tenants,
    };
    Ok(EventView { event, story })
}

/// `attempts` are the endpoint's, oldest first. Some may be for other copies of the event.
fn recipient(
    scope: &Scope,
    event: &Event,
    Delivery { queue_name, place, .. }: Delivery,
    attempts: &[Found],
) -> Recipient {
    let view = |Found { serial, endpoint, tenant, attempt }: &Found| AttemptView {
        event_sequences: vec![event.seq],
        ..AttemptView::new(
            Some(*serial),
            (endpoint.clone(), tenant.as_ref()),
            attempt.clone(),
            vec![event.id.to_string()],
        )
    };
    let attempts =
        Vec::from_iter(attempts.iter().filter(|found| found.attempt.events.contains(event.seq)).map(view));
    let (state, reason, next_attempt_at) = match (place, attempts.last().map(|last| last.outcome)) {
        (Some(Place::Waiting), _) => (Progress::Pending, None, None),
        (Some(Place::Retrying { due, .. }), _) => {
            (Progress::Retrying, None, Some(scope.daemon.store.clock().wall(due)))
        }
        (Some(Place::Dead(death)), _) => (Progress::Dead, Some(death.reason.to_string()), None),
        (None, Some(Outcome::Delivered)) => (Progress::Delivered, None, None),
        (None, Some(Outcome::Purged)) => (Progress::Purged, None, None),
        (None, _) => (Progress::Settled, None, None),
    };
    let wire_id = scope.find_endpoint(&queue_name).map(|endpoint| endpoint.wire.id_of(event).into_string());
    Recipient {
        endpoint: queue_name,
        is_removed: false,
        state,
        in_flight: false,
        wire_id: wire_id.filter(|wire_id| **wire_id != *event.id),
        reason,
        next_attempt_at,
        attempts,
    }
}
