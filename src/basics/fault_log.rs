//! Logs a lasting fault when it begins, now and then while it lasts, and when it ends.

use std::fmt::Display;
use std::time::{Duration, Instant};

const REMINDER_INTERVAL: Duration = Duration::from_secs(60);

pub struct FaultLog {
    began: &'static str,
    ended: &'static str,
    last_logged: Option<Instant>,
    awaiting_end: bool,
}

impl FaultLog {
    pub const fn new(began: &'static str, ended: &'static str) -> Self {
        Self { began, ended, last_logged: None, awaiting_end: false }
    }

    /// A fault that comes and goes is logged no more often than one that stays.
    pub fn began(&mut self, error: &dyn Display) {
        if self.last_logged.is_none_or(|at| at.elapsed() >= REMINDER_INTERVAL) {
            tracing::error!(%error, "{}", self.began);
            (self.last_logged, self.awaiting_end) = (Some(Instant::now()), true);
        }
    }

    pub fn ended(&mut self) {
        if std::mem::take(&mut self.awaiting_end) {
            tracing::info!("{}", self.ended);
        }
    }

    pub fn note<T>(&mut self, result: Result<T, impl Display>) -> Option<T> {
        result.inspect(|_| self.ended()).inspect_err(|error| self.began(error)).ok()
    }
}
