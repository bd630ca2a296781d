//! Reads the config again, and puts it to use.

use std::sync::Arc;

use tracing::{error, info, warn};

use super::{Daemon, Role};
use crate::basics::blocking;
use crate::config::{Config, ConfigError, Update};
use crate::registry::Kind;

pub struct Reloaded {
    pub warnings: Vec<String>,
    /// Keys that have changed in the file, and keep their old value until a restart.
    pub need_restart: Vec<&'static str>,
}

impl Daemon {
    /// Applies all of a valid file, or none of an invalid one.
    pub async fn reload(&self) -> Result<Reloaded, ConfigError> {
        let _guard = self.changing.lock().await;
        let reloaded = self.load_and_apply().await;
        *self.reload_error.lock() = reloaded.as_ref().err().cloned();
        match &reloaded {
            Ok(_) => info!(endpoints = self.config().endpoints.len(), "reloaded the config"),
            Err(error) => error!(%error, "the config was not reloaded; the old one stays"),
        }
        reloaded
    }

    async fn load_and_apply(&self) -> Result<Reloaded, ConfigError> {
        let path = self.config_path.clone();
        let (config, mut warnings) = blocking(move || Config::load_files(&path)).await?;
        // A node applies no other node's change from here on, or the update would undo that.
        let node = match &self.role {
            Role::Alone(_) => None,
            Role::Node(node) => Some(node.begin_reload().await),
        };
        let former = self.config();
        let (update, reloaded) = blocking(move || complete(&former, config)).await?;
        self.apply_settings(&update.config);
        match node {
            Some(node) => node.apply(&update).await,
            None => self.apply_alone(&update).await,
        }
        warnings.extend(reloaded.warnings);
        warnings.iter().for_each(|warning| warn!("{warning}"));
        reloaded.need_restart.iter().for_each(|key| warn!("`{key}` has changed, which needs a restart"));
        Ok(Reloaded { warnings, ..reloaded })
    }

    /// All but the endpoints.
    fn apply_settings(&self, config: &Config) {
        self.logging.set_level(config.log.level);
        self.spool.tracer.configure(config.telemetry.clone());
        self.store.set_limits(config.storage);
        self.intake.set_limits(config.limits.intake);
        self.drivers.set_limits(config.limits.max_requests, config.limits.max_delivery_memory);
        self.drivers.refresh_trust();
    }

    /// A daemon that is alone has a driver for every endpoint, from before its first event until after its last.
    pub(super) async fn apply_alone(&self, update: &Update) {
        let Update { config, changed, gone, .. } = update;
        self.config.configure_queues(changed);
        self.drivers.start_or_update(changed, &config.network).await;
        self.config.switch_to(update);
        let removed = gone.iter().filter(|endpoint| !config.endpoints.contains_key(&endpoint.name));
        self.drivers.remove(Vec::from_iter(removed.map(|endpoint| endpoint.name.clone()))).await;
    }
}

/// Adds the records to a config that has only its files.
fn complete(former: &Arc<Config>, mut config: Config) -> Result<(Update, Reloaded), ConfigError> {
    let need_restart = keep_fixed_keys(former, &mut config);
    let mut records = former.records.clone();
    // An operator may have mended an endpoint by hand. The rest stays, such as a revocation that the disk did not take.
    if let Some(in_folder) = config.records_in_folder()? {
        records.replace_kind(Kind::Endpoint, &in_folder);
    }
    let warnings = config.add_records(records, Some(former))?;
    Ok((Update::of_reload(former, config), Reloaded { warnings, need_restart }))
}

/// Puts back the values that cannot change while the daemon runs, and names them.
fn keep_fixed_keys(old: &Config, new: &mut Config) -> Vec<&'static str> {
    fn keep<T: Clone + PartialEq>(key: &'static str, old: &T, new: &mut T) -> Option<&'static str> {
        (std::mem::replace(new, old.clone()) != *old).then_some(key)
    }
    let address = |config: &Config| config.portal.as_ref().map(|portal| portal.listen);
    let portal_moved = address(old) != address(new);
    if portal_moved {
        new.portal = old.portal.clone();
    }
    let of_database = old.postgres.as_ref().zip(new.postgres.as_mut()).map(|(old, new)| {
        [
            keep("storage.postgres_schema", &old.schema, &mut new.schema),
            keep("storage.postgres_connections", &old.max_connections, &mut new.max_connections),
            keep("storage.postgres_replicated", &old.is_replicated, &mut new.is_replicated),
        ]
    });
    let changed = [
        portal_moved.then_some("portal.listen"),
        keep("listen.socket", &old.listen.sockets.events, &mut new.listen.sockets.events),
        keep("listen.admin_socket", &old.listen.sockets.admin, &mut new.listen.sockets.admin),
        keep("listen.socket_mode", &old.listen.socket_mode, &mut new.listen.socket_mode),
        keep("listen.http", &old.listen.http, &mut new.listen.http),
        keep("storage.dir", &old.data_dir, &mut new.data_dir),
        keep("storage.postgres", &old.postgres, &mut new.postgres),
        keep("log.format", &old.log.format, &mut new.log.format),
    ];
    changed.into_iter().chain(of_database.into_iter().flatten()).flatten().collect()
}
