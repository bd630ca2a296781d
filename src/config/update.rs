//! The next config, after a reload or a change of records, and how its endpoints differ from those in use.

use std::sync::Arc;

use super::{Checked, Config, ConfigError, Endpoint, Origin, Registration, Warnings};
use crate::basics::name::QueueId;
use crate::basics::text::printable;
use crate::registry::{Edit, Kind, Records, folder};

/// A registration that the config makes invalid, so that nothing is routed to it. Only a node of a group has
/// any, when another node with another config has accepted them.
#[derive(Clone)]
pub struct Unusable {
    pub tenant: Option<String>,
    pub error: String,
}

pub struct Update {
    pub config: Arc<Config>,
    /// The endpoints that are new, or may have changed.
    pub changed: Vec<Arc<Endpoint>>,
    /// Former endpoints whose queues no endpoint has any more.
    pub gone: Vec<Arc<Endpoint>>,
    /// The queues that no endpoint had.
    pub new: Vec<QueueId>,
    /// Whether anything besides these may differ.
    pub is_reload: bool,
}

impl Update {
    pub fn of_reload(former: &Config, config: Config) -> Self {
        let changed = config.endpoints.values().cloned().collect();
        Self { is_reload: true, ..Self::among(former, config, changed, former.endpoints.values()) }
    }

    /// `checked` is the endpoint that one of the edits makes, if the caller has it. Checking the others takes a while.
    pub fn of_edits(former: &Config, edits: Vec<Edit>, checked: Option<Arc<Endpoint>>) -> Self {
        let (mut config, mut changed, mut replaced) = (former.clone(), Vec::new(), Vec::new());
        for edit in edits {
            if edit.kind == Kind::Endpoint {
                let name = &*edit.name;
                if former.endpoints.get(name).is_some_and(|endpoint| endpoint.origin == Origin::Api) {
                    replaced.extend(config.endpoints.remove(name));
                }
                config.unusable.remove_mut(name);
                if let Some(record) = &edit.record {
                    let known = checked.clone().filter(|endpoint| *endpoint.name == *name);
                    match known.map_or_else(|| Ok(config.check_record(&record.value)?.0), Ok) {
                        Ok(endpoint) => {
                            config.endpoints.insert(endpoint.clone());
                            changed.push(endpoint);
                        }
                        Err(error) => config.note_unusable(name, &record.value, &error),
                    }
                }
            }
            config.records.apply(edit);
        }
        Self::among(former, config, changed, replaced.iter())
    }

    fn among<'a>(
        former: &Config,
        config: Config,
        changed: Vec<Arc<Endpoint>>,
        replaced: impl Iterator<Item = &'a Arc<Endpoint>>,
    ) -> Self {
        let gone = replaced.filter(|endpoint| !config.has_queue(&endpoint.queue)).cloned().collect();
        let queues = changed.iter().map(|endpoint| &endpoint.queue);
        let new = queues.filter(|queue| !former.has_queue(queue)).cloned().collect();
        Self { config: Arc::new(config), changed, gone, new, is_reload: false }
    }
}

impl Config {
    pub fn has_queue(&self, queue: &QueueId) -> bool {
        self.endpoints.get(queue.endpoint()).is_some_and(|endpoint| endpoint.queue == *queue)
    }

    /// Completes a config that has only its files, and gives warnings. It fails if a registered endpoint is
    /// invalid in it, unless `former` could not use that one either.
    pub fn add_records(&mut self, records: Records, former: Option<&Self>) -> Checked<Vec<String>> {
        let mut warnings = Warnings::default();
        for (name, record) in records.of_kind(Kind::Endpoint) {
            match self.check_record(&record.value) {
                Ok((endpoint, own)) => {
                    self.endpoints.insert(endpoint);
                    own.into_iter().for_each(|own| warnings.add(|| ConfigError(own).in_registration(name)));
                }
                Err(error) if former.is_some_and(|former| former.unusable.contains_key(name)) => {
                    self.note_unusable(name, &record.value, &error)
                }
                Err(error) => return Err(self.with_its_file(name, error.in_registration(name))),
            }
        }
        self.records = records;
        Ok(warnings.finish())
    }

    fn check_record(&self, text: &str) -> Checked<(Arc<Endpoint>, Vec<String>)> {
        let (endpoint, warnings) = Registration::from_toml(text)?.check_beside_files(self)?;
        Ok((Arc::new(endpoint), warnings))
    }

    fn note_unusable(&mut self, name: &str, text: &str, error: &ConfigError) {
        tracing::error!(
            endpoint = name, %error,
            "this node's config makes a registered endpoint invalid; it routes no event there"
        );
        let keys = Registration::from_toml(text).unwrap_or_default().0;
        let tenant = keys.get("tenant").and_then(|tenant| tenant.as_str()).map(Into::into);
        self.unusable.insert_mut(name.into(), Unusable { tenant, error: error.to_string() });
    }

    /// A daemon that does not start has no API, so its operator needs the file.
    fn with_its_file(&self, name: &str, error: ConfigError) -> ConfigError {
        if self.postgres.is_some() {
            return error;
        }
        let path = folder::records::path(&self.data_dir, Kind::Endpoint, name);
        ConfigError(format!("{}: {error}", printable(&path.to_string_lossy())))
    }
}
