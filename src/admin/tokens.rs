//! The portal's tokens. Each states its grant and is signed, so that making one writes nothing.
//!
//! The signature also covers the tenant's file under `portal/`, if it has one. Revoking gives that file
//! new random content, which voids every earlier token; so does damage to it.

use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use hmac::{Hmac, KeyInit, Mac};
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use utoipa::ToSchema;

use crate::files::{self, WithPath};
use crate::time::WallTime;

const PREFIX: &str = "hsp_";
const REVOKED: &str = "revoked";
const SIGNATURE_BYTES: usize = 32;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Access {
    /// Look and change.
    #[default]
    Manage,
    /// Look, but at no secret.
    Read,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Grant {
    pub tenant: String,
    pub access: Access,
    pub expires_at: WallTime,
}

impl Grant {
    fn encode(&self) -> Vec<u8> {
        let may_manage = u8::from(self.access == Access::Manage);
        [&self.expires_at.as_millis().to_be_bytes()[..], &[may_manage], self.tenant.as_bytes()].concat()
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let (millis, rest) = bytes.split_first_chunk()?;
        let (may_manage, tenant) = rest.split_first()?;
        Some(Self {
            tenant: str::from_utf8(tenant).ok()?.into(),
            access: if *may_manage == 1 { Access::Manage } else { Access::Read },
            expires_at: WallTime::from_millis(i64::from_be_bytes(*millis)),
        })
    }
}

pub struct Tokens {
    dir: PathBuf,
    /// Made with the first token.
    key: RwLock<Option<[u8; 32]>>,
    /// The content of each tenant's file, by the file's stem.
    revocations: RwLock<HashMap<String, Vec<u8>>>,
    writing: Mutex<()>,
}

fn file_stem(tenant: &str) -> String {
    hex::encode(&Sha256::digest(tenant)[..16])
}

impl Tokens {
    pub fn open(data_dir: &Path) -> io::Result<Self> {
        let (dir, mut key, mut revocations) = (data_dir.join("portal"), None, HashMap::new());
        if dir.is_dir() {
            for (stem, path) in files::list(&dir, REVOKED)? {
                revocations.insert(stem, std::fs::read(&path).at(&path)?);
            }
            // A damaged key is replaced, which only voids the tokens.
            key = std::fs::read(dir.join("key")).ok().and_then(|bytes| bytes.try_into().ok());
        }
        Ok(Self { dir, key: key.into(), revocations: revocations.into(), writing: Mutex::default() })
    }

    /// May block on the disk.
    pub fn issue(&self, grant: &Grant) -> io::Result<String> {
        let signature = self.signer(&self.key()?, grant).finalize().into_bytes();
        Ok(format!("{PREFIX}{}", URL_SAFE_NO_PAD.encode([&signature[..], &grant.encode()].concat())))
    }

    /// `None` if the token is forged, revoked or expired.
    pub fn check(&self, token: &str, now: WallTime) -> Option<Grant> {
        let bytes = URL_SAFE_NO_PAD.decode(token.strip_prefix(PREFIX)?).ok()?;
        let (signature, stated) = bytes.split_at_checked(SIGNATURE_BYTES)?;
        let grant = Grant::decode(stated).filter(|grant| grant.encode() == stated)?;
        let key = (*self.key.read())?;
        self.signer(&key, &grant).verify_slice(signature).ok()?;
        (now < grant.expires_at).then_some(grant)
    }

    /// Returns once it would survive a power cut.
    pub fn revoke(&self, tenant: &str) -> io::Result<()> {
        let (_writing, stem, content) = (self.writing.lock(), file_stem(tenant), rand::random::<[u8; 16]>());
        // The tokens stop working now, even if the disk then fails.
        self.revocations.write().insert(stem.clone(), content.into());
        files::ensure_dir(&self.dir)?;
        files::write_atomically(&self.dir.join(format!("{stem}.{REVOKED}")), &content)
    }

    fn key(&self) -> io::Result<[u8; 32]> {
        let _writing = self.writing.lock();
        if let Some(key) = *self.key.read() {
            return Ok(key);
        }
        let key: [u8; 32] = rand::random();
        files::ensure_dir(&self.dir)?;
        files::write_atomically(&self.dir.join("key"), &key)?;
        *self.key.write() = Some(key);
        Ok(key)
    }

    fn signer(&self, key: &[u8; 32], grant: &Grant) -> Hmac<Sha256> {
        let revocation = self.revocations.read().get(&file_stem(&grant.tenant)).map(Sha256::digest);
        let signer = Hmac::<Sha256>::new_from_slice(key).expect("HMAC takes a key of any length");
        signer.chain_update(revocation.unwrap_or_default()).chain_update(grant.encode())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: WallTime = WallTime::from_millis(1000);

    fn grant(tenant: &str) -> Grant {
        Grant { tenant: tenant.into(), access: Access::Read, expires_at: WallTime::from_millis(2000) }
    }

    #[test]
    fn a_token_holds_until_it_expires_and_only_as_it_was_made() {
        let dir = tempfile::tempdir().unwrap();
        let tokens = Tokens::open(dir.path()).unwrap();
        let token = tokens.issue(&grant("Zürich")).unwrap();
        assert_eq!(tokens.check(&token, NOW), Some(grant("Zürich")));
        assert_eq!(tokens.check(&token, WallTime::from_millis(2000)), None);
        let bytes = URL_SAFE_NO_PAD.decode(&token[PREFIX.len()..]).unwrap();
        for bit in 0..bytes.len() * 8 {
            let mut changed = bytes.clone();
            changed[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(tokens.check(&format!("{PREFIX}{}", URL_SAFE_NO_PAD.encode(changed)), NOW), None);
        }
        for end in 0..token.len() {
            assert_eq!(tokens.check(&token[..end], NOW), None);
        }
    }

    #[test]
    fn a_damaged_revocation_brings_no_token_back() {
        let dir = tempfile::tempdir().unwrap();
        let tokens = Tokens::open(dir.path()).unwrap();
        let [revoked, other] = ["a", "b"].map(|tenant| tokens.issue(&grant(tenant)).unwrap());
        tokens.revoke("a").unwrap();
        std::fs::write(dir.path().join(format!("portal/{}.{REVOKED}", file_stem("a"))), "").unwrap();
        let tokens = Tokens::open(dir.path()).unwrap();
        assert_eq!([tokens.check(&revoked, NOW), tokens.check(&other, NOW)], [None, Some(grant("b"))]);
    }
}
