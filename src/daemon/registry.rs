//! Changes the registry, which is in the data folder or in the group's database, and applies each change.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::MutexGuard;

use super::{Daemon, Role};
use crate::basics::blocking;
use crate::basics::time::WallTime;
use crate::config::{Endpoint, Update};
use crate::event::Refusal;
use crate::group::RegistryChange;
use crate::registry::folder::{self, Expiring, Responses};
use crate::registry::{ExpiringKey, Kind, ResponseKey};

const TIDYING_INTERVAL: Duration = Duration::from_secs(60);

pub struct FolderRegistry {
    dir: PathBuf,
    /// Tells the folder from others on its host, even from one that a container mounts at the same path.
    inode: (u64, u64),
    expiring: Expiring,
    responses: Responses,
}

impl FolderRegistry {
    pub fn open(dir: PathBuf) -> Arc<Self> {
        let inode = dir.metadata().map(|folder| (folder.dev(), folder.ino())).unwrap_or_default();
        let responses = Responses::in_folder(&dir);
        let registry = Arc::new(Self { expiring: Expiring::default(), inode, responses, dir });
        tokio::spawn(registry.clone().keep_tidy());
        registry
    }

    async fn keep_tidy(self: Arc<Self>) {
        loop {
            tokio::time::sleep(TIDYING_INTERVAL).await;
            let registry = self.clone();
            if let Err(error) = blocking(move || registry.responses.remove_expired()).await {
                tracing::warn!(%error, "expired responses cannot be removed");
            }
        }
    }
}

/// The right to change one record. While it exists the config is current, on every node, and stays so.
pub struct Change<'a> {
    daemon: &'a Daemon,
    destination: Destination<'a>,
    _guard: MutexGuard<'a, ()>,
}

enum Destination<'a> {
    Folder(&'a FolderRegistry),
    Group(RegistryChange<'a>),
}

impl Change<'_> {
    /// Returns once the change is durable, and events follow it. `None` deletes the record. `checked` is the
    /// endpoint that the value describes, if the caller has it.
    pub async fn commit(
        self,
        (kind, name): (Kind, &str),
        value: Option<String>,
        checked: Option<Arc<Endpoint>>,
    ) -> Result<(), Refusal> {
        let former = self.daemon.config();
        if former.records.get(kind, name).map(|record| &*record.value) == value.as_deref() {
            return Ok(());
        }
        let edit = former.records.edit(kind, name, value, WallTime::now());
        let dir = match self.destination {
            Destination::Group(change) => return change.commit(edit).await,
            Destination::Folder(registry) => registry.dir.clone(),
        };
        let (written, update) = blocking(move || {
            (folder::records::write(&dir, &edit), Update::of_edits(&former, vec![edit], checked))
        })
        .await;
        // Revoked tokens stop working even if the disk has failed.
        if written.is_ok() || kind == Kind::Revocation {
            self.daemon.apply_alone(&update).await;
        }
        Ok(written?)
    }
}

impl Daemon {
    pub async fn begin_change(&self) -> Result<Change<'_>, Refusal> {
        let _guard = self.changing.lock().await;
        let destination = match &self.role {
            Role::Alone(registry) => Destination::Folder(registry),
            Role::Node(node) => Destination::Group(node.begin_change().await?),
        };
        Ok(Change { daemon: self, destination, _guard })
    }

    /// The same for the daemons that share their expiring values, and different for any others.
    pub fn registry_id(&self) -> u64 {
        match &self.role {
            Role::Alone(registry) => {
                BuildHasherDefault::<DefaultHasher>::default().hash_one((registry.inode, self.http))
            }
            Role::Node(node) => node.tables.hash(&mut [b"registry".as_slice()].into_iter()),
        }
    }

    pub async fn put_expiring(
        &self,
        key: ExpiringKey,
        value: String,
        lifetime: Duration,
    ) -> Result<(), Refusal> {
        match &self.role {
            Role::Alone(registry) => {
                registry.expiring.put(key, value, lifetime);
                Ok(())
            }
            Role::Node(node) => node.unless_cut_off(node.tables.put_expiring(&key, &value, lifetime)).await,
        }
    }

    pub async fn get_expiring(&self, key: &ExpiringKey) -> Result<Option<String>, Refusal> {
        match &self.role {
            Role::Alone(registry) => Ok(registry.expiring.get(key)),
            Role::Node(node) => node.unless_cut_off(node.tables.get_expiring(key)).await,
        }
    }

    pub async fn take_expiring(&self, key: &ExpiringKey) -> Result<Option<String>, Refusal> {
        match &self.role {
            Role::Alone(registry) => Ok(registry.expiring.take(key)),
            Role::Node(node) => node.unless_cut_off(node.tables.take_expiring(key)).await,
        }
    }

    /// Gives the value that the key has. If it has none it durably gets this one, for one caller only.
    pub async fn get_or_put_response(
        &self,
        key: ResponseKey,
        value: String,
    ) -> Result<Option<String>, Refusal> {
        match &self.role {
            Role::Alone(registry) => {
                let registry = registry.clone();
                Ok(blocking(move || registry.responses.get_or_put(&key, &value)).await?)
            }
            Role::Node(node) => node.unless_cut_off(node.tables.get_or_put_response(&key, &value)).await,
        }
    }

    /// `None` frees the key.
    pub async fn replace_response(&self, key: ResponseKey, value: Option<String>) -> Result<(), Refusal> {
        match &self.role {
            Role::Alone(registry) => {
                let registry = registry.clone();
                Ok(blocking(move || registry.responses.replace(&key, value.as_deref())).await?)
            }
            Role::Node(node) => {
                node.unless_cut_off(node.tables.replace_response(&key, value.as_deref())).await
            }
        }
    }
}
