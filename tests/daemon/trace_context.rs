//! With telemetry off. tests/conformance/test_tracing.py has the spans.

use crate::support::*;

fn context(trace: u8) -> String {
    format!("00-{trace:032x}-00000000000000a1-01")
}

fn traced(traces: &[u8]) -> String {
    let event = |trace: &u8| json!({ "type": "a", "payload": 1, "traceparent": context(*trace) });
    Value::from_iter(traces.iter().map(event)).to_string()
}

#[test]
fn a_traceparent_reaches_the_receiver_as_it_came() {
    let (daemon, receiver) = daemon_and_receiver("defaults.ordered = true");
    daemon.send(traced(&[1]));
    daemon.send(event("untraced"));
    let requests = receiver.wait(2);
    assert_eq!(requests[0].header("traceparent"), Some(&*context(1)));
    assert_eq!(requests[1].header("traceparent"), None);
}

#[test]
fn a_batch_has_a_traceparent_only_if_it_is_of_one_trace() {
    let (daemon, receiver) = daemon_and_receiver("defaults.ordered = true\ndefaults.batch.max_events = 2");
    daemon.send(traced(&[1, 1, 2, 3]));
    let requests = receiver.wait(2);
    assert_eq!(requests[0].header("traceparent"), Some(&*context(1)));
    assert_eq!(requests[1].header("traceparent"), None);
}

#[test]
fn a_configured_traceparent_stands_alone() {
    let (daemon, receiver) = daemon_and_receiver("defaults.headers.TraceParent = 'fixed'");
    daemon.send(traced(&[1]));
    let mut headers = receiver.wait(1).remove(0).headers;
    headers.retain(|(name, _)| name.eq_ignore_ascii_case("traceparent"));
    assert_eq!(headers, [("TraceParent".into(), "fixed".into())]);
}

#[test]
fn a_collectors_address_is_checked() {
    Site::new("telemetry.otlp = 'collector:4318'")
        .cli("check")
        .fails(78, "`telemetry.otlp`: it must start with http");
}
