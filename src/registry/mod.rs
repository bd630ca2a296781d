//! What the daemon keeps besides events: records, which have versions, and values that expire.
//!
//! Every daemon has all records in memory, as part of its config. `folder` keeps them in a data folder, and
//! `store/postgres/group` in a group's database. `daemon/registry.rs` changes them.

pub mod folder;

use std::sync::Arc;
use std::time::Duration;

use rpds::RedBlackTreeMapSync as Map;
use sha2::{Digest, Sha256};

use crate::basics::time::WallTime;

/// For how long the response to a request with an `Idempotency-Key` is kept.
pub const RESPONSE_LIFETIME: Duration = Duration::from_secs(86_400);
/// How many of a tenant's responses are kept. The oldest go first.
pub const MOST_RESPONSES_OF_A_TENANT: usize = 200;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    /// By its name: a registered endpoint's own keys, as TOML.
    Endpoint,
    /// The only one is named [`PORTAL_KEY`]: what the portal's tokens are signed with, in hex.
    PortalKey,
    /// By [`tenant_hash`]: the nonce of the last revocation of the tenant's tokens, in hex.
    Revocation,
}

pub const PORTAL_KEY: &str = "key";

impl Kind {
    pub const ALL: [Self; 3] = [Self::Endpoint, Self::PortalKey, Self::Revocation];

    /// As a database has it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Endpoint => "endpoint",
            Self::PortalKey => "portal_key",
            Self::Revocation => "revocation",
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Record {
    pub value: Arc<str>,
    /// The times are `None` where a release that kept none wrote the record.
    pub created_at: Option<WallTime>,
    pub updated_at: Option<WallTime>,
}

impl Record {
    /// Grows with every change, and does not repeat when a name is deleted and used again.
    pub fn version(&self) -> i64 {
        self.updated_at.map_or(0, WallTime::as_millis)
    }
}

/// A change to one record.
#[derive(Clone, Debug, PartialEq)]
pub struct Edit {
    pub kind: Kind,
    pub name: String,
    /// `None` deletes it.
    pub record: Option<Record>,
}

/// A copy shares its memory with the original, so that a change costs the same among thousands.
#[derive(Clone, Default)]
pub struct Records(Map<(Kind, String), Record>);

impl Records {
    pub fn get(&self, kind: Kind, name: &str) -> Option<&Record> {
        self.0.get(&(kind, name.to_owned()))
    }

    /// In order of name.
    pub fn of_kind(&self, kind: Kind) -> impl Iterator<Item = (&str, &Record)> {
        let from_first = self.0.range((kind, String::new())..);
        from_first
            .take_while(move |((other, _), _)| *other == kind)
            .map(|((_, name), record)| (&**name, record))
    }

    /// The edits that would make all of these from nothing.
    pub fn to_edits(&self) -> Vec<Edit> {
        let edit = |((kind, name), record): (&(Kind, String), &Record)| Edit {
            kind: *kind,
            name: name.clone(),
            record: Some(record.clone()),
        };
        self.0.iter().map(edit).collect()
    }

    /// The edit that gives a record this value, and its next version.
    pub fn edit(&self, kind: Kind, name: &str, value: Option<String>, now: WallTime) -> Edit {
        let former = self.get(kind, name);
        let earliest = WallTime::from_millis(former.map_or(0, Record::version) + 1);
        let record = value.map(|value| Record {
            value: value.into(),
            created_at: former.map_or(Some(now), |former| former.created_at),
            updated_at: Some(now.max(earliest)),
        });
        Edit { kind, name: name.into(), record }
    }

    /// Takes those of one kind from `others`, in place of its own.
    pub fn replace_kind(&mut self, kind: Kind, others: &Self) {
        for (name, _) in self.clone().of_kind(kind) {
            self.0.remove_mut(&(kind, name.to_owned()));
        }
        for (name, record) in others.of_kind(kind) {
            self.0.insert_mut((kind, name.into()), record.clone());
        }
    }

    pub fn apply(&mut self, Edit { kind, name, record }: Edit) {
        match record {
            Some(record) => self.0.insert_mut((kind, name), record),
            None => _ = self.0.remove_mut(&(kind, name)),
        }
    }
}

/// Stands for a tenant in the name of a file or a record.
pub fn tenant_hash(tenant: &str) -> String {
    hex::encode(&Sha256::digest(tenant)[..16])
}

/// Finds a value that expires. It is a hash, so that the time of a lookup says nothing about the secret behind it.
pub type ExpiringKey = [u8; 32];

/// Finds the response to a request that had an `Idempotency-Key`.
#[derive(Clone)]
pub struct ResponseKey {
    /// A [`tenant_hash`], or `None` for the operator.
    pub tenant: Option<String>,
    /// A hash of the key, in hex.
    pub key: String,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_version_grows_even_if_the_clock_stands_or_goes_back() {
        let mut records = Records::default();
        let versions = [1000, 1000, 5, 2000].map(|millis| {
            records.apply(records.edit(Kind::Endpoint, "a", Some("x".into()), WallTime::from_millis(millis)));
            records.get(Kind::Endpoint, "a").unwrap().version()
        });
        assert_eq!(versions, [1000, 1001, 1002, 2000]);
        assert_eq!(records.get(Kind::Endpoint, "a").unwrap().created_at, Some(WallTime::from_millis(1000)));
    }
}
