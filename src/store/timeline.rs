//! Each tenant's events, newest first, found without reading any other tenant's.
//!
//! An entry of the index is a run of one tenant's events: its `seq` is the first, and its value the end.

use std::io;
use std::ops::{ControlFlow, Range};

use super::Store;
use super::index::{Entry, Key};
use super::runs::Runs;
use crate::event::{Event, Seq};

/// Enters events in order. Whoever spills the index must start a new one.
#[derive(Default)]
pub struct TimelineWriter {
    last: Option<Entry>,
}

impl TimelineWriter {
    pub fn add(&mut self, store: &Store, tenant: &str, events: Range<Seq>) {
        let (hash, continued) = (store.fingerprint([tenant.as_bytes()]), self.last.take());
        let continued = continued.filter(|last| last.key.hash == hash && last.value == events.start);
        let first = continued.map_or(events.start, |last| last.seq);
        store.timeline.insert(*self.last.insert(Entry {
            key: Key { hash, rank: !first },
            seq: first,
            value: events.end,
        }));
        if let Some(shorter) = continued {
            store.timeline.remove(&shorter);
        }
    }
}

impl Store {
    /// Visits a tenant's kept events before `before`, routed or not, newest first, until `visit` breaks.
    pub fn recent_events(
        &self,
        tenant: &str,
        mut before: Seq,
        mut visit: impl FnMut(&Event) -> ControlFlow<()>,
    ) -> io::Result<()> {
        loop {
            let page = self.tenant_events(tenant, before, 256)?;
            if page.is_empty() {
                return Ok(());
            }
            // The journal is read forwards, so first see which are still there.
            let kept = self.details_if(&page, |record| record.event.tenant == Some(tenant))?.events();
            for seq in kept.runs().iter().rev().flat_map(|run| run.clone().rev()) {
                if self.read_one(seq, |record| visit(&record.event))?.is_some_and(|flow| flow.is_break()) {
                    return Ok(());
                }
            }
            before = page.span().start;
        }
    }

    /// The last `most` of a tenant's events before `before`. Some may have been reclaimed.
    pub(super) fn tenant_events(&self, tenant: &str, before: Seq, mut most: u64) -> io::Result<Runs> {
        let (mut runs, mut before) = (Vec::new(), before.min(self.inbox.end()));
        let from = Key { hash: self.fingerprint([tenant.as_bytes()]), rank: !before.saturating_sub(1) };
        self.timeline.scan(from, u64::MAX, |entry| {
            let end = entry.value.min(before);
            let run = entry.seq.max(end.saturating_sub(most))..end;
            if !run.is_empty() {
                (most, before) = (most - (run.end - run.start), run.start);
                runs.push(run);
            }
            if most == 0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })?;
        Ok(runs.into_iter().rev().collect())
    }
}
