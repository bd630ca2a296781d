//! Spaces out the retries that are near the end of their schedule, while those go unanswered.
//!
//! Retries come due in waves. A wave can overload a small receiver, which then seems to refuse these very
//! events. Early attempts can afford that mistake, and the last ones cannot.

use std::time::Duration;

use crate::basics::time::Moment;

const LEAST_GAP: Duration = Duration::from_millis(10);
const LONGEST_GAP: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct LateRetries {
    gap: Duration,
    last_start: Moment,
}

impl LateRetries {
    pub fn next_allowed(&self) -> Moment {
        self.last_start + self.gap
    }

    pub fn note_request(&mut self, now: Moment) {
        self.last_start = now;
    }

    /// A refusal is an answer too, but it says less about how much the receiver can take.
    pub fn note_answered(&mut self, is_success: bool) {
        let kept = if is_success { 7.0 / 8.0 } else { 63.0 / 64.0 };
        self.gap = if self.gap < LEAST_GAP { Duration::ZERO } else { self.gap.mul_f64(kept) };
    }

    pub fn note_unanswered(&mut self) {
        self.gap = (2 * self.gap).clamp(LEAST_GAP, LONGEST_GAP);
    }
}
