//! The config file, read the same way for `run`, `reload` and `check`. docs/config.md lists the keys.

mod backlog;
mod changes;
mod daemon;
mod endpoint;
mod endpoints;
mod event_types;
mod interest;
pub mod keys;
mod lint;
mod listen;
mod origin;
mod policy;
mod portal;
mod registered;
mod secrets;
mod self_service;
mod snapshot;
mod source;
mod table;
mod target;
mod telemetry;
mod update;
mod value;
mod wire;

use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use changes::{headers_set_by, refuse_repeated_headers};
pub use daemon::{IntakeLimits, Limits, Log, LogFormat};
pub use endpoint::Endpoint;
use endpoint::Surroundings;
pub use endpoints::Endpoints;
pub use listen::{Listen, Sockets, Token};
pub use origin::Origin;
pub use policy::{Batch, Policy, RateLimit};
pub use portal::Portal;
pub use registered::Registration;
pub use secrets::Secrets;
pub use snapshot::Snapshot;
pub use source::{ConfigError, read_secret};
use source::{Source, Warnings};
use table::Table;
pub use update::{Unusable, Update};
use value::Value;

use crate::basics::text::{printable, quoted};
use crate::format::Catalogue;
use crate::registry::{Records, folder};
use crate::store;
use crate::store::postgres::DatabaseConfig;
use crate::transport::Network;

pub const DEFAULT_PATH: &str = "/etc/hookspool/config.toml";

const SECTIONS: [&str; 11] = [
    "include",
    "listen",
    "portal",
    "storage",
    "limits",
    "network",
    "log",
    "telemetry",
    "defaults",
    "endpoint",
    "event_type",
];

type Checked<T> = Result<T, ConfigError>;

#[derive(Clone)]
pub struct Config {
    pub listen: Listen,
    pub portal: Option<Arc<Portal>>,
    pub data_dir: PathBuf,
    /// The database of the group, which then takes the place of the data folder.
    pub postgres: Option<DatabaseConfig>,
    pub storage: store::Limits,
    pub limits: Limits,
    pub network: Arc<Network>,
    pub log: Log,
    pub telemetry: Option<Arc<crate::telemetry::Settings>>,
    pub catalogue: Catalogue,
    /// Those of the files, and the registered ones.
    pub endpoints: Endpoints,
    pub records: Records,
    /// By name.
    pub unusable: rpds::RedBlackTreeMapSync<String, Unusable>,
    pub snapshot: Arc<Snapshot>,
    /// Kept for the endpoints that are registered later.
    defaults: Arc<Source>,
    /// The part of them that an endpoint with `self_service` takes.
    tenant_defaults: Arc<Source>,
}

impl Config {
    /// Reads the file, what it includes, and the records in its data folder. Also gives warnings.
    pub fn load(path: &Path) -> Checked<(Self, Vec<String>)> {
        let (mut config, mut warnings) = Self::load_files(path)?;
        match config.records_in_folder() {
            Ok(records) => warnings.extend(config.add_records(records.unwrap_or_default(), None)?),
            // Only someone who cannot run the daemon on this folder gets here.
            Err(error) if std::fs::read_dir(&config.data_dir).is_err() => warnings.push(error.to_string()),
            Err(error) => return Err(error),
        }
        Ok((config, warnings))
    }

    /// `None` for a group, which has no data folder.
    pub fn records_in_folder(&self) -> Checked<Option<Records>> {
        let read = self.postgres.is_none().then(|| folder::records::read_all(&self.data_dir));
        read.transpose().map_err(|error| ConfigError(printable(&format!("cannot read {error}")).into()))
    }

    /// The same text for the same `[defaults]`, however they are written.
    pub fn sorted_defaults(&self) -> String {
        let mut defaults = Registration::from_toml(self.defaults.text()).map(|keys| keys.0.into());
        defaults.iter_mut().for_each(serde_json::Value::sort_all_objects);
        defaults.unwrap_or_default().to_string()
    }

    /// Without any record.
    pub fn load_files(path: &Path) -> Checked<(Self, Vec<String>)> {
        let mut snapshot = Snapshot::default();
        snapshot.add_file(path);
        let main = Source::read(path)?;
        let document = main.parse()?;
        let top = Table::top(&main, &document).only(&SECTIONS)?;
        let mut warnings = Warnings::default();

        let included = included_sources(&top, &mut snapshot, &mut warnings)?;
        let documents = included.iter().map(Source::parse).collect::<Checked<Vec<_>>>()?;
        let mut files = vec![top.clone()];
        for (source, document) in included.iter().zip(&documents) {
            files.push(Table::top(source, document).only(&["endpoint", "event_type"])?);
        }
        for file in &files {
            snapshot.add_files_named_in(file);
            lint::check(file, &mut warnings);
        }

        let (configured_dir, storage) = daemon::storage(&top.section("storage")?)?;
        let network = Arc::new(daemon::network(&top.section("network")?)?);
        let mut config = Self {
            listen: listen::read(&top.section("listen")?, &mut warnings)?,
            portal: top
                .read("portal", |section| portal::read(&section.table()?, &mut warnings).map(Arc::new))?,
            data_dir: configured_dir,
            postgres: daemon::postgres(&top.section("storage")?)?,
            storage,
            limits: daemon::limits(&top.section("limits")?)?,
            telemetry: telemetry::read(&top.section("telemetry")?, &network, &mut warnings)?,
            network,
            log: daemon::log(&top.section("log")?)?,
            catalogue: event_types::read(&all_of("event_type", &files)?)?,
            endpoints: Endpoints::default(),
            records: Records::default(),
            unusable: Default::default(),
            snapshot: Arc::new(snapshot),
            defaults: Arc::new(main.section("defaults", |_| {})),
            tenant_defaults: Arc::new(main.section("defaults", self_service::keep_inherited)),
        };
        let tenant_defaults = config.tenant_defaults.clone();
        let for_tenants = tenant_defaults.parse()?;
        let surroundings = Surroundings::new(
            top.section("defaults")?,
            Table::top(&tenant_defaults, &for_tenants),
            config.catalogue.clone(),
            &config.network,
        )?;
        for entry in all_of("endpoint", &files)? {
            let keys = entry.table()?;
            config.add(Endpoint::read(&keys, Origin::File, &surroundings, &mut warnings)?, &keys)?;
        }
        Ok((config, warnings.finish()))
    }

    fn add(&mut self, endpoint: Endpoint, keys: &Table) -> Checked<()> {
        let Some(earlier) = self.endpoints.insert(Arc::new(endpoint)) else {
            return Ok(());
        };
        let name = quoted(&earlier.name);
        Err(keys.require("name")?.error(format!("duplicate name {name}; give each endpoint its own")))
    }
}

fn all_of<'a>(key: &str, files: &[Table<'a>]) -> Checked<Vec<Value<'a>>> {
    let lists = files.iter().filter_map(|file| file.get(key)).map(|list| {
        list.list().map_err(|_| list.error(format!("write each as [[{key}]], with double brackets")))
    });
    Ok(lists.collect::<Checked<Vec<_>>>()?.concat())
}

fn included_sources(top: &Table, snapshot: &mut Snapshot, warnings: &mut Warnings) -> Checked<Vec<Source>> {
    let mut paths = indexmap::IndexSet::new();
    for entry in top.get("include").map(|include| include.one_or_list()).unwrap_or_default() {
        let (pattern, dir) = (entry.string()?, entry.source.dir());
        if !pattern.contains(['*', '?', '[']) {
            paths.insert(dir.join(pattern));
            continue;
        }
        let full = Path::new(&glob::Pattern::escape(&dir.to_string_lossy())).join(pattern);
        let full = full.to_string_lossy().into_owned();
        let matched = entry.check(snapshot::matches(&full))?;
        paths.extend(matched.iter().cloned());
        snapshot.add_pattern(full, matched);
        let folder = dir.join(crate::basics::files::parent(Path::new(pattern)));
        if !folder.to_string_lossy().contains(['*', '?', '[']) && !folder.is_dir() {
            warnings.add(|| entry.error(format!("there is no folder {}", folder.display())));
        }
    }
    paths.retain(|path| !top.source().is(path));
    paths.iter().for_each(|path| snapshot.add_file(path));
    paths.iter().map(|path| Source::read(path)).collect()
}

#[cfg(test)]
mod tests;
