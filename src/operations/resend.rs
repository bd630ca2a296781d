//! Sends events again, to one endpoint.

use bytes::Bytes;
use http::Request;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::lookup::{EventQuery, look_up, not_found};
use super::rate_limit::Activity;
use super::{Action, Caller, Right, Scope};
use crate::basics::name::Tenant;
use crate::basics::text::quoted;
use crate::event::{Code, Draft, Event, Refusal};
use crate::intake::{RequestBody, route_to};
use crate::store::{Receipt, Runs, Submission};

/// `tenant`, `type`, `position` and `sequence` choose among the events that have the id.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Resend {
    pub endpoint: String,
    pub tenant: Option<String>,
    #[serde(rename = "type")]
    pub kind: Option<String>,
    pub position: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sequence: Option<u64>,
}

/// Queues a kept event again. The endpoint need not have wanted it, but must be allowed its tenant's events.
pub async fn resend(caller: &Caller, id: String, resend: Resend) -> Result<Receipt, Refusal> {
    let action = Action::on_endpoint("event.resend", &resend.endpoint).limited_as(Activity::Replay).once();
    caller.perform(action, |scope| queue_again(scope, id, resend)).await
}

async fn queue_again(scope: &Scope, id: String, resend: Resend) -> Result<Receipt, Refusal> {
    let Resend { endpoint, tenant, kind, position, sequence } = resend;
    let queue = scope.configured_queue(&endpoint).await?;
    let submission = scope
        .blocking(move |scope| {
            let tenant = match queue.tenant() {
                Tenant::One(own) => tenant.or(Some(own.to_string())),
                _ => tenant,
            };
            let query = EventQuery { tenant, kind, position, sequence, endpoint: None };
            let found = look_up(scope, &id, &query)?;
            if found.is_ambiguous {
                let advice = "choose with `tenant`, `type` or `position`";
                return Err(
                    Code::Conflict.because(format!("several events have the id {}; {advice}", quoted(&id)))
                );
            }
            let (mut submission, mut routed) = (Submission::default(), Err(not_found(&id, true, 0)));
            scope.daemon.store.read_events(&Runs::one(found.chosen.sequence), &mut |event| {
                routed = route_to(&queue, &copy(event), &mut submission)
            })?;
            routed.map(|()| submission)
        })
        .await?;
    let receipt = scope.daemon.store.submit(submission).await?.pop().ok_or_else(Refusal::shutting_down)?;
    tracing::info!(endpoint, event = &*receipt.id, "queued an event again");
    Ok(receipt)
}

/// Takes what `POST /v1/events` takes, and queues it for this endpoint alone, repeats too.
pub async fn submit(
    caller: &Caller,
    name: String,
    request: Request<impl RequestBody>,
) -> Result<Bytes, Refusal> {
    let scope = caller.admit(Right::Operate)?;
    scope.check_version(&name)?;
    scope.daemon.intake.post_to(scope.configured_queue(&name).await?, request).await
}

/// Without its `ttl`, as in a replay.
fn copy<'a>(event: &'a Event) -> Draft<'a> {
    Draft {
        kind: event.kind.into(),
        payload: event.payload,
        id: Some((*event.id).into()),
        timestamp: Some(event.timestamp),
        tenant: event.tenant.map(Into::into),
        context: event.context.map(Into::into),
        ttl: None,
        key: event.key.map(Into::into),
        source: event.source.map(Into::into),
        traceparent: event.traceparent,
    }
}
