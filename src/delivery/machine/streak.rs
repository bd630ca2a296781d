//! Whether a run of failures is longer than a receiver's bad events can explain.

/// With no bad events known, a run of this many is about the endpoint.
pub const LEAST_TOLERANCE: u32 = 20;
const MOST_TOLERANCE: u32 = 4096;

/// By chance, a run is this many times as long as the average one about once in e^16.
const SAFETY_FACTOR: f32 = 16.0;
/// Older evidence counts half after this many successes.
const HALF_LIFE: f32 = 32.0;

#[derive(Default)]
pub struct Streak {
    length: u32,
    /// Failures in earlier runs, less those whose events got through later.
    failures: f32,
    successes: f32,
}

impl Streak {
    pub fn is_too_long(&self) -> bool {
        self.length >= (LEAST_TOLERANCE + (SAFETY_FACTOR * self.average()) as u32).min(MOST_TOLERANCE)
    }

    pub fn is_usual(&self) -> bool {
        self.length as f32 <= 2.0 * (1.0 + self.average())
    }

    fn average(&self) -> f32 {
        self.failures / (self.successes + 1.0)
    }

    pub fn note_failure(&mut self) {
        self.length = self.length.saturating_add(1);
    }

    /// `has_failed_before` shows that an earlier failure was not the event's fault.
    pub fn note_success(&mut self, has_failed_before: bool) {
        self.failures += std::mem::take(&mut self.length).min(MOST_TOLERANCE) as f32;
        if has_failed_before {
            self.failures = (self.failures - 1.0).max(0.0);
        }
        self.successes += 1.0;
        if self.successes >= 2.0 * HALF_LIFE {
            self.failures /= 2.0;
            self.successes /= 2.0;
        }
    }
}
