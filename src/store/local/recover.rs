//! Opening the store: the queues as of the last checkpoint, then the journal from there on.

use std::collections::HashMap;
use std::io;
use std::path::Path;
use std::sync::mpsc::RecvTimeoutError;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use parking_lot::Mutex;

use super::LocalStore;
use super::arrival::Arrival;
use super::folder::{Folder, OpenError};
use super::history::History;
use super::index::Index;
use super::journal::Journal;
use super::ledger::{self, Database, Deferred, Ledger};
use super::timeline::TimelineWriter;
use super::writer::Writer;
use crate::basics::fault_log::FaultLog;
use crate::basics::time::{Clock, Reading};
use crate::event::Seq;
use crate::store::Limits;
use crate::store::backlogs::Backlogs;
use crate::store::ids::Identity;

/// A rebuild asks the history about this many events at a time, which bounds its memory.
const REBUILD_WINDOW: u64 = 128 << 10;

impl LocalStore {
    pub fn open(dir: &Path, limits: Limits) -> Result<Arc<Self>, OpenError> {
        let folder = Folder::open(dir)?;
        let db = Database::open(dir.join("queues"), &dir.join("queues.damaged"))?;
        let checkpoint = ledger::stored_position(&db)?;
        let known_end = checkpoint.map_or(0, |at| at.next_seq);
        let (journal, appender, journal_end) =
            Journal::open(folder.subfolder("journal")?, folder.subfolder("damaged")?, known_end)?;
        let backlogs = Arc::<Backlogs>::default();
        let mut ledger = Ledger::load(db, journal.clone(), backlogs.clone())?;

        let readings = checkpoint.map(|at| at.taken).into_iter().chain(last_stamp(&journal)?);
        let last_reading = readings.max_by_key(|reading| reading.moment);
        let clock = Clock::resume(last_reading);
        let downtime = last_reading.map(|reading| clock.now().since(reading.moment)).unwrap_or_default();
        ledger.excuse(downtime);

        let (messages, writers_messages) = mpsc::channel();
        let store = Arc::new(Self {
            permits: Default::default(),
            ids: Index::open(folder.subfolder("ids")?)?,
            timeline: Index::open(folder.subfolder("tenants")?)?,
            history: History::open(&folder.subfolder("history")?, limits.attempts_budget())?,
            folder,
            journal,
            backlogs,
            inbox: Default::default(),
            ledger: Mutex::new(ledger),
            clock,
            limits: Mutex::new(limits),
            messages,
            free_bytes_wanted: 0.into(),
            lost_events: 0.into(),
            checkpointing: Mutex::default(),
            reclaiming: Mutex::default(),
            adopting: Mutex::default(),
            threads: Mutex::default(),
        });
        let next_seq = store.recover(journal_end, checkpoint.is_none() && journal_end > 1)?;

        let (wake, woken) = mpsc::sync_channel(1);
        let (writer, enqueuer) = (Writer::new(store.clone(), appender, next_seq, wake), store.clone());
        store.spawn("journal", move |_| writer.run(&writers_messages))?;
        store.spawn("enqueue", move |_| enqueuer.keep_up(&woken))?;
        Ok(store)
    }

    /// Gives the next unused sequence number.
    fn recover(&self, journal_end: Seq, is_rebuild: bool) -> io::Result<Seq> {
        self.measure_format_1_queues()?;
        self.complete_timeline()?;
        self.index_last_segment()?;
        let mut settled_end = 0;
        if is_rebuild {
            tracing::warn!("rebuilding the queues from the journal; some deliveries may be repeated");
            settled_end = self.history.settled_end()?;
        }
        self.replay(settled_end)?;
        self.count_bytes()?;
        self.checkpoint_with(Deferred::Save)?;
        let ledger = self.ledger.lock();
        self.inbox.start_at(ledger.next_seq);
        // Whatever remembers an event must never meet its number on another.
        let ends = [journal_end, self.ids.tables_end(), self.timeline.tables_end(), settled_end];
        Ok(ledger.queues().map(|queue| queue.profile.next_seq).chain(ends).fold(1, Seq::max))
    }

    fn index_last_segment(&self) -> io::Result<()> {
        let first = self.journal.segments().last().map_or(0, |active| active.seqs.start);
        let (ids_end, timeline_end) = (self.ids.tables_end(), self.timeline.tables_end());
        let mut timeline = TimelineWriter::default();
        self.journal.read_all(std::slice::from_ref(&(first..Seq::MAX)), |record| {
            let event = &record.event;
            if event.seq >= ids_end && record.stamp.generated_id.is_none() {
                let keys = Identity::of(event).keys(self.folder.salt);
                keys.entries(event.seq, record.stamp.accepted.moment)
                    .for_each(|entry| self.ids.insert(entry));
            }
            if let Some(tenant) = event.tenant.filter(|_| event.seq >= timeline_end) {
                timeline.add(self, tenant, event.seq..event.seq + 1);
            }
        })
    }

    /// Queues the events that the checkpoint does not cover, but for those before `settled_end` that the
    /// history shows as settled. The position stays, so a rebuild that is cut short begins again.
    fn replay(&self, settled_end: Seq) -> io::Result<()> {
        let mut within = self.ledger.lock().next_seq..Seq::MAX;
        let (mut settled, mut settled_known_to) = (HashMap::new(), 0);
        while !within.is_empty() {
            for Arrival { events, queues, wait, bytes } in self.read_arrivals(&mut within)? {
                if (settled_known_to..settled_end).contains(&events.start) {
                    settled_known_to = events.start + REBUILD_WINDOW;
                    settled = self.history.settled(&(events.start..settled_known_to))?;
                }
                let mut ledger = self.ledger.lock();
                for queue in &*queues {
                    if !settled.get(&**queue.endpoint()).is_some_and(|runs| runs.contains(&events.start)) {
                        ledger.enqueue(queue, events.clone(), wait, bytes);
                        ledger.save_if_much_changed(queue);
                    }
                }
                ledger.next_seq = events.end;
            }
            if self.ledger.lock().has_deferred_too_much() {
                self.save_queues(Deferred::Save)?;
                self.sync_queues()?;
            }
        }
        Ok(())
    }

    /// Reading every segment that is partly needed would make a start slow, so the janitor does that.
    fn count_bytes(&self) -> io::Result<()> {
        let ledger = self.ledger.lock();
        ledger.queues().for_each(|queue| self.backlogs.add(&queue.id, queue.profile.bytes));
        for segment in self.journal.segments() {
            self.journal.estimate_needed_bytes(&segment, ledger.needed(&segment.seqs).count());
        }
        drop(ledger);
        let active = self.journal.segments().pop().filter(|active| active.is_estimate);
        active.map_or(Ok(()), |active| self.measure(&active))
    }

    /// Takes to the ledger what the writer could not, until the writer stops.
    fn keep_up(&self, woken: &mpsc::Receiver<()>) {
        let mut faults = FaultLog::new("new events cannot be queued", "new events are queued again");
        while woken.recv().is_ok() {
            while faults.note(self.catch_up()).is_none()
                && woken.recv_timeout(Duration::from_millis(250)) != Err(RecvTimeoutError::Disconnected)
            {
            }
        }
    }
}

/// When the journal's last intact event was accepted.
fn last_stamp(journal: &Journal) -> io::Result<Option<Reading>> {
    let end = journal.segments().iter().rfind(|segment| segment.events > 0).map_or(0, |last| last.seqs.end);
    let mut last = None;
    journal.read_all(std::slice::from_ref(&(end.saturating_sub(16)..end)), |record| {
        last = Some(record.stamp.accepted)
    })?;
    Ok(last)
}
