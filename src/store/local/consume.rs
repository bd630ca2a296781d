//! What an endpoint's deliverer asks of the store, besides claims.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::sync::{Notify, Semaphore};

use super::LocalStore;
use super::details::Details;
use super::ledger::{Part, Slot, Sweep, Unsaved};
use crate::basics::name::QueueId;
use crate::basics::time::Moment;
use crate::event::Event;
use crate::store::{
    Attempt, Claimed, Consume, DeadCount, Exchange, Exchanged, Reader, Runs, Settlement, StoredHealth,
    Urgency, Verdict, Wait, Want,
};

/// Each kind of exchange has threads of its own. More than these would only queue for the store's locks.
pub struct Permits {
    responsive: Semaphore,
    untried: Semaphore,
    walking_a_queue: Semaphore,
    /// Settling frees memory, so it does not wait for the reads that take more.
    settling: Semaphore,
    reading: Semaphore,
}

impl Default for Permits {
    fn default() -> Self {
        Self {
            responsive: Semaphore::new(4),
            untried: Semaphore::new(1),
            walking_a_queue: Semaphore::new(2),
            settling: Semaphore::new(2),
            reading: Semaphore::new(1),
        }
    }
}

impl Permits {
    fn of(&self, exchange: &Exchange) -> &Semaphore {
        match exchange.urgency {
            _ if exchange.retry_now || exchange.sweep.is_some() => &self.walking_a_queue,
            Urgency::Responsive => &self.responsive,
            Urgency::Untried => &self.untried,
            Urgency::Unresponsive if exchange.settlements.is_empty() => &self.reading,
            Urgency::Unresponsive => &self.settling,
        }
    }
}

impl Consume for LocalStore {
    fn attach(&self, queue: &QueueId) -> (StoredHealth, Arc<Notify>) {
        self.ledger.lock().attach(queue, self.clock.now())
    }

    fn detach(&self, queue: &QueueId) {
        self.ledger.lock().detach(queue, self.clock.now());
    }

    fn fingerprint(&self, _: &QueueId, parts: &mut dyn Iterator<Item = &[u8]>) -> u64 {
        self.folder.salt.hash(parts)
    }

    fn exchange(
        self: Arc<Self>,
        queue: QueueId,
        mut exchange: Exchange,
        mut read: Reader,
    ) -> BoxFuture<'static, Exchanged<()>> {
        Box::pin(async move {
            let (_permit, store) = (self.permits.of(&exchange).acquire().await, self.clone());
            crate::basics::blocking(move || {
                let mut swept = DeadCount::default();
                let updated = store.update(&queue, &mut exchange, &mut swept);
                let claimed = updated.and_then(|()| store.claim_events(&queue, exchange.want, &mut *read));
                Exchanged { left: exchange, swept, claimed }
            })
            .await
        })
    }

    fn set_health(&self, queue: &QueueId, health: StoredHealth) {
        let mut ledger = self.ledger.lock();
        let queue = ledger.edit(queue).queue;
        if queue.profile.health != health {
            let is_urgent = queue.profile.health.differs_in_kind(&health);
            queue.edit_profile(if is_urgent { Unsaved::Urgent } else { Unsaved::Deferrable }).health = health;
        }
    }

    fn record_attempts(&self, queue: &QueueId, attempts: &[Attempt]) {
        self.history.record(queue, attempts);
        let failed = attempts
            .iter()
            .filter(|attempt| attempt.verdict == Verdict::Failed && !attempt.events.is_empty())
            .count();
        if failed > 0 {
            let mut ledger = self.ledger.lock();
            ledger.edit(queue).queue.edit_profile(Unsaved::Deferrable).totals.failed_requests +=
                failed as u64;
        }
    }

    fn settle(&self, queue: &QueueId, settlements: &mut Vec<Settlement>) -> io::Result<()> {
        if settlements.is_empty() {
            return Ok(());
        }
        let (now, mut ledger) = (self.clock.read(), self.ledger.lock());
        let (mut editor, mut applied) = (ledger.edit(queue), 0);
        let result = settlements
            .iter()
            .try_for_each(|settlement| editor.settle(settlement, now).map(|()| applied += 1));
        settlements.drain(..applied);
        ledger.save_if_much_changed(queue);
        result
    }

    fn claim_events(
        &self,
        queue: &QueueId,
        want: Want,
        read: &mut dyn FnMut(&Event),
    ) -> io::Result<Claimed<()>> {
        self.claim(queue, want, read)
    }

    fn sweep(&self, queue: &QueueId, verdict: &dyn Fn(&Wait) -> Option<Arc<str>>) -> io::Result<DeadCount> {
        let mut sweep = Sweep { now: self.clock.read(), verdict, dead_count: DeadCount::default() };
        let mut ledger = self.ledger.lock();
        // A queue is ahead of the ledger while its events overtake a flood.
        let end = ledger.edit(queue).queue.profile.next_seq.max(ledger.next_seq);
        let (mut within, earliest) = (0..end, ledger.edit(queue).forget_earliest());
        drop(ledger);
        while !within.is_empty() {
            self.sweep_page(queue, &mut within, &mut sweep)
                .inspect_err(|_| self.ledger.lock().edit(queue).queue.earliest = earliest)?;
        }
        Ok(sweep.dead_count)
    }

    fn retry_now(&self, queue: &QueueId) -> io::Result<u64> {
        const TICK: Duration = Duration::from_millis(1);
        let now = Moment::from_micros(self.clock.now().as_micros() / 1000 * 1000);
        let (mut later, mut moved) = (Slot::at(now + TICK, 0).0..u64::MAX, 0);
        let retrying = self.step(queue, |editor| editor.queue.retrying.count());
        while !later.is_empty() {
            // A millisecond has only so many slots, so a multitude spreads over the last few.
            let due = now - TICK * (retrying.saturating_sub(moved) / (Slot::PER_MILLISECOND / 4)) as u32;
            moved += self.step(queue, |editor| editor.retry_now(&mut later, due))?;
        }
        Ok(moved)
    }
}

impl LocalStore {
    /// Takes from `exchange` what it has done.
    fn update(&self, queue: &QueueId, exchange: &mut Exchange, swept: &mut DeadCount) -> io::Result<()> {
        self.record_attempts(queue, &std::mem::take(&mut exchange.attempts));
        if let Some(health) = exchange.health.take() {
            self.set_health(queue, health);
        }
        self.settle(queue, &mut exchange.settlements)?;
        if exchange.retry_now {
            self.retry_now(queue)?;
            exchange.retry_now = false;
        }
        if let Some(verdict) = exchange.sweep.take() {
            *swept = self.sweep(queue, &*verdict)?;
        }
        Ok(())
    }

    fn sweep_page(
        &self,
        queue: &QueueId,
        within: &mut std::ops::Range<u64>,
        sweep: &mut Sweep,
    ) -> io::Result<()> {
        let keyed = self.step(queue, |editor| {
            let (stretch, page) = editor.next_page(Part::Pending, within)?;
            if editor.queue.turns.count() > 0 {
                return Ok(Some((stretch, page)));
            }
            editor.sweep(page, &Details::default(), sweep).map(|()| None)
        })?;
        // An event that dies ends its key's turn, and only the journal knows its key.
        let Some((stretch, page)) = keyed else { return Ok(()) };
        let overdue = page.pending().filter(|(_, wait)| (sweep.verdict)(wait).is_some());
        let details = self.details(&Runs::from_unsorted(overdue.map(|(run, _)| run)))?;
        self.step(queue, |editor| editor.sweep(editor.page(Part::Pending, &stretch)?, &details, sweep))
    }
}
