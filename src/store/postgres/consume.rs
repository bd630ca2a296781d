//! What an endpoint's deliverer asks of the store.
//!
//! Outcomes, claims and turns each go to a [`Batcher`], so the number of round trips does not grow with the
//! number of busy queues. Only a walk through a whole queue has a connection of its own.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use tokio::sync::{Notify, SemaphorePermit};

use super::batcher::{Batcher, Request, is_of_one_queue};
use super::connection::LOCKED;
use super::database::Pooled;
use super::owner::{Owner, Ownership, Skipped, not_owned};
use super::{PostgresStore, Purpose};
use crate::basics::name::QueueId;
use crate::event::Event;
use crate::store::{
    Attempt, Claimed, Consume, DeadCount, Exchange, Exchanged, QueueHints, Reader, Settlement, StoredHealth,
    Urgency, Wait, Want,
};

/// An operator's command locks a queue for one page at a time.
const PAUSE_WHEN_LOCKED: Duration = Duration::from_millis(3);
/// Such a try has kept a connection waiting.
const PAUSE_AFTER_LOCK_TIMEOUT: Duration = Duration::from_millis(200);
const LONGEST_LOCK: Duration = Duration::from_secs(6);

/// The right to walk through a queue. Few have it at a time, so that the operator gets a connection too.
pub struct Walk<'a> {
    store: &'a PostgresStore,
    pub connection: Pooled<'a>,
    _permit: SemaphorePermit<'a>,
}

impl Walk<'_> {
    pub fn through<'a>(&'a self, own: &'a Ownership) -> Owner<'a> {
        Owner { store: self.store, connection: &self.connection, own }
    }
}

/// All but `attach` and `detach` fail, or do nothing, unless [`PostgresStore::take`] has given the queue.
impl Consume for PostgresStore {
    fn attach(&self, queue: &QueueId) -> (StoredHealth, Arc<Notify>) {
        let own = self.ownership(queue);
        let (health, arrivals) =
            own.as_ref().map(|own| (own.health.clone(), own.arrivals.clone())).unwrap_or_default();
        if !own.is_some_and(|own| own.is_known_empty()) {
            arrivals.notify_one();
        }
        (health, arrivals)
    }

    fn detach(&self, queue: &QueueId) {
        self.owned.write().remove(&self.queue_number(queue));
    }

    fn fingerprint(&self, queue: &QueueId, parts: &mut dyn Iterator<Item = &[u8]>) -> u64 {
        self.ownership(queue).map_or(self.salt, |own| own.salt).hash(parts)
    }

    fn exchange(
        self: Arc<Self>,
        queue: QueueId,
        mut exchange: Exchange,
        read: Reader,
    ) -> BoxFuture<'static, Exchanged<()>> {
        Box::pin(async move {
            let mut swept = DeadCount::default();
            let claimed = self.carry_out(&queue, &mut exchange, &mut swept, read).await;
            self.note_queue_fault(&queue, claimed.as_ref().err());
            Exchanged { left: exchange, swept, claimed }
        })
    }

    fn set_health(&self, queue: &QueueId, health: StoredHealth) {
        if let Some(own) = self.ownership(queue) {
            own.progress.lock().unsaved_health = Some(health);
        }
    }

    fn record_attempts(&self, queue: &QueueId, attempts: &[Attempt]) {
        if let Some(own) = self.ownership(queue) {
            own.progress.lock().unsaved_attempts.extend_from_slice(attempts);
        }
    }

    fn settle(&self, queue: &QueueId, settlements: &mut Vec<Settlement>) -> io::Result<()> {
        let own = self.ownership(queue).ok_or_else(not_owned)?;
        self.wait_for(self.settle_owned(&own, settlements, true, Urgency::Responsive))
            .map(|_| settlements.clear())
    }

    fn claim_events(
        &self,
        queue: &QueueId,
        want: Want,
        read: &mut dyn FnMut(&Event),
    ) -> io::Result<Claimed<()>> {
        let own = self.ownership(queue).ok_or_else(not_owned)?;
        self.wait_for(self.claim_owned(&own, want, Urgency::Responsive, read))
    }

    fn sweep(&self, queue: &QueueId, verdict: &dyn Fn(&Wait) -> Option<Arc<str>>) -> io::Result<DeadCount> {
        let own = self.ownership(queue).ok_or_else(not_owned)?;
        self.wait_for(async { self.begin_walk().await?.through(&own).sweep(verdict).await })
    }

    fn retry_now(&self, queue: &QueueId) -> io::Result<u64> {
        let own = self.ownership(queue).ok_or_else(not_owned)?;
        self.wait_for(async { self.begin_walk().await?.through(&own).retry_now().await })
    }
}

impl PostgresStore {
    /// Takes from `exchange` what it has done.
    async fn carry_out(
        &self,
        queue: &QueueId,
        exchange: &mut Exchange,
        swept: &mut DeadCount,
        mut read: Reader,
    ) -> io::Result<Claimed<()>> {
        let (own, want, urgency) =
            (self.ownership(queue).ok_or_else(not_owned)?, exchange.want, exchange.urgency);
        {
            let mut progress = own.progress.lock();
            progress.unsaved_attempts.append(&mut exchange.attempts);
            progress.unsaved_health = exchange.health.take().or(progress.unsaved_health.take());
        }
        let settled = self.settle_owned(&own, &exchange.settlements, want.ordered, urgency).await?;
        exchange.settlements.clear();
        if exchange.retry_now && settled.as_ref().is_none_or(|settled| settled.may_have_retries) {
            let walk = self.begin_walk().await?;
            Box::pin(walk.through(&own).retry_now()).await?;
        }
        exchange.retry_now = false;
        if let Some(verdict) = exchange.sweep.take() {
            let walk = self.begin_walk().await?;
            *swept = Box::pin(walk.through(&own).sweep(&*verdict)).await?;
        }
        // In this order, an event that arrives now either shows here or wakes the driver.
        own.knows_of_waiting.store(false, Ordering::SeqCst);
        let wants_nothing = want.fresh_events == 0 && want.retries == 0;
        if (settled.is_some() || wants_nothing) && own.is_known_empty() {
            return Ok(Claimed { fresh: Vec::new(), retries: Vec::new(), hints: QueueHints::default() });
        }
        self.claim_owned(&own, want, urgency, &mut *read).await
    }

    fn note_queue_fault(&self, queue: &QueueId, error: Option<&io::Error>) {
        if let Some(own) = self.ownership(queue) {
            own.progress.lock().fault = error.filter(|error| is_of_one_queue(error)).map(ToString::to_string);
        }
    }

    pub(super) async fn begin_walk(&self) -> io::Result<Walk<'_>> {
        let permit = self.walks.acquire().await.map_err(io::Error::other)?;
        Ok(Walk {
            store: self,
            connection: self.database.connection(Purpose::Lengthy).await?,
            _permit: permit,
        })
    }

    pub(super) async fn ask_until_unlocked<T, R: Request<Reply = Result<T, Skipped>> + Clone>(
        &self,
        batcher: &Batcher<R>,
        own: &Ownership,
        urgency: Urgency,
        request: R,
    ) -> io::Result<T> {
        let mut locked_since = None;
        loop {
            let pause = match batcher.ask(self, urgency, request.clone()).await {
                Ok(Ok(reply)) => return Ok(reply),
                Ok(Err(Skipped::NotOwned)) => return Err(self.lose(own)),
                Ok(Err(Skipped::Locked)) => PAUSE_WHEN_LOCKED,
                Err(error) if error.kind() == LOCKED => PAUSE_AFTER_LOCK_TIMEOUT,
                Err(error) => return Err(error),
            };
            let waited = locked_since.get_or_insert_with(Instant::now).elapsed();
            if waited >= LONGEST_LOCK {
                return Err(io::Error::new(LOCKED, "another session keeps a row of its queue locked"));
            }
            tokio::time::sleep(pause.max(waited / 20)).await;
        }
    }
}
