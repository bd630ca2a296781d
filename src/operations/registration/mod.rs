//! Endpoints that are added, changed and removed while the daemon runs.

mod draft;
mod rotation;

use std::sync::Arc;

pub(super) use draft::make_draft;
use draft::{Draft, Mode};
pub use rotation::{Rotation, rotate_secret};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::conditions::entity_tag;
pub(super) use super::endpoints::registered;
use super::endpoints::{self, EndpointView, load};
use super::{Action, Caller, Right, Scope};
use crate::basics::name::{QueueId, Tenant};
use crate::basics::text::{count, quoted};
use crate::config::{Config, keys};
use crate::daemon::Change;
use crate::delivery::Command;
use crate::event::{Code, Refusal};
use crate::format::{FORMATS, Format};
use crate::registry::Kind;
use crate::spool::about_endpoint;
use crate::store::DeadChoice;

const NAME_PREFIX: &str = "ep_";
const NAME_LENGTH: usize = 20;

/// What a form needs to know of an endpoint. It has the whole URL, but no secret.
pub struct Settings {
    /// The endpoint's own keys.
    pub own: Map<String, Value>,
    /// The values that are in force, as a listing has them.
    pub in_force: Map<String, Value>,
    pub format: &'static dyn Format,
    /// Those that the caller may choose for it.
    pub formats: Vec<&'static dyn Format>,
    /// What it takes from `[defaults]` unless it has `self_service`. Empty for a tenant.
    pub private_defaults: Vec<String>,
    pub etag: Option<String>,
}

pub fn is_generated(name: &str) -> bool {
    name.strip_prefix(NAME_PREFIX).is_some_and(|rest| rest.len() == NAME_LENGTH)
}

/// Of a registered endpoint, or of a new one as the defaults make it.
pub async fn settings(caller: &Caller, name: Option<&str>) -> Result<Settings, Refusal> {
    let scope = caller.admit(Right::Manage)?;
    // The tag is read first, so that it is never newer than the keys.
    let config = scope.daemon.config();
    let etag = name.and_then(|name| etag_in(&config, name));
    let any_url = name.is_none().then(|| (keys::URL.name.into(), "https://example.com".into()));
    let Draft { registration, endpoint, .. } = make_draft(scope, name, Map::from_iter(any_url)).await?;
    let format = endpoint.wire.format;
    let mut formats = if scope.is_operator() { FORMATS.into() } else { config.tenant_formats()? };
    if !formats.iter().any(|other| other.name() == format.name()) {
        formats.insert(0, format);
    }
    Ok(Settings {
        own: name.map(|_| keys::without_secrets(registration.0)).unwrap_or_default(),
        in_force: keys::listing(&endpoint),
        format,
        formats,
        private_defaults: if scope.is_operator() { config.private_defaults() } else { Vec::new() },
        etag,
    })
}

/// Whether the endpoint has these changes already.
pub async fn changes_nothing(
    caller: &Caller,
    name: &str,
    changes: Map<String, Value>,
) -> Result<bool, Refusal> {
    let scope = caller.admit(Right::Manage)?;
    Ok(make_draft(scope, Some(name), changes).await?.registration.0 == load(scope, name).await?.1.0)
}

fn etag_in(config: &Config, name: &str) -> Option<String> {
    config.records.get(Kind::Endpoint, name).map(entity_tag)
}

/// Makes a draft, and takes the right to save it. No other change waits while a tenant's draft is made, so that is
/// done again if the config or the endpoint has changed meanwhile.
async fn draft_to_save<'a, Drafting: Future<Output = Result<Draft, Refusal>>>(
    scope: &'a Scope,
    name: Option<&str>,
    draft: impl Fn() -> Drafting,
) -> Result<(Draft, Change<'a>), Refusal> {
    if scope.is_operator() {
        let change = scope.begin_change(name).await?;
        return Ok((draft().await?, change));
    }
    let endpoint_in = |config: &Config| config.endpoints.get(name?).map(Arc::as_ptr).map(|at| at.addr());
    loop {
        let (before, draft) = (scope.daemon.config(), draft().await?);
        let change = scope.begin_change(name).await?;
        let now = scope.daemon.config();
        if Arc::ptr_eq(&before.snapshot, &now.snapshot) && endpoint_in(&before) == endpoint_in(&now) {
            return Ok((draft, change));
        }
    }
}

/// Registers an endpoint. The body has the keys of an `[[endpoint]]`, or is a Comapi registration.
pub async fn create(caller: &Caller, keys: Map<String, Value>) -> Result<EndpointView, Refusal> {
    let action = Action::new("endpoint.create").once();
    caller.perform(action, |scope| register(scope, keys)).await
}

async fn register(scope: &Scope, keys: Map<String, Value>) -> Result<EndpointView, Refusal> {
    let (draft, change) = draft_to_save(scope, None, || make_draft(scope, None, keys.clone())).await?;
    save_new(scope, change, draft).await
}

async fn save_new(scope: &Scope, change: Change<'_>, draft: Draft) -> Result<EndpointView, Refusal> {
    let (config, endpoint) = (scope.daemon.config(), &draft.endpoint);
    let most = config.portal.as_ref().map_or(0, |portal| portal.max_endpoints);
    let count_of = |tenant: &str| {
        let unused = config.unusable.values().filter(|unusable| unusable.tenant.as_deref() == Some(tenant));
        config.endpoints.of_tenant(tenant).count() + unused.count()
    };
    if scope.tenant().is_some_and(|tenant| count_of(tenant) >= most) {
        let most = count(most as u64, "endpoint");
        return Err(Code::Conflict.because(format!("this service allows {most}; delete one first")));
    }
    if config.endpoints.contains_key(&endpoint.name) || config.unusable.contains_key(&*endpoint.name) {
        return Err(
            Code::Conflict.because(format!("there is an endpoint {} already", quoted(&endpoint.name)))
        );
    }
    save(scope, change, draft).await
}

#[derive(Serialize, Deserialize)]
pub struct Put {
    pub is_new: bool,
    pub view: EndpointView,
}

/// Registers an endpoint, or replaces its keys. A tenant cannot choose names, so it can only replace.
pub async fn put(caller: &Caller, name: String, given: Map<String, Value>) -> Result<Put, Refusal> {
    let action = Action::on_endpoint("endpoint.put", &name);
    caller.perform(action, |scope| register_or_replace(scope, name, given)).await
}

async fn register_or_replace(
    scope: &Scope,
    name: String,
    mut given: Map<String, Value>,
) -> Result<Put, Refusal> {
    if keys::NAME.value_in(&given).is_none_or(Value::is_null) {
        given.insert(keys::NAME.name.into(), name.clone().into());
    }
    let is_missing = || scope.find_endpoint(&name).is_none();
    let drafting = || async {
        if is_missing() && scope.conditions.if_match.is_some() {
            let why = format!("there is no endpoint {}; nothing was done", quoted(&name));
            return Err(Code::PreconditionFailed.because(why));
        }
        let stored = Some(&*name).filter(|_| !(is_missing() && scope.is_operator()));
        draft::make(scope, stored, given.clone(), Mode::Replace).await
    };
    let (draft, change) = draft_to_save(scope, Some(&name), drafting).await?;
    if *draft.endpoint.name != name {
        return Err(Code::InvalidField.because("`name` differs from the name in the path"));
    }
    if is_missing() {
        return Ok(Put { is_new: true, view: save_new(scope, change, draft).await? });
    }
    Ok(Put { is_new: false, view: save_changed(scope, change, draft, &given).await? })
}

/// Changes the keys that are given. Tables merge key by key, and `null` removes a key.
///
/// The body may also be all or part of a Comapi registration.
pub async fn update(
    caller: &Caller,
    name: String,
    changes: Map<String, Value>,
) -> Result<EndpointView, Refusal> {
    update_version(caller, name, changes, None).await
}

/// As [`update`], for changes that were worked out from the version that has `etag`.
pub async fn update_version(
    caller: &Caller,
    name: String,
    changes: Map<String, Value>,
    etag: Option<String>,
) -> Result<EndpointView, Refusal> {
    let action = Action::on_endpoint("endpoint.update", &name);
    caller.perform(action, |scope| change_keys(scope, name, changes, etag)).await
}

async fn change_keys(
    scope: &Scope,
    name: String,
    changes: Map<String, Value>,
    etag: Option<String>,
) -> Result<EndpointView, Refusal> {
    let (draft, change) =
        draft_to_save(scope, Some(&name), || make_draft(scope, Some(&name), changes.clone())).await?;
    if etag.is_some() && etag != etag_in(&scope.daemon.config(), &name) {
        return Err(Code::PreconditionFailed
            .because("the endpoint changed just now; nothing was saved, so try again"));
    }
    if *draft.endpoint.name != name {
        return Err(Code::InvalidField.because("an endpoint keeps its name; register a new one instead"));
    }
    save_changed(scope, change, draft, &changes).await
}

async fn save_changed(
    scope: &Scope,
    change: Change<'_>,
    draft: Draft,
    given: &Map<String, Value>,
) -> Result<EndpointView, Refusal> {
    let name = draft.endpoint.name.to_string();
    let former_queue = scope.find_endpoint(&name).map(|former| former.queue.clone());
    let former_queue = former_queue.filter(|queue| *queue != draft.endpoint.queue);
    let mut view = save(scope, change, draft).await?;
    if let Some(queue) = former_queue {
        view.warnings.push(left_behind(scope, queue).await?);
    }
    // The key may have had this value all along, while an operator paused or resumed.
    let paused = keys::PAUSED.value_in(given).and_then(Value::as_bool);
    if let Some(paused) =
        paused.filter(|paused| *paused != (view.status.state == crate::delivery::State::Paused))
    {
        let command = if paused { Command::Pause } else { Command::Resume };
        view.status = super::commands::give(scope, name, command).await?.status;
    }
    Ok(view)
}

/// What became of the queue that an endpoint had under its former tenant.
async fn left_behind(scope: &Scope, queue: QueueId) -> Result<String, Refusal> {
    let name = queue.qualified_name();
    let report = scope.blocking(move |scope| {
        Ok(scope.daemon.store.queue_report(&queue.qualified_name())?.filter(|report| report.id == queue))
    });
    Ok(match report.await?.filter(|report| report.pending + report.dead > 0) {
        Some(report) => format!(
            "the former tenant's {} and {} stay behind as {}, and nothing will send them; export or purge them",
            count(report.pending, "pending event"),
            count(report.dead, "dead event"),
            quoted(&name),
        ),
        None => "the tenant has changed, and no undelivered event was left behind".into(),
    })
}

/// Removes a registered endpoint. Its backlog stays until it is purged or `keep_dead` has passed.
///
/// If a tenant removes it, the backlog goes at once, since the name never returns.
pub async fn delete(caller: &Caller, name: String) -> Result<(), Refusal> {
    let action = Action::on_endpoint("endpoint.delete", &name);
    caller.perform(action, |scope| remove(scope, name)).await
}

async fn remove(scope: &Scope, name: String) -> Result<(), Refusal> {
    let change = scope.begin_change(Some(&name)).await?;
    if let Some(unusable) = scope.daemon.config().unusable.get(&name).filter(|_| scope.is_operator()) {
        change.commit((Kind::Endpoint, &name), None, None).await?;
        if let Ok(name) = name.parse() {
            let queue = QueueId::new(name, Tenant::only(unusable.tenant.as_deref()));
            report(scope, "endpoint.deleted", about_endpoint(&queue, &[], &[])).await;
        }
        return Ok(());
    }
    let endpoint = registered(scope, &name).await?;
    change.commit((Kind::Endpoint, &name), None, None).await?;
    report(scope, "endpoint.deleted", about_endpoint(&endpoint.queue, &endpoint.metadata, &[])).await;
    if !scope.is_operator() {
        scope
            .blocking(move |Scope { daemon, .. }| {
                daemon.store.purge_dead(&endpoint.queue, &DeadChoice::default())?;
                Ok(daemon.store.purge_pending(&endpoint.queue, "its endpoint was deleted in the portal")?)
            })
            .await?;
    }
    scope.make_durable().await
}

async fn save(scope: &Scope, change: Change<'_>, draft: Draft) -> Result<EndpointView, Refusal> {
    let Draft { registration, endpoint, generated_secret, warnings } = draft;
    let (name, keys, endpoint) = (endpoint.name.to_string(), registration.to_toml()?, Arc::new(endpoint));
    let former_queue = scope.find_endpoint(&name).map(|former| former.queue.clone());
    let former_queue = former_queue.filter(|queue| *queue != endpoint.queue);
    let details = Vec::from_iter(former_queue.map(|queue| ("former_tenant", queue.tenant().name().into())));
    let event = match scope.daemon.config().records.get(Kind::Endpoint, &name) {
        None => Some("endpoint.created"),
        Some(former) => (*former.value != *keys).then_some("endpoint.updated"),
    };
    change.commit((Kind::Endpoint, &name), Some(keys), Some(endpoint.clone())).await?;
    if let Some(event) = event {
        report(scope, event, about_endpoint(&endpoint.queue, &endpoint.metadata, &details)).await;
    }
    Ok(EndpointView { secret: generated_secret, warnings, ..endpoints::view(scope, name).await? })
}

/// The change has been made, so it stands even if its event cannot be stored.
async fn report(scope: &Scope, event: &str, payload: Value) {
    if let Err(refusal) = scope.daemon.spool.report_change(event, &payload).await {
        let (endpoint, error) = (payload["endpoint"].as_str(), refusal.message);
        tracing::warn!(endpoint, error, "could not store the event hookspool.{event}");
    }
}
