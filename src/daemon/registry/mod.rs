//! What the daemon keeps besides events: registered endpoints, the portal's keys, and values that expire,
//! such as sessions. They are in the data folder and in memory, or else in the group's database.

mod folder;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;

pub use folder::FolderRegistry;

use super::Daemon;
use crate::basics::name::EndpointName;
use crate::config::{Endpoint, Registration};
use crate::event::Refusal;
use crate::group::{Node, RegistryChange};
use crate::portal_keys::{PortalKeys, tenant_hash};
use crate::store::postgres::group::Edit;

/// A hash, so that the time a lookup takes says nothing about the secret behind it.
pub type ExpiringKey = [u8; 32];

pub enum Registry {
    Folder(Arc<FolderRegistry>),
    Group(Arc<Node>),
}

/// The right to change one registered endpoint. A change returns once it is durable, and events follow it.
pub enum Change<'a> {
    Folder(&'a Daemon, Arc<FolderRegistry>),
    Group(RegistryChange<'a>),
}

impl Change<'_> {
    pub async fn put(self, registration: Registration, endpoint: Endpoint) -> Result<(), Refusal> {
        match self {
            Self::Folder(daemon, folder) => {
                let name = endpoint.name.clone();
                crate::basics::blocking(move || registration.save(&folder.dir, &name)).await?;
                let endpoint = Arc::new(endpoint);
                daemon.start_or_update([&endpoint].into_iter(), &daemon.config().network).await;
                daemon.config.put(endpoint);
                Ok(())
            }
            Self::Group(change) => change.put(&registration, &endpoint).await,
        }
    }

    pub async fn delete(self, name: &EndpointName) -> Result<(), Refusal> {
        match self {
            Self::Folder(daemon, folder) => {
                let file_name = name.clone();
                crate::basics::blocking(move || Registration::delete(&folder.dir, &file_name)).await?;
                daemon.config.remove(name);
                daemon.drivers.remove([name.clone()]).await;
                Ok(())
            }
            Self::Group(change) => change.delete(name).await,
        }
    }
}

impl Registry {
    pub async fn registration(&self, name: &EndpointName) -> Result<Registration, Refusal> {
        match self {
            Self::Folder(folder) => {
                let (folder, name) = (folder.clone(), name.clone());
                Ok(crate::basics::blocking(move || Registration::load(&folder.dir, &name)).await?)
            }
            Self::Group(node) => node.registration(name).await,
        }
    }

    /// The names and tenants of registrations that are stored, and not in use. A data folder has none,
    /// since they keep its daemon from starting.
    pub fn unusable_registrations(&self) -> Vec<(EndpointName, Option<String>)> {
        match self {
            Self::Folder(_) => Vec::new(),
            Self::Group(node) => node.unusable_registrations(),
        }
    }

    /// A node without a lease may have missed a revocation.
    pub fn portal_keys(&self) -> Result<&RwLock<PortalKeys>, Refusal> {
        match self {
            Self::Folder(folder) => Ok(&folder.portal_keys),
            Self::Group(node) => node.check_membership().map(|()| &node.portal_keys),
        }
    }

    pub async fn make_portal_key_if_missing(&self) -> Result<(), Refusal> {
        if self.portal_keys()?.read().key.is_some() {
            return Ok(());
        }
        let key = rand::random();
        match self {
            Self::Folder(folder) => Ok(folder.clone().offer_portal_key(key).await?),
            Self::Group(node) => node.begin_change().await?.commit(Edit::PortalKey(key)).await,
        }
    }

    /// Returns once it is durable, and none of the tenant's tokens works any more.
    pub async fn revoke(&self, tenant: String) -> Result<(), Refusal> {
        let nonce = rand::random::<[u8; 16]>().into();
        match self {
            Self::Folder(folder) => Ok(folder.clone().revoke(tenant, nonce).await?),
            Self::Group(node) => {
                let edit = Edit::Revocation { tenant_hash: tenant_hash(&tenant), nonce };
                node.begin_change().await?.commit(edit).await
            }
        }
    }

    pub async fn put_expiring(
        &self,
        key: ExpiringKey,
        value: String,
        lifetime: Duration,
    ) -> Result<(), Refusal> {
        match self {
            Self::Folder(folder) => {
                folder.put_expiring(key, value, lifetime);
                Ok(())
            }
            Self::Group(node) => node.unless_cut_off(node.tables.put_expiring(&key, &value, lifetime)).await,
        }
    }

    pub async fn get_expiring(&self, key: &ExpiringKey) -> Result<Option<String>, Refusal> {
        match self {
            Self::Folder(folder) => Ok(folder.get_expiring(key)),
            Self::Group(node) => node.unless_cut_off(node.tables.get_expiring(key)).await,
        }
    }

    pub async fn take_expiring(&self, key: &ExpiringKey) -> Result<Option<String>, Refusal> {
        match self {
            Self::Folder(folder) => Ok(folder.take_expiring(key)),
            Self::Group(node) => node.unless_cut_off(node.tables.take_expiring(key)).await,
        }
    }
}
