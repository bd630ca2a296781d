//! Questions about what the store holds. All of them may block on the disk.

use std::io;
use std::ops::ControlFlow;
use std::sync::atomic::Ordering;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::history::{self, Found, Search};
use super::journal::Usage;
use super::ledger::{Ledger, Page, Part, Queue};
use super::runs::{Runs, overlap};
use super::{DeadChoice, Death, Delivery, Overflow, QueueReport, StorageReport, Store};
use crate::event::{Event, Seq};
use crate::name::{QueueId, Tenant};

fn qualified_name(id: &QueueId) -> String {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
    match id.tenant() {
        Tenant::None => format!("{}/", id.endpoint()),
        Tenant::Any => format!("{}/*", id.endpoint()),
        Tenant::One(tenant) => format!("{}/{}", id.endpoint(), utf8_percent_encode(tenant, ESCAPED)),
    }
}

impl Ledger {
    /// The queue that a plain name stands for: the configured one, or else the last to be removed.
    fn current(&self, endpoint: &str) -> Option<&Queue> {
        let in_use = self.named(endpoint).filter(|queue| !queue.is_obsolete());
        in_use.max_by_key(|queue| (queue.watcher.is_some(), queue.profile.removed_at))
    }

    fn name_of(&self, id: &QueueId) -> String {
        let is_current = self.current(id).is_none_or(|current| current.id == *id);
        if is_current { id.endpoint().to_string() } else { qualified_name(id) }
    }

    fn find(&self, name: &str) -> Option<&Queue> {
        let Some((endpoint, _)) = name.split_once('/') else { return self.current(name) };
        self.named(endpoint).find(|queue| !queue.is_obsolete() && qualified_name(&queue.id) == name)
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

impl Store {
    /// The ledger, with all that has been acknowledged unless the journal cannot be read.
    fn current_ledger(&self) -> parking_lot::MutexGuard<'_, Ledger> {
        let _ = self.catch_up();
        self.ledger.lock()
    }

    /// Of every endpoint that is configured or has left events behind, in order.
    pub fn queue_names(&self) -> Vec<String> {
        let ledger = self.current_ledger();
        let in_use = ledger.queues().filter(|queue| !queue.is_obsolete());
        let mut names: Vec<_> = in_use.map(|queue| ledger.name_of(&queue.id)).collect();
        drop(ledger);
        names.sort();
        names
    }

    pub fn queue_report(&self, name: &str) -> Option<QueueReport> {
        let ledger = self.current_ledger();
        ledger.find(name).map(|queue| ledger.report(queue))
    }

    pub fn queue_reports(&self) -> Vec<QueueReport> {
        let report = |name: &String| {
            let ledger = self.ledger.lock();
            ledger.find(name).map(|queue| ledger.report(queue))
        };
        self.queue_names().iter().filter_map(report).collect()
    }

    /// Summed over all endpoints.
    pub fn pending_and_dead(&self) -> (u64, u64) {
        let ledger = self.ledger.lock();
        ledger
            .queues()
            .fold((0, 0), |(pending, dead), queue| (pending + queue.pending(), dead + queue.dead.count()))
    }

    /// What full backlogs have turned away since the last call.
    pub fn take_overflows(&self) -> Vec<(QueueId, Overflow)> {
        self.backlogs.take_overflows()
    }

    /// Returns once neither a checkpoint nor a user of the queues is stuck.
    pub fn ping(&self) {
        drop(self.checkpointing.lock());
        drop(self.ledger.lock());
    }

    pub fn storage_report(&self) -> io::Result<StorageReport> {
        let (segments, queue_bytes) = (self.journal.segments(), self.ledger.lock().db.bytes());
        Ok(StorageReport {
            needed_bytes: segments.iter().map(Usage::needed_bytes).sum(),
            history_bytes: segments.iter().map(Usage::spare_bytes).sum::<u64>() + self.history.bytes(),
            index_bytes: self.ids.bytes() + self.timeline.bytes() + queue_bytes,
            free_bytes: self.folder.free_bytes()?,
            damaged_places: self.journal.damaged_places(),
            lost_events: self.lost_events.load(Ordering::Relaxed),
        })
    }

    /// Visits those of `events` that are still kept.
    pub fn read_events(&self, events: &Runs, mut visit: impl FnMut(&Event)) -> io::Result<()> {
        self.journal.read_all(events.runs(), |record| visit(&record.event))
    }

    /// Those of `events` that went to an endpoint, as a [`QueueReport`] names it, and that it may have.
    pub fn routed_to(&self, name: &str, events: &Runs) -> io::Result<Runs> {
        let queue = self.ledger.lock().find(name).map(|queue| queue.id.clone());
        let (endpoint, tenant) =
            queue.as_ref().map_or((name, &Tenant::Any), |queue| (queue.endpoint(), queue.tenant()));
        Ok(self.details_of_routed(events, endpoint, tenant, |_| true)?.events())
    }

    /// Where a kept event stands with each of its recipients.
    pub fn deliveries(&self, seq: Seq) -> io::Result<Vec<Delivery>> {
        self.catch_up()?;
        let read =
            self.read_one(seq, |record| (record.recipients(), record.event.tenant.map(String::from)))?;
        let Some((recipients, tenant)) = read else { return Ok(Vec::new()) };
        let delivery = |routed: QueueId| {
            let (ledger, endpoint) = (self.ledger.lock(), routed.endpoint().clone());
            // It may have been adopted, or replayed, under another setting of `tenant`.
            for queue in ledger.named(&endpoint) {
                if let Some(place) = queue.place(&ledger.db, seq)? {
                    return Ok(Delivery {
                        queue_name: ledger.name_of(&queue.id),
                        endpoint,
                        place: Some(place),
                    });
                }
            }
            let is_current =
                ledger.current(&endpoint).is_none_or(|now| now.id.tenant().admits(tenant.as_deref()));
            let queue_name = if is_current { endpoint.to_string() } else { qualified_name(&routed) };
            Ok(Delivery { endpoint, queue_name, place: None })
        };
        recipients?.unwrap_or_default().into_iter().map(delivery).collect()
    }

    /// Visits the chosen dead events in order, starting at `from`, until `visit` breaks.
    pub fn dead_events<B>(
        &self,
        queue: &QueueId,
        choice: &DeadChoice,
        from: Seq,
        mut visit: impl FnMut(&Event, &Death) -> ControlFlow<B>,
    ) -> io::Result<ControlFlow<B>> {
        for mut within in choice.runs().iter().map(|run| overlap(run, &(from..Seq::MAX))) {
            while !within.is_empty() {
                let (_, page) = self.next_page(queue, Part::Dead, &mut within)?;
                let flow =
                    self.visit_admitted(queue, &page.dead_events(|death| choice.includes(death)), |event| {
                        let (_, death) =
                            &page.dead[page.dead.partition_point(|(run, _)| run.end <= event.seq)];
                        visit(event, death)
                    })?;
                if flow.is_break() {
                    return Ok(flow);
                }
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    /// Visits the pending events in order, starting at `from`, until `visit` breaks.
    pub fn pending_events<B>(
        &self,
        queue: &QueueId,
        from: Seq,
        mut visit: impl FnMut(&Event) -> ControlFlow<B>,
    ) -> io::Result<ControlFlow<B>> {
        let (mut within, mut flow) = (from..Seq::MAX, ControlFlow::Continue(()));
        while !within.is_empty() && flow.is_continue() {
            let (_, page) = self.next_page(queue, Part::Pending, &mut within)?;
            flow = self.visit_admitted(queue, &Page::events(&page), &mut visit)?;
        }
        Ok(flow)
    }

    fn visit_admitted<B>(
        &self,
        queue: &QueueId,
        events: &Runs,
        mut visit: impl FnMut(&Event) -> ControlFlow<B>,
    ) -> io::Result<ControlFlow<B>> {
        let mut flow = ControlFlow::Continue(());
        self.journal.read(events.runs(), |record| {
            if queue.tenant().admits(record.event.tenant) {
                flow = visit(&record.event);
            }
            if flow.is_break() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })?;
        Ok(flow)
    }

    pub fn attempts(&self, search: &Search) -> io::Result<Vec<Found>> {
        let queue = search.endpoint.as_ref().and_then(|name| Some(self.ledger.lock().find(name)?.id.clone()));
        let Some(queue) = queue else { return self.history.search(search, &|_| true) };
        let search = Search { endpoint: Some(queue.endpoint().to_string()), ..search.clone() };
        self.history.search(&search, &|entry| self.may_see(queue.tenant(), entry))
    }

    /// Whether an attempt under an endpoint's name was about events that `tenant` admits.
    fn may_see(&self, tenant: &Tenant, entry: &history::Entry) -> bool {
        match &entry.tenant {
            then if *tenant == Tenant::Any || then.as_ref() == Some(tenant) => true,
            Some(Tenant::None | Tenant::One(_)) => false,
            Some(Tenant::Any) | None => {
                let (mut kept, mut all_admitted) = (0, true);
                let read = self.read_events(&entry.attempt.events, |event| {
                    kept += 1;
                    all_admitted &= tenant.admits(event.tenant);
                });
                // An endpoint with no tenant is the operator's own, and keeps its past from format 1.
                let is_operators = entry.tenant.is_none() && *tenant == Tenant::None;
                read.is_ok() && all_admitted && (kept > 0 || is_operators)
            }
        }
    }
}
