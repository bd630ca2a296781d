//! Endpoints registered at run time. The registry keeps each as TOML.

use serde_json::{Map, Value as Json};

use super::{Checked, Config, ConfigError, Endpoint, Origin, Source, Surroundings, Table, Warnings, keys};
use crate::basics::text::quoted;
use crate::format::Format;

const NAME_TAKEN: &str = "this one was registered through the API, so rename the one in the config";

/// An endpoint's own keys, without any defaults.
#[derive(Clone, Default)]
pub struct Registration(pub Map<String, Json>);

impl Registration {
    pub fn from_toml(text: &str) -> Checked<Self> {
        toml::from_str(text).map(Self).map_err(|error| ConfigError(error.message().into()))
    }

    /// The format that these keys, or else the defaults, ask for.
    pub fn format(&self, config: &Config) -> Checked<&'static dyn Format> {
        let format = keys::FORMAT.value_in(&self.0).map(|name| (keys::FORMAT.name.into(), name.clone()));
        let format_alone = Self(Map::from_iter(format));
        format_alone.within(config, |own, surroundings| surroundings.format_of(own))
    }

    /// Also gives warnings.
    pub fn check(&self, config: &Config) -> Checked<(Endpoint, Vec<String>)> {
        let mut warnings = Warnings::default();
        let endpoint = self.within(config, |own, around| {
            super::lint::check(own, &mut warnings);
            Endpoint::read(own, Origin::Api, around, &mut warnings)
        })?;
        Ok((endpoint, warnings.finish()))
    }

    /// As [`Self::check`], for one that was valid when it was saved. If the operator's config has made a tenant's
    /// endpoint invalid since, it comes with a [`fault`](Endpoint::fault), and still gets its events.
    pub fn check_stored(&self, config: &Config) -> Checked<(Endpoint, Vec<String>)> {
        self.check(config).or_else(|error| {
            let salvaged = self.within(config, |own, around| Endpoint::salvage(own, around, &error));
            let endpoint = salvaged.map_err(|_| error)?;
            let warnings = Vec::from_iter(endpoint.fault.clone());
            Ok((endpoint, warnings))
        })
    }

    /// As [`Self::check_stored`], for one that may share its name with one of `config`'s files.
    pub(super) fn check_beside_files(&self, config: &Config) -> Checked<(Endpoint, Vec<String>)> {
        let (endpoint, warnings) = self.check_stored(config)?;
        if config.endpoints.get(&endpoint.name).is_some_and(|other| other.origin == Origin::File) {
            return Err(ConfigError(format!("duplicate name {}; {NAME_TAKEN}", quoted(&endpoint.name))));
        }
        Ok((endpoint, warnings))
    }

    pub fn to_toml(&self) -> Checked<String> {
        toml::to_string(&self.0)
            .map_err(|_| ConfigError("a list holds null, or a number is too large".into()))
    }

    fn within<T>(
        &self,
        config: &Config,
        read: impl for<'a> FnOnce(&Table<'a>, &Surroundings<'a>) -> Checked<T>,
    ) -> Checked<T> {
        let source = Source::generated(self.to_toml()?);
        let (own, defaults) = (source.parse()?, config.defaults.parse()?);
        let for_tenants = config.tenant_defaults.parse()?;
        let surroundings = Surroundings::new(
            Table::top(&config.defaults, &defaults),
            Table::top(&config.tenant_defaults, &for_tenants),
            config.catalogue.clone(),
            &config.network,
        )?;
        read(&Table::top(&source, &own), &surroundings)
    }
}

impl ConfigError {
    pub(super) fn in_registration(self, name: &str) -> Self {
        Self(format!("the registered endpoint {}: {self}", quoted(name)))
    }
}
