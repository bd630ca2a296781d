//! A span that has begun.

use std::num::{NonZeroU64, NonZeroU128};
use std::time::{Instant, SystemTime};

use super::Sampler;
use super::otlp::{Kind, SpanMessage, Value};
use crate::event::TraceParent;

pub struct Span {
    context: TraceParent,
    pub(super) message: SpanMessage,
    began: (SystemTime, Instant),
}

/// A span if the sampler wants one, and either way the context to pass on.
pub(super) fn begin(
    name: &str,
    kind: Kind,
    parent: Option<TraceParent>,
    sampler: Sampler,
) -> (Option<Span>, TraceParent) {
    if let Some(parent) = parent.filter(|parent| !sampler.records_child_of(*parent)) {
        return (None, parent);
    }
    let context = TraceParent {
        trace_id: parent
            .map_or_else(|| rand::random::<NonZeroU128>().get().to_be_bytes(), |parent| parent.trace_id),
        parent_id: rand::random::<NonZeroU64>().get().to_be_bytes(),
        flags: parent.map_or(0, |parent| parent.flags) | TraceParent::SAMPLED,
    };
    if parent.is_none() && !sampler.records(context.trace_id) {
        return (None, TraceParent { flags: 0, ..context });
    }
    let message = SpanMessage::new(name, kind);
    let mut span = Span { context, message, began: (SystemTime::now(), Instant::now()) };
    if let Some(parent) = parent {
        span.message.parent(parent);
    }
    (Some(span), context)
}

impl Span {
    pub fn text(&mut self, key: &str, text: &str) {
        self.message.attribute(key, Value::Text(text));
    }

    pub fn number(&mut self, key: &str, number: u64) {
        self.message.attribute(key, Value::Number(number));
    }

    pub fn flag(&mut self, key: &str, flag: bool) {
        self.message.attribute(key, Value::Flag(flag));
    }

    /// `class` is one of a few words, for grouping.
    pub fn fail(&mut self, class: &str, message: &str) {
        self.text("error.type", class);
        self.message.error(message);
    }

    pub(super) fn finish(self) -> Vec<u8> {
        // The wall clock may have stepped meanwhile.
        let (start, since) = self.began;
        self.message.finish(self.context, start, start + since.elapsed())
    }
}
