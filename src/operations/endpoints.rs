//! Looking at endpoints.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::{IntoParams, ToSchema};

use super::conditions::entity_tag;
use super::paging::{Page, page_size};
use super::status::EndpointStatus;
use super::{Caller, Right, Scope};
use crate::basics::text::quoted;
use crate::basics::time::WallTime;
use crate::config::{Endpoint, Origin, Registration, keys};
use crate::event::{Code, Refusal};
use crate::format;
use crate::group::Observed;
use crate::registry::Kind;
use crate::store::QueueReport;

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
            keys: endpoint.map(|endpoint| listed_keys(endpoint)).unwrap_or_default(),
        }
    }
}

fn listed_keys(endpoint: &Endpoint) -> Map<String, Value> {
    let mut listed = keys::listing(endpoint);
    let public_key = endpoint.wire.keys.current.as_ref().and_then(|key| key.public_key());
    listed.insert("public_key".into(), public_key.into());
    listed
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
    let Endpoint { wire, .. } = &*registered(scope, &name).await?;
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
    let (_, registration) = load(caller.admit(Right::Manage)?, &name).await?;
    Ok(WholeUrl {
        url: keys::URL.value_in(&registration.0).and_then(Value::as_str).unwrap_or_default().into(),
    })
}

/// For what changes an endpoint or shows its secrets.
pub(super) async fn registered(scope: &Scope, name: &str) -> Result<Arc<Endpoint>, Refusal> {
    let endpoint = scope.endpoint(name).await?;
    let advice =
        if scope.is_operator() { "change it there, and reload" } else { "only the operator can change it" };
    match endpoint.origin {
        Origin::Api => Ok(endpoint),
        Origin::File => {
            Err(Code::Conflict.because(format!("{} is in the config file; {advice}", quoted(name))))
        }
    }
}

pub(super) async fn load(scope: &Scope, name: &str) -> Result<(Arc<Endpoint>, Registration), Refusal> {
    let endpoint = registered(scope, name).await?;
    let record = scope.daemon.config().records.get(Kind::Endpoint, name).cloned();
    let record =
        record.ok_or_else(|| Code::NotFound.because(format!("{} has just been deleted", quoted(name))))?;
    Ok((endpoint, Registration::from_toml(&record.value)?))
}
