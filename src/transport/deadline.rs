//! One attempt's time. Only what the receiver keeps us waiting for is charged to it.

use std::fmt::Display;
use std::time::Duration;

use tokio::time::{Instant, timeout, timeout_at};

use super::{Cause, Error};
use crate::units::show_duration;

pub struct Deadline {
    limit: Duration,
    at: Instant,
    /// How much longer the attempt may wait for its turn at something.
    queueing_left: Duration,
}

impl Deadline {
    pub fn after(limit: Duration) -> Self {
        Self { limit, at: Instant::now() + limit, queueing_left: limit }
    }

    pub fn at(&self) -> Instant {
        self.at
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
        let started = Instant::now();
        let result = timeout(self.queueing_left, turn).await.ok();
        let waited = started.elapsed();
        self.at += waited;
        self.queueing_left = self.queueing_left.saturating_sub(waited);
        result
    }

    pub fn expired(&self, cause: Cause, circumstances: impl Display) -> Error {
        cause.because(format!("timed out after {} {circumstances}", show_duration(self.limit)))
    }
}
