//! Sends an endpoint again what it has had.

use std::io;

use rangemap::RangeSet;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::bulk::{Count, EventChoice, NamedQueue, Upto, warnings_for};
use super::paging::When;
use super::rate_limit::Activity;
use super::{Action, Caller, Scope};
use crate::basics::name::QueueId;
use crate::basics::text;
use crate::delivery::Command;
use crate::event::Refusal;
use crate::store::{Runs, Search, Verdict};

/// Entries of the history that are read at a time.
const HISTORY_PAGE: usize = 8192;

/// Settled events. All that is given must hold.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Period {
    /// Those that were accepted since then.
    pub since: When,
    pub until: Option<When>,
    /// `*` matches any run of characters.
    #[serde(rename = "type", skip_serializing_if = "Option::is_none")]
    pub kind: Option<String>,
    /// `false` takes only the events that the history shows as delivered.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub purged: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub upto: Option<Upto>,
    /// Only count them.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub dry_run: bool,
}

/// Queues again the delivered and purged events that were accepted in a period and are still kept.
pub async fn replay(caller: &Caller, name: String, period: Period) -> Result<Count, Refusal> {
    let action = Action::on_endpoint("endpoint.replay", &name).limited_as(Activity::Replay).once();
    caller.perform(action.dry_run(period.dry_run), |scope| replay_period(scope, name, period)).await
}

async fn replay_period(scope: &Scope, name: String, period: Period) -> Result<Count, Refusal> {
    let Period { since, mut until, kind, purged, upto, dry_run } = period;
    let (queue, named) = (scope.configured_queue(&name).await?, NamedQueue::find(scope, &name).await?);
    let upto = Upto::resolve(scope, (upto, dry_run), Some(&named), &mut until).await?;
    let choice = EventChoice::new(kind.as_deref(), Some(since), until)?;
    let (count, unknown) = scope
        .blocking(move |scope| {
            let store = &scope.daemon.store;
            let is_counted = |seq| upto.is_none_or(|upto| seq < upto.next_event);
            let mut events =
                store.settled_events(&queue, &|event| is_counted(event.seq) && choice.includes(event))?;
            if let Some(upto) = upto {
                events = events.without(&settled_since(scope, &queue, &events, upto.next_serial)?);
            }
            let mut unknown = 0;
            if purged == Some(false) {
                let Outcomes { delivered, purged } = last_outcomes(scope, &queue, &events)?;
                unknown = events.without(&delivered).without(&purged).count();
                events = events.among(Some(&delivered));
            }
            Ok((if dry_run { events.count() } else { store.replay_settled(&queue, &events)? }, unknown))
        })
        .await?;
    if !dry_run {
        scope.daemon.tell(vec![name.clone()], Command::NoteReplay).await?;
        tracing::info!(endpoint = name, events = count, "replayed delivered events");
        scope.make_durable().await?;
    }
    let mut warnings = warnings_for(scope, Vec::from_iter((count > 0).then_some(name))).await?;
    warnings.extend((unknown > 0).then(|| {
        let events = text::count(unknown, "event");
        format!("this leaves out {events} of which the history no longer says whether they were delivered or dropped")
    }));
    Ok(Count { count, upto: upto.filter(|_| dry_run), warnings })
}

/// For the entries that settled any of `events`.
fn search(scope: &Scope, queue: &QueueId, events: &Runs) -> Search {
    let verdicts = vec![Verdict::Delivered, Verdict::Purged];
    let (endpoint, events) = (Some(queue.endpoint().to_string()), Some(events.clone()));
    Search { endpoint, events, verdicts, limit: HISTORY_PAGE, ..scope.search() }
}

/// Visits the matches newest first, however many there are.
fn visit_history(scope: &Scope, mut search: Search, mut visit: impl FnMut(Verdict, &Runs)) -> io::Result<()> {
    while search.events.as_ref().is_some_and(|events| !events.is_empty()) {
        let page = scope.daemon.store.attempts(&search)?;
        page.iter().for_each(|found| visit(found.attempt.verdict, &found.attempt.events));
        match page.last() {
            Some(oldest) if page.len() == search.limit => search.before_serial = Some(oldest.serial),
            _ => break,
        }
    }
    Ok(())
}

/// Those of `events` that were delivered or purged from this serial of the history on.
fn settled_since(scope: &Scope, queue: &QueueId, events: &Runs, serial: u64) -> io::Result<Runs> {
    let all = search(scope, queue, events);
    let mut runs = Vec::new();
    visit_history(scope, Search { after_serial: serial.checked_sub(1), ..all }, |_, events| {
        runs.extend_from_slice(events.runs())
    })?;
    Ok(Runs::from_unsorted(runs))
}

/// Events by what last happened to them, as far as the history says.
struct Outcomes {
    delivered: Runs,
    purged: Runs,
}

fn last_outcomes(scope: &Scope, queue: &QueueId, events: &Runs) -> io::Result<Outcomes> {
    let (mut seen, mut delivered, mut purged) = (RangeSet::new(), Vec::new(), Vec::new());
    visit_history(scope, search(scope, queue, events), |verdict, events| {
        for run in events.runs() {
            let outcome = if verdict == Verdict::Delivered { &mut delivered } else { &mut purged };
            outcome.extend(seen.gaps(run));
            seen.insert(run.clone());
        }
    })?;
    Ok(Outcomes { delivered: Runs::from_unsorted(delivered), purged: Runs::from_unsorted(purged) })
}
