//! Which traces are recorded, and where they go.

use std::sync::Arc;
use std::time::Duration;

use crate::event::TraceParent;
use crate::transport::{Network, Target};

pub struct Settings {
    pub collector: Arc<Target>,
    pub network: Arc<Network>,
    pub gzip: bool,
    /// Attributes of the daemon itself, such as `service.name`.
    pub resource: Vec<(String, String)>,
    pub sampler: Sampler,
    /// How long a span may wait for others to join it.
    pub delay: Duration,
    pub max_queue: usize,
    /// At most `max_queue`.
    pub max_batch: usize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sampler {
    pub follows_parent: bool,
    /// The share of traces to record, where no parent decides.
    pub ratio: f64,
}

impl Sampler {
    /// The same for every span of a trace, also after a restart.
    pub(super) fn records_child_of(self, parent: TraceParent) -> bool {
        if self.follows_parent { parent.is_sampled() } else { self.records(parent.trace_id) }
    }

    /// Trace Context makes the last 56 bits of an id the random ones.
    pub(super) fn records(self, trace_id: [u8; 16]) -> bool {
        const RANGE: u128 = 1 << 56;
        u128::from_be_bytes(trace_id) % RANGE >= RANGE - (self.ratio * RANGE as f64) as u128
    }
}
