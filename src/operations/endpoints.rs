//! Looking at endpoints.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use utoipa::{IntoParams, ToSchema};

use super::conditions::entity_tag;
use super::paging::{Page, page_size};
use super::status::EndpointStatus;
use super::{Caller, Right, Scope, registration};
use crate::basics::time::WallTime;
use crate::config::{Endpoint, Policy};
use crate::event::{Code, Refusal};
use crate::format;
use crate::group::Observed;
use crate::json::Style;
use crate::registry::Kind;
use crate::routing::Subscription;
use crate::store::QueueReport;
use crate::transport::HIDDEN;

/// An endpoint's status and its config keys, defaults included and secrets left out.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct EndpointView {
    #[serde(flatten)]
    pub status: EndpointStatus,
    /// The times are null for an endpoint of the config, and where a release that kept none registered it.
    pub created_at: Option<WallTime>,
    pub updated_at: Option<WallTime>,
    /// The `ETag` of a registered endpoint, for `If-Match`. It changes with the keys, and not with the status.
    pub etag: Option<String>,
    /// Only in the answer to the request that made the daemon generate it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secret: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
    #[serde(flatten)]
    #[schema(value_type = std::collections::HashMap<String, Value>)]
    pub keys: Map<String, Value>,
}

impl EndpointView {
    /// The keys that have a value, as text.
    pub fn settings(&self) -> impl Iterator<Item = (&str, String)> {
        let texts = self
            .keys
            .iter()
            .map(|(key, value)| (&**key, value.as_str().map_or_else(|| value.to_string(), Into::into)));
        texts.filter(|(_, text)| !matches!(&**text, "null" | "[]" | "{}"))
    }

    fn of(scope: &Scope, queue: &QueueReport, observed: &Observed) -> Self {
        let config = scope.daemon.config();
        let endpoint = config.endpoints.get(&*queue.name).filter(|endpoint| endpoint.queue == queue.id);
        let record = endpoint.and_then(|endpoint| config.records.get(Kind::Endpoint, &endpoint.name));
        Self {
            created_at: record.and_then(|record| record.created_at),
            updated_at: record.and_then(|record| record.updated_at),
            etag: record.map(entity_tag),
            status: EndpointStatus::of(scope, queue, observed),
            secret: None,
            warnings: Vec::new(),
            keys: endpoint.map(|endpoint| keys(endpoint)).unwrap_or_default(),
        }
    }
}

/// An entry of `events`.
pub fn subscription(Subscription { pattern, filters }: &Subscription) -> Value {
    match filters.len() {
        0 => json!(pattern),
        _ => json!({ "type": pattern, "filters": filters.iter().cloned().collect::<Value>() }),
    }
}

fn keys(Endpoint { target, wire, interest, policy, queue_settings, .. }: &Endpoint) -> Map<String, Value> {
    let Policy { batch, retry, .. } = policy;
    let duration = |duration| humantime::format_duration(duration).to_string();
    let headers = target.headers.iter().filter(|(_, value)| value.is_sensitive());
    let keys = json!({
        "events": interest.events.iter().map(subscription).collect::<Value>(),
        "keywords": interest.keywords,
        "when": wire.when.as_ref().map(|when| when.source()),
        "context": wire.context.as_deref().and_then(|context| context.parse::<Value>().ok()),
        "content_type": wire.content_type.to_str().ok(),
        "template": wire.template.as_ref().map(|template| template.source()),
        "oauth2": target.oauth2.as_ref().map(|oauth2| json!({
            "token_url": oauth2.token_url.to_string(),
            "client_id": oauth2.client_id,
            "client_secret": HIDDEN,
            "scope": oauth2.scope,
            "audience": oauth2.audience,
            "resource": oauth2.resource,
        })),
        "http_version": target.http_version.name(),
        "headers": headers.map(|(name, _)| (&**name, HIDDEN)).collect::<Value>(),
        "timeout": duration(target.timeout),
        "concurrency": policy.concurrency,
        "ordered": if queue_settings.ordered_by_key { json!("key") } else { json!(policy.ordered) },
        "max_backlog": queue_settings.quota.map(|quota| quota.max_bytes),
        "when_full": queue_settings.quota.map(|quota| quota.when_full),
        "rate_limit": policy.rate_limit.map(|limit| limit.to_string()),
        "verify": policy.verify,
        "disable_after": policy.disable_after,
        "batch": batch.map(|batch| json!({
            "max_events": batch.max_events,
            "timeout": duration(batch.timeout),
            "max_size": batch.max_size,
            "split": batch.split,
        })),
        "retry": {
            "schedule": retry.schedule.iter().copied().map(duration).collect::<Value>(),
            "jitter": retry.jitter,
            "success_on": retry.success_on,
            "never_on": retry.never_on,
            "disable_on": retry.disable_on,
        },
        "guard": target.guard,
        "json_style": Style::name(wire.json_style),
        "header_prefix": wire.header_prefix,
        "public_key": wire.keys.current.as_ref().and_then(|key| key.public_key()),
        "previous_secret_until": wire.keys.previous_until,
    });
    if let Value::Object(keys) = keys { keys } else { Map::new() }
}

#[derive(Default, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Listing {
    pub tenant: Option<String>,
    pub limit: Option<usize>,
    pub cursor: Option<String>,
}

/// The endpoints, by name.
pub async fn list(caller: &Caller, listing: Listing) -> Result<Page<EndpointView>, Refusal> {
    let scope = caller.admit(Right::Read)?;
    let size = page_size(listing.limit)?;
    let (queues, next) = scope
        .blocking(move |scope| {
            let daemon = &scope.daemon;
            let names = match scope.narrow(listing.tenant)? {
                None => daemon.store.queue_names()?,
                tenant => scope.queues(tenant)?.into_iter().map(|queue| queue.name).collect(),
            };
            let mut names = names.into_iter().skip_while(|name| Some(&**name) < listing.cursor.as_deref());
            let mut queues = Vec::new();
            for name in names.by_ref().take(size) {
                match scope.queue(&name) {
                    Err(refusal) if refusal.code == Code::NotFound => {}
                    found => queues.push(found?),
                }
            }
            Ok((queues, names.next()))
        })
        .await?;
    let observed = scope.daemon.observe(&queues).await?;
    let views = move |scope: &Scope| {
        Ok(queues
            .iter()
            .zip(&observed)
            .map(|(queue, observed)| EndpointView::of(scope, queue, observed))
            .collect())
    };
    Ok(Page { items: scope.blocking(views).await?, next })
}

/// One endpoint.
pub async fn show(caller: &Caller, name: String) -> Result<EndpointView, Refusal> {
    view(caller.admit(Right::Read)?, name).await
}

pub(super) async fn view(scope: &Scope, name: String) -> Result<EndpointView, Refusal> {
    let queues = [scope.blocking(move |scope| scope.queue(&name)).await?];
    let observed = scope.daemon.observe(&queues).await?;
    Ok(EndpointView::of(scope, &queues[0], &observed[0]))
}

/// The names of a tenant's endpoints, in order.
pub fn names(caller: &Caller, tenant: &str) -> Vec<String> {
    caller.admit(Right::Read).map(|scope| scope.endpoint_names(tenant)).unwrap_or_default()
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Secret {
    pub secret: String,
}

pub fn shows_secret(format: &str) -> bool {
    format::named(format).is_ok_and(|format| !format.conventions().secret_is_shown_once)
}

/// A registered endpoint's secret.
pub async fn secret(caller: &Caller, name: String) -> Result<Secret, Refusal> {
    let scope = caller.admit(Right::Manage)?;
    let Endpoint { wire, .. } = &*registration::registered(scope, &name).await?;
    if !shows_secret(wire.format.name()) {
        return Err(
            Code::Forbidden.because("this format shows a secret only once; rotate it to get a new one")
        );
    }
    let key =
        wire.keys.current.as_ref().ok_or_else(|| Code::NotFound.because("the endpoint has no secret"))?;
    Ok(Secret { secret: key.text().into() })
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct WholeUrl {
    pub url: String,
}

/// A registered endpoint's whole URL, which may hold secrets.
pub async fn url(caller: &Caller, name: String) -> Result<WholeUrl, Refusal> {
    let (_, registration) = registration::load(caller.admit(Right::Manage)?, &name).await?;
    Ok(WholeUrl { url: registration.0.get("url").and_then(Value::as_str).unwrap_or_default().into() })
}
