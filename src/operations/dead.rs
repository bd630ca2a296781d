//! The dead queue.

use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::io;
use std::ops::ControlFlow;

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::events::EventBody;
use super::paging::{Count, MOST_PAGE_BYTES, Page, When, bad_cursor, page_size};
use super::rate_limit::Activity;
use super::{Action, Caller, Right, Scope};
use crate::basics::name::QueueId;
use crate::basics::time::WallTime;
use crate::delivery::Command;
use crate::event::{Code, Refusal};
use crate::store::{DeadChoice, Operate, QueueReport, Store};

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

/// Those with dead events, of one endpoint or tenant if that is given.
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
    queues.retain(|queue| {
        queue.dead > 0 && (tenant.is_none() || queue.id.tenant().name() == tenant.as_deref())
    });
    Ok(queues)
}

/// Dead events, by endpoint and then oldest first.
pub async fn list(caller: &Caller, query: DeadQuery) -> Result<Page<DeadEvent>, Refusal> {
    let scope = caller.admit(Right::Read)?;
    let (size, choice) =
        (page_size(query.limit)?, DeadChoice { events: None, died_since: query.since.map(|since| since.0) });
    scope
        .blocking(move |scope| {
            let store = &scope.daemon.store;
            let cursor = query.cursor.as_deref().unwrap_or("0:").split_once(':');
            let (first_seq, first_name) =
                cursor.and_then(|(seq, name)| Some((seq.parse().ok()?, name))).ok_or_else(bad_cursor)?;
            let (mut items, mut bytes) = (Vec::new(), 0);
            for QueueReport { id, name, .. } in queues(scope, query.endpoint.as_deref(), query.tenant)? {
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
                    let death =
                        DeathView { endpoint, died_at: death.at.wall, attempts: death.attempts, reason };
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
    /// Only this tenant's among `ids`. With no `ids`, only those of its endpoints.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tenant: Option<String>,
    /// Only those of this type among `ids`.
    #[serde(rename = "type", skip_serializing_if = "Option::is_none")]
    pub kind: Option<String>,
    /// Those that died since then.
    pub since: Option<When>,
    #[serde(default)]
    pub all: bool,
    /// Only count them.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub dry_run: bool,
}

/// Queues dead events again, with their ids and a fresh retry schedule.
pub async fn replay(caller: &Caller, selection: Selection) -> Result<Count, Refusal> {
    let action = Action::new("dead.replay").limited_as(Activity::Replay).once().dry_run(selection.dry_run);
    caller.perform(action, |scope| replay_selected(scope, selection)).await
}

async fn replay_selected(scope: &Scope, selection: Selection) -> Result<Count, Refusal> {
    if selection.dry_run {
        return count(scope, selection).await;
    }
    let (names, count) = apply(scope, selection, Operate::replay_dead).await?;
    scope.daemon.tell(names, Command::NoteReplay).await?;
    tracing::info!(events = count, "replayed dead events");
    Ok(Count { count })
}

/// Drops dead events for good.
pub async fn purge(caller: &Caller, selection: Selection) -> Result<Count, Refusal> {
    let action = Action::new("dead.purge").dry_run(selection.dry_run);
    caller.perform(action, |scope| purge_selected(scope, selection)).await
}

async fn purge_selected(scope: &Scope, selection: Selection) -> Result<Count, Refusal> {
    if selection.dry_run {
        return count(scope, selection).await;
    }
    let (_, count) = apply(scope, selection, Operate::purge_dead).await?;
    tracing::warn!(events = count, "purged dead events");
    Ok(Count { count })
}

async fn count(scope: &Scope, selection: Selection) -> Result<Count, Refusal> {
    apply(scope, selection, Operate::count_dead).await.map(|(_, count)| Count { count })
}

/// Gives the endpoints that were touched, and the number of events.
async fn apply(
    scope: &Scope,
    selection: Selection,
    change: fn(&dyn Store, &QueueId, &DeadChoice) -> io::Result<u64>,
) -> Result<(Vec<String>, u64), Refusal> {
    if selection.kind.is_some() && selection.ids.is_none() {
        return Err(Code::InvalidField.because("`type` narrows `ids`; give those too"));
    }
    if matches!(selection, Selection { endpoint: None, ids: None, tenant: None, since: None, all: false, .. })
    {
        return Err(Code::InvalidField
            .because("say which events: give `endpoint`, `tenant`, `ids` or `since`, or else `all`"));
    }
    let (tenant, dry_run) = (scope.narrow(selection.tenant.clone())?, selection.dry_run);
    let changed = scope
        .blocking(move |scope| {
            let store = &scope.daemon.store;
            let mut seqs = BTreeSet::new();
            // Thousands of events may have one id, so it is looked up once however often it is given.
            for id in BTreeSet::from_iter(selection.ids.iter().flatten()) {
                store.read_events(&scope.events_with_id(id)?, &mut |event| {
                    if tenant.as_deref().is_none_or(|tenant| event.tenant == Some(tenant))
                        && selection.kind.as_deref().is_none_or(|kind| event.kind == kind)
                    {
                        seqs.insert(event.seq);
                    }
                })?;
            }
            let choice = DeadChoice {
                events: selection.ids.map(|_| seqs.into_iter().collect()),
                died_since: selection.since.map(|since| since.0),
            };
            let (mut names, mut total) = (Vec::new(), 0);
            for queue in
                queues(scope, selection.endpoint.as_deref(), tenant.filter(|_| choice.events.is_none()))?
            {
                let count = change(&**store, &queue.id, &choice)?;
                total += count;
                names.extend((count > 0).then_some(queue.name));
            }
            Ok((names, total))
        })
        .await?;
    if !dry_run {
        scope.make_durable().await?;
    }
    Ok(changed)
}
