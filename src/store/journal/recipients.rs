//! An event's recipients, as the journal holds them.
//!
//! Each is a name, and whether its endpoint took any tenant's events. If not, its tenant is the event's
//! own, so a record cannot name another tenant's queue. A short list follows a `00` in the record. A
//! long one is written once to each segment, in a frame of its own, whose number follows an `01`.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::sync::{Arc, LazyLock};

use super::segment::Segment;
use crate::name::{QueueId, Tenant};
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

    /// `None` if the list is damaged.
    pub(super) fn queues(self, segment: &Segment, tenant: Option<&str>) -> io::Result<Option<Vec<QueueId>>> {
        let mut queues = Vec::new();
        let is_intact = self.for_each(segment, &mut |name, takes_any| {
            let tenant = if takes_any { Tenant::Any } else { Tenant::only(tenant) };
            queues.extend(name.parse().ok().map(|name| QueueId::new(name, tenant)));
        })?;
        Ok(is_intact.then_some(queues))
    }

    pub(super) fn includes(self, segment: &Segment, endpoint: &str) -> io::Result<bool> {
        let mut is_found = false;
        self.for_each(segment, &mut |name, _| is_found |= name == endpoint).map(|_| is_found)
    }

    /// Says whether the list is intact.
    fn for_each(self, segment: &Segment, visit: &mut dyn FnMut(&str, bool)) -> io::Result<bool> {
        match self {
            Self::Inline(mut list) => {
                while let Some((name, takes_any)) = codec::take(&mut list) {
                    visit(name, takes_any);
                }
            }
            Self::Format1(mut list) => {
                while let Some(name) = codec::take(&mut list) {
                    visit(name, true);
                }
            }
            Self::Shared(number) => {
                let list = segment.shared_list(number)?;
                return list.map_or(Ok(false), |list| Listed::Inline(&list).for_each(segment, visit));
            }
        }
        Ok(true)
    }
}
