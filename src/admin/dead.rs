//! The dead queue.

use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::io;
use std::ops::ControlFlow;
use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::endpoints::queue_named;
use super::events::EventBody;
use super::paging::{Count, MOST_PAGE_BYTES, Page, When, bad_cursor, page_size};
use super::{Answer, Given, Params, Running, at_store, commands, make_durable};
use crate::daemon::Daemon;
use crate::delivery::Command;
use crate::event::{Code, Refusal};
use crate::name::QueueId;
use crate::store::{DeadChoice, QueueReport, Store};
use crate::time::WallTime;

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
    pub endpoint: Option<String>,
    /// Only those that died since then.
    #[param(value_type = Option<String>)]
    pub since: Option<When>,
    pub limit: Option<usize>,
    pub cursor: Option<String>,
}

fn queues(store: &Store, only: Option<&str>) -> Result<Vec<QueueReport>, Refusal> {
    match only {
        Some(name) => Ok(vec![queue_named(store, name)?]),
        None => Ok(store.queue_reports().into_iter().filter(|queue| queue.dead > 0).collect()),
    }
}

/// Dead events, by endpoint and then oldest first.
#[utoipa::path(
    get, path = "/v1/dead", operation_id = "list_dead", params(DeadQuery),
    responses((status = OK, description = "Done", body = Page<DeadEvent>)),
)]
pub async fn list(State(daemon): Running, Params(query): Params<DeadQuery>) -> Answer<Page<DeadEvent>> {
    let (size, choice) =
        (page_size(query.limit)?, DeadChoice { events: None, died_since: query.since.map(|since| since.0) });
    at_store(&daemon, move |store| {
        let cursor = query.cursor.as_deref().unwrap_or("0:").split_once(':');
        let (first_seq, first_name) =
            cursor.and_then(|(seq, name)| Some((seq.parse().ok()?, name))).ok_or_else(bad_cursor)?;
        let (mut items, mut bytes) = (Vec::new(), 0);
        for QueueReport { id, name, .. } in queues(store, query.endpoint.as_deref())? {
            let from = match name.as_str().cmp(first_name) {
                Ordering::Less => continue,
                Ordering::Equal => first_seq,
                Ordering::Greater => 0,
            };
            let listed = store.dead_events(&id, &choice, from, |event, death| {
                if items.len() == size || bytes >= MOST_PAGE_BYTES {
                    return ControlFlow::Break(event.seq);
                }
                bytes += event.payload.len();
                let (endpoint, reason) = (name.clone(), death.reason.to_string());
                let death = DeathView { endpoint, died_at: death.at.wall, attempts: death.attempts, reason };
                items.push(DeadEvent { death, event: EventBody::of(event) });
                ControlFlow::Continue(())
            })?;
            if let ControlFlow::Break(seq) = listed {
                return Ok(Json(Page { items, next: Some(format!("{seq}:{name}")) }));
            }
        }
        Ok(Json(Page { items, next: None }))
    })
    .await
}

/// All that is given must hold. To choose everything, say `all`.
#[derive(Clone, Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Selection {
    pub endpoint: Option<String>,
    pub ids: Option<Vec<String>>,
    /// Only this tenant's among `ids`, since tenants may share an id.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tenant: Option<String>,
    /// Only those of this type among `ids`.
    #[serde(rename = "type", skip_serializing_if = "Option::is_none")]
    pub kind: Option<String>,
    /// Those that died since then.
    pub since: Option<When>,
    #[serde(default)]
    pub all: bool,
}

/// Queues dead events again, with their ids and a fresh retry schedule.
#[utoipa::path(
    post, path = "/v1/dead/replay", operation_id = "replay_dead", request_body = Selection,
    responses((status = OK, description = "Done", body = Count)),
)]
pub async fn replay(State(daemon): Running, Given(selection): Given<Selection>) -> Answer<Count> {
    let (names, count) = apply(&daemon, selection, Store::replay_dead).await?;
    for name in names {
        commands::tell(&daemon, &name, Command::NoteReplay).await;
    }
    tracing::info!(events = count, "replayed dead events");
    Ok(Json(Count { count }))
}

/// Drops dead events for good.
#[utoipa::path(
    post, path = "/v1/dead/purge", operation_id = "purge_dead", request_body = Selection,
    responses((status = OK, description = "Done", body = Count)),
)]
pub async fn purge(State(daemon): Running, Given(selection): Given<Selection>) -> Answer<Count> {
    let (_, count) = apply(&daemon, selection, Store::purge_dead).await?;
    tracing::warn!(events = count, "purged dead events");
    Ok(Json(Count { count }))
}

/// Gives the endpoints that were touched, and the number of events.
async fn apply(
    daemon: &Arc<Daemon>,
    selection: Selection,
    change: fn(&Store, &QueueId, &DeadChoice) -> io::Result<u64>,
) -> Result<(Vec<String>, u64), Refusal> {
    if (selection.tenant.is_some() || selection.kind.is_some()) && selection.ids.is_none() {
        return Err(Code::InvalidField
            .because("`tenant` or `type` narrows `ids`; give those too, or else an `endpoint`"));
    }
    if matches!(selection, Selection { endpoint: None, ids: None, since: None, all: false, .. }) {
        return Err(
            Code::InvalidField.because("say which events: give `endpoint`, `ids` or `since`, or else `all`")
        );
    }
    let changed = at_store(daemon, move |store| {
        let mut seqs = BTreeSet::new();
        for id in selection.ids.iter().flatten() {
            store.read_events(&store.events_with_id(id)?, |event| {
                if selection.tenant.as_deref().is_none_or(|tenant| event.tenant == Some(tenant))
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
        for queue in queues(store, selection.endpoint.as_deref())? {
            let count = change(store, &queue.id, &choice)?;
            total += count;
            names.extend((count > 0).then_some(queue.name));
        }
        Ok((names, total))
    })
    .await?;
    make_durable(daemon).await.map(|()| changed)
}
