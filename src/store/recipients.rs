//! An event's recipients, as its record holds them.
//!
//! Each is a name, and whether its endpoint took any tenant's events. If not, its tenant is the event's
//! own, so a record cannot name another tenant's queue. A short list follows a `00` in the record. In a
//! journal, a long one is written once to each segment, in a frame of its own, whose number follows an `01`.

use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, LazyLock};

use crate::basics::name::{QueueId, Tenant};
use crate::store::codec;

const LONGEST_INLINE_LIST: usize = 96;
const INLINE: u8 = 0;
const SHARED: u8 = 1;

/// Ready to be written.
pub struct Recipients {
    pub queues: Arc<[QueueId]>,
    in_record: Vec<u8>,
    /// The number and the body of the list's frame.
    pub(super) shared: Option<(u64, Vec<u8>)>,
}

impl Recipients {
    pub fn new(queues: impl Into<Arc<[QueueId]>>) -> Self {
        static NUMBERS: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        let (queues, mut in_record) = (queues.into(), vec![INLINE]);
        for queue in queues.iter() {
            codec::append(&(&**queue.endpoint(), *queue.tenant() == Tenant::Any), &mut in_record);
        }
        if in_record.len() <= LONGEST_INLINE_LIST {
            return Self { queues, in_record, shared: None };
        }
        let list = in_record.split_off(1);
        let number = NUMBERS.hash_one(&list);
        Self {
            queues,
            in_record: [&[SHARED][..], &number.to_le_bytes()].concat(),
            shared: Some((number, list)),
        }
    }

    pub fn in_record(&self) -> &[u8] {
        &self.in_record
    }

    /// Appends the whole list, for a store that shares none.
    pub fn append_inline(&self, bytes: &mut Vec<u8>) {
        bytes.push(INLINE);
        bytes.extend_from_slice(self.shared.as_ref().map_or(&self.in_record[1..], |(_, list)| list));
    }
}

/// As a record has them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Listed<'a> {
    Inline(&'a [u8]),
    Shared(u64),
    /// Names alone, whose queues may hold any tenant's events.
    Format1(&'a [u8]),
}

impl<'a> Listed<'a> {
    pub(super) fn decode(bytes: &'a [u8]) -> Option<Self> {
        match bytes.split_first()? {
            (&INLINE, list) => Some(Self::Inline(list)),
            (_, number) => Some(Self::Shared(u64::from_le_bytes(*number.first_chunk()?))),
        }
    }

    /// A shared list must be looked up first.
    pub fn queues(self, tenant: Option<&str>) -> Vec<QueueId> {
        let queue = |(name, takes_any): (&str, bool)| {
            let tenant = if takes_any { Tenant::Any } else { Tenant::only(tenant) };
            Some(QueueId::new(name.parse().ok()?, tenant))
        };
        self.names().filter_map(queue).collect()
    }

    pub fn includes(self, endpoint: &str) -> bool {
        self.names().any(|(name, _)| name == endpoint)
    }

    /// Each with whether it takes any tenant's events.
    fn names(mut self) -> impl Iterator<Item = (&'a str, bool)> {
        std::iter::from_fn(move || match &mut self {
            Self::Inline(list) => codec::take(list),
            Self::Format1(list) => codec::take(list).map(|name| (name, true)),
            Self::Shared(_) => None,
        })
    }
}
