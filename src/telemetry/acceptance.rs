//! Spans from reading an event to its being on disk.

use std::sync::Arc;

use super::otlp::Kind;
use super::{Settings, Span, Tracer, span};
use crate::event::{Draft, Refusal};
use crate::store::Receipt;

/// The spans of one submission.
pub struct Acceptances {
    settings: Option<Arc<Settings>>,
    events: usize,
    /// Each with its event's place in the submission.
    spans: Vec<(usize, Span)>,
}

impl Acceptances {
    pub fn new(tracer: &Tracer) -> Self {
        Self { settings: tracer.settings.load_full(), events: 0, spans: Vec::new() }
    }

    /// For each event of the submission in turn. The event takes the span's context into the store,
    /// so that its attempts find their parent even after a restart.
    pub fn begin(&mut self, tracer: &Tracer, event: &mut Draft) {
        let Some(settings) = &self.settings else { return };
        let place = self.events;
        self.events += 1;
        let (span, context) = span::begin("accept", Kind::Server, event.traceparent, settings.sampler);
        if let Some(mut span) = span {
            if self.spans.len() >= settings.max_queue {
                return tracer.note_dropped();
            }
            span.text("hookspool.event.type", &event.kind);
            if let Some(tenant) = &event.tenant {
                span.text("hookspool.tenant", tenant);
            }
            self.spans.push((place, span));
        }
        event.traceparent = Some(context);
    }

    /// `answer` gives what became of the event at a place.
    pub fn finish<'a>(
        self,
        tracer: &Tracer,
        answer: impl Fn(usize) -> Option<Result<&'a Receipt, &'a Refusal>>,
    ) {
        for (place, mut span) in self.spans {
            match answer(place) {
                Some(Ok(receipt)) => {
                    span.text("hookspool.event.id", &receipt.id);
                    span.flag("hookspool.duplicate", receipt.duplicate);
                    span.number("hookspool.endpoints", receipt.endpoints as u64);
                }
                Some(Err(refusal)) => span.fail("refused", &refusal.message),
                None => {}
            }
            tracer.finish(span);
        }
    }
}
