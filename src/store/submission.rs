//! Events on their way to the store, encoded by the task that received them.

use std::hash::BuildHasher;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use compact_str::CompactString;
use foldhash::HashMap;

use super::ids::Identity;
use super::recipients::Recipients;
use super::record;
use crate::basics::name::QueueId;
use crate::event::{Draft, Id, OWN_PREFIX};

#[derive(Default)]
pub struct Submission {
    pub(super) bytes: Vec<u8>,
    pub(super) entries: Vec<Entry>,
    /// The different lists of recipients.
    pub(super) lists: Vec<Arc<Recipients>>,
    lists_by_hash: HashMap<u64, usize>,
    /// Let in past all limits on size, as a warning about them must be.
    pub(super) urgent: bool,
    pub(super) allows_repeats: bool,
}

pub(super) struct Entry {
    pub bytes: Range<usize>,
    pub list: usize,
    pub tenant: Option<CompactString>,
    pub id: Option<GivenId>,
    pub ttl: Option<Duration>,
    pub own: bool,
    has_key: bool,
}

pub(super) struct GivenId {
    id: Id,
    kind: CompactString,
    source: Option<Box<str>>,
}

impl Entry {
    /// Whether a queue can keep it together with the event before.
    pub fn may_share_run(&self, before: &Self) -> bool {
        (self.list, self.ttl, self.own) == (before.list, before.ttl, before.own)
            && !self.has_key
            && !before.has_key
    }

    pub fn identity(&self) -> Option<Identity<'_>> {
        let GivenId { id, kind, source } = self.id.as_ref()?;
        Some(Identity { id, tenant: self.tenant.as_deref(), kind, source: source.as_deref() })
    }
}

/// The acknowledgement of one event.
#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize, utoipa::ToSchema)]
pub struct Receipt {
    #[schema(value_type = String)]
    pub id: Id,
    pub duplicate: bool,
    pub endpoints: usize,
    /// Endpoints that want the event and do not get it, because their backlog is full.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Vec<String>>)]
    pub skipped: Option<Arc<[String]>>,
}

impl Receipt {
    /// Accepted, but wanted by no endpoint.
    pub fn is_unrouted(&self) -> bool {
        !self.duplicate && self.endpoints == 0 && self.skipped.is_none()
    }

    /// By hand, since a bulk request has thousands.
    pub fn write_json(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(br#"{"id":"#);
        crate::json::write_string(&self.id, out);
        out.extend_from_slice(match self.duplicate {
            true => br#","duplicate":true,"endpoints":"#,
            false => br#","duplicate":false,"endpoints":"#,
        });
        out.extend_from_slice(itoa::Buffer::new().format(self.endpoints).as_bytes());
        if let Some(skipped) = &self.skipped {
            out.extend_from_slice(br#","skipped":"#);
            serde_json::to_writer(&mut *out, skipped).expect("writing to memory cannot fail");
        }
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

    /// An event that repeats an earlier one is stored again, and goes out under the same id.
    pub fn allow_repeats(&mut self) {
        self.allows_repeats = true;
    }

    /// Recipients that may not have the event's tenant's events are left out.
    pub fn push(&mut self, draft: &Draft, recipients: &[&QueueId]) {
        let tenant = draft.tenant.as_deref();
        let list = self.list(recipients.iter().copied().filter(|queue| queue.tenant().admits(tenant)));
        let start = self.bytes.len();
        record::append_content(draft, &mut self.bytes);
        let given = |id| GivenId {
            id: Id::from_str(id),
            kind: CompactString::new(&draft.kind),
            source: draft.source.as_deref().map(Box::from),
        };
        self.entries.push(Entry {
            bytes: start..self.bytes.len(),
            list,
            tenant: tenant.map(CompactString::new),
            id: draft.id.as_deref().map(given),
            ttl: draft.ttl,
            own: draft.kind.starts_with(OWN_PREFIX),
            has_key: draft.key.is_some(),
        });
    }

    /// The event that was pushed at this place.
    pub fn draft(&self, place: usize) -> Draft<'_> {
        let content = &self.bytes[self.entries[place].bytes.clone()];
        record::read_content(content).expect("`push` wrote these bytes")
    }

    /// Replaces the recipients of the event at this place, by the rule of [`Self::push`].
    pub fn set_recipients(&mut self, place: usize, recipients: &[QueueId]) {
        let tenant = self.entries[place].tenant.clone();
        self.entries[place].list =
            self.list(recipients.iter().filter(|queue| queue.tenant().admits(tenant.as_deref())));
    }

    /// The place of these recipients in `lists`. Neighbouring events mostly have the same.
    fn list<'a>(&mut self, queues: impl Iterator<Item = &'a QueueId> + Clone) -> usize {
        let is_same = |at: &usize| self.lists[*at].queues.iter().eq(queues.clone());
        if let Some(at) = self.entries.last().map(|last| last.list).filter(is_same) {
            return at;
        }
        let hasher = self.lists_by_hash.hasher();
        let hash = queues.clone().fold(0, |hash: u64, queue| hasher.hash_one((hash, queue)));
        self.lists_by_hash.get(&hash).copied().filter(is_same).unwrap_or_else(|| {
            self.lists.push(Arc::new(Recipients::new(Vec::from_iter(queues.cloned()))));
            self.lists_by_hash.insert(hash, self.lists.len() - 1);
            self.lists.len() - 1
        })
    }

    pub fn events(&self) -> usize {
        self.entries.len()
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn size(&self) -> usize {
        self.bytes.len()
    }
}
