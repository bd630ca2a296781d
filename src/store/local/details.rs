//! What the queues must know of events to let go of them or to order them.
//!
//! The queues store none of it. It is read from the journal while the ledger is not locked.

use std::io;
use std::ops::Range;

use super::LocalStore;
use super::journal::Record;
use crate::basics::name::Tenant;
use crate::event::{Event, OWN_PREFIX, Seq};
use crate::store::runs::Runs;

#[derive(Clone, Copy, Debug)]
pub struct Detail {
    pub seq: Seq,
    /// In the journal.
    pub bytes: u64,
    /// A hash of its tenant and key. Keys that share one are merely ordered together.
    pub key: Option<u64>,
    /// One of the daemon's reports on itself.
    pub own: bool,
}

/// In order. An event that the journal has lost has none.
#[derive(Debug, Default)]
pub struct Details(Vec<Detail>);

impl Details {
    pub fn new(mut details: Vec<Detail>) -> Self {
        details.sort_unstable_by_key(|detail| detail.seq);
        Self(details)
    }

    pub fn within(&self, events: &Range<Seq>) -> &[Detail] {
        let from = |seq| self.0.partition_point(|detail| detail.seq < seq);
        &self.0[from(events.start)..from(events.end)]
    }

    pub fn bytes(&self, events: &Range<Seq>) -> u64 {
        self.within(events).iter().map(|detail| detail.bytes).sum()
    }

    pub fn events(&self) -> Runs {
        self.0.iter().map(|detail| detail.seq).collect()
    }
}

impl LocalStore {
    pub(super) fn detail(&self, Record { event, bytes, .. }: &Record) -> Detail {
        let tenant = event.tenant.unwrap_or_default().as_bytes();
        // Halved, so that a number beyond every key exists.
        let key = event.key.map(|key| self.folder.salt.hash([tenant, key.as_bytes()]) >> 1);
        Detail { seq: event.seq, bytes: *bytes, key, own: event.kind.starts_with(OWN_PREFIX) }
    }

    pub(super) fn details(&self, events: &Runs) -> io::Result<Details> {
        self.details_if(events, |_| true)
    }

    /// Of the `wanted` events that went to the name `endpoint`, and that `tenant` admits.
    pub(super) fn details_of_routed(
        &self,
        events: &Runs,
        endpoint: &str,
        tenant: &Tenant,
        wanted: impl Fn(&Event) -> bool,
    ) -> io::Result<Details> {
        let mut failure = None;
        let details = self.details_if(events, |record| {
            wanted(&record.event)
                && tenant.admits(record.event.tenant)
                && record.went_to(endpoint).map_err(|error| failure = Some(error)) == Ok(true)
        })?;
        failure.map_or(Ok(details), Err)
    }

    pub(super) fn details_if(
        &self,
        events: &Runs,
        mut wanted: impl FnMut(&Record) -> bool,
    ) -> io::Result<Details> {
        let mut details = Vec::new();
        self.journal.read_all(events.runs(), |record| {
            if wanted(&record) {
                details.push(self.detail(&record));
            }
        })?;
        Ok(Details(details))
    }
}
