//! Posts queued spans to the collector, one request at a time.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use bytes::Bytes;
use flate2::Compression;
use flate2::write::GzEncoder;
use http::HeaderValue;
use http::header::{CONTENT_ENCODING, RETRY_AFTER};
use tokio::time::{sleep, timeout};
use tracing::warn;

use super::otlp::{self, PartialSuccess};
use super::{Settings, Tracer};
use crate::basics::fault_log::FaultLog;
use crate::basics::text::excerpt;
use crate::transport::{BodyWait, Client};

/// The most that a collector can add to a stop.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
const WARNING_INTERVAL: Duration = Duration::from_secs(60);

impl Tracer {
    /// Runs until [`Self::flush`]. It has no timer while no span waits.
    pub async fn export(&self) {
        let mut exporter = Exporter {
            tracer: self,
            collector: None,
            faults: FaultLog::new("the collector does not take spans", "the collector takes spans again"),
            warned_at: None,
            rejections: Rejections::default(),
        };
        while let Some(batch) = self.next_batch().await {
            exporter.deliver(&batch).await;
        }
        exporter.rejections.warn();
        self.stopped.cancel();
    }

    /// Sends what is left, at a stop.
    pub async fn flush(&self) {
        self.stopping.cancel();
        if timeout(FLUSH_TIMEOUT, self.stopped.cancelled()).await.is_err() {
            warn!("the collector did not take the last spans in time");
        }
        self.warn_of_dropped();
    }

    async fn next_batch(&self) -> Option<Vec<Vec<u8>>> {
        let queued = || self.queue.lock().len();
        loop {
            while queued() == 0 {
                if self.stopping.is_cancelled() {
                    return None;
                }
                self.stopping.run_until_cancelled(self.queued.notified()).await;
            }
            let Some(settings) = self.settings.load_full() else {
                self.queue.lock().clear();
                continue;
            };
            let full = async {
                while queued() < settings.max_batch {
                    self.queued.notified().await;
                }
            };
            self.stopping.run_until_cancelled(timeout(settings.delay, full)).await;
            let mut queue = self.queue.lock();
            let count = queue.len().min(settings.max_batch);
            return Some(queue.drain(..count).collect());
        }
    }

    /// Says whether there were any.
    fn warn_of_dropped(&self) -> bool {
        let spans = self.dropped.swap(0, Ordering::Relaxed);
        if spans > 0 {
            warn!(spans, "spans were dropped, since they came faster than the collector took them");
        }
        spans > 0
    }
}

struct Exporter<'a> {
    tracer: &'a Tracer,
    collector: Option<Collector>,
    faults: FaultLog,
    warned_at: Option<Instant>,
    rejections: Rejections,
}

/// Sums up a collector's partial successes, since it may answer every request with one.
#[derive(Default)]
struct Rejections {
    unreported: Option<PartialSuccess>,
    warned_at: Option<Instant>,
}

impl Rejections {
    fn note(&mut self, answer: Option<PartialSuccess>) {
        if let Some(PartialSuccess { rejected_spans, message }) = answer {
            let sum = self.unreported.get_or_insert_default();
            (sum.rejected_spans, sum.message) = (sum.rejected_spans.saturating_add(rejected_spans), message);
        }
        if self.warned_at.is_none_or(|at| at.elapsed() >= WARNING_INTERVAL) {
            self.warn();
        }
    }

    fn warn(&mut self) {
        let Some(PartialSuccess { rejected_spans, message: reason }) = self.unreported.take() else { return };
        match rejected_spans {
            0 => warn!(reason, "the collector took the spans, with a warning"),
            spans => warn!(spans, reason, "the collector rejected some spans"),
        }
        self.warned_at = Some(Instant::now());
    }
}

impl Exporter<'_> {
    /// Tries until the collector takes or refuses the batch. Each try has the latest settings.
    async fn deliver(&mut self, batch: &[Vec<u8>]) {
        let mut pause = FIRST_PAUSE;
        while let Some(settings) = self.tracer.settings.load_full() {
            let is_last_try = self.tracer.stopping.is_cancelled();
            self.collector.take_if(|collector| !Arc::ptr_eq(&collector.settings, &settings));
            let posted = self.collector.get_or_insert_with(|| Collector::new(settings)).post(batch).await;
            if self.warned_at.is_none_or(|at| at.elapsed() >= WARNING_INTERVAL) {
                self.warned_at = self.tracer.warn_of_dropped().then(Instant::now);
            }
            let failure = match posted {
                Ok(partial) => {
                    self.faults.ended();
                    return self.rejections.note(partial);
                }
                Err(failure) => failure,
            };
            self.faults.began(&failure.why);
            let Some(asked) = failure.retry_after.filter(|_| !is_last_try) else { return };
            self.tracer.stopping.run_until_cancelled(sleep(pause.max(asked).min(LONGEST_PAUSE))).await;
            pause = LONGEST_PAUSE.min(2 * pause);
        }
    }
}

struct Collector {
    settings: Arc<Settings>,
    client: Client,
}

struct Failure {
    why: String,
    /// `None` where OTLP forbids another try.
    retry_after: Option<Duration>,
}

impl Collector {
    fn new(settings: Arc<Settings>) -> Self {
        let (target, network) = (settings.collector.clone(), settings.network.clone());
        Self { client: Client::new(target, Vec::new(), network, Arc::default()), settings }
    }

    async fn post(&self, batch: &[Vec<u8>]) -> Result<Option<PartialSuccess>, Failure> {
        let request = otlp::export_request(&self.settings.resource, batch);
        let packed = self.settings.gzip.then(|| gzip(&request)).flatten();
        let encoding = packed.is_some().then_some((CONTENT_ENCODING, HeaderValue::from_static("gzip")));
        let (body, url) = (Bytes::from(packed.unwrap_or(request)), &self.settings.collector.url);
        self.client.prune(Instant::now());
        let response = self.client.post(encoding.as_slice(), body, |_| BodyWait::UntilTimeout).await;
        let response = response
            .map_err(|error| Failure { why: format!("{url}: {error}"), retry_after: Some(Duration::ZERO) })?;
        if response.status.is_success() {
            let partial = PartialSuccess::read(&response.body);
            return Ok(partial
                .map(|partial| PartialSuccess { message: self.fit_to_log(&partial.message), ..partial }));
        }
        let reason = otlp::status_message(&response.body).map(|text| format!(": {}", self.fit_to_log(text)));
        let seconds = response.headers.get(RETRY_AFTER).and_then(|value| value.to_str().ok()?.parse().ok());
        Err(Failure {
            why: format!("{url}: HTTP {}{}", response.status, reason.unwrap_or_default()),
            retry_after: matches!(response.status.as_u16(), 429 | 502..=504)
                .then(|| Duration::from_secs(seconds.unwrap_or(0))),
        })
    }

    /// A collector may quote the key that it was given.
    fn fit_to_log(&self, said: &str) -> String {
        excerpt(&self.settings.collector.redact(said), 300)
    }
}

fn gzip(bytes: &[u8]) -> Option<Vec<u8>> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).and_then(|()| encoder.finish()).ok()
}
