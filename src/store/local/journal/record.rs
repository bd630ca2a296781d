//! An event that has been read from the journal.

use std::io;

use super::segment::Segment;
use crate::basics::name::QueueId;
use crate::event::{Event, Seq};
use crate::store::local::frame::HEADER_SIZE;
use crate::store::recipients::Listed;
use crate::store::record::{Stamp, StoredEvent};

pub struct Record<'a> {
    pub event: Event<'a>,
    pub stamp: Stamp,
    /// What it takes in the journal.
    pub bytes: u64,
    /// Equal for events that have the same recipients.
    pub listed: Listed<'a>,
    pub(super) segment: &'a Segment,
}

impl<'a> Record<'a> {
    pub(super) fn decode(segment: &'a Segment, seq: Seq, body: &'a [u8]) -> Option<Self> {
        let StoredEvent { event, stamp, listed } = StoredEvent::decode(seq, body)?;
        Some(Self { event, stamp, bytes: (HEADER_SIZE + body.len()) as u64, listed, segment })
    }

    /// The queues that the event was routed to. `None` if their list is damaged.
    pub fn recipients(&self) -> io::Result<Option<Vec<QueueId>>> {
        self.read_list(|list| list.queues(self.event.tenant))
    }

    pub fn went_to(&self, endpoint: &str) -> io::Result<bool> {
        Ok(self.read_list(|list| list.includes(endpoint))? == Some(true))
    }

    fn read_list<T>(&self, read: impl FnOnce(Listed) -> T) -> io::Result<Option<T>> {
        let Listed::Shared(number) = self.listed else { return Ok(Some(read(self.listed))) };
        Ok(self.segment.shared_list(number)?.map(|list| read(Listed::Inline(&list))))
    }
}
