//! The store as a whole, in a real folder.

mod scenarios;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::*;
use crate::basics::name::{QueueId, Tenant};
use crate::event::{Draft, Seq};
use crate::store::runs::EVERYTHING;
use crate::store::tests::*;
use crate::store::*;

/// A store that can be stopped or killed, and opened again.
struct Folder {
    root: tempfile::TempDir,
    limits: Limits,
    store: Arc<LocalStore>,
    count: usize,
}

shared_tests!(Folder);

impl Subject for Folder {
    fn new(limits: Limits) -> Self {
        let root = tempfile::tempdir().unwrap();
        Self { store: LocalStore::open(&root.path().join("0"), limits).unwrap(), root, limits, count: 0 }
    }

    fn store(&self) -> Arc<dyn Store> {
        self.store.clone()
    }

    fn attach(&self, queue: &QueueId, settings: QueueSettings) {
        self.store.configure(queue, settings);
        self.store.attach(queue);
    }

    fn detach(&self, queue: &QueueId) {
        self.store.detach(queue);
    }

    fn reclaim(&self) {
        self.store.tidy(0).unwrap();
    }

    fn restart(&mut self, how: Restart) {
        if how == Restart::Clean {
            self.store.close().unwrap();
        }
        if how == Restart::Rebuilt { self.kill(lose_queues) } else { self.kill(|_| {}) }
    }

    fn stored_queues(&self, last: Seq) -> Queues {
        self.store.catch_up().unwrap();
        let ledger = self.store.ledger.lock();
        let events = |queue: &ledger::Queue| {
            let place = |seq| Some((seq, queue.place(&ledger.db, seq).unwrap()?.into()));
            (queue.id.clone(), (1..=last).filter_map(place).collect())
        };
        ledger.queues().filter(|queue| !queue.is_empty()).map(events).collect()
    }

    fn check_accounts(&self, queues: &Queues) {
        let store = &self.store;
        let bytes = |events: &Runs| store.details(events).unwrap().bytes(&EVERYTHING);
        let mut tenant_bytes = BTreeMap::<_, u64>::new();
        for report in store.queue_reports().unwrap() {
            let held = queues.get(&report.id).cloned().unwrap_or_default();
            assert_eq!(report.bytes, bytes(&held.into_keys().collect()));
            *tenant_bytes.entry(report.id.tenant().clone()).or_default() += report.bytes;
        }
        for (tenant, bytes) in tenant_bytes {
            assert_eq!(store.backlogs.tenant_bytes(&tenant), bytes);
        }

        let needed = Runs::from_unsorted(queues.values().flatten().map(|(seq, _)| *seq..seq + 1));
        assert_eq!(store.ledger.lock().needed(&(0..1 << 20)), needed);
        if !store.journal.segments().iter().any(|segment| segment.is_estimate) {
            assert_eq!(store.journal.needed_bytes(), bytes(&needed));
        }
        assert_eq!(store.journal.damaged_places(), 0);
    }
}

impl Folder {
    /// sled lets go of its lock only some time after it is dropped, so each life gets its own copy.
    fn kill(&mut self, damage: impl FnOnce(&Path)) {
        self.store.stop_threads();
        self.count += 1;
        let dir: PathBuf = self.root.path().join(self.count.to_string());
        copy_tree(self.store.dir(), &dir);
        damage(&dir);
        self.store = LocalStore::open(&dir, self.limits).unwrap();
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        self.store.stop_threads();
    }
}

fn copy_tree(from: &Path, to: &Path) {
    std::fs::create_dir(to).unwrap();
    for entry in std::fs::read_dir(from).unwrap().map(Result::unwrap) {
        let target = to.join(entry.file_name());
        if entry.path().is_dir() {
            copy_tree(&entry.path(), &target)
        } else {
            _ = std::fs::copy(entry.path(), target).unwrap()
        }
    }
}

fn lose_queues(dir: &Path) {
    std::fs::remove_dir_all(dir.join("queues")).unwrap();
}
