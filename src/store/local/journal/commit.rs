//! Events that reach the disk with one write and one sync.

use std::ops::Range;

use foldhash::HashMap;

use super::segment::Segment;
use crate::event::{IdClash, Seq};
use crate::store::local::frame::{self, Kind};
use crate::store::recipients::Recipients;
use crate::store::record::{self, Stamp};

#[derive(Default)]
pub struct Commit {
    pub(super) bytes: Vec<u8>,
    /// Where each event's frame lies in `bytes`.
    pub(super) events: Vec<(Seq, Range<usize>)>,
    /// Likewise for the lists of recipients that are new to the segment.
    pub(super) lists: HashMap<u64, Range<usize>>,
    /// Of the events that have recipients.
    pub(super) needed_bytes: u64,
    /// `bytes` and `needed_bytes` when the last request ended.
    request_start: (usize, u64),
}

/// All of a record.
pub struct NewEvent<'a> {
    pub seq: Seq,
    pub stamp: Stamp,
    pub content: &'a [u8],
    pub clash: IdClash,
    pub recipients: &'a Recipients,
}

impl Commit {
    /// Adds an event for the segment that is being appended to. Gives its size there.
    pub fn push(&mut self, segment: &Segment, event: NewEvent) -> u64 {
        let NewEvent { seq, stamp, content, clash, recipients } = event;
        if let Some((number, list)) = &recipients.shared
            && !self.lists.contains_key(number)
            && !segment.layout.read().lists.contains(*number)
        {
            let start = self.bytes.len();
            frame::append(&mut self.bytes, Kind::Recipients, *number, |body| body.extend_from_slice(list));
            self.lists.insert(*number, start..self.bytes.len());
        }
        let start = self.bytes.len();
        frame::append(&mut self.bytes, Kind::EventAndMore, seq, |body| {
            record::append(&stamp, content, clash, body);
            body.extend_from_slice(recipients.in_record());
        });
        self.events.push((seq, start..self.bytes.len()));
        let size = (self.bytes.len() - start) as u64;
        if !recipients.queues.is_empty() {
            self.needed_bytes += size;
        }
        size
    }

    /// The events since the last call are to be recovered all or none.
    pub fn end_request(&mut self) {
        if let Some((_, last)) = self.events.last() {
            frame::set_kind(&mut self.bytes[last.clone()], Kind::Event);
        }
        self.request_start = (self.bytes.len(), self.needed_bytes);
    }

    /// Takes back the events since [`Self::end_request`].
    pub fn cancel_request(&mut self) {
        let (start, needed_bytes) = self.request_start;
        self.bytes.truncate(start);
        self.events.truncate(self.events.partition_point(|(_, frame)| frame.start < start));
        self.lists.retain(|_, frame| frame.start < start);
        self.needed_bytes = needed_bytes;
    }

    pub fn size(&self) -> u64 {
        self.bytes.len() as u64
    }

    pub fn needed_bytes(&self) -> u64 {
        self.needed_bytes
    }

    pub fn clear(&mut self) {
        self.request_start = (0, 0);
        self.cancel_request();
        self.bytes.shrink_to(2 << 20);
        self.events.shrink_to(4096);
        self.lists.shrink_to(64);
    }
}
