//! OpenTelemetry traces: a span for each acceptance and each attempt. docs/tracing.md describes them.
//!
//! It writes OTLP itself, since that is a few fields, and the SDK would bring a second HTTP client.

mod acceptance;
mod attempt;
mod exporter;
mod otlp;
mod protobuf;
mod settings;
mod span;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

pub use acceptance::Acceptances;
pub use attempt::AttemptTrace;
pub use settings::{Sampler, Settings};
pub use span::Span;

#[derive(Default)]
pub struct Tracer {
    /// `None` while telemetry is off.
    settings: ArcSwapOption<Settings>,
    /// Encoded spans that wait for the exporter.
    queue: Mutex<VecDeque<Vec<u8>>>,
    /// Rings for the first span in the queue, and for a full batch.
    queued: Notify,
    /// Spans that found no room, since that was last logged.
    dropped: AtomicU64,
    stopping: CancellationToken,
    stopped: CancellationToken,
}

impl Tracer {
    pub fn configure(&self, settings: Option<Arc<Settings>>) {
        self.settings.store(settings);
    }

    /// Never waits: a span that finds the queue full is dropped.
    pub fn finish(&self, span: Span) {
        let Some(settings) = &*self.settings.load() else { return };
        let encoded = span.finish();
        let mut queue = self.queue.lock();
        if queue.len() >= settings.max_queue {
            return self.note_dropped();
        }
        queue.push_back(encoded);
        if queue.len() == 1 || queue.len() == settings.max_batch {
            self.queued.notify_one();
        }
    }

    fn note_dropped(&self) {
        self.dropped.fetch_add(1, Ordering::Relaxed);
    }
}
