//! What one request carries. Deliveries, tests, previews and the page of an attempt all build it here.

use bytes::Bytes;
use compact_str::CompactString;
use sha2::{Digest, Sha256};

use crate::event::{Id, Seq};

const BATCH_PREFIX: &str = "batch_";

/// One event in its envelope, or a batch of them.
#[derive(Clone)]
pub struct Content {
    /// As the receiver sees it.
    pub id: Id,
    /// Of the first event, or 0 for one that is not stored.
    pub seq: Seq,
    /// The events' type, or `batch` if they differ.
    pub kind: CompactString,
    pub body: Bytes,
}

impl Content {
    /// A batch's id follows from its members, so it is the same on every retry and after any restart.
    pub fn batch(endpoint: &str, members: &[Self]) -> Self {
        let mut digest = Sha256::new_with_prefix(endpoint);
        let mut body =
            Vec::with_capacity(members.iter().map(|member| member.body.len() + 1).sum::<usize>() + 1);
        for member in members {
            digest.update(member.seq.to_le_bytes());
            digest.update(member.id.as_bytes());
            body.push(if body.is_empty() { b'[' } else { b',' });
            body.extend_from_slice(&member.body);
        }
        body.push(b']');
        let first = &members[0];
        let is_mixed = members.iter().any(|member| member.kind != first.kind);
        Self {
            id: Id::from_iter([BATCH_PREFIX, &hex::encode(&digest.finalize()[..16])]),
            seq: first.seq,
            kind: if is_mixed { CompactString::const_new("batch") } else { first.kind.clone() },
            body: body.into(),
        }
    }

    /// This event alone, as an endpoint with or without batches would send it.
    pub fn alone(self, endpoint: &str, has_batches: bool) -> Self {
        if has_batches { Self::batch(endpoint, &[self]) } else { self }
    }
}

/// An event's own id may look the same.
pub fn looks_like_batch(id: &str) -> bool {
    id.starts_with(BATCH_PREFIX)
}
