//! One endpoint: its own keys, then `[defaults]`, then its format's conventions.

use std::sync::{Arc, OnceLock};

use secrecy::ExposeSecret;

use super::{
    Checked, ConfigError, Policy, Secrets, Table, Value, Warnings, backlog, interest, self_service, target,
    wire,
};
use crate::basics::name::{EndpointName, QueueId};
use crate::basics::text::quoted;
use crate::format::{Catalogue, EventType, Format, Keys, SecretRule, Wire};
use crate::routing::Interest;
use crate::store::QueueSettings;
use crate::template::Condition;
use crate::transport::{self, Network, SecretUrl, Target};

pub const KEYS: &[&str] = &[
    "name",
    "url",
    "url_file",
    "url_env",
    "description",
    self_service::KEY,
    "format",
    "secret",
    "secret_file",
    "secret_env",
    "previous_secret",
    "previous_secret_file",
    "previous_secret_env",
    "previous_secret_until",
    "events",
    "keywords",
    "when",
    "tenant",
    "context",
    "content_type",
    "template",
    "template_file",
    "headers",
    "timeout",
    "http_version",
    "concurrency",
    "ordered",
    "max_backlog",
    "when_full",
    "rate_limit",
    "verify",
    "paused",
    "disable_after",
    "batch",
    "retry",
    "tls",
    "oauth2",
    "guard",
    "json_style",
    "header_prefix",
    "allow_http",
];

/// The first of `KEYS` tell endpoints apart, so they have no place in `[defaults]`.
const IDENTIFYING: usize = 6;

const LONGEST_DESCRIPTION: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Origin {
    #[serde(rename = "config")]
    File,
    Api,
}

pub struct Endpoint {
    pub name: EndpointName,
    pub queue: QueueId,
    pub queue_settings: QueueSettings,
    pub origin: Origin,
    pub description: Option<String>,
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
        let defaults = defaults.only(&KEYS[IDENTIFYING..])?;
        let wire = wire::read(&defaults, wire::format(&defaults)?, Keys::default())?;
        Policy::read(&defaults, &wire.format.conventions())?;
        interest::read(&defaults, &[], &mut Warnings::default())?;
        backlog::read(&defaults, &mut Warnings::default())?;
        target::check_defaults(&defaults, &wire)?;
        Ok(Self { defaults, tenant_defaults, catalogue, network: network.clone() })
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
        let own = own.clone().only(KEYS)?;
        if origin == Origin::Api {
            refuse_local_names(&own)?;
        }
        let name: EndpointName = own.require("name")?.parsed()?;
        let is_self_service = own.read(self_service::KEY, Value::boolean)?.unwrap_or(false);
        let all = own.over(if is_self_service { &around.tenant_defaults } else { &around.defaults });
        let format = wire::format(&all)?;
        let conventions = format.conventions();

        // Whoever registers an endpoint must not be sent signatures made with a shared secret.
        let keys = wire::keys(if origin == Origin::Api { &own } else { &all }, conventions.secret, warnings)?;
        if keys.current.is_none() && conventions.secret.is_required() {
            return Err(all.error(format!(
                "endpoint {} needs `secret`, `secret_file` or `secret_env`; `hookspool secret` makes one",
                quoted(&own.require("name")?.scalar()?)
            )));
        }
        let wire = wire::read(&all, format, keys)?;
        if let (Some(prefix), None) = (own.get("header_prefix"), conventions.header_prefix) {
            return Err(prefix.error(format!("the format `{}` has no prefix to replace", format.name())));
        }

        let guard = target::is_guarded(&all, origin)?;
        let url = url(&all, &wire, guard.then_some(&around.network), warnings)?;
        let target = target::read(&own, &all, origin, url, &wire)?;
        let interest = interest::read(&all, &known_types(format), warnings)?;
        let interest = Interest { when: wire.when.clone(), ..interest };
        let policy = Policy::read(&all, &conventions)?;
        if policy.batch.is_some() && !wire.sends_json() {
            return Err(all
                .require("batch")?
                .error("a batch is a JSON array, so it needs a JSON content type"));
        }
        Ok(Self {
            queue: QueueId::new(name.clone(), interest.tenant.clone()),
            queue_settings: backlog::read(&all, warnings)?,
            name,
            origin,
            description: own.read("description", description)?,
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
        if own.read(self_service::KEY, Value::boolean)? != Some(true) {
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
        let (all, warnings) = (own.over(&around.tenant_defaults), &mut Warnings::default());
        let (name, format): (EndpointName, _) = (own.require("name")?.parsed()?, wire::format(&all)?);
        let conventions = format.conventions();
        let context = all.read("context", |_| Ok(all.section("context")?.json()?.to_string()))?;
        let condition = |text: Value| Condition::new(text.string().ok()?, context.as_deref()).ok();
        let when = all.get("when").and_then(condition).map(Arc::new);
        let interest = Interest { when: when.clone(), ..interest::read(&all, &[], warnings)? };
        let wire = Wire { keys: wire::keys(own, conventions.secret, warnings)?, when, ..Wire::new(format) };
        let (url, no_keys) = (own.require("url")?.parsed()?, own.without_keys());
        let policy = Policy::read(&all, &conventions).or_else(|_| Policy::read(&no_keys, &conventions))?;
        Ok(Self {
            queue: QueueId::new(name.clone(), interest.tenant.clone()),
            queue_settings: backlog::read(&all, warnings)?,
            name,
            origin: Origin::Api,
            description: own.read("description", description)?,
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
            let keys = self.wire.keys.current.iter().chain(&self.wire.keys.previous);
            Box::new(Secrets::new(self.target.secrets().into_iter().chain(keys.map(|key| key.text().into()))))
        })
    }
}

fn description(value: &Value) -> Checked<String> {
    let text = Some(value.scalar()?).filter(|text| text.chars().count() <= LONGEST_DESCRIPTION);
    text.ok_or_else(|| value.error(format!("the most is {LONGEST_DESCRIPTION} characters")))
}

fn refuse_local_names(own: &Table) -> Checked<()> {
    const REFUSAL: &str = "an endpoint registered through the API can name no file or environment variable";
    if let Some((_, value)) = own.section("headers")?.entries().iter().find(|(_, value)| value.is_table()) {
        return Err(value.error(REFUSAL));
    }
    let sections = ["tls", "oauth2"].into_iter().filter_map(|key| own.section(key).ok());
    for (key, value) in own.entries().into_iter().chain(sections.flat_map(|section| section.entries())) {
        if key.ends_with("_file") || key.ends_with("_env") {
            return Err(value.error(REFUSAL));
        }
        if key == "guard" && !value.boolean()? {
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
    guarded_by: Option<&Network>,
    warnings: &mut Warnings,
) -> Checked<SecretUrl> {
    let (text, value) =
        all.secret("url")?.ok_or_else(|| all.error("the endpoint needs `url`, `url_file` or `url_env`"))?;
    let url: SecretUrl = value.check(text.expose_secret().parse())?;
    let conventions = wire.format.conventions();
    let allow_http = all.read("allow_http", Value::boolean)?.unwrap_or(false);
    if conventions.https_only && !url.is_https() && !allow_http {
        return Err(
            value.error(format!("`{}` goes over HTTPS only, unless `allow_http = true`", wire.format.name()))
        );
    }
    if url.ip().zip(guarded_by).is_some_and(|(ip, network)| transport::refuses(ip, &network.allow)) {
        warnings.add(|| {
            value.error(
                "the address guard will block this address, which is neither public nor in network.allow",
            )
        });
    }
    Ok(match &wire.keys.current {
        Some(token) if conventions.secret == SecretRule::Token => url.with_query_value("token", token.text()),
        _ => url,
    })
}
