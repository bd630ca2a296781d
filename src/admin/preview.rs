//! The request that an endpoint would make for an event.

use axum::Json;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::ToSchema;

use super::commands::refuse_if_held;
use super::{Answer, Caller, Given, Named, registration};
use crate::basics::time::WallTime;
use crate::config::{Config, Endpoint};
use crate::event::{Code, Draft, Event, Id, Refusal, parse_one, with_data_decoded};
use crate::format::Message;
use crate::processor;
use crate::routing::Router;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Preview {
    /// Whether the event passes the endpoint's `tenant`, `events`, `keywords` and `when`.
    pub wanted: bool,
    #[serde(flatten)]
    pub request: ShownRequest,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct ShownRequest {
    #[schema(example = "POST")]
    pub method: String,
    /// Without its path and query, which may hold secrets.
    pub url: String,
    /// With `…` for each value that may be a secret.
    #[schema(value_type = std::collections::HashMap<String, String>)]
    pub headers: serde_json::Map<String, serde_json::Value>,
    pub body: String,
}

/// Takes an event, and answers with the request that the endpoint would make for it. Sends nothing.
#[utoipa::path(
    post, path = "/v1/endpoints/{name}/preview", params(("name" = String, Path)),
    request_body = ref("#/components/schemas/AnyEvent"),
    responses((status = OK, description = "Done", body = Preview)),
)]
pub async fn preview(
    caller: Caller,
    Named(name): Named,
    Given(event): Given<Box<RawValue>>,
) -> Answer<Preview> {
    // A preview is signed, and an endpoint of the config may share its secret with other tenants'.
    let endpoint = if caller.is_operator() {
        caller.endpoint(&name).await?
    } else {
        registration::registered(&caller, &name).await?
    };
    refuse_if_held(&caller, &name)?;
    let (tenant, config) = (caller.tenant(), caller.daemon.config());
    processor::slice(tenant, |_| Preview::of(&endpoint, event.get(), tenant, &config)).await.map(Json)
}

impl Preview {
    /// `event` is JSON text, and has `tenant` unless it names one.
    /// This may take a while, since it runs the endpoint's template.
    pub fn of(
        endpoint: &Endpoint,
        event: &str,
        tenant: Option<&str>,
        config: &Config,
    ) -> Result<Self, Refusal> {
        let event = with_data_decoded(event);
        let draft = parse_one(&event, config.limits.intake.max_event_size)?;
        let draft = &Draft { tenant: draft.tenant.or(tenant.map(Into::into)), ..draft };
        let (wire, event) = (&endpoint.wire, as_if_accepted(draft));
        let would_die =
            |why| Code::InvalidField.because(format!("the event would go to the dead queue: {why}"));
        let mut body = wire.envelope(&event).map_err(would_die)?;
        if endpoint.policy.batch.is_some() {
            body = [b"[", &*body, b"]"].concat();
        }
        let (id, at) = (wire.id_of(&event), WallTime::now());
        let message =
            Message { endpoint: &endpoint.name, id: &id, seq: 0, kind: event.kind, body: &body, at };
        let alone = Router::new(vec![(endpoint.name.clone(), endpoint.interest.clone())], &config.catalogue);
        Ok(Self {
            wanted: !alone.decision(draft).finish().is_empty(),
            request: ShownRequest::of(endpoint, &message),
        })
    }
}

impl ShownRequest {
    pub fn of(Endpoint { target, wire, .. }: &Endpoint, message: &Message) -> Self {
        let mut headers: serde_json::Map<_, _> =
            target.shown_headers().into_iter().map(|(name, value)| (name, value.into())).collect();
        wire.format.sign(message, wire, &mut |name, value| _ = headers.insert(name.into(), value.into()));
        let body = String::from_utf8_lossy(message.body).into();
        Self { method: "POST".into(), url: target.url.to_string(), headers, body }
    }
}

fn as_if_accepted<'a>(draft: &'a Draft) -> Event<'a> {
    let usual = Event::unstored(&draft.kind, draft.payload);
    Event {
        id: draft.id.as_deref().map_or(usual.id.clone(), Id::from),
        timestamp: draft.timestamp.unwrap_or(usual.timestamp),
        tenant: draft.tenant.as_deref(),
        context: draft.context.as_deref(),
        source: draft.source.as_deref(),
        ..usual
    }
}
