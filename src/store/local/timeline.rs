//! Each tenant's events, newest first, found without reading any other tenant's.
//!
//! An entry of the index is a run of one tenant's events: its `seq` is the first, and its value the end.

use std::io;
use std::ops::{ControlFlow, Range};

use super::LocalStore;
use super::index::{Entry, Key};
use crate::event::Seq;
use crate::store::runs::Runs;

/// Enters events in order. Whoever spills the index must start a new one.
#[derive(Default)]
pub struct TimelineWriter {
    last: Option<Entry>,
}

impl TimelineWriter {
    pub fn add(&mut self, store: &LocalStore, tenant: &str, events: Range<Seq>) {
        let (hash, continued) = (store.folder.salt.hash([tenant.as_bytes()]), self.last.take());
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

impl LocalStore {
    /// The last `most` of a tenant's events in a stretch. Some may have been reclaimed.
    pub(super) fn tenant_events(&self, tenant: &str, within: Range<Seq>, mut most: u64) -> io::Result<Runs> {
        let (mut runs, mut before) = (Vec::new(), within.end);
        let from = Key { hash: self.folder.salt.hash([tenant.as_bytes()]), rank: !before.saturating_sub(1) };
        self.timeline.scan(from, u64::MAX, |entry| {
            let end = entry.value.min(before);
            let run = entry.seq.max(end.saturating_sub(most)).max(within.start)..end;
            if !run.is_empty() {
                (most, before) = (most - (run.end - run.start), run.start);
                runs.push(run);
            }
            if most == 0 || entry.seq <= within.start {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            }
        })?;
        Ok(runs.into_iter().rev().collect())
    }
}
