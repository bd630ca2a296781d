//! Takes events from producers, over HTTP and as lines, in bounded memory.

mod budget;
mod direct;
mod gzip;
mod http;
mod lines;
mod outbox;
mod replies;
mod waiting;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use arc_swap::ArcSwap;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};

use budget::Budget;
pub use direct::route_to;
pub use gzip::GZIP_MAGIC;
pub use http::RequestBody;
use waiting::Waiting;

use crate::config::IntakeLimits;
use crate::event::Refusal;
use crate::spool::Spool;
use crate::store::{Receipt, Submission};
use crate::telemetry::Acceptances;

/// The bytes of a usual receipt.
const RECEIPT_SIZE: usize = 80;

pub struct Intake {
    spool: Arc<Spool>,
    limits: ArcSwap<IntakeLimits>,
    budget: Budget,
    waiting: Arc<Waiting>,
    pub counts: Counts,
}

/// Since the daemon started.
pub struct Counts {
    pub accepted: AtomicU64,
    pub duplicates: AtomicU64,
    /// Accepted, but wanted by no endpoint.
    pub unrouted: AtomicU64,
    /// Requests and lines.
    pub refused: AtomicU64,
    pub commit_seconds: Histogram,
}

impl Intake {
    pub fn new(spool: Arc<Spool>, limits: IntakeLimits) -> Self {
        let [accepted, duplicates, unrouted, refused] = Default::default();
        let commit_seconds = Histogram::new(exponential_buckets(0.000_125, 2.0, 15));
        let counts = Counts { accepted, duplicates, unrouted, refused, commit_seconds };
        Self {
            spool,
            limits: ArcSwap::from_pointee(limits),
            budget: Budget::new(),
            waiting: Arc::default(),
            counts,
        }
    }

    pub fn limits(&self) -> IntakeLimits {
        **self.limits.load()
    }

    pub fn set_limits(&self, limits: IntakeLimits) {
        self.limits.store(Arc::new(limits));
    }

    /// Stores all of the events or none. They are on their way to the disk before the future is first polled.
    fn commit(
        &self,
        routed: Result<Submission, Refusal>,
        spans: Acceptances,
    ) -> impl Future<Output = Result<Vec<Receipt>, Refusal>> {
        let started = Instant::now();
        let stored =
            self.spool.check_lease().and(routed).map(|submission| self.spool.store.submit(submission));
        async move {
            let stored = match stored {
                Ok(stored) => stored.await,
                Err(refusal) => Err(refusal),
            };
            spans.finish(&self.spool.tracer, |place| {
                stored.as_ref().map(|receipts| receipts.get(place)).transpose()
            });
            stored.inspect(|receipts| self.note_commit(started, receipts.iter()))
        }
    }

    /// As [`Self::commit`], but one tenant's full backlog refuses no other's events.
    fn commit_each(
        &self,
        routed: Result<Submission, Refusal>,
        events: usize,
        spans: Acceptances,
    ) -> impl Future<Output = Vec<Result<Receipt, Refusal>>> {
        let started = Instant::now();
        let stored =
            self.spool.check_lease().and(routed).map(|submission| self.spool.store.submit_each(submission));
        async move {
            let answers = match stored {
                Ok(stored) => stored.await,
                Err(refusal) => vec![Err(refusal); events],
            };
            spans.finish(&self.spool.tracer, |place| answers.get(place).map(Result::as_ref));
            self.note_commit(started, answers.iter().flatten());
            answers
        }
    }

    fn note_commit<'a>(&self, started: Instant, receipts: impl Iterator<Item = &'a Receipt>) {
        let (mut accepted, mut duplicates, mut unrouted) = (0, 0, 0);
        for receipt in receipts {
            accepted += u64::from(!receipt.duplicate);
            duplicates += u64::from(receipt.duplicate);
            unrouted += u64::from(receipt.is_unrouted());
        }
        self.counts.accepted.fetch_add(accepted, Ordering::Relaxed);
        self.counts.duplicates.fetch_add(duplicates, Ordering::Relaxed);
        self.counts.unrouted.fetch_add(unrouted, Ordering::Relaxed);
        if accepted + duplicates > 0 {
            self.counts.commit_seconds.observe(started.elapsed().as_secs_f64());
        }
    }

    pub fn note_refusal(&self, refusal: &Refusal) {
        self.counts.refused.fetch_add(1, Ordering::Relaxed);
        tracing::debug!(why = refusal.message, "refused a producer's request");
    }
}
