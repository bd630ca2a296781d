//! Endpoints that are added, changed and removed while the daemon runs.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;

use super::endpoints::{self, EndpointView, queue_named};
use super::paging::TextOrNumber;
use super::{Answer, Given, Named, Running, at_store, comapi, make_durable};
use crate::config::{Endpoint, Origin, Registration};
use crate::daemon::{Change, Daemon};
use crate::delivery::Command;
use crate::event::{Code, Refusal};
use crate::format::new_signing_key;
use crate::text::quoted;
use crate::time::WallTime;
use crate::units::parse_duration;

const USUAL_OVERLAP: Duration = Duration::from_secs(86_400);

/// Registers an endpoint. The body has the keys of an `[[endpoint]]`, or is a Comapi registration.
#[utoipa::path(
    post, path = "/v1/endpoints", operation_id = "create_endpoint", request_body = ref("#/components/schemas/EndpointKeys"),
    responses((status = CREATED, description = "Registered", body = EndpointView)),
)]
pub async fn create(
    State(daemon): Running,
    Given(keys): Given<Map<String, Value>>,
) -> Result<(StatusCode, Json<EndpointView>), Refusal> {
    let change = daemon.change().await;
    let (config, mut registration) = (daemon.config(), Registration::default());
    registration.merge(comapi::translate_registration(keys)?);
    // A later change of the default format must not turn the endpoint into another kind.
    let format = registration.format(&config)?;
    registration.0.insert("format".into(), format.name().into());
    let generated = (!registration.0.contains_key("secret")).then(|| format.conventions().secret.generate());
    registration.0.extend(generated.clone().map(|secret| ("secret".into(), secret.into())));

    let (endpoint, warnings) = registration.check(&config)?;
    if config.endpoints.contains_key(&endpoint.name) {
        return Err(
            Code::Conflict.because(format!("there is an endpoint {} already", quoted(&endpoint.name)))
        );
    }
    let view = save(&daemon, &change, registration, endpoint).await?;
    Ok((StatusCode::CREATED, Json(EndpointView { secret: generated, warnings, ..view })))
}

/// Changes the keys that are given. Tables merge key by key, and `null` removes a key.
///
/// The body may also be all or part of a Comapi registration.
#[utoipa::path(
    patch, path = "/v1/endpoints/{name}", operation_id = "update_endpoint",
    params(("name" = String, Path)), request_body = ref("#/components/schemas/EndpointKeys"),
    responses((status = OK, description = "Done", body = EndpointView)),
)]
pub async fn update(
    State(daemon): Running,
    Named(name): Named,
    Given(changes): Given<Map<String, Value>>,
) -> Answer<EndpointView> {
    let change = daemon.change().await;
    let (_, mut registration) = registered(&daemon, &name).await?;
    let paused = changes.get("paused").and_then(Value::as_bool);
    registration.merge(comapi::translate_changes(changes)?);
    let (endpoint, warnings) = registration.check(&daemon.config())?;
    if *endpoint.name != name {
        return Err(Code::InvalidField.because("an endpoint keeps its name; register a new one instead"));
    }
    let mut view = save(&daemon, &change, registration, endpoint).await?;
    // The key may have had this value all along, while an operator paused or resumed.
    if let Some(paused) =
        paused.filter(|paused| *paused != (view.status.state == crate::delivery::State::Paused))
    {
        view = super::commands::give(
            daemon.clone(),
            name,
            if paused { Command::Pause } else { Command::Resume },
        )
        .await?
        .0;
    }
    Ok(Json(EndpointView { warnings, ..view }))
}

/// Removes a registered endpoint. Its backlog stays until it is purged or `keep_dead` has passed.
#[utoipa::path(
    delete, path = "/v1/endpoints/{name}", operation_id = "delete_endpoint",
    params(("name" = String, Path)), responses((status = NO_CONTENT, description = "Removed")),
)]
pub async fn delete(State(daemon): Running, Named(name): Named) -> Result<StatusCode, Refusal> {
    let change = daemon.change().await;
    let (endpoint, _) = registered(&daemon, &name).await?;
    at_store(&daemon, move |store| Ok(Registration::delete(store.dir(), &name)?)).await?;
    change.remove(&endpoint.name).await;
    tracing::info!(endpoint = &*endpoint.name, "removed a registered endpoint");
    make_durable(&daemon).await.map(|()| StatusCode::NO_CONTENT)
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
#[utoipa::path(
    post, path = "/v1/endpoints/{name}/rotate-secret", params(("name" = String, Path)),
    request_body = Option<Rotation>, responses((status = OK, description = "Done", body = EndpointView)),
)]
pub async fn rotate_secret(
    State(daemon): Running,
    Named(name): Named,
    Given(rotation): Given<Rotation>,
) -> Answer<EndpointView> {
    let overlap = rotation
        .overlap
        .map(|overlap| overlap.as_str().map_or_else(|| parse_duration(&overlap.to_string()), parse_duration));
    let overlap = overlap
        .unwrap_or(Ok(USUAL_OVERLAP))
        .map_err(|why| Code::InvalidField.because(format!("`overlap`: {why}")))?;
    let change = daemon.change().await;
    let (old, mut registration) = registered(&daemon, &name).await?;
    let (old_key, rule) = (old.wire.keys.current.as_ref(), old.wire.format.conventions().secret);
    let generated = rotation.secret.is_none().then(|| match old_key.and_then(|key| key.public_key()) {
        Some(_) => new_signing_key().0,
        None => rule.generate(),
    });
    let previous = old_key.filter(|_| rule.overlaps() && !overlap.is_zero());
    registration.merge(Map::from_iter([
        ("secret".into(), rotation.secret.or(generated.clone()).into()),
        ("previous_secret".into(), previous.map(|key| key.text()).into()),
        ("previous_secret_until".into(), previous.map(|_| (WallTime::now() + overlap).to_string()).into()),
    ]));
    let (endpoint, mut warnings) = registration.check(&daemon.config())?;
    warnings.extend(
        (!rule.overlaps())
            .then(|| "this format has room for one secret, so the old one stopped at once".into()),
    );
    Ok(Json(EndpointView {
        secret: generated,
        warnings,
        ..save(&daemon, &change, registration, endpoint).await?
    }))
}

async fn registered(daemon: &Daemon, name: &str) -> Result<(Arc<Endpoint>, Registration), Refusal> {
    let (name, endpoint) = (name.to_owned(), daemon.config().endpoints.get(name).cloned());
    at_store(daemon, move |store| match endpoint {
        Some(endpoint) if endpoint.origin == Origin::Api => {
            Ok((endpoint, Registration::load(store.dir(), &name)?))
        }
        Some(_) => Err(Code::Conflict
            .because(format!("{} is in the config file; change it there, and reload", quoted(&name)))),
        None => {
            Err(queue_named(store, &name).map_or_else(|unknown| unknown, |_| super::commands::removed(&name)))
        }
    })
    .await
}

async fn save(
    daemon: &Arc<Daemon>,
    change: &Change<'_>,
    registration: Registration,
    endpoint: Endpoint,
) -> Result<EndpointView, Refusal> {
    let name = endpoint.name.to_string();
    let file_name = name.clone();
    at_store(daemon, move |store| Ok(registration.save(store.dir(), &file_name)?)).await?;
    change.put(Arc::new(endpoint)).await;
    tracing::info!(endpoint = name, "saved a registered endpoint");
    Ok(endpoints::show(State(daemon.clone()), Named(name)).await?.0)
}
