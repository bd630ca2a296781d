//! Gives a registered endpoint a new secret, while the former ones go on signing for a time.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use utoipa::ToSchema;

use super::{Draft, draft_to_save, load, save};
use crate::basics::time::WallTime;
use crate::config::{Registration, keys};
use crate::event::{Code, Refusal};
use crate::format::{Keys, new_signing_key};
use crate::operations::endpoints::EndpointView;
use crate::operations::paging::{TextOrNumber, duration_in};
use crate::operations::{Action, Caller, Scope};
use crate::processor;

const USUAL_OVERLAP: Duration = Duration::from_secs(86_400);
/// Besides the current and the previous one. Each costs a signature in every request.
const MOST_EARLIER_SECRETS: usize = 3;

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Rotation {
    /// Generated if it is missing.
    pub secret: Option<String>,
    /// For how long the old secrets sign as well, at most. The default is `24h`.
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
    let (draft, change) = draft_to_save(scope, Some(&name), rotated).await?;
    save(scope, change, draft).await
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
    let until = WallTime::now() + overlap;
    let earlier = previous.map(|_| still_signing(&old.wire.keys, until)).transpose()?;
    let changes = [
        (keys::SECRET, json!(secret.or(generated.clone()))),
        (keys::PREVIOUS_SECRET, json!(previous.map(|key| key.text()))),
        (keys::PREVIOUS_SECRET_UNTIL, json!(previous.map(|_| until))),
        (keys::EARLIER_SECRETS, json!(earlier.filter(|earlier| !earlier.is_empty()))),
    ];
    registration.merge(Map::from_iter(changes.map(|(key, value)| (key.name.into(), value))));
    if generated.is_none() && !scope.is_operator() {
        registration.check_size_for_tenant()?;
    }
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

/// The former secrets that still sign. Each goes on to the end of its own overlap, or of the new one if that is sooner.
fn still_signing(keys: &Keys, latest: WallTime) -> Result<Vec<Value>, Refusal> {
    let previous = keys.previous.iter().map(|key| (key, keys.previous_until.unwrap_or(latest)));
    let former = previous.chain(keys.earlier.iter().map(|(key, until)| (key, *until)));
    let signing: Vec<_> = former.filter(|(_, until)| WallTime::now() < *until).collect();
    if signing.len() > MOST_EARLIER_SECRETS {
        return Err(Code::Conflict.because(format!(
            "{} secrets are signing already; wait until an overlap ends, or rotate with an overlap of 0, \
             which ends them all",
            signing.len() + 1
        )));
    }
    Ok(signing
        .iter()
        .map(|(key, until)| json!({ "secret": key.text(), "until": latest.min(*until) }))
        .collect())
}
