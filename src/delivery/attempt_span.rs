//! What a trace tells of an attempt. That leaves out the URL's path, and all that the receiver wrote.

use super::machine::{Failure, Symptom};
use crate::basics::name::Tenant;
use crate::config::Endpoint;
use crate::store::Attempt;
use crate::telemetry::Span;
use crate::transport::Cause;

pub fn describe(span: &mut Span, endpoint: &Endpoint, attempt: &Attempt, failure: Option<&Failure>) {
    span.text("hookspool.endpoint", &endpoint.name);
    if let Tenant::One(tenant) = &endpoint.interest.tenant {
        span.text("hookspool.tenant", tenant);
    }
    span.text("hookspool.event.type", &attempt.kind);
    span.text("hookspool.delivery.id", &attempt.delivery_id);
    span.number("hookspool.events", attempt.events.count());
    span.number("hookspool.attempt", attempt.number.into());
    span.text("http.request.method", "POST");
    span.text("server.address", endpoint.target.url.host().trim_matches(['[', ']']));
    span.number("server.port", endpoint.target.url.port().into());
    if let Some(status) = attempt.status {
        span.number("http.response.status_code", status.into());
    }
    match failure.map(|failure| (failure.symptom, &failure.error)) {
        Some((Symptom::Status(status), _)) => span.fail(&status.to_string(), ""),
        Some((Symptom::NoAnswer(cause), error)) => span.fail(class(cause), error),
        None => {}
    }
}

fn class(cause: Cause) -> &'static str {
    match cause {
        Cause::Unreachable => "unreachable",
        Cause::TimedOut => "timeout",
        Cause::Broken => "broken",
        Cause::Unprocessed => "unprocessed",
        Cause::Local => "local",
    }
}
