//! One attempt's time. Only what the receiver keeps us waiting for is charged to it.

use std::fmt::Display;
use std::time::Duration;

use tokio::time::{Instant, timeout, timeout_at};

use super::{Cause, Error};
use crate::basics::units::show_duration;

/// A request is signed before it waits for a stream, and receivers refuse a signature that is minutes old.
const LONGEST_WAIT_FOR_STREAM: Duration = Duration::from_secs(30);

pub struct Deadline {
    limit: Duration,
    at: Instant,
    /// How long the clock has been stopped for.
    queued: Duration,
}

impl Deadline {
    pub fn after(limit: Duration) -> Self {
        Self { limit, at: Instant::now() + limit, queued: Duration::ZERO }
    }

    pub fn at(&self) -> Instant {
        self.at
    }

    pub fn queued(&self) -> Duration {
        self.queued
    }

    /// One step on the way to a connection. `doing` follows the word "while".
    pub async fn connecting<T>(
        &self,
        doing: impl Display,
        step: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let timed_out = |_| self.expired(Cause::Unreachable, format_args!("while {doing}"));
        timeout_at(self.at, step).await.map_err(timed_out)?
    }

    /// Stops the clock for a wait that is not the receiver's doing. `None` if that takes too long itself.
    pub async fn queueing<T>(&mut self, turn: impl Future<Output = T>) -> Option<T> {
        self.queueing_up_to(self.limit, turn).await
    }

    /// The same for an HTTP/2 stream. Several rounds of requests may be ahead, each of which has the whole limit.
    pub async fn queueing_for_stream<T>(&mut self, turn: impl Future<Output = T>) -> Option<T> {
        self.queueing_up_to(self.limit.max(LONGEST_WAIT_FOR_STREAM), turn).await
    }

    async fn queueing_up_to<T>(&mut self, longest: Duration, turn: impl Future<Output = T>) -> Option<T> {
        let started = Instant::now();
        let result = timeout(longest.saturating_sub(self.queued), turn).await.ok();
        let waited = started.elapsed();
        self.at += waited;
        self.queued += waited;
        result
    }

    pub fn expired(&self, cause: Cause, circumstances: impl Display) -> Error {
        cause.because(format!("timed out after {} {circumstances}", show_duration(self.limit)))
    }
}
