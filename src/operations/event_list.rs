//! Lists and searches the events that are kept.

use std::collections::HashMap;
use std::fmt;
use std::io;
use std::time::{Duration, Instant};

use rangemap::RangeMap;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::event_walk::{Cursor, Order, Period, Walk};
use super::events::{EventBody, Progress};
use super::paging::{MOST_PAGE_BYTES, Page, When, bad_cursor, page_size};
use super::{Caller, Right, Scope, attempts};
use crate::basics::name::plain_name;
use crate::basics::time::WallTime;
use crate::event::{Code, Event, Refusal, Seq};
use crate::json::Phrase;
use crate::routing::{matches_pattern, shortest_pattern};
use crate::store::{Among, Delivery, Found, Place, QueueReport, Runs, Search, Verdict};

/// Events that are looked at in one step. Fewer are, if those of the last step were large or had many recipients.
const FIRST_STEP: u64 = 128;
const LARGEST_STEP: u64 = 1024;
const STEP_BYTES: u64 = 16 << 20;
/// Finding where an event stands with one recipient takes about as long as reading this much.
const BYTES_PER_RECIPIENT: u64 = 256;

/// A page ends early after looking at this many, so that a rare match costs no request much.
const MOST_EXAMINED: u64 = 50_000;
/// It also ends after this long, once it has read `STEP_BYTES` or looked at two of the largest steps.
const LONGEST_SEARCH: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum StateFilter {
    /// Neither delivered nor dead, so also retrying.
    Pending,
    Retrying,
    Delivered,
    Dead,
    Purged,
    /// It was queued for no endpoint: none wanted it, or those that did skipped it.
    Unrouted,
}

impl fmt::Display for StateFilter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

#[derive(Clone, Default, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct EventFilter {
    pub tenant: Option<String>,
    /// All that have this id.
    pub id: Option<String>,
    /// `*` matches any run of characters.
    #[serde(rename = "type")]
    pub kind: Option<String>,
    /// One of the event's recipients.
    pub endpoint: Option<String>,
    /// At any recipient, or at `endpoint`.
    #[param(inline)]
    pub state: Option<StateFilter>,
    /// Only those accepted since then.
    #[param(value_type = Option<String>)]
    pub since: Option<When>,
    /// Only those accepted before then.
    #[param(value_type = Option<String>)]
    pub until: Option<When>,
    /// All that have this ordering key.
    pub key: Option<String>,
    /// Text in the payload, in any case.
    pub q: Option<String>,
    /// With `oldest`, the last page's `next` leads to the events that are accepted later.
    #[param(inline)]
    pub order: Option<Order>,
    pub limit: Option<usize>,
    pub cursor: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct ListedEvent {
    #[serde(flatten)]
    pub event: EventBody,
    #[serde(flatten)]
    pub routing: Routing,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Routing {
    pub accepted_at: WallTime,
    /// Tells the event from others with its id.
    #[serde(default)]
    pub sequence: u64,
    /// Empty if the event is unrouted.
    pub recipients: Vec<RecipientState>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct RecipientState {
    pub endpoint: String,
    pub state: Progress,
}

impl EventFilter {
    /// The fewest events that are sure to include all matches.
    fn among(&self, scope: &Scope, queue: Option<QueueReport>) -> Result<Among, Refusal> {
        let holding = |holds: fn(&QueueReport) -> bool| {
            let queues = queue.clone().map_or_else(|| scope.queues(None), |queue| Ok(vec![queue]))?;
            Ok(queues.into_iter().filter(holds).map(|queue| queue.id).collect())
        };
        // A tenant's events may also wait for an endpoint that takes those of all tenants.
        let spans_queues = scope.is_operator() && self.tenant.is_some() && queue.is_none();
        let owner = queue.as_ref().and_then(|queue| queue.id.tenant().name()).filter(|owner| *owner != "*");
        let is_of_former_endpoint = self.endpoint.is_some() && queue.is_none();
        let is_newest_first = self.order != Some(Order::Oldest);
        match self.state.filter(|_| is_newest_first && !spans_queues && !is_of_former_endpoint) {
            Some(StateFilter::Pending) => holding(|queue| queue.pending > 0).map(Among::PendingIn),
            Some(StateFilter::Retrying) => holding(|queue| queue.retrying > 0).map(Among::PendingIn),
            Some(StateFilter::Dead) => holding(|queue| queue.dead > 0).map(Among::DeadIn),
            _ => Ok(self
                .tenant
                .as_deref()
                .or(owner)
                .map_or(Among::All, |tenant| Among::OfTenant(tenant.into()))),
        }
    }

    fn passes(&self, event: &Event, phrase: Option<&Phrase>) -> bool {
        self.tenant.as_deref().is_none_or(|tenant| event.tenant == Some(tenant))
            && self.kind.as_deref().is_none_or(|pattern| matches_pattern(pattern, event.kind))
            && self.key.as_deref().is_none_or(|key| event.key == Some(key))
            && phrase.is_none_or(|phrase| phrase.is_in(event.payload))
    }

    /// Leaves out the events that cannot be in `state`, which costs less than asking each of their queues.
    fn narrow_by_history(&self, scope: &Scope, events: Runs) -> io::Result<Runs> {
        let verdict = match self.state {
            Some(StateFilter::Delivered) => Verdict::Delivered,
            Some(StateFilter::Purged) => Verdict::Purged,
            _ => return Ok(events),
        };
        let (attempts, span) = (attempts_for(scope, &events, vec![verdict])?, events.span());
        let is_meant =
            |found: &&Found| self.endpoint.as_deref().is_none_or(|name| plain_name(name) == found.endpoint);
        let settled = attempts.iter().filter(is_meant).flat_map(|found| found.attempt.events.within(&span));
        Ok(Runs::from_unsorted(settled).runs().iter().flat_map(|run| events.within(run)).collect())
    }

    fn passes_with(&self, recipients: &[RecipientState]) -> bool {
        let is_meant = |to: &&RecipientState| self.endpoint.as_ref().is_none_or(|name| *name == to.endpoint);
        let any_is = |state| recipients.iter().filter(is_meant).any(|to| to.state == state);
        match self.state {
            None => self.endpoint.is_none() || recipients.iter().any(|to| is_meant(&to)),
            Some(StateFilter::Unrouted) => self.endpoint.is_none() && recipients.is_empty(),
            Some(StateFilter::Pending) => any_is(Progress::Pending) || any_is(Progress::Retrying),
            Some(StateFilter::Retrying) => any_is(Progress::Retrying),
            Some(StateFilter::Delivered) => any_is(Progress::Delivered),
            Some(StateFilter::Dead) => any_is(Progress::Dead),
            Some(StateFilter::Purged) => any_is(Progress::Purged),
        }
    }
}

/// The events that are kept, routed or not. A page may be short and still have a `next`.
pub async fn list(caller: &Caller, filter: EventFilter) -> Result<Page<ListedEvent>, Refusal> {
    let scope = caller.admit(Right::Read)?;
    let kind = filter.kind.as_deref().map(shortest_pattern);
    let filter = EventFilter { tenant: scope.narrow(filter.tenant)?, kind, ..filter };
    scope.blocking(move |scope| checked_page(scope, &filter)).await
}

/// The history outlives an endpoint, so an unknown name is an error only if nothing has it.
fn checked_page(scope: &Scope, filter: &EventFilter) -> Result<Page<ListedEvent>, Refusal> {
    let Some(name) = &filter.endpoint else { return page(scope, filter, None) };
    match scope.queue(name) {
        Err(unknown) if unknown.code == Code::NotFound => {
            let page = page(scope, filter, None)?;
            let is_known =
                !page.items.is_empty() || filter.cursor.is_some() || attempts::has_any(scope, name)?;
            if is_known { Ok(page) } else { Err(unknown) }
        }
        queue => page(scope, filter, Some(queue?)),
    }
}

/// `queue` is that of the filter's endpoint.
fn page(
    scope: &Scope,
    filter: &EventFilter,
    queue: Option<QueueReport>,
) -> Result<Page<ListedEvent>, Refusal> {
    let (store, size, among) = (&scope.daemon.store, page_size(filter.limit)?, filter.among(scope, queue)?);
    let with_id = filter.id.as_deref().map(|id| scope.events_with_id(id)).transpose()?;
    let given = filter.cursor.as_deref().map(str::parse::<Cursor>).transpose().map_err(|()| bad_cursor())?;
    let asked = Period { since: filter.since.map(|when| when.0), until: filter.until.map(|when| when.0) };
    let period = given.as_ref().and_then(|cursor| cursor.period).unwrap_or(asked);
    let walk = Walk { store: &**store, order: filter.order.unwrap_or_default(), period, among, with_id };
    let phrase = filter.q.as_deref().map(Phrase::new);
    let mut cursor = given.map_or_else(|| walk.first_cursor(), |cursor| Ok(cursor.seq))?;
    let (mut items, mut bytes, mut effort) = (Vec::new(), 0, Effort::new(size));
    while !effort.is_spent() {
        let candidates = walk.step(cursor, effort.step)?;
        if candidates.is_empty() {
            // Even after `until` an event may still be on its way to the disk.
            let next = (walk.order == Order::Oldest).then(|| walk.cursor_text(cursor));
            return Ok(Page { items, next });
        }
        // A tenant's events lie far apart, so a second read costs as much as the first.
        let (mut held, mut held_bytes, mut passing, mut has_ended) =
            (HashMap::new(), 0, Runs::default(), false);
        let lists_all_passing = filter.state.is_none() && filter.endpoint.is_none();
        store.read_events(&candidates, &mut |event| {
            effort.events += 1;
            effort.bytes += event.size() as u64;
            has_ended |= walk.ends_at(event.accepted_at);
            if period.contains(event.accepted_at) && filter.passes(event, phrase.as_ref()) {
                passing.push(event.seq..event.seq + 1);
                if lists_all_passing && held_bytes < MOST_PAGE_BYTES {
                    held_bytes += event.size();
                    held.insert(event.seq, Body::of(event));
                }
            }
        })?;
        let mut routed = recipients(scope, &filter.narrow_by_history(scope, passing)?)?;
        if walk.order == Order::Newest {
            routed.reverse();
        }
        for (seq, recipients) in routed {
            effort.bytes += BYTES_PER_RECIPIENT * recipients.len() as u64;
            if !filter.passes_with(&recipients) {
                continue;
            }
            if items.len() == size || bytes >= MOST_PAGE_BYTES {
                return Ok(Page { items, next: Some(walk.cursor_text(walk.order.cursor_at(seq))) });
            }
            let mut found = held.remove(&seq);
            if found.is_none() {
                store.read_events(&Runs::one(seq), &mut |event| found = Some(Body::of(event)))?;
            }
            if let Some(Body { event, accepted_at, listed_bytes }) = found {
                bytes += listed_bytes;
                items
                    .push(ListedEvent { event, routing: Routing { accepted_at, sequence: seq, recipients } });
            }
        }
        if has_ended {
            return Ok(Page { items, next: None });
        }
        cursor = walk.cursor_after(&candidates);
        effort.adjust_step();
    }
    Ok(Page { items, next: Some(walk.cursor_text(cursor)) })
}

/// What is listed of an event besides its recipients.
struct Body {
    event: EventBody,
    accepted_at: WallTime,
    listed_bytes: usize,
}

impl Body {
    fn of(event: &Event) -> Self {
        Self { event: EventBody::of(event), accepted_at: event.accepted_at, listed_bytes: event.size() }
    }
}

/// What the search for one page has cost so far.
struct Effort {
    began: Instant,
    events: u64,
    bytes: u64,
    /// How many events to look at next.
    step: u64,
}

impl Effort {
    fn new(page_size: usize) -> Self {
        Self { began: Instant::now(), events: 0, bytes: 0, step: FIRST_STEP.min(page_size as u64 + 1) }
    }

    fn adjust_step(&mut self) {
        let bytes_per_event = self.bytes / self.events.max(1);
        self.step = (self.step * 4).min(STEP_BYTES / bytes_per_event.max(1)).clamp(1, LARGEST_STEP);
    }

    /// Time alone ends no search, so that a busy machine does not split the list of a few events.
    fn is_spent(&self) -> bool {
        let has_done_much = self.events > 2 * LARGEST_STEP || self.bytes > STEP_BYTES;
        self.events >= MOST_EXAMINED || has_done_much && self.began.elapsed() > LONGEST_SEARCH
    }
}

/// In ascending order.
fn recipients(scope: &Scope, events: &Runs) -> Result<Vec<(Seq, Vec<RecipientState>)>, Refusal> {
    if events.is_empty() {
        return Ok(Vec::new());
    }
    let deliveries = scope.all_deliveries(events)?;
    let settled = deliveries.iter().filter(|(_, all)| all.iter().any(|to| to.place.is_none()));
    let outcomes = last_outcomes(scope, &settled.map(|(seq, _)| *seq).collect())?;
    let state = |seq, Delivery { routed_to, queue_name, place, .. }| RecipientState {
        endpoint: queue_name,
        state: match place {
            Some(Place::Waiting) => Progress::Pending,
            Some(Place::Retrying { .. }) => Progress::Retrying,
            Some(Place::Dead(_)) => Progress::Dead,
            None => outcomes
                .get(&**routed_to.endpoint())
                .and_then(|of| of.get(&seq))
                .copied()
                .unwrap_or(Progress::Settled),
        },
    };
    Ok(deliveries
        .into_iter()
        .map(|(seq, all)| (seq, all.into_iter().map(|to| state(seq, to)).collect()))
        .collect())
}

/// By endpoint. Only the history says whether a settled event was delivered or purged.
fn last_outcomes(scope: &Scope, events: &Runs) -> Result<HashMap<String, RangeMap<Seq, Progress>>, Refusal> {
    let mut outcomes = HashMap::<_, RangeMap<_, _>>::new();
    let oldest_first =
        attempts_for(scope, events, vec![Verdict::Delivered, Verdict::Purged])?.into_iter().rev();
    for Found { endpoint, attempt, .. } in oldest_first {
        let state = if attempt.verdict == Verdict::Purged { Progress::Purged } else { Progress::Delivered };
        let runs = attempt.events.within(&events.span()).map(|run| (run, state)).collect::<Vec<_>>();
        outcomes.entry(endpoint).or_default().extend(runs);
    }
    Ok(outcomes)
}

fn attempts_for(scope: &Scope, events: &Runs, verdicts: Vec<Verdict>) -> io::Result<Vec<Found>> {
    if events.is_empty() {
        return Ok(Vec::new());
    }
    let search = Search { events: Some(events.clone()), verdicts, limit: usize::MAX, ..scope.search() };
    scope.daemon.store.attempts(&search)
}
