//! The request that an endpoint would make for an event.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;

use super::commands::refuse_if_held;
use super::{Caller, Right, registration};
use crate::basics::time::WallTime;
use crate::config::{Config, Endpoint};
use crate::event::{Code, Draft, Event, Id, Refusal, parse_one, with_data_decoded};
use crate::format::Content;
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
    pub headers: Map<String, Value>,
    pub body: String,
}

/// Takes an event, and answers with the request that the endpoint would make for it. Sends nothing.
pub async fn preview(caller: &Caller, name: String, event: &str) -> Result<Preview, Refusal> {
    let scope = caller.admit(Right::Manage)?;
    // A preview is signed, and an endpoint of the config may share its secret with other tenants'.
    let endpoint = if scope.is_operator() {
        scope.endpoint(&name).await?
    } else {
        registration::registered(scope, &name).await?
    };
    refuse_if_held(scope, &name)?;
    let (tenant, config) = (scope.tenant(), scope.daemon.config());
    processor::slice(tenant, |_| Preview::of(&endpoint, event, tenant, &config)).await
}

/// As [`preview`], for the endpoint that these changes would make. With no `name` it is a new one.
pub async fn preview_changes(
    caller: &Caller,
    name: Option<&str>,
    changes: Map<String, Value>,
    event: &str,
) -> Result<Preview, Refusal> {
    let scope = caller.admit(Right::Manage)?;
    let endpoint = registration::make_draft(scope, name, changes).await?.endpoint;
    let tenant = endpoint.queue.tenant().name().filter(|tenant| *tenant != "*");
    processor::slice(scope.tenant(), |_| Preview::of(&endpoint, event, tenant, &scope.daemon.config())).await
}

impl Preview {
    /// `event` is JSON text, and has `tenant` unless it names one.
    /// This may take a while, since it runs the endpoint's template.
    fn of(endpoint: &Endpoint, event: &str, tenant: Option<&str>, config: &Config) -> Result<Self, Refusal> {
        let event = with_data_decoded(event);
        let draft = parse_one(&event, config.limits.intake.max_event_size)?;
        let draft = &Draft { tenant: draft.tenant.or(tenant.map(Into::into)), ..draft };
        let (wire, event) = (&endpoint.wire, as_if_accepted(draft));
        let would_die =
            |why| Code::InvalidField.because(format!("the event would go to the dead queue: {why}"));
        let content =
            wire.content(&event).map_err(would_die)?.alone(&endpoint.name, endpoint.policy.batch.is_some());
        let alone = Router::new(vec![(endpoint.name.clone(), endpoint.interest.clone())], &config.catalogue);
        Ok(Self {
            wanted: !alone.decision(draft).finish().is_empty(),
            request: ShownRequest::of(endpoint, &content, WallTime::now()),
        })
    }
}

impl ShownRequest {
    pub(super) fn of(
        Endpoint { name, target, wire, .. }: &Endpoint,
        content: &Content,
        at: WallTime,
    ) -> Self {
        let mut headers: serde_json::Map<_, _> =
            target.shown_headers().into_iter().map(|(name, value)| (name, value.into())).collect();
        wire.sign(name, content, at, &mut |name, value| _ = headers.insert(name.into(), value.into()));
        let body = String::from_utf8_lossy(&content.body).into();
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
        key: draft.key.as_deref(),
        source: draft.source.as_deref(),
        ..usual
    }
}
