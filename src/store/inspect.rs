//! Questions about what the store holds. All of them may block on the disk.

use std::io;
use std::sync::atomic::Ordering;

use super::history::{Found, Search};
use super::ids::{Key, generated};
use super::journal::{Record, Usage};
use super::ledger::{Death, Place, Totals};
use super::runs::{Runs, overlap};
use super::{DeadChoice, Store};
use crate::event::Seq;
use crate::name::EndpointName;
use crate::time::Moment;

#[derive(Clone, Debug)]
pub struct QueueReport {
    pub name: EndpointName,
    pub pending: u64,
    pub retrying: u64,
    pub dead: u64,
    pub totals: Totals,
    pub waiting_since: Option<Moment>,
}

#[derive(Clone, Copy, Debug)]
pub struct StorageReport {
    pub needed_bytes: u64,
    pub history_bytes: u64,
    pub index_bytes: u64,
    pub free_bytes: u64,
    pub damaged_places: u64,
    pub lost_events: u64,
}

impl Store {
    /// Every endpoint that is configured or has left events behind, by name.
    pub fn queue_names(&self) -> Vec<EndpointName> {
        let mut names: Vec<_> = self
            .ledger
            .lock()
            .queues()
            .filter(|(_, queue)| !queue.is_obsolete())
            .map(|(name, _)| name.clone())
            .collect();
        names.sort();
        names
    }

    pub fn queue_report(&self, name: &EndpointName) -> Option<QueueReport> {
        let ledger = self.ledger.lock();
        let queue = ledger.queue(name).filter(|queue| !queue.is_obsolete())?;
        Some(QueueReport {
            name: name.clone(),
            pending: queue.pending(),
            retrying: queue.retrying.count(),
            dead: queue.dead.count(),
            totals: queue.profile.totals,
            // The counts matter most when the disk is failing.
            waiting_since: queue.waiting_since(&ledger.table).unwrap_or(queue.earliest.oldest),
        })
    }

    pub fn queue_reports(&self) -> Vec<QueueReport> {
        self.queue_names().iter().filter_map(|name| self.queue_report(name)).collect()
    }

    /// Summed over all endpoints.
    pub fn pending_and_dead(&self) -> (u64, u64) {
        let ledger = self.ledger.lock();
        ledger.queues().fold((0, 0), |(pending, dead), (_, queue)| {
            (pending + queue.pending(), dead + queue.dead.count())
        })
    }

    /// Returns once neither a checkpoint nor a user of the queues is stuck.
    pub fn ping(&self) {
        drop(self.checkpointing.lock());
        drop(self.ledger.lock());
    }

    pub fn storage_report(&self) -> io::Result<StorageReport> {
        let segments = self.journal.segments();
        Ok(StorageReport {
            needed_bytes: segments.iter().map(Usage::needed_bytes).sum(),
            history_bytes: segments.iter().map(Usage::spare_bytes).sum::<u64>() + self.history.bytes(),
            index_bytes: self.ids.bytes() + self.ledger.lock().table.bytes(),
            free_bytes: self.folder.free_bytes()?,
            damaged_places: self.journal.damaged_places(),
            lost_events: self.lost_events.load(Ordering::Relaxed),
        })
    }

    /// The events that have had this id, whether or not they are still kept. Tenants may share an id.
    pub fn events_with_id(&self, id: &str) -> io::Result<Runs> {
        let mut seqs = Vec::new();
        self.ids.find(Key::new(self.folder.salt, id, None), |entry| seqs.push(entry.seq))?;
        if let Some(seq) =
            generated::seq_in(self.folder.salt, id).filter(|seq| *seq < self.ledger.lock().next_seq)
        {
            let mut is_another = false;
            self.read_events(&Runs::one(seq), |record| is_another = record.event.id != id)?;
            seqs.extend((!is_another).then_some(seq));
        }
        seqs.sort_unstable();
        seqs.dedup();
        Ok(seqs.into_iter().collect())
    }

    /// Visits those of `events` that are still kept.
    pub fn read_events(&self, events: &Runs, visit: impl FnMut(Record)) -> io::Result<()> {
        self.journal.read_all(events.runs(), visit)
    }

    /// `None` once the event is settled.
    pub fn place(&self, endpoint: &str, seq: Seq) -> io::Result<Option<Place>> {
        let ledger = self.ledger.lock();
        ledger.queue(endpoint).map_or(Ok(None), |queue| queue.place(&ledger.table, seq))
    }

    /// Up to `limit` of the chosen dead events, starting at `from`.
    pub fn dead_events(
        &self,
        endpoint: &str,
        choice: &DeadChoice,
        from: Seq,
        limit: usize,
    ) -> io::Result<Vec<(Seq, Death)>> {
        let mut found = Vec::new();
        for mut within in choice.runs().iter().map(|run| overlap(run, &(from..Seq::MAX))) {
            while !within.is_empty() && found.len() < limit {
                let ledger = self.ledger.lock();
                let Some(queue) = ledger.queue(endpoint) else { return Ok(found) };
                let page = queue
                    .dead
                    .take_page(&ledger.table, &mut within, 256)?
                    .into_iter()
                    .filter(|(_, death)| choice.includes(death));
                found.extend(
                    page.flat_map(|(run, death)| run.map(move |seq| (seq, death.clone())))
                        .take(limit - found.len()),
                );
            }
        }
        Ok(found)
    }

    pub fn attempts(&self, search: &Search) -> io::Result<Vec<Found>> {
        self.history.search(search)
    }
}
