//! What the portal's tokens are signed with: one key, and a nonce for each tenant whose tokens were revoked.
//!
//! Revoking gives the tenant a new nonce, which voids every earlier token; so does damage to its file.

use std::collections::HashMap;
use std::io;
use std::path::Path;

use sha2::{Digest, Sha256};

use crate::basics::files::{self, WithPath};

const FOLDER: &str = "portal";
const REVOKED: &str = "revoked";

#[derive(Default)]
pub struct PortalKeys {
    /// Made with the first token.
    pub key: Option<[u8; 32]>,
    /// Nonces, by [`tenant_hash`].
    pub revocations: HashMap<String, Vec<u8>>,
}

pub fn tenant_hash(tenant: &str) -> String {
    hex::encode(&Sha256::digest(tenant)[..16])
}

impl PortalKeys {
    pub fn load(data_dir: &Path) -> io::Result<Self> {
        let (dir, mut keys) = (data_dir.join(FOLDER), Self::default());
        if dir.is_dir() {
            for (stem, path) in files::list(&dir, REVOKED)? {
                keys.revocations.insert(stem, std::fs::read(&path).at(&path)?);
            }
            // A damaged key is replaced, which only voids the tokens.
            keys.key = std::fs::read(dir.join("key")).ok().and_then(|bytes| bytes.try_into().ok());
        }
        Ok(keys)
    }

    pub fn save_key(data_dir: &Path, key: &[u8; 32]) -> io::Result<()> {
        save(data_dir, "key", key)
    }

    pub fn save_revocation(data_dir: &Path, tenant: &str, nonce: &[u8]) -> io::Result<()> {
        save(data_dir, &format!("{}.{REVOKED}", tenant_hash(tenant)), nonce)
    }
}

fn save(data_dir: &Path, name: &str, content: &[u8]) -> io::Result<()> {
    let dir = data_dir.join(FOLDER);
    files::ensure_dir(&dir)?;
    files::write_atomically(&dir.join(name), content)
}
