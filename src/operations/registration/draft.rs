//! An endpoint as it would be after a change. Every route and page that sets keys comes through here, so the rights
//! and the limits hold on all of them.

use serde_json::{Map, Value};

use super::{NAME_LENGTH, NAME_PREFIX, load};
use crate::basics::name::Tenant;
use crate::basics::units::show_size;
use crate::config::{Config, Endpoint, Registration, headers_set_by, keys, refuse_repeated_headers};
use crate::event::{Code, Refusal};
use crate::format::{Format, random_text};
use crate::operations::{Scope, comapi};
use crate::processor;

const MOST_EXPANDED_KEYS: usize = 4 << 20;

pub(in crate::operations) struct Draft {
    pub registration: Registration,
    pub endpoint: Endpoint,
    pub generated_secret: Option<String>,
    pub warnings: Vec<String>,
}

/// What the given keys do to an endpoint that exists.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Mode {
    Merge,
    Replace,
}

/// Of a registered endpoint with these changes, or of a new one if there is no `name`.
pub(in crate::operations) async fn make_draft(
    scope: &Scope,
    name: Option<&str>,
    given: Map<String, Value>,
) -> Result<Draft, Refusal> {
    make(scope, name, given, Mode::Merge).await
}

pub(super) async fn make(
    scope: &Scope,
    name: Option<&str>,
    given: Map<String, Value>,
    mode: Mode,
) -> Result<Draft, Refusal> {
    let stored = match name {
        Some(name) => Some(load(scope, name).await?.1),
        None => None,
    };
    processor::slice(scope.tenant(), |_| apply(scope, stored, given, mode)).await
}

fn apply(
    scope: &Scope,
    stored: Option<Registration>,
    given: Map<String, Value>,
    mode: Mode,
) -> Result<Draft, Refusal> {
    let (config, is_new) = (scope.daemon.config(), stored.is_none());
    let changes = changes(scope, stored.as_ref(), given, mode)?;
    // One that the config has made invalid must still open in the form in which it is mended.
    let check = if changes.is_empty() && !is_new { Registration::check_stored } else { Registration::check };
    let mut before = stored.unwrap_or_default();
    if is_new && !scope.is_operator() {
        let usual = config.tenant_formats()?.first().map(|format| format.name());
        before.0.insert(keys::FORMAT.name.into(), usual.into());
    }
    let mut registration = before.clone();
    match scope.tenant() {
        Some(tenant) => registration.merge_for_tenant(changes.clone(), tenant, &config)?,
        None => registration.merge(changes.clone()),
    }
    let mut warnings =
        if is_new { Vec::new() } else { guard_credentials(scope, &mut registration, &before, &changes)? };

    let format = registration.format(&config)?;
    // Another format would show the tenant a secret that was to be shown only once.
    let would_reveal = !scope.is_operator() && hides_secret(before.format(&config)?) && !hides_secret(format);
    let needs_secret = (is_new || would_reveal) && keys::SECRET.value_in(&changes).is_none_or(Value::is_null);
    let generated_secret = needs_secret.then(|| format.conventions().secret.generate());
    if is_new {
        // A later change of the default format must not turn the endpoint into another kind.
        registration.0.insert(keys::FORMAT.name.into(), format.name().into());
        let generated = || format!("{NAME_PREFIX}{}", random_text(NAME_LENGTH)).into();
        registration.0.entry(keys::NAME.name).or_insert_with(generated);
    }
    registration.0.extend(generated_secret.clone().map(|secret| (keys::SECRET.name.into(), secret.into())));

    let (endpoint, doubts) = check(&registration, &config)?;
    warnings.extend(doubts);
    warnings.extend(about_defaults(scope, &config, &before, &registration, &endpoint));
    Ok(Draft { registration, endpoint, generated_secret, warnings })
}

fn hides_secret(format: &dyn Format) -> bool {
    format.conventions().secret_is_shown_once
}

/// What was given, as changes to merge into the stored keys.
fn changes(
    scope: &Scope,
    stored: Option<&Registration>,
    given: Map<String, Value>,
    mode: Mode,
) -> Result<Map<String, Value>, Refusal> {
    let names_format = given.contains_key(keys::FORMAT.name);
    let mut changes = match (stored, mode) {
        (Some(_), Mode::Merge) => comapi::translate_changes(given)?,
        _ => comapi::translate_registration(given)?,
    };
    // The shape of a body chooses the format only of the operator's new endpoint.
    if !names_format && (stored.is_some() || !scope.is_operator()) {
        changes.shift_remove(keys::FORMAT.name);
    }
    if !scope.is_operator() {
        check_expanded_size(&changes)?;
    }
    refuse_repeated_headers(headers_set_by(&changes))?;
    Ok(match (stored, mode) {
        (Some(stored), Mode::Replace) => stored.replacement(changes, !scope.is_operator()),
        _ => changes,
    })
}

/// A tenant cannot read a stored credential, so it must not be able to have one sent to a host of its choice. The
/// operator, who can read the store, is only told. Gives the warning.
fn guard_credentials(
    scope: &Scope,
    registration: &mut Registration,
    before: &Registration,
    changes: &Map<String, Value>,
) -> Result<Vec<String>, Refusal> {
    let moved = registration.moved_credentials(before, changes);
    if moved.is_empty() {
        return Ok(Vec::new());
    }
    let what = Vec::from_iter(moved.iter().map(|credential| credential.describe())).join(" and ");
    if scope.is_operator() {
        return Ok(vec![format!("the host has changed, and the new one is reached with {what}")]);
    }
    registration.remove_credentials(&moved, changes)?;
    let what = Vec::from_iter(moved.iter().map(|credential| credential.describe_removal())).join(" and ");
    Ok(vec![format!("the host has changed, so this was removed: {what}. Give again what the new host needs")])
}

/// Says so when a change decides whether a tenant's endpoint gets the operator's default credentials.
fn about_defaults(
    scope: &Scope,
    config: &Config,
    before: &Registration,
    after: &Registration,
    endpoint: &Endpoint,
) -> Option<String> {
    let private = || Some(config.private_defaults().join(" and ")).filter(|names| !names.is_empty());
    if !scope.is_operator() {
        let has_lost_them =
            keys::URL.value_in(&before.0).is_some() && !before.is_self_service() && after.is_self_service();
        let warning = "an address of your own choice does not get the headers or the certificate that this service added";
        return has_lost_them.then(private)?.map(|_| warning.into());
    }
    let is_undecided = matches!(endpoint.queue.tenant(), Tenant::One(_))
        && keys::TENANT.value_in(&before.0) != keys::TENANT.value_in(&after.0)
        && keys::SELF_SERVICE.value_in(&after.0).is_none();
    is_undecided.then(private)?.map(|what| {
        format!("it is sent {what} of [defaults]; set `self_service` to true if the tenant chose the URL, or to false")
    })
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
