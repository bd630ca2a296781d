//! All that a folder holds, page by page, for a move to another store.

use std::io;
use std::ops::{ControlFlow, Range};

use super::LocalStore;
use super::index::Snapshot;
use super::journal::Record;
use super::ledger::Part;
use crate::basics::name::QueueId;
use crate::basics::time::Moment;
use crate::event::Seq;
use crate::store::salt::Salt;
use crate::store::{Death, Found, StoredHealth, Totals, Tries, Wait};

pub(in crate::store) struct ExportedQueue {
    pub id: QueueId,
    pub health: StoredHealth,
    pub totals: Totals,
    pub removed_at: Option<Moment>,
}

/// Where a run of events stands in its queue.
pub(in crate::store) enum ExportedState {
    Waiting(Wait),
    /// Those with the same `batch` go out together.
    Retrying {
        wait: Wait,
        tries: Tries,
        due: Moment,
        batch: u64,
    },
    Dead(Death),
}

impl LocalStore {
    /// With the first unused sequence number.
    pub(in crate::store) fn export_identity(&self) -> (Salt, Seq) {
        (self.folder.salt, self.inbox.end())
    }

    /// In order.
    pub(in crate::store) fn export_queues(&self) -> Vec<ExportedQueue> {
        let mut queues = Vec::new();
        for queue in self.ledger.lock().queues().filter(|queue| !queue.is_obsolete()) {
            let profile = queue.profile.clone();
            let (health, totals, removed_at) = (profile.health, profile.totals, profile.removed_at);
            queues.push(ExportedQueue { id: queue.id.clone(), health, totals, removed_at });
        }
        queues.sort_by(|one, other| one.id.cmp(&other.id));
        queues
    }

    /// The first runs of a queue in `within`, in order. None only if there are no more.
    pub(in crate::store) fn export_runs(
        &self,
        queue: &QueueId,
        mut within: Range<Seq>,
    ) -> io::Result<Vec<(Range<Seq>, ExportedState)>> {
        let mut runs = Vec::new();
        while runs.is_empty() && !within.is_empty() {
            let (_, page) = self.next_page(queue, Part::All, &mut within)?;
            let untried = page.waiting.into_iter().chain(page.blocked);
            runs.extend(untried.map(|(run, wait)| (run, ExportedState::Waiting(wait))));
            for (run, retry) in page.retrying {
                let (wait, tries, due, batch) = (retry.wait, retry.tries, retry.slot.due(), retry.slot.0);
                runs.push((run, ExportedState::Retrying { wait, tries, due, batch }));
            }
            runs.extend(page.dead.into_iter().map(|(run, death)| (run, ExportedState::Dead(death))));
        }
        runs.sort_by_key(|(run, _)| run.start);
        Ok(runs)
    }

    /// Visits the kept events in order, settled ones too, until `visit` breaks or fails.
    pub(in crate::store) fn export_events(
        &self,
        within: Range<Seq>,
        mut visit: impl FnMut(Record) -> io::Result<ControlFlow<()>>,
    ) -> io::Result<()> {
        let mut result = Ok(());
        self.journal.read(&[within], |record| {
            visit(record).unwrap_or_else(|error| {
                result = Err(error);
                ControlFlow::Break(())
            })
        })?;
        result
    }

    pub(in crate::store) fn export_ids(&self) -> Snapshot {
        self.ids.snapshot()
    }

    /// The first attempts from a serial on, oldest first, and the serial to go on from if there may be more.
    pub(in crate::store) fn export_attempts(&self, from: u64) -> io::Result<(Vec<Found>, Option<u64>)> {
        self.history.oldest_from(from)
    }
}
