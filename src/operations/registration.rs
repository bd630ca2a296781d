//! Endpoints that are added, changed and removed while the daemon runs.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;

use super::endpoints::{self, EndpointView};
use super::paging::{TextOrNumber, duration_in};
use super::{Action, Caller, Right, Scope, comapi};
use crate::basics::text::{count, quoted};
use crate::basics::time::WallTime;
use crate::basics::units::show_size;
use crate::config::{Config, Endpoint, Origin, Registration};
use crate::daemon::Change;
use crate::delivery::Command;
use crate::event::{Code, Refusal};
use crate::format::{new_signing_key, random_text};
use crate::processor;
use crate::registry::Kind;
use crate::store::DeadChoice;

const USUAL_OVERLAP: Duration = Duration::from_secs(86_400);
const NAME_PREFIX: &str = "ep_";
const NAME_LENGTH: usize = 20;
const MOST_EXPANDED_KEYS: usize = 4 << 20;

/// An endpoint as it would be, if changes were saved.
pub struct Draft {
    pub registration: Registration,
    pub endpoint: Endpoint,
    generated_secret: Option<String>,
    warnings: Vec<String>,
}

pub fn is_generated(name: &str) -> bool {
    name.strip_prefix(NAME_PREFIX).is_some_and(|rest| rest.len() == NAME_LENGTH)
}

/// Of a registered endpoint, or of a new one if there is no `name`.
pub async fn draft(caller: &Caller, name: Option<&str>, given: Map<String, Value>) -> Result<Draft, Refusal> {
    make_draft(caller.admit(Right::Manage)?, name, given).await
}

pub(super) async fn make_draft(
    scope: &Scope,
    name: Option<&str>,
    given: Map<String, Value>,
) -> Result<Draft, Refusal> {
    let stored = match name {
        Some(name) => Some(load(scope, name).await?.1),
        None => None,
    };
    processor::slice(scope.tenant(), |_| apply(scope, stored, given)).await
}

fn apply(scope: &Scope, stored: Option<Registration>, given: Map<String, Value>) -> Result<Draft, Refusal> {
    let (config, names_format, is_new) =
        (scope.daemon.config(), given.contains_key("format"), stored.is_none());
    // One that the config has made invalid must still open in the form in which it is mended.
    let check = if given.is_empty() && !is_new { Registration::check_stored } else { Registration::check };
    let (mut registration, mut changes) = match stored {
        Some(stored) => (stored, comapi::translate_changes(given)?),
        None => (Registration::default(), comapi::translate_registration(given)?),
    };
    if let Some(tenant) = scope.tenant() {
        // The shape of a body does not choose a tenant's format.
        if !names_format {
            changes.shift_remove("format");
        }
        check_expanded_size(&changes)?;
        let format = registration.format(&config)?.name();
        registration.merge_for_tenant(changes, tenant, format)?;
    } else {
        registration.merge(changes);
    }
    let mut generated_secret = None;
    if is_new {
        // A later change of the default format must not turn the endpoint into another kind.
        let (format, keys) = (registration.format(&config)?, &mut registration.0);
        keys.insert("format".into(), format.name().into());
        keys.entry("name").or_insert_with(|| format!("{NAME_PREFIX}{}", random_text(NAME_LENGTH)).into());
        generated_secret = (!keys.contains_key("secret")).then(|| format.conventions().secret.generate());
        keys.extend(generated_secret.clone().map(|secret| ("secret".into(), secret.into())));
    }
    let (endpoint, warnings) = check(&registration, &config)?;
    Ok(Draft { registration, endpoint, generated_secret, warnings })
}

/// A key is repeated for each value beneath it, in memory and in the stored TOML, so a small body can grow to
/// gigabytes.
fn check_expanded_size(keys: &Map<String, Value>) -> Result<(), Refusal> {
    fn expanded(path: usize, value: &Value) -> usize {
        path + match value {
            Value::Object(keys) => keys.iter().map(|(key, value)| expanded(path + key.len(), value)).sum(),
            Value::Array(values) => values.iter().map(|value| expanded(path, value)).sum(),
            _ => 0,
        }
    }
    if keys.iter().map(|(key, value)| expanded(key.len(), value)).sum::<usize>() <= MOST_EXPANDED_KEYS {
        return Ok(());
    }
    let most = show_size(MOST_EXPANDED_KEYS as u64);
    Err(Code::TooLarge.because(format!(
        "the keys take more than {most} when each value's whole path is written out; use shorter ones"
    )))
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
    let config = scope.daemon.config();
    let Draft { registration, endpoint, generated_secret: generated, warnings } = draft;
    let most = config.portal.as_ref().map_or(0, |portal| portal.max_endpoints);
    let count_of = |tenant: &str| {
        let unused = config.unusable.values().filter(|unusable| unusable.tenant.as_deref() == Some(tenant));
        config.endpoints.of_tenant(tenant).count() + unused.count()
    };
    if scope.tenant().is_some_and(|tenant| count_of(tenant) >= most) {
        let most = count(most as u64, "endpoint");
        return Err(Code::Conflict.because(format!("`max_endpoints` allows {most}; delete one first")));
    }
    if config.endpoints.contains_key(&endpoint.name) || config.unusable.contains_key(&*endpoint.name) {
        return Err(
            Code::Conflict.because(format!("there is an endpoint {} already", quoted(&endpoint.name)))
        );
    }
    let view = save(scope, change, registration, endpoint).await?;
    Ok(EndpointView { secret: generated, warnings, ..view })
}

/// Changes the keys that are given. Tables merge key by key, and `null` removes a key.
///
/// The body may also be all or part of a Comapi registration.
pub async fn update(
    caller: &Caller,
    name: String,
    changes: Map<String, Value>,
) -> Result<EndpointView, Refusal> {
    let action = Action::on_endpoint("endpoint.update", &name);
    caller.perform(action, |scope| change_keys(scope, name, changes)).await
}

async fn change_keys(
    scope: &Scope,
    name: String,
    changes: Map<String, Value>,
) -> Result<EndpointView, Refusal> {
    let paused = changes.get("paused").and_then(Value::as_bool);
    let (Draft { registration, endpoint, warnings, .. }, change) =
        draft_to_save(scope, Some(&name), || make_draft(scope, Some(&name), changes.clone())).await?;
    if *endpoint.name != name {
        return Err(Code::InvalidField.because("an endpoint keeps its name; register a new one instead"));
    }
    let mut view = save(scope, change, registration, endpoint).await?;
    // The key may have had this value all along, while an operator paused or resumed.
    if let Some(paused) =
        paused.filter(|paused| *paused != (view.status.state == crate::delivery::State::Paused))
    {
        view =
            super::commands::give(scope, name, if paused { Command::Pause } else { Command::Resume }).await?;
    }
    Ok(EndpointView { warnings, ..view })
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
    if scope.is_operator() && scope.daemon.config().unusable.contains_key(&name) {
        return change.commit((Kind::Endpoint, &name), None, None).await;
    }
    let endpoint = registered(scope, &name).await?;
    change.commit((Kind::Endpoint, &name), None, None).await?;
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

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Rotation {
    /// Generated if it is missing.
    pub secret: Option<String>,
    /// For how long the old secret signs as well. The default is `24h`.
    #[schema(value_type = Option<TextOrNumber>)]
    pub overlap: Option<Value>,
}

/// Replaces the secret. Formats that can carry two signatures go on signing with the old one too.
pub async fn rotate_secret(
    caller: &Caller,
    name: String,
    rotation: Rotation,
) -> Result<EndpointView, Refusal> {
    let action = Action::on_endpoint("endpoint.rotate_secret", &name).once();
    caller.perform(action, |scope| rotate(scope, name, rotation)).await
}

async fn rotate(scope: &Scope, name: String, rotation: Rotation) -> Result<EndpointView, Refusal> {
    let overlap = duration_in("overlap", rotation.overlap)?.unwrap_or(USUAL_OVERLAP);
    let rotated = || with_new_secret(scope, &name, rotation.secret.clone(), overlap);
    let (Draft { registration, endpoint, generated_secret, warnings }, change) =
        draft_to_save(scope, Some(&name), rotated).await?;
    let view = save(scope, change, registration, endpoint).await?;
    Ok(EndpointView { secret: generated_secret, warnings, ..view })
}

async fn with_new_secret(
    scope: &Scope,
    name: &str,
    secret: Option<String>,
    overlap: Duration,
) -> Result<Draft, Refusal> {
    let (old, mut registration) = load(scope, name).await?;
    let (old_key, rule) = (old.wire.keys.current.as_ref(), old.wire.format.conventions().secret);
    let generated = secret.is_none().then(|| match old_key.and_then(|key| key.public_key()) {
        Some(_) => new_signing_key().0,
        None => rule.generate(),
    });
    let previous = old_key.filter(|_| rule.overlaps() && !overlap.is_zero());
    registration.merge(Map::from_iter([
        ("secret".into(), secret.or(generated.clone()).into()),
        ("previous_secret".into(), previous.map(|key| key.text()).into()),
        ("previous_secret_until".into(), previous.map(|_| (WallTime::now() + overlap).to_string()).into()),
    ]));
    // A leaked secret must be replaceable even while the config makes the endpoint invalid.
    let check = if old.fault.is_some() { Registration::check_stored } else { Registration::check };
    let (endpoint, mut warnings) =
        processor::slice(scope.tenant(), |_| check(&registration, &scope.daemon.config())).await?;
    warnings.extend(
        (!rule.overlaps())
            .then(|| "this format has room for one secret, so the old one stopped at once".into()),
    );
    Ok(Draft { registration, endpoint, generated_secret: generated, warnings })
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

async fn save(
    scope: &Scope,
    change: Change<'_>,
    registration: Registration,
    endpoint: Endpoint,
) -> Result<EndpointView, Refusal> {
    let name = endpoint.name.to_string();
    change.commit((Kind::Endpoint, &name), Some(registration.to_toml()?), Some(Arc::new(endpoint))).await?;
    endpoints::view(scope, name).await
}
