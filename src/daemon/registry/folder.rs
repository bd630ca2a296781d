//! The registry of a daemon with a data folder. What expires is kept in memory alone.

use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};

use super::ExpiringKey;
use crate::portal_keys::{PortalKeys, tenant_hash};

pub struct FolderRegistry {
    pub(super) dir: PathBuf,
    pub(super) portal_keys: RwLock<PortalKeys>,
    writing_keys: Mutex<()>,
    expiring: Mutex<HashMap<ExpiringKey, (Instant, String)>>,
}

fn unexpired((expires, value): (Instant, String)) -> Option<String> {
    (Instant::now() < expires).then_some(value)
}

impl FolderRegistry {
    pub fn open(dir: &Path) -> io::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            dir: dir.into(),
            portal_keys: PortalKeys::load(dir)?.into(),
            writing_keys: Mutex::default(),
            expiring: Mutex::default(),
        }))
    }

    /// A key that is there already stays.
    pub(super) async fn offer_portal_key(self: Arc<Self>, key: [u8; 32]) -> io::Result<()> {
        crate::basics::blocking(move || {
            let _writing = self.writing_keys.lock();
            if self.portal_keys.read().key.is_none() {
                PortalKeys::save_key(&self.dir, &key)?;
                self.portal_keys.write().key = Some(key);
            }
            Ok(())
        })
        .await
    }

    pub(super) async fn revoke(self: Arc<Self>, tenant: String, nonce: Vec<u8>) -> io::Result<()> {
        crate::basics::blocking(move || {
            let _writing = self.writing_keys.lock();
            // The tokens stop working now, even if the disk then fails.
            self.portal_keys.write().revocations.insert(tenant_hash(&tenant), nonce.clone());
            PortalKeys::save_revocation(&self.dir, &tenant, &nonce)
        })
        .await
    }

    pub(super) fn put_expiring(&self, key: ExpiringKey, value: String, lifetime: Duration) {
        let (mut values, now) = (self.expiring.lock(), Instant::now());
        values.retain(|_, (expires, _)| now < *expires);
        values.insert(key, (now + lifetime, value));
    }

    pub(super) fn get_expiring(&self, key: &ExpiringKey) -> Option<String> {
        self.expiring.lock().get(key).cloned().and_then(unexpired)
    }

    pub(super) fn take_expiring(&self, key: &ExpiringKey) -> Option<String> {
        self.expiring.lock().remove(key).and_then(unexpired)
    }
}
