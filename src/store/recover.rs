//! Opening the store: the queues as of the last checkpoint, then the journal from there on.

use std::collections::HashMap;
use std::io;
use std::path::Path;
use std::sync::{Arc, mpsc};

use parking_lot::Mutex;
use rangemap::RangeSet;

use super::folder::{Folder, OpenError};
use super::history::History;
use super::ids::{self, Ids, Key};
use super::journal::Journal;
use super::ledger::{self, Ledger, Table, Wait};
use super::writer::Writer;
use super::{Limits, Store};
use crate::event::{OWN_PREFIX, Seq};
use crate::time::{Clock, Reading};

impl Store {
    pub fn open(dir: &Path, limits: Limits) -> Result<Arc<Self>, OpenError> {
        let folder = Folder::open(dir)?;
        let table = Table::open(dir.join("queues"), &dir.join("queues.damaged"))?;
        let checkpoint = ledger::stored_position(&table)?;
        let known_end = checkpoint.map_or(0, |at| at.next_seq);
        let (journal, appender, next_seq) =
            Journal::open(folder.subfolder("journal")?, folder.subfolder("damaged")?, known_end)?;
        let ids = Ids::open(folder.subfolder("ids")?)?;
        let history = History::open(&folder.subfolder("history")?, limits.attempts_budget())?;
        let mut ledger = Ledger::load(table, journal.clone())?;

        let mut settled = HashMap::new();
        if checkpoint.is_none() && next_seq > 1 {
            tracing::warn!("rebuilding the queues from the journal; some deliveries may be repeated");
            settled = history.settled()?;
        }
        let last_stamp = replay(&folder, &journal, &ids, &mut ledger, &settled)?;
        // Whatever remembers an event must never meet its number on another.
        let settled_end = settled.values().filter_map(|events| Some(events.last()?.end)).max();
        let next_seq = next_seq.max(ids.tables_end()).max(settled_end.unwrap_or(0));

        let last_reading =
            checkpoint.map(|at| at.taken).into_iter().chain(last_stamp).max_by_key(|reading| reading.moment);
        let clock = Clock::resume(last_reading);
        ledger.excuse(last_reading.map(|reading| clock.now().since(reading.moment)).unwrap_or_default());

        let (requests, inbox) = mpsc::channel();
        let store = Arc::new(Self {
            needed_bytes: journal.needed_bytes().into(),
            folder,
            journal,
            ids,
            history,
            ledger: Mutex::new(ledger),
            clock,
            limits: Mutex::new(limits),
            requests,
            free_bytes_wanted: 0.into(),
            lost_events: 0.into(),
            checkpointing: Mutex::default(),
            reclaiming: Mutex::default(),
            threads: Mutex::default(),
        });
        store.checkpoint()?;
        let writer = Writer::new(store.clone(), appender, next_seq);
        store.spawn("journal", move |_| writer.run(&inbox))?;
        Ok(store)
    }
}

/// Enters the events that the checkpoint or the id tables do not cover. Gives the last one's time.
fn replay(
    folder: &Folder,
    journal: &Journal,
    ids: &Ids,
    ledger: &mut Ledger,
    settled: &HashMap<String, RangeSet<Seq>>,
) -> io::Result<Option<Reading>> {
    let unqueued = ledger.next_seq;
    let unindexed = ids.tables_end().max(journal.segments().last().map_or(0, |active| active.seqs.start));
    let mut last_stamp = None;
    journal.read_all(std::slice::from_ref(&(unqueued.min(unindexed)..Seq::MAX)), |record| {
        let (event, accepted) = (&record.event, record.stamp.accepted);
        last_stamp = Some(accepted);
        if event.seq >= unindexed && record.stamp.generated_id.is_none() {
            ids.insert([ids::Entry {
                key: Key::new(folder.salt, &event.id, event.tenant),
                seq: event.seq,
                accepted: accepted.moment,
            }]);
        }
        if event.seq >= unqueued {
            let wait = Wait::new(accepted.moment, event.ttl, event.kind.starts_with(OWN_PREFIX));
            let unsettled = record
                .recipients()
                .filter(|name| !settled.get(*name).is_some_and(|events| events.contains(&event.seq)));
            for name in unsettled.filter_map(|name| name.parse().ok()) {
                ledger.enqueue(&name, event.seq..event.seq + 1, wait);
            }
            ledger.next_seq = event.seq + 1;
        }
    })?;
    Ok(last_stamp)
}
