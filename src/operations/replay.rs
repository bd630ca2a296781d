//! Sends an endpoint again what it has had.

use std::io;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::bulk::{Count, EventChoice, Upto, warnings_for};
use super::paging::When;
use super::rate_limit::Activity;
use super::{Action, Caller, Scope};
use crate::basics::name::QueueId;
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
    /// `false` leaves out the events that the history shows as purged.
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
    let Period { since, until, kind, purged, mut upto, dry_run } = period;
    let choice = EventChoice::new(kind.as_deref(), Some(since), until)?;
    let queue = scope.configured_queue(&name).await?;
    if dry_run && upto.is_none() {
        upto = Some(Upto::now(scope, &[scope.report(&name).await?]).await?);
    }
    let count = scope
        .blocking(move |scope| {
            let store = &scope.daemon.store;
            let is_counted = |seq| upto.is_none_or(|upto| seq < upto.next_event);
            let mut events =
                store.settled_events(&queue, &|event| is_counted(event.seq) && choice.includes(event))?;
            if let Some(upto) = upto {
                events = events.without(&settled_since(scope, &queue, &events, upto.next_serial)?);
            }
            if purged == Some(false) {
                events = events.without(&last_purged(scope, &queue, &events)?);
            }
            Ok(if dry_run { events.count() } else { store.replay_settled(&queue, &events)? })
        })
        .await?;
    if !dry_run {
        scope.daemon.tell(vec![name.clone()], Command::NoteReplay).await?;
        tracing::info!(endpoint = name, events = count, "replayed delivered events");
        scope.make_durable().await?;
    }
    let warnings = warnings_for(scope, Vec::from_iter((count > 0).then_some(name))).await?;
    Ok(Count { count, upto: upto.filter(|_| dry_run), warnings })
}

fn search(scope: &Scope, queue: &QueueId, events: &Runs, verdicts: &[Verdict]) -> Search {
    let (endpoint, events) = (Some(queue.endpoint().to_string()), Some(events.clone()));
    Search { endpoint, events, verdicts: verdicts.into(), limit: HISTORY_PAGE, ..scope.search() }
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
    let all = search(scope, queue, events, &[Verdict::Delivered, Verdict::Purged]);
    let mut runs = Vec::new();
    visit_history(scope, Search { after_serial: serial.checked_sub(1), ..all }, |_, events| {
        runs.extend_from_slice(events.runs())
    })?;
    Ok(Runs::from_unsorted(runs))
}

/// Those of `events` that were purged, and not delivered afterwards.
fn last_purged(scope: &Scope, queue: &QueueId, events: &Runs) -> io::Result<Runs> {
    let mut ever_purged = Vec::new();
    visit_history(scope, search(scope, queue, events, &[Verdict::Purged]), |_, events| {
        ever_purged.extend_from_slice(events.runs())
    })?;
    let both =
        search(scope, queue, &Runs::from_unsorted(ever_purged), &[Verdict::Delivered, Verdict::Purged]);
    let (mut seen, mut purged) = (rangemap::RangeSet::new(), Vec::new());
    visit_history(scope, both, |verdict, events| {
        for run in events.runs() {
            if verdict == Verdict::Purged {
                purged.extend(seen.gaps(run));
            }
            seen.insert(run.clone());
        }
    })?;
    Ok(Runs::from_unsorted(purged))
}
