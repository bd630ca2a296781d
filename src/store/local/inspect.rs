//! Questions about what the store holds.

use std::io;
use std::ops::{ControlFlow, Range};
use std::sync::atomic::Ordering;

use rangemap::RangeMap;

use super::LocalStore;
use super::journal::Usage;
use super::ledger::{Ledger, Page, Part, Queue};
use crate::basics::name::{QueueId, Tenant};
use crate::event::{Event, Seq};
use crate::store::ids::IdIndex;
use crate::store::runs::{Runs, overlap};
use crate::store::visibility::{Namesakes, Routed, former_queue, may_see_attempt};
use crate::store::{
    Among, DeadChoice, Death, Delivery, Found, Inspect, LastAttempts, Place, QueueReport, Search,
    StorageReport,
};

impl Ledger {
    /// The queue that a plain name stands for: the configured one, or else the last to be removed.
    fn current(&self, endpoint: &str) -> Option<&Queue> {
        let in_use = self.named(endpoint).filter(|queue| !queue.is_obsolete());
        in_use.max_by_key(|queue| (queue.watcher.is_some(), queue.profile.removed_at))
    }

    fn name_of(&self, id: &QueueId) -> String {
        let is_current = self.current(id).is_none_or(|current| current.id == *id);
        if is_current { id.endpoint().to_string() } else { id.qualified_name() }
    }

    fn find(&self, name: &str) -> Option<&Queue> {
        let Some((endpoint, _)) = name.split_once('/') else { return self.current(name) };
        self.named(endpoint).find(|queue| !queue.is_obsolete() && queue.id.qualified_name() == name)
    }

    fn report(&self, queue: &Queue) -> QueueReport {
        QueueReport {
            id: queue.id.clone(),
            name: self.name_of(&queue.id),
            pending: queue.pending(),
            retrying: queue.retrying.count(),
            blocked: queue.blocked.count(),
            dead: queue.dead.count(),
            bytes: queue.profile.bytes,
            totals: queue.profile.totals,
            // The counts matter most when the disk is failing.
            waiting_since: queue.waiting_since(&self.db).unwrap_or(queue.earliest.oldest),
        }
    }
}

impl Page {
    fn into_places(self) -> impl Iterator<Item = (Range<Seq>, Place)> {
        let waiting = self.waiting.into_iter().chain(self.blocked).map(|(run, _)| (run, Place::Waiting));
        let retrying = self.retrying.into_iter().map(|(run, retry)| {
            (run, Place::Retrying { attempts: retry.tries.attempts, due: retry.slot.due() })
        });
        waiting.chain(retrying).chain(self.dead.into_iter().map(|(run, death)| (run, Place::Dead(death))))
    }
}

impl Inspect for LocalStore {
    fn queue_names(&self) -> io::Result<Vec<String>> {
        let ledger = self.current_ledger();
        let in_use = ledger.queues().filter(|queue| !queue.is_obsolete());
        let mut names: Vec<_> = in_use.map(|queue| ledger.name_of(&queue.id)).collect();
        drop(ledger);
        names.sort();
        Ok(names)
    }

    fn queue_report(&self, name: &str) -> io::Result<Option<QueueReport>> {
        let ledger = self.current_ledger();
        Ok(ledger.find(name).map(|queue| ledger.report(queue)))
    }

    fn queue_reports(&self) -> io::Result<Vec<QueueReport>> {
        let report = |name: &String| {
            let ledger = self.ledger.lock();
            ledger.find(name).map(|queue| ledger.report(queue))
        };
        Ok(self.queue_names()?.iter().filter_map(report).collect())
    }

    fn pending_and_dead(&self) -> io::Result<(u64, u64)> {
        let ledger = self.ledger.lock();
        Ok(ledger
            .queues()
            .fold((0, 0), |(pending, dead), queue| (pending + queue.pending(), dead + queue.dead.count())))
    }

    fn storage_report(&self) -> io::Result<StorageReport> {
        let (segments, queue_bytes) = (self.journal.segments(), self.ledger.lock().db.bytes());
        Ok(StorageReport {
            needed_bytes: segments.iter().map(Usage::needed_bytes).sum(),
            history_bytes: segments.iter().map(Usage::spare_bytes).sum::<u64>() + self.history.bytes(),
            index_bytes: self.ids.bytes() + self.timeline.bytes() + queue_bytes,
            free_bytes: Some(self.folder.free_bytes()?),
            damaged_places: self.journal.damaged_places(),
            lost_events: self.lost_events.load(Ordering::Relaxed),
        })
    }

    fn read_events(&self, events: &Runs, visit: &mut dyn FnMut(&Event)) -> io::Result<()> {
        self.journal.read_all(events.runs(), |record| visit(&record.event))
    }

    fn events_with_id(&self, id: &str) -> io::Result<Runs> {
        self.find_id(id)
    }

    fn events_before(&self, among: &Among, before: Seq, most: u64) -> io::Result<Runs> {
        self.newest_events(among, before, most)
    }

    fn events_from(&self, tenant: Option<&str>, from: Seq, most: u64) -> io::Result<Runs> {
        self.oldest_events(tenant, from, most)
    }

    fn routed_to(&self, name: &str, events: &Runs) -> io::Result<Runs> {
        let queue = self.queue_called(name);
        let (endpoint, tenant) =
            queue.as_ref().map_or((name, &Tenant::Any), |queue| (queue.endpoint(), queue.tenant()));
        Ok(self.details_of_routed(events, endpoint, tenant, |_| true)?.events())
    }

    fn all_deliveries(&self, events: &Runs) -> io::Result<Vec<(Seq, Vec<Delivery>)>> {
        self.catch_up()?;
        let (mut routed, mut read) = (Routed::default(), Ok(()));
        self.journal.read_all(events.runs(), |record| match record.recipients() {
            Ok(recipients) => routed.push(&record.event, recipients.unwrap_or_default()),
            Err(error) => read = Err(error),
        })?;
        read?;
        let queues = routed.by_endpoint().iter();
        let queues =
            queues.map(|(endpoint, events)| Ok((endpoint.clone(), self.namesakes(endpoint, events)?)));
        Ok(routed.deliveries(&queues.collect::<io::Result<_>>()?))
    }

    fn pending_events(
        &self,
        queue: &QueueId,
        from: Seq,
        mut visit: &mut dyn FnMut(&Event) -> ControlFlow<()>,
    ) -> io::Result<Option<Seq>> {
        let (mut within, mut stopped_at) = (from..Seq::MAX, None);
        while !within.is_empty() && stopped_at.is_none() {
            let (_, page) = self.next_page(queue, Part::Pending, &mut within)?;
            stopped_at = self.visit_admitted(queue, &Page::events(&page), &mut visit)?;
        }
        Ok(stopped_at)
    }

    fn dead_events(
        &self,
        queue: &QueueId,
        choice: &DeadChoice,
        from: Seq,
        visit: &mut dyn FnMut(&Event, &Death) -> ControlFlow<()>,
    ) -> io::Result<Option<Seq>> {
        for mut within in choice.runs().iter().map(|run| overlap(run, &(from..Seq::MAX))) {
            while !within.is_empty() {
                let (_, page) = self.next_page(queue, Part::Dead, &mut within)?;
                let stopped_at =
                    self.visit_admitted(queue, &page.dead_events(|death| choice.includes(death)), |event| {
                        let (_, death) =
                            &page.dead[page.dead.partition_point(|(run, _)| run.end <= event.seq)];
                        visit(event, death)
                    })?;
                if stopped_at.is_some() {
                    return Ok(stopped_at);
                }
            }
        }
        Ok(None)
    }

    fn attempts(&self, search: &Search) -> io::Result<Vec<Found>> {
        let queue = search.endpoint.as_ref().and_then(|name| self.queue_called(name));
        let Some(queue) = queue else { return self.history.search(search, &|_| true) };
        let search = Search { endpoint: Some(queue.endpoint().to_string()), ..search.clone() };
        self.history.search(&search, &|entry| {
            may_see_attempt(self, queue.tenant(), entry.tenant.as_ref(), &entry.attempt)
        })
    }

    fn last_attempts(&self, queues: &[QueueId]) -> io::Result<Vec<LastAttempts>> {
        self.history.last_attempts(queues)
    }
}

impl LocalStore {
    fn queue_called(&self, name: &str) -> Option<QueueId> {
        self.ledger.lock().find(name).map(|queue| queue.id.clone()).or_else(|| former_queue(name))
    }

    /// The ledger, with all that has been acknowledged unless the journal cannot be read.
    fn current_ledger(&self) -> parking_lot::MutexGuard<'_, Ledger> {
        let _ = self.catch_up();
        self.ledger.lock()
    }

    fn namesakes(&self, endpoint: &str, events: &Runs) -> io::Result<Namesakes> {
        let ledger = self.ledger.lock();
        let current = ledger.current(endpoint).map(|queue| queue.id.tenant().clone());
        let holding = ledger.named(endpoint).filter(|queue| queue.pending() + queue.dead.count() > 0);
        let holding = Vec::from_iter(holding.map(|queue| (ledger.name_of(&queue.id), queue.id.clone())));
        drop(ledger);
        let mut held = Vec::new();
        for (name, queue) in holding {
            let mut places = RangeMap::new();
            for mut within in events.stretches() {
                while !within.is_empty() {
                    places.extend(self.next_page(&queue, Part::All, &mut within)?.1.into_places());
                }
            }
            held.push((name, places));
        }
        Ok(Namesakes { current, held })
    }

    fn visit_admitted(
        &self,
        queue: &QueueId,
        events: &Runs,
        mut visit: impl FnMut(&Event) -> ControlFlow<()>,
    ) -> io::Result<Option<Seq>> {
        let mut stopped_at = None;
        self.journal.read(events.runs(), |record| {
            if queue.tenant().admits(record.event.tenant) && visit(&record.event).is_break() {
                stopped_at = Some(record.event.seq);
                return ControlFlow::Break(());
            }
            ControlFlow::Continue(())
        })?;
        Ok(stopped_at)
    }
}
