//! Drops an endpoint's pending events.

use std::io;
use std::ops::ControlFlow;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::bulk::{Count, EventChoice, NamedQueue, Upto};
use super::paging::When;
use super::{Action, Caller, Scope};
use crate::basics::name::QueueId;
use crate::delivery::Command;
use crate::event::Refusal;
use crate::store::{DeadChoice, PendingChoice, Runs, Wait};

/// Pending events. All that is given must hold.
#[derive(Clone, Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Purge {
    /// Those that were accepted since then.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub since: Option<When>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub until: Option<When>,
    /// `*` matches any run of characters.
    #[serde(rename = "type", skip_serializing_if = "Option::is_none")]
    pub kind: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub upto: Option<Upto>,
    /// Only count them.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub dry_run: bool,
}

/// Drops pending events. A removed endpoint loses its dead ones too, and is gone once it has none.
pub async fn purge(caller: &Caller, name: String, purge: Purge) -> Result<Count, Refusal> {
    let action = Action::on_endpoint("endpoint.purge", &name).dry_run(purge.dry_run);
    caller.perform(action, |scope| purge_chosen(scope, name, purge)).await
}

async fn purge_chosen(scope: &Scope, name: String, purge: Purge) -> Result<Count, Refusal> {
    let Purge { since, mut until, kind, upto, dry_run } = purge;
    let named = NamedQueue::find(scope, &name).await?;
    if dry_run && upto.is_none() {
        // A queue knows only the second in which an event entered it, so that second must be over.
        let clock = scope.daemon.store.clock();
        tokio::time::sleep_until(clock.instant(Wait::new(clock.now(), None, false).since).into()).await;
    }
    let upto = Upto::resolve(scope, (upto, dry_run), Some(&named), &mut until).await?;
    let (choice, queue, is_removed) =
        (EventChoice::new(kind.as_deref(), since, until)?, named.report.id, named.is_removed);
    let count = scope
        .blocking(move |scope| {
            let dead = if is_removed { drop_dead(scope, &queue, &choice, upto, dry_run)? } else { 0 };
            Ok(dead + drop_pending(scope, &queue, &choice, upto, dry_run)?)
        })
        .await?;
    if dry_run {
        return Ok(Count { count, upto, ..Count::default() });
    }
    scope.daemon.tell(vec![name.clone()], Command::NotePurge).await?;
    tracing::warn!(endpoint = name, events = count, "purged pending events");
    scope.make_durable().await.map(|()| Count { count, ..Count::default() })
}

fn drop_pending(
    scope: &Scope,
    queue: &QueueId,
    choice: &EventChoice,
    upto: Option<Upto>,
    dry_run: bool,
) -> io::Result<u64> {
    let store = &scope.daemon.store;
    let mut events = choice.among(|visit| {
        store.pending_events(queue, 0, &mut |event| {
            visit(event);
            ControlFlow::Continue(())
        })
    })?;
    if let Some(counted) = upto.map(|upto| 0..upto.next_event) {
        events = Some(
            events.map_or(Runs::from_iter([counted.clone()]), |events| events.within(&counted).collect()),
        );
    }
    let chosen = PendingChoice { events, queued_by: upto.map(|upto| upto.moment) };
    let why = if scope.is_operator() { "purged by an operator" } else { "purged in the portal" };
    if dry_run { store.count_pending(queue, &chosen) } else { store.purge_some_pending(queue, &chosen, why) }
}

fn drop_dead(
    scope: &Scope,
    queue: &QueueId,
    choice: &EventChoice,
    upto: Option<Upto>,
    dry_run: bool,
) -> io::Result<u64> {
    let counted = DeadChoice { died_by: upto.map(|upto| upto.moment), ..DeadChoice::default() };
    let (store, chosen) = (&scope.daemon.store, super::dead::narrowed(scope, queue, counted, choice)?);
    if dry_run { store.count_dead(queue, &chosen) } else { store.purge_dead(queue, &chosen) }
}
