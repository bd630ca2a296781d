//! The portal's tokens. Each states its grant and is signed, so that making one writes nothing.
//!
//! The signature also covers the nonce of the tenant's last revocation, if there was one. A new nonce voids every
//! earlier token, and so does damage to its record.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use hmac::{Hmac, KeyInit, Mac};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use utoipa::ToSchema;

use crate::basics::time::WallTime;
use crate::registry::{Kind, PORTAL_KEY, Records, tenant_hash};

const PREFIX: &str = "hsp_";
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

/// `None` if there is no key yet.
pub fn issue(records: &Records, grant: &Grant) -> Option<String> {
    let signature = signer(records, grant)?.finalize().into_bytes();
    Some(format!("{PREFIX}{}", URL_SAFE_NO_PAD.encode([&signature[..], &grant.encode()].concat())))
}

/// `None` if the token is forged, revoked or expired.
pub fn check(records: &Records, token: &str, now: WallTime) -> Option<Grant> {
    let (signature, grant) = parse(token)?;
    signer(records, &grant)?.verify_slice(&signature).ok()?;
    (now < grant.expires_at).then_some(grant)
}

/// True of a token that has expired or been revoked too.
pub fn is_well_formed(token: &str) -> bool {
    parse(token).is_some()
}

/// The portal's link.js also reads the access and the tenant.
fn parse(token: &str) -> Option<([u8; SIGNATURE_BYTES], Grant)> {
    let bytes = URL_SAFE_NO_PAD.decode(token.strip_prefix(PREFIX)?).ok()?;
    let (signature, stated) = bytes.split_first_chunk()?;
    Some((*signature, Grant::decode(stated).filter(|grant| grant.encode() == stated)?))
}

fn signer(records: &Records, grant: &Grant) -> Option<Hmac<Sha256>> {
    let nonce = records.get(Kind::Revocation, &tenant_hash(&grant.tenant));
    let revocation = nonce.map(|nonce| Sha256::digest(hex::decode(&*nonce.value).unwrap_or_default()));
    let signer = Hmac::<Sha256>::new_from_slice(&key(records)?).expect("HMAC takes a key of any length");
    Some(signer.chain_update(revocation.unwrap_or_default()).chain_update(grant.encode()))
}

/// A damaged key counts as none. Replacing it only voids the tokens.
fn key(records: &Records) -> Option<[u8; 32]> {
    hex::decode(&*records.get(Kind::PortalKey, PORTAL_KEY)?.value).ok()?.try_into().ok()
}

pub fn has_key(records: &Records) -> bool {
    key(records).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::registry::Edit;
    use crate::registry::folder::records::{read_all, write};

    const NOW: WallTime = WallTime::from_millis(1000);

    fn edit(kind: Kind, name: &str, bytes: &[u8]) -> Edit {
        Records::default().edit(kind, name, Some(hex::encode(bytes)), NOW)
    }

    fn grant(tenant: &str) -> Grant {
        Grant { tenant: tenant.into(), access: Access::Read, expires_at: WallTime::from_millis(2000) }
    }

    #[test]
    fn a_token_holds_until_it_expires_and_only_as_it_was_made() {
        let mut keys = Records::default();
        keys.apply(edit(Kind::PortalKey, PORTAL_KEY, &[7; 32]));
        let token = issue(&keys, &grant("Zürich")).unwrap();
        assert_eq!(check(&keys, &token, NOW), Some(grant("Zürich")));
        assert_eq!(check(&keys, &token, WallTime::from_millis(2000)), None);
        let bytes = URL_SAFE_NO_PAD.decode(&token[PREFIX.len()..]).unwrap();
        for bit in 0..bytes.len() * 8 {
            let mut changed = bytes.clone();
            changed[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(check(&keys, &format!("{PREFIX}{}", URL_SAFE_NO_PAD.encode(changed)), NOW), None);
        }
        for end in 0..token.len() {
            assert_eq!(check(&keys, &token[..end], NOW), None);
        }
    }

    #[test]
    fn a_damaged_revocation_brings_no_token_back() {
        let dir = tempfile::tempdir().unwrap();
        write(dir.path(), &edit(Kind::PortalKey, PORTAL_KEY, &[7; 32])).unwrap();
        let keys = read_all(dir.path()).unwrap();
        let [revoked, other] = ["a", "b"].map(|tenant| issue(&keys, &grant(tenant)).unwrap());
        write(dir.path(), &edit(Kind::Revocation, &tenant_hash("a"), b"nonce")).unwrap();
        std::fs::write(dir.path().join(format!("portal/{}.revoked", tenant_hash("a"))), "").unwrap();
        let keys = read_all(dir.path()).unwrap();
        assert_eq!([check(&keys, &revoked, NOW), check(&keys, &other, NOW)], [None, Some(grant("b"))]);
    }
}
