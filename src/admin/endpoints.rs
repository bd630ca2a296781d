//! Looking at endpoints.

use axum::Json;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use utoipa::{IntoParams, ToSchema};

use super::paging::{Page, page_size};
use super::status::EndpointStatus;
use super::{Answer, Named, Params, Running};
use crate::config::{Endpoint, Policy};
use crate::daemon::Daemon;
use crate::event::{Code, Refusal};
use crate::json::Style;
use crate::routing::{Subscription, Tenant};
use crate::store::{QueueReport, Store};
use crate::text::{nearest, quoted};
use crate::transport::HIDDEN;

/// An endpoint's status and its config keys, defaults included and secrets left out.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct EndpointView {
    #[serde(flatten)]
    pub status: EndpointStatus,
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

    fn of(daemon: &Daemon, queue: &QueueReport) -> Self {
        let keys = daemon.config().endpoints.get(&*queue.name).map(|endpoint| keys(endpoint));
        Self {
            status: EndpointStatus::of(daemon, queue),
            secret: None,
            warnings: Vec::new(),
            // A removed endpoint gets its backlog again only with this tenant.
            keys: keys
                .unwrap_or_else(|| Map::from_iter([("tenant".into(), tenant(queue.id.tenant()).into())])),
        }
    }
}

fn tenant(tenant: &Tenant) -> Option<&str> {
    match tenant {
        Tenant::None => None,
        Tenant::Any => Some("*"),
        Tenant::One(tenant) => Some(tenant),
    }
}

fn keys(
    Endpoint { description, target, wire, interest, policy, queue_settings, .. }: &Endpoint,
) -> Map<String, Value> {
    let Policy { batch, retry, .. } = policy;
    let duration = |duration| humantime::format_duration(duration).to_string();
    let subscription = |Subscription { pattern, filters }: &Subscription| match filters.len() {
        0 => json!(pattern),
        _ => json!({ "type": pattern, "filters": filters.iter().cloned().collect::<Value>() }),
    };
    let headers = target.headers.iter().filter(|(_, value)| value.is_sensitive());
    let keys = json!({
        "description": description,
        "events": interest.events.iter().map(subscription).collect::<Value>(),
        "keywords": interest.keywords,
        "when": wire.when.as_ref().map(|when| when.source()),
        "tenant": tenant(&interest.tenant),
        "context": wire.context.as_deref().and_then(|context| context.parse::<Value>().ok()),
        "content_type": wire.content_type.to_str().ok(),
        "template": wire.template.as_ref().map(|template| template.source()),
        "oauth2": target.oauth2.as_ref().map(|oauth2| json!({
            "token_url": oauth2.token_url.to_string(),
            "client_id": oauth2.client_id,
            "client_secret": HIDDEN,
            "scope": oauth2.scope,
            "audience": oauth2.audience,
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

/// Also finds an endpoint that has been removed, while it has events.
pub(super) fn queue_named(store: &Store, name: &str) -> Result<QueueReport, Refusal> {
    store.queue_report(name).ok_or_else(|| {
        let names = store.queue_names();
        let advice = nearest(name, names.iter().map(|name| &**name));
        let advice =
            advice.map_or("`hookspool status` lists them".into(), |name| format!("did you mean `{name}`?"));
        Code::NotFound.because(format!("there is no endpoint {}; {advice}", quoted(name)))
    })
}

#[derive(Default, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Listing {
    pub limit: Option<usize>,
    pub cursor: Option<String>,
}

/// The endpoints, by name.
#[utoipa::path(
    get, path = "/v1/endpoints", operation_id = "list_endpoints", params(Listing),
    responses((status = OK, description = "Done", body = Page<EndpointView>)),
)]
pub async fn list(State(daemon): Running, Params(listing): Params<Listing>) -> Answer<Page<EndpointView>> {
    let size = page_size(listing.limit)?;
    crate::blocking(move || {
        let mut names = daemon
            .store
            .queue_names()
            .into_iter()
            .skip_while(|name| Some(&**name) < listing.cursor.as_deref());
        let queues = names.by_ref().take(size).filter_map(|name| daemon.store.queue_report(&name));
        let items = queues.map(|queue| EndpointView::of(&daemon, &queue)).collect();
        Ok(Json(Page { items, next: names.next().map(|name| name.to_string()) }))
    })
    .await
}

/// One endpoint.
#[utoipa::path(
    get, path = "/v1/endpoints/{name}", operation_id = "show_endpoint", params(("name" = String, Path)),
    responses((status = OK, description = "Done", body = EndpointView)),
)]
pub async fn show(State(daemon): Running, Named(name): Named) -> Answer<EndpointView> {
    crate::blocking(move || Ok(Json(EndpointView::of(&daemon, &queue_named(&daemon.store, &name)?)))).await
}
