//! The trace of one request to a receiver.

use http::{HeaderName, HeaderValue};

use super::otlp::Kind;
use super::{Sampler, Span, Tracer, span};
use crate::event::TraceParent;

/// The SDKs' usual limit.
const MOST_LINKS: usize = 128;

pub struct AttemptTrace {
    pub span: Option<Box<Span>>,
    context: Option<TraceParent>,
}

impl AttemptTrace {
    /// `events` has the context of each event in the request.
    pub fn begin(
        tracer: &Tracer,
        events: impl Iterator<Item = Option<TraceParent>> + Clone,
        is_batch: bool,
    ) -> Self {
        let parent = common_parent(events.clone());
        let untraced = Self { span: None, context: parent };
        let Some(mut sampler) = tracer.settings.load().as_ref().map(|settings| settings.sampler) else {
            return untraced;
        };
        let mut contexts = events.flatten().peekable();
        let spans_traces = parent.is_none() && contexts.peek().is_some();
        let recorded: Vec<_> = contexts.filter(|context| sampler.records_child_of(*context)).collect();
        // The batch's own trace is recorded if any of its events' is.
        if spans_traces {
            if recorded.is_empty() {
                return untraced;
            }
            sampler = Sampler { ratio: 1.0, ..sampler };
        }
        let (mut span, context) = span::begin("deliver", Kind::Client, parent, sampler);
        if let Some(Span { message, .. }) = span.as_mut().filter(|_| is_batch) {
            recorded.iter().take(MOST_LINKS).for_each(|context| message.link(*context));
            message.dropped_links(recorded.len().saturating_sub(MOST_LINKS));
        }
        Self { span: span.map(Box::new), context: Some(context) }
    }

    pub fn header(&self) -> Option<(HeaderName, HeaderValue)> {
        Some((HeaderName::from_static("traceparent"), self.context?.to_string().try_into().ok()?))
    }
}

/// The first event's context, if all are of one trace and agree on whether it is sampled.
fn common_parent(mut events: impl Iterator<Item = Option<TraceParent>>) -> Option<TraceParent> {
    let first = events.next()??;
    let trace = |context: TraceParent| (context.trace_id, context.is_sampled());
    events.all(|other| other.map(trace) == Some(trace(first))).then_some(first)
}
