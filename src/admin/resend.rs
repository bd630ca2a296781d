//! Sends events again, to one endpoint.

use axum::Json;
use axum::extract::Request;
use axum::response::Response;
use http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::lookup::{EventQuery, look_up, not_found};
use super::rate_limit::Activity;
use super::{Answer, Caller, Given, Named, json_response};
use crate::basics::name::Tenant;
use crate::basics::text::quoted;
use crate::event::{Code, Draft, Event, Refusal};
use crate::intake::route_to;
use crate::store::{Receipt, Runs, Submission};

/// `tenant`, `type` and `position` choose among the events that have the id.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Resend {
    pub endpoint: String,
    pub tenant: Option<String>,
    #[serde(rename = "type")]
    pub kind: Option<String>,
    pub position: Option<usize>,
}

/// Queues a kept event again. The endpoint need not have wanted it, but must be allowed its tenant's events.
#[utoipa::path(
    post, path = "/v1/events/{id}/resend", params(("id" = String, Path)), request_body = Resend,
    responses((status = OK, description = "Done", body = Receipt)),
)]
pub async fn resend(caller: Caller, Named(id): Named, Given(resend): Given<Resend>) -> Answer<Receipt> {
    let Resend { endpoint, tenant, kind, position } = resend;
    let queue = caller.configured_queue(&endpoint).await?;
    caller.spend(Activity::Replay)?;
    let submission = caller
        .blocking(move |caller| {
            let tenant = match queue.tenant() {
                Tenant::One(own) => tenant.or(Some(own.to_string())),
                _ => tenant,
            };
            let query = EventQuery { tenant, kind, position, endpoint: None };
            let found = look_up(caller, &id, &query)?;
            if found.is_ambiguous {
                let advice = "choose with `tenant`, `type` or `position`";
                return Err(
                    Code::Conflict.because(format!("several events have the id {}; {advice}", quoted(&id)))
                );
            }
            let (mut submission, mut routed) = (Submission::default(), Err(not_found(&id, true, 0)));
            caller.daemon.store.read_events(&Runs::one(found.seq), &mut |event| {
                routed = route_to(&queue, &copy(event), &mut submission)
            })?;
            routed.map(|()| submission)
        })
        .await?;
    let receipt = caller.daemon.store.submit(submission).await?.pop().ok_or_else(Refusal::shutting_down)?;
    tracing::info!(endpoint, event = &*receipt.id, "queued an event again");
    Ok(Json(receipt))
}

/// Takes what `POST /v1/events` takes, and queues it for this endpoint alone, repeats too.
#[utoipa::path(
    post, path = "/v1/endpoints/{name}/events", operation_id = "submit_to_endpoint",
    params(("name" = String, Path)),
)]
pub async fn submit(caller: Caller, Named(name): Named, request: Request) -> Result<Response, Refusal> {
    caller.must_be_operator()?;
    let queue = caller.configured_queue(&name).await?;
    let receipts = caller.daemon.intake.post_to(queue, request).await?;
    Ok(json_response(StatusCode::ACCEPTED, receipts))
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
