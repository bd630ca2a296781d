//! Endpoints registered at run time. Each is a private TOML file in the data folder, so that it
//! outlives a rebuild of the queues. A group keeps the same text in its database.

use std::io;
use std::path::{Path, PathBuf};

use serde_json::{Map, Value as Json};
use sha2::{Digest, Sha256};

use super::source::read_text;
use super::{Checked, Config, ConfigError, Endpoint, Origin, Source, Surroundings, Table, Warnings};
use crate::basics::files;
use crate::basics::text::quoted;
use crate::format::Format;

const FOLDER: &str = "endpoints";
pub(super) const NAME_TAKEN: &str =
    "this one was registered through the API, so rename the one in the config";

/// An endpoint's own keys, without any defaults.
#[derive(Clone, Default)]
pub struct Registration(pub Map<String, Json>);

impl Registration {
    pub fn load(data_dir: &Path, name: &str) -> Checked<Self> {
        Self::from_toml(&read_text(&path(data_dir, name)).map_err(ConfigError)?)
    }

    pub fn load_all(data_dir: &Path) -> Checked<Vec<Self>> {
        let sources = saved(data_dir, &mut Warnings::default())?;
        sources.iter().map(|source| source.parse().and_then(|_| Self::from_toml(source.text()))).collect()
    }

    pub fn from_toml(text: &str) -> Checked<Self> {
        toml::from_str(text).map(Self).map_err(|error| ConfigError(error.message().into()))
    }

    /// Merges as RFC 7396 says: objects key by key, and `null` removes.
    pub fn merge(&mut self, changes: Map<String, Json>) {
        merge(&mut self.0, changes);
    }

    /// The format that these keys, or else the defaults, ask for.
    pub fn format(&self, config: &Config) -> Checked<&'static dyn Format> {
        let format_alone =
            Self(self.0.get("format").map(|name| ("format".into(), name.clone())).into_iter().collect());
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
    pub fn check_beside_files(&self, config: &Config) -> Checked<(Endpoint, Vec<String>)> {
        let (endpoint, warnings) = self.check_stored(config)?;
        if config.endpoints.get(&endpoint.name).is_some_and(|other| other.origin == Origin::File) {
            return Err(ConfigError(format!("duplicate name {}; {NAME_TAKEN}", quoted(&endpoint.name))));
        }
        Ok((endpoint, warnings))
    }

    pub fn save(&self, data_dir: &Path, name: &str) -> io::Result<()> {
        files::ensure_dir(&data_dir.join(FOLDER))?;
        files::write_atomically(&path(data_dir, name), self.to_toml().map_err(io::Error::other)?.as_bytes())
    }

    pub fn delete(data_dir: &Path, name: &str) -> io::Result<()> {
        files::remove(&path(data_dir, name))?;
        files::sync_dir(&data_dir.join(FOLDER))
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
    /// For a registration that is in no file.
    pub fn in_registration(self, name: &str) -> Self {
        Self(format!("the registered endpoint {}: {self}", quoted(name)))
    }
}

/// Of names and their warnings, as many as a file may have.
pub fn registration_warnings(all: Vec<(String, String)>) -> Vec<String> {
    let mut warnings = Warnings::default();
    for (name, warning) in all {
        warnings.add(|| ConfigError(warning).in_registration(&name));
    }
    warnings.finish()
}

fn merge(object: &mut Map<String, Json>, changes: Map<String, Json>) {
    // Removing keys one by one, and keeping the order of the rest, would be quadratic.
    object.retain(|key, _| !changes.get(key).is_some_and(Json::is_null));
    for (key, change) in changes {
        match change {
            Json::Null => {}
            Json::Object(changes) => {
                let mut inner = object.get(&key).and_then(Json::as_object).cloned().unwrap_or_default();
                merge(&mut inner, changes);
                object.insert(key, inner.into());
            }
            change => _ = object.insert(key, change),
        }
    }
}

/// The hash tells apart names that look the same once they are safe as a file's name.
fn path(data_dir: &Path, name: &str) -> PathBuf {
    let readable: String =
        name.chars().filter(|c| c.is_ascii_alphanumeric() || "-_".contains(*c)).take(40).collect();
    data_dir.join(FOLDER).join(format!("{readable}-{}.toml", hex::encode(&Sha256::digest(name)[..12])))
}

/// Changes nothing, since `check` may run beside the daemon.
pub(super) fn saved(data_dir: &Path, warnings: &mut Warnings) -> Checked<Vec<Source>> {
    let dir = data_dir.join(FOLDER);
    let unreadable = |error: io::Error| ConfigError(format!("cannot read {}: {error}", dir.display()));
    let listed = std::fs::read_dir(&dir).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut paths: Vec<PathBuf> = match listed {
        Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => {
            Vec::new()
        }
        // Only someone who cannot run the daemon on this folder gets here.
        Err(error)
            if error.kind() == io::ErrorKind::PermissionDenied && std::fs::read_dir(data_dir).is_err() =>
        {
            warnings.add(|| unreadable(error));
            Vec::new()
        }
        listed => listed.map_err(unreadable)?,
    };
    paths.retain(|path| path.extension().is_some_and(|extension| extension == "toml"));
    paths.sort();
    paths.iter().map(|path| Source::read(path)).collect()
}
