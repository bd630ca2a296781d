//! One endpoint: its own keys, then `[defaults]`, then its format's conventions.

use std::sync::{Arc, OnceLock};

use secrecy::ExposeSecret;

use super::{
    Checked, ConfigError, Origin, Policy, Secrets, Table, Value, Warnings, backlog, interest, keys, target,
    wire,
};
use crate::basics::name::{EndpointName, QueueId};
use crate::basics::text::quoted;
use crate::basics::units::show_size;
use crate::format::{Catalogue, EventType, Format, Keys, SecretRule, Wire};
use crate::routing::Interest;
use crate::store::QueueSettings;
use crate::template::Condition;
use crate::transport::{self, Network, SecretUrl, Target};

const LONGEST_DESCRIPTION: usize = 1000;
const MOST_METADATA_ENTRIES: usize = 50;
const LARGEST_METADATA: usize = 4 << 10;

pub struct Endpoint {
    pub name: EndpointName,
    pub queue: QueueId,
    pub queue_settings: QueueSettings,
    pub origin: Origin,
    pub description: Option<String>,
    pub metadata: Box<[(String, serde_json::Value)]>,
    /// Whether a tenant chose its URL.
    pub is_self_service: bool,
    pub target: Arc<Target>,
    pub wire: Wire,
    pub interest: Arc<Interest>,
    pub policy: Policy,
    /// Why a tenant's stored keys no longer fit the operator's config, and what follows from that.
    pub fault: Option<String>,
    secrets: OnceLock<Box<Secrets>>,
}

/// The rest of the config, as far as an endpoint depends on it.
pub struct Surroundings<'a> {
    defaults: Table<'a>,
    tenant_defaults: Table<'a>,
    catalogue: Catalogue,
    network: Arc<Network>,
}

impl<'a> Surroundings<'a> {
    /// Checks the defaults, which no endpoint may be using yet.
    pub fn new(
        defaults: Table<'a>,
        tenant_defaults: Table<'a>,
        catalogue: Catalogue,
        network: &Arc<Network>,
    ) -> Checked<Self> {
        let defaults = defaults.only(&keys::IN_DEFAULTS)?;
        let wire = wire::read(&defaults, wire::format(&defaults)?, Keys::default())?;
        Policy::read(&defaults, &wire.format.conventions())?;
        interest::read(&defaults, &[], &mut Warnings::default())?;
        backlog::read(&defaults, &mut Warnings::default())?;
        target::check_defaults(&defaults, &wire)?;
        Ok(Self { defaults, tenant_defaults, catalogue, network: network.clone() })
    }

    /// An endpoint's keys over the defaults that it takes.
    fn beneath(&self, own: &Table<'a>) -> Checked<Table<'a>> {
        Ok(own.over(if is_true(own, keys::SELF_SERVICE)? { &self.tenant_defaults } else { &self.defaults }))
    }

    pub fn format_of(&self, own: &Table<'a>) -> Checked<&'static dyn Format> {
        wire::format(&own.over(&self.defaults))
    }
}

impl Endpoint {
    pub(super) fn read(
        own: &Table,
        origin: Origin,
        around: &Surroundings,
        warnings: &mut Warnings,
    ) -> Checked<Self> {
        Self::read_among(own, origin, around, |format| around.catalogue.types(Some(format)), warnings)
    }

    /// `known_types` gives the types that the entries of `events` are checked against.
    fn read_among<'t>(
        own: &Table,
        origin: Origin,
        around: &Surroundings,
        known_types: impl FnOnce(&dyn Format) -> Vec<&'t EventType>,
        warnings: &mut Warnings,
    ) -> Checked<Self> {
        let own = own.clone().only(&keys::IN_ENDPOINT)?;
        if origin == Origin::Api {
            refuse_local_names(&own)?;
        }
        let name: EndpointName = own.require(keys::NAME)?.parsed()?;
        let all = around.beneath(&own)?;
        let format = wire::format(&all)?;
        let conventions = format.conventions();

        // Whoever registers an endpoint must not be sent signatures made with a shared secret.
        let keys = wire::keys(
            if keys::SECRET.is_inherited_by(origin) { &all } else { &own },
            conventions.secret,
            warnings,
        )?;
        if keys.current.is_none() && conventions.secret.is_required() {
            let others = match origin {
                Origin::File => ", `secret_file` or `secret_env`; `hookspool secret` makes one",
                Origin::Api => "",
            };
            return Err(all.error(format!("endpoint {} needs `secret`{others}", quoted(&name))));
        }
        let wire = wire::read(&all, format, keys)?;
        // A tenant that has chosen another format cannot remove the operator's prefix.
        if let (Some(prefix), None, false) =
            (own.get(keys::HEADER_PREFIX), conventions.header_prefix, is_tenants(&own)?)
        {
            return Err(prefix.error(format!("the format `{}` has no prefix to replace", format.name())));
        }

        let guard = target::is_guarded(&all, origin)?;
        let url = url(&all, &wire, is_tenants(&own)?, guard.then_some(&around.network), warnings)?;
        let target = target::read(&own, &all, origin, url, &wire)?;
        let interest = interest::read(&all, &known_types(format), warnings)?;
        let interest = Interest { when: wire.when.clone(), ..interest };
        let policy = Policy::read(&all, &conventions)?;
        if policy.batch.is_some() && !wire.sends_json() {
            return Err(all
                .require(keys::BATCH)?
                .error("a batch is a JSON array, so it needs a JSON content type"));
        }
        Ok(Self {
            queue: QueueId::new(name.clone(), interest.tenant.clone()),
            queue_settings: backlog::read(&all, warnings)?,
            name,
            origin,
            description: own.read(keys::DESCRIPTION, description)?,
            metadata: own.read(keys::METADATA, metadata)?.unwrap_or_default(),
            is_self_service: is_true(&own, keys::SELF_SERVICE)?,
            target: Arc::new(target),
            interest: Arc::new(interest),
            policy,
            wire,
            fault: None,
            secrets: OnceLock::new(),
        })
    }

    /// What can be used of a tenant's endpoint that reading refuses with `error`. Any other gives that error.
    pub(super) fn salvage(own: &Table, around: &Surroundings, error: &ConfigError) -> Checked<Self> {
        if !is_tenants(own)? {
            return Err(error.clone());
        }
        let unchecked = Self::read_among(own, Origin::Api, around, |_| Vec::new(), &mut Warnings::default());
        let (endpoint, fault) = match unchecked {
            Ok(endpoint) => {
                (endpoint, format!("{error}; until that is mended, it gets the same events as before"))
            }
            Err(error) => {
                (Self::held(own, around)?, format!("{error}; until that is mended, its events are held"))
            }
        };
        Ok(Self { fault: Some(fault), ..endpoint })
    }

    /// Reads the keys that decide which events the endpoint gets, and few of those that shape its requests.
    fn held(own: &Table, around: &Surroundings) -> Checked<Self> {
        let (all, warnings) = (around.beneath(own)?, &mut Warnings::default());
        let (name, format): (EndpointName, _) = (own.require(keys::NAME)?.parsed()?, wire::format(&all)?);
        let conventions = format.conventions();
        let context = all.read(keys::CONTEXT, |_| Ok(all.section(keys::CONTEXT)?.json()?.to_string()))?;
        let condition = |text: Value| Condition::new(text.string().ok()?, context.as_deref()).ok();
        let when = all.get(keys::WHEN).and_then(condition).map(Arc::new);
        let interest = Interest { when: when.clone(), ..interest::read(&all, &[], warnings)? };
        let wire = Wire { keys: wire::keys(own, conventions.secret, warnings)?, when, ..Wire::new(format) };
        let (url, no_keys) = (own.require(keys::URL)?.parsed()?, own.without_keys());
        let policy = Policy::read(&all, &conventions).or_else(|_| Policy::read(&no_keys, &conventions))?;
        Ok(Self {
            queue: QueueId::new(name.clone(), interest.tenant.clone()),
            queue_settings: backlog::read(&all, warnings)?,
            name,
            origin: Origin::Api,
            description: own.read(keys::DESCRIPTION, description)?,
            metadata: own.read(keys::METADATA, metadata)?.unwrap_or_default(),
            is_self_service: is_true(own, keys::SELF_SERVICE)?,
            target: Arc::new(target::read(&no_keys, &no_keys, Origin::Api, url, &wire)?),
            interest: Arc::new(interest),
            policy: Policy { is_held: true, ..policy },
            wire,
            fault: None,
            secrets: OnceLock::new(),
        })
    }

    /// Listed when an answer first needs them.
    pub fn secrets(&self) -> &Secrets {
        self.secrets.get_or_init(|| {
            let keys = self.wire.keys.all();
            Box::new(Secrets::new(self.target.secrets().into_iter().chain(keys.map(|key| key.text().into()))))
        })
    }
}

fn is_true(own: &Table, key: &keys::Key) -> Checked<bool> {
    Ok(own.read(key, Value::boolean)?.unwrap_or(false))
}

/// Whether a tenant has added or changed the endpoint.
fn is_tenants(own: &Table) -> Checked<bool> {
    Ok(is_true(own, keys::EDITED_BY_TENANT)? || is_true(own, keys::SELF_SERVICE)?)
}

fn metadata(table: &Value) -> Checked<Box<[(String, serde_json::Value)]>> {
    let (entries, mut size) = (table.table()?.entries(), 0);
    if entries.len() > MOST_METADATA_ENTRIES {
        return Err(table.error(format!("the most is {MOST_METADATA_ENTRIES} entries")));
    }
    for (name, value) in &entries {
        size += name.len() + value.scalar()?.len();
    }
    if size > LARGEST_METADATA {
        return Err(table
            .error(format!("its names and values may take up to {}", show_size(LARGEST_METADATA as u64))));
    }
    entries.iter().map(|(name, value)| Ok(((*name).into(), value.json()?))).collect()
}

fn description(value: &Value) -> Checked<String> {
    let text = Some(value.scalar()?).filter(|text| text.chars().count() <= LONGEST_DESCRIPTION);
    text.ok_or_else(|| value.error(format!("the most is {LONGEST_DESCRIPTION} characters")))
}

fn refuse_local_names(own: &Table) -> Checked<()> {
    const REFUSAL: &str = "an endpoint registered through the API can name no file or environment variable";
    if let Some((_, value)) = own.section(keys::HEADERS)?.entries().iter().find(|(_, value)| value.is_table())
    {
        return Err(value.error(REFUSAL));
    }
    let sections =
        keys::ALL.iter().filter(|key| key.kind == keys::Kind::Table).filter_map(|key| own.section(key).ok());
    for (key, value) in own.entries().into_iter().chain(sections.flat_map(|section| section.entries())) {
        if key.ends_with("_file") || key.ends_with("_env") {
            return Err(value.error(REFUSAL));
        }
        if key == keys::GUARD.name && !value.boolean()? {
            return Err(
                value.error("an endpoint registered through the API is always guarded; see network.allow")
            );
        }
    }
    Ok(())
}

fn url(
    all: &Table,
    wire: &Wire,
    is_tenants: bool,
    guarded_by: Option<&Network>,
    warnings: &mut Warnings,
) -> Checked<SecretUrl> {
    let others = if all.source().is_file() { ", `url_file` or `url_env`" } else { "" };
    let (text, value) =
        all.secret(keys::URL)?.ok_or_else(|| all.error(format!("the endpoint needs `url`{others}")))?;
    let url: SecretUrl = value.check(text.expose_secret().parse())?;
    let conventions = wire.format.conventions();
    let allow_http = all.read(keys::ALLOW_HTTP, Value::boolean)?.unwrap_or(false);
    if conventions.https_only && !url.is_https() && !allow_http {
        let unless = if is_tenants { "" } else { ", unless `allow_http = true`" };
        return Err(value.error(format!("`{}` goes over HTTPS only{unless}", wire.format.name())));
    }
    if url.ip().zip(guarded_by).is_some_and(|(ip, network)| transport::refuses(ip, &network.allow)) {
        let why = if is_tenants { "not public" } else { "neither public nor in network.allow" };
        warnings.add(|| value.error(format!("the address guard will block this address, which is {why}")));
    }
    Ok(match &wire.keys.current {
        Some(token) if conventions.secret == SecretRule::Token => url.with_query_value("token", token.text()),
        _ => url,
    })
}
