//! Events on their way to the journal, encoded by the task that received them.

use std::ops::Range;
use std::time::Duration;

use compact_str::CompactString;

use super::journal;
use crate::event::{Draft, Id, OWN_PREFIX};
use crate::name::EndpointName;

/// Stored whole or not at all.
#[derive(Default)]
pub struct Submission {
    pub(super) bytes: Vec<u8>,
    pub(super) entries: Vec<Entry>,
    /// Lists of recipients. Neighbouring events mostly share one.
    pub(super) audiences: Vec<Vec<EndpointName>>,
    /// Let in past `max_size` and `min_free`, as a warning about them must be.
    pub(super) urgent: bool,
}

pub(super) struct Entry {
    pub bytes: Range<usize>,
    pub audience: usize,
    pub id: Option<Id>,
    /// Kept only beside an id.
    pub tenant: Option<CompactString>,
    pub ttl: Option<Duration>,
    pub own: bool,
}

/// The acknowledgement of one event.
#[derive(Clone, Debug, PartialEq, serde::Deserialize, utoipa::ToSchema)]
pub struct Receipt {
    #[schema(value_type = String)]
    pub id: Id,
    pub duplicate: bool,
    pub endpoints: usize,
}

impl Receipt {
    /// By hand, since a bulk request has thousands.
    pub fn write_json(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(br#"{"id":"#);
        crate::json::write_string(&self.id, out);
        out.extend_from_slice(match self.duplicate {
            true => br#","duplicate":true,"endpoints":"#,
            false => br#","duplicate":false,"endpoints":"#,
        });
        out.extend_from_slice(itoa::Buffer::new().format(self.endpoints).as_bytes());
        out.push(b'}');
    }
}

impl Submission {
    pub fn with_capacity(bytes: usize) -> Self {
        Self { bytes: Vec::with_capacity(bytes), ..Self::default() }
    }

    pub fn urgent() -> Self {
        Self { urgent: true, ..Self::default() }
    }

    pub fn push(&mut self, draft: &Draft, recipients: &[EndpointName]) {
        if self.audiences.last().is_none_or(|last| last != recipients) {
            self.audiences.push(recipients.to_vec());
        }
        let start = self.bytes.len();
        journal::append_unstamped(draft, recipients, &mut self.bytes);
        self.entries.push(Entry {
            bytes: start..self.bytes.len(),
            audience: self.audiences.len() - 1,
            id: draft.id.as_deref().map(Id::from_str),
            tenant: draft.id.as_ref().and(draft.tenant.as_deref()).map(CompactString::new),
            ttl: draft.ttl,
            own: draft.kind.starts_with(OWN_PREFIX),
        });
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn size(&self) -> usize {
        self.bytes.len()
    }
}
