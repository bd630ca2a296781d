//! The dead queue.

use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::io;
use std::ops::ControlFlow;

use futures_util::future::OptionFuture;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::bulk::{Count, EventChoice, NamedQueue, Upto, period, warnings_for};
use super::events::EventBody;
use super::paging::{MOST_PAGE_BYTES, Page, When, bad_cursor, page_size};
use super::rate_limit::Activity;
use super::{Action, Caller, Right, Scope};
use crate::basics::name::QueueId;
use crate::basics::time::WallTime;
use crate::delivery::Command;
use crate::event::{Code, Refusal};
use crate::store::{DeadChoice, Operate, QueueReport, Runs, Store};

#[derive(Serialize, ToSchema)]
pub struct DeadEvent {
    #[serde(flatten)]
    pub death: DeathView,
    #[serde(flatten)]
    pub event: EventBody,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct DeathView {
    pub endpoint: String,
    /// Tells the event from others with its id.
    #[serde(default)]
    pub sequence: u64,
    pub died_at: WallTime,
    pub attempts: u32,
    pub reason: String,
}

#[derive(Clone, Default, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct DeadQuery {
    /// Only those of this tenant's endpoints.
    pub tenant: Option<String>,
    pub endpoint: Option<String>,
    /// Only those that died since then.
    #[param(value_type = Option<String>)]
    pub since: Option<When>,
    pub limit: Option<usize>,
    pub cursor: Option<String>,
}

/// Of one endpoint or tenant, if that is given.
fn queues(
    scope: &Scope,
    endpoint: Option<&str>,
    tenant: Option<String>,
) -> Result<Vec<QueueReport>, Refusal> {
    let tenant = scope.narrow(tenant)?;
    let mut queues = match endpoint {
        Some(name) => vec![scope.queue(name)?],
        None => scope.queues(tenant.clone())?,
    };
    queues.retain(|queue| tenant.is_none() || queue.id.tenant().name() == tenant.as_deref());
    Ok(queues)
}

/// Dead events, by endpoint and then oldest first.
pub async fn list(caller: &Caller, query: DeadQuery) -> Result<Page<DeadEvent>, Refusal> {
    let scope = caller.admit(Right::Read)?;
    let (size, choice) = (
        page_size(query.limit)?,
        DeadChoice { died: Some(period(query.since, None)?), ..DeadChoice::default() },
    );
    scope
        .blocking(move |scope| {
            let store = &scope.daemon.store;
            let cursor = query.cursor.as_deref().unwrap_or("0:").split_once(':');
            let (first_seq, first_name) =
                cursor.and_then(|(seq, name)| Some((seq.parse().ok()?, name))).ok_or_else(bad_cursor)?;
            let (mut items, mut bytes) = (Vec::new(), 0);
            let queues = queues(scope, query.endpoint.as_deref(), query.tenant)?;
            for QueueReport { id, name, .. } in queues.into_iter().filter(|queue| queue.dead > 0) {
                let from = match name.as_str().cmp(first_name) {
                    Ordering::Less => continue,
                    Ordering::Equal => first_seq,
                    Ordering::Greater => 0,
                };
                let listed = store.dead_events(&id, &choice, from, &mut |event, death| {
                    if items.len() == size || bytes >= MOST_PAGE_BYTES {
                        return ControlFlow::Break(());
                    }
                    bytes += event.size();
                    let (endpoint, reason) = (name.clone(), death.reason.to_string());
                    let death = DeathView {
                        endpoint,
                        sequence: event.seq,
                        died_at: death.at.wall,
                        attempts: death.attempts,
                        reason,
                    };
                    items.push(DeadEvent { death, event: EventBody::of(event) });
                    ControlFlow::Continue(())
                })?;
                if let Some(seq) = listed {
                    return Ok(Page { items, next: Some(format!("{seq}:{name}")) });
                }
            }
            Ok(Page { items, next: None })
        })
        .await
}

/// All that is given must hold. To choose everything, say `all`.
#[derive(Clone, Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Selection {
    pub endpoint: Option<String>,
    pub ids: Option<Vec<String>>,
    /// Only the one among `ids` that has this `sequence`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sequence: Option<u64>,
    /// Only this tenant's among `ids`. With no `ids`, only those of its endpoints.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tenant: Option<String>,
    /// `*` matches any run of characters.
    #[serde(rename = "type", skip_serializing_if = "Option::is_none")]
    pub kind: Option<String>,
    /// Those that died since then.
    pub since: Option<When>,
    /// Those that died before then.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub until: Option<When>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub upto: Option<Upto>,
    #[serde(default)]
    pub all: bool,
    /// Only count them.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub dry_run: bool,
}

impl Selection {
    fn action(&self, name: &'static str) -> Action {
        let action =
            self.endpoint.as_ref().map_or(Action::new(name), |endpoint| Action::on_endpoint(name, endpoint));
        action.dry_run(self.dry_run)
    }
}

/// Queues dead events again, with their ids and a fresh retry schedule.
pub async fn replay(caller: &Caller, selection: Selection) -> Result<Count, Refusal> {
    let action = selection.action("dead.replay").limited_as(Activity::Replay).once();
    caller.perform(action, |scope| replay_selected(scope, selection)).await
}

async fn replay_selected(scope: &Scope, selection: Selection) -> Result<Count, Refusal> {
    let dry_run = selection.dry_run;
    let (names, counted) = apply(scope, selection, Operate::replay_dead).await?;
    if !dry_run {
        scope.daemon.tell(names.clone(), Command::NoteReplay).await?;
        tracing::info!(events = counted.count, "replayed dead events");
    }
    Ok(Count { warnings: warnings_for(scope, names).await?, ..counted })
}

/// Drops dead events.
pub async fn purge(caller: &Caller, selection: Selection) -> Result<Count, Refusal> {
    let action = selection.action("dead.purge");
    caller.perform(action, |scope| purge_selected(scope, selection)).await
}

async fn purge_selected(scope: &Scope, selection: Selection) -> Result<Count, Refusal> {
    let dry_run = selection.dry_run;
    let (_, counted) = apply(scope, selection, Operate::purge_dead).await?;
    if !dry_run {
        tracing::warn!(events = counted.count, "purged dead events");
    }
    Ok(counted)
}

/// Also gives the endpoints that have any of the events.
async fn apply(
    scope: &Scope,
    selection: Selection,
    change: fn(&dyn Store, &QueueId, &DeadChoice) -> io::Result<u64>,
) -> Result<(Vec<String>, Count), Refusal> {
    let Selection { endpoint, ids, sequence, tenant, kind, since, mut until, upto, all, dry_run } = selection;
    if sequence.is_some() && ids.is_none() {
        return Err(Code::InvalidField.because("`sequence` narrows `ids`; give those too"));
    }
    let is_narrowed = endpoint.is_some()
        || ids.is_some()
        || tenant.is_some()
        || kind.is_some()
        || since.or(until).is_some();
    if !is_narrowed && !all {
        return Err(Code::InvalidField.because(
            "say which events: give `endpoint`, `tenant`, `ids`, `type`, `since` or `until`, or else `all`",
        ));
    }
    let tenant = scope.narrow(tenant)?;
    let named = OptionFuture::from(endpoint.as_deref().map(|name| NamedQueue::find(scope, name)))
        .await
        .transpose()?;
    let upto = Upto::resolve(scope, (upto, dry_run), named.as_ref(), &mut until).await?;
    let died = period(since, until)?;
    let of_type = EventChoice::new(kind.as_deref(), None, None)?;
    let owner = tenant.clone().filter(|_| ids.is_none());
    let (names, count) = scope
        .blocking(move |scope| {
            let events = ids.map(|ids| events_with_ids(scope, &ids, tenant.as_deref())).transpose()?;
            let events = events.map(|events| events.among(sequence.map(Runs::one).as_ref()));
            let choice = DeadChoice { events, died: Some(died), died_by: upto.map(|upto| upto.moment) };
            let (store, mut names, mut total) = (&*scope.daemon.store, Vec::new(), 0);
            let queues = queues(scope, endpoint.as_deref(), owner)?;
            for QueueReport { id, name, .. } in queues.into_iter().filter(|queue| queue.dead > 0) {
                let choice = narrowed(scope, &id, choice.clone(), &of_type)?;
                let count =
                    if dry_run { store.count_dead(&id, &choice)? } else { change(store, &id, &choice)? };
                total += count;
                names.extend((count > 0).then_some(name));
            }
            Ok((names, total))
        })
        .await?;
    if !dry_run {
        scope.make_durable().await?;
    }
    Ok((names, Count { count, upto: upto.filter(|_| dry_run), warnings: Vec::new() }))
}

fn events_with_ids(scope: &Scope, ids: &[String], tenant: Option<&str>) -> io::Result<Runs> {
    let mut seqs = BTreeSet::new();
    // Thousands of events may have one id, so it is looked up once however often it is given.
    for id in BTreeSet::from_iter(ids) {
        scope.daemon.store.read_events(&scope.events_with_id(id)?, &mut |event| {
            seqs.extend(tenant.is_none_or(|tenant| event.tenant == Some(tenant)).then_some(event.seq))
        })?;
    }
    Ok(seqs.into_iter().collect())
}

/// The part of `choice` that `events` includes too.
pub(super) fn narrowed(
    scope: &Scope,
    queue: &QueueId,
    choice: DeadChoice,
    events: &EventChoice,
) -> io::Result<DeadChoice> {
    let chosen = events.among(|visit| {
        scope.daemon.store.dead_events(queue, &choice, 0, &mut |event, _| {
            visit(event);
            ControlFlow::Continue(())
        })
    })?;
    Ok(DeadChoice { events: chosen.or(choice.events), ..choice })
}
