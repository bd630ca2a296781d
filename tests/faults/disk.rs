use std::collections::BTreeSet;
use std::io::Read;
use std::sync::atomic::{AtomicUsize, Ordering};

use rustix::io::Errno;

use crate::support::*;

#[test]
fn no_answer_and_no_sign_of_life_come_before_the_sync() {
    let daemon = Site::new("").spawn_on_shim(&[]).ready();
    daemon.write("stall", "");
    let (before, mut lines) = (daemon.trace().len(), daemon.lines());
    lines.write(event("a"));
    wait_until("the journal's sync", || {
        daemon.trace()[before..].lines().any(|step| step.contains("fdatasync") && step.ends_with(".seg"))
    });
    daemon.admin("GET /healthz", "").expect_refusal(503, "does not answer");
    lines.0.get_ref().set_nonblocking(true).unwrap();
    assert_eq!(lines.0.read(&mut [0]).unwrap_err().kind(), std::io::ErrorKind::WouldBlock);
    lines.0.get_ref().set_nonblocking(false).unwrap();
    std::fs::remove_file(daemon.path("stall")).unwrap();
    assert_eq!(lines.reply().unwrap()["id"], "a");
}

/// A life that makes every kind of step: a first start, commits, new segments, checkpoints, a
/// registration, reclaiming and a stop. Then a healthy daemon must deliver all that was acknowledged.
/// Gives the trace.
fn live_through(fault: &str, must_carry_on: bool) -> String {
    let (quick, held) = (Receiver::ok(), Receiver::ok());
    let config = |paused| {
        let endpoints = endpoint("quick", &quick.url, "tenant = '*'")
            + &endpoint("held", &held.url, &format!("tenant = 'b'\nordered = 'key'\npaused = {paused}"));
        format!("storage.max_size = '160kB'\nstorage.history_size = 0\n{endpoints}")
    };
    let site = Site::new(&config(true));
    let mut daemon = site.spawn_on_shim(&[("SHIM_FAIL", fault)]);
    let (mut acknowledged, mut is_registered) = (BTreeSet::new(), false);
    if daemon.becomes_ready() {
        let mut submit = |round: usize| {
            let text = "x".repeat(11_000);
            let body = format!(r#"{{"type":"large","tenant":"a","id":"{round}","payload":"{text}"}}"#)
                + &format!(r#"{{"type":"rare","tenant":"b","key":"k","id":"rare{round}","payload":1}}"#);
            let status = site.try_post(body).map(|reply| reply.status);
            assert!(matches!(status, None | Some(202 | 503 | 507)), "{status:?}");
            acknowledged.extend((status == Some(202)).then_some(round));
            status == Some(202)
        };
        (0..5).for_each(|round| _ = submit(round));
        let registration = json!({ "name": "api", "url": quick.url, "events": [] }).to_string();
        let reply = site.connect("admin.sock").ok().and_then(|admin| {
            exchange(admin, &request_text("POST /v1/endpoints", &[], registration.as_bytes()))
        });
        is_registered = reply.is_some_and(|reply| reply.status == 201);
        let is_reclaimed = || {
            site.files("data/journal", ".seg")
                .iter()
                .filter(|path| path.metadata().is_ok_and(|file| file.len() > 20_000))
                .count()
                <= 1
        };
        if must_carry_on {
            wait_until("space to come back", is_reclaimed);
            wait_until("intake to resume", || submit(5));
            wait_until("delivery to go on", || quick.distinct_ids().contains("5"));
        } else {
            wait_until("the fault to strike", || is_reclaimed() || site.trace().contains("FAILED"));
        }
        if !daemon.has_ended() {
            daemon.signal(rustix::process::Signal::TERM);
        }
        daemon.exit_code();
    }

    site.configure(&config(false));
    let daemon = site.start();
    ["quick", "held"]
        .into_iter()
        .for_each(|name| _ = daemon.wait_status(name, json!({ "pending": 0, "dead": 0 })));
    assert!(held.ids().is_sorted() && held.ids().iter().all(|id| id.starts_with("rare")), "{:?}", held.ids());
    let (quick, held) = (quick.distinct_ids(), held.distinct_ids());
    for round in 0..6 {
        let arrived = [
            quick.contains(&round.to_string()),
            quick.contains(&format!("rare{round}")),
            held.contains(&format!("rare{round}")),
        ];
        assert!(
            arrived == [true; 3] || (arrived == [false; 3] && !acknowledged.contains(&round)),
            "{round}: {arrived:?}\n{}",
            site.trace()
        );
    }
    assert!(!is_registered || daemon.admin("GET /v1/endpoints/api", "").status == 200);
    assert_eq!(daemon.get("/v1/status")["storage"]["lost_events"], 0, "{}", site.trace());
    site.trace()
}

/// `life` takes a fault, and gives its trace.
pub fn at_every_step(
    life: impl Fn(&str) -> String + Sync,
    trace: &str,
    fault: impl Fn(usize) -> String + Sync,
) {
    let (steps, next, struck) = (trace.lines().count(), AtomicUsize::new(1), AtomicUsize::new(0));
    std::thread::scope(|threads| {
        for _ in 0..4 {
            threads.spawn(|| {
                while let Some(step) = Some(next.fetch_add(1, Ordering::SeqCst)).filter(|step| *step <= steps)
                {
                    eprintln!("SHIM_FAIL={}", fault(step));
                    struck.fetch_add(life(&fault(step)).contains("FAILED").into(), Ordering::SeqCst);
                }
            });
        }
    });
    // Threads interleave differently each time, so a life may end a few steps sooner.
    assert!(struck.into_inner() >= steps * 3 / 4);
}

fn live_through_each(must_carry_on: bool, fault: impl Fn(usize) -> String + Sync) {
    let trace = live_through("", true);
    ["fdatasync", "fsync", "pwrite", "rename", "unlink", "sync_file_range"]
        .into_iter()
        .for_each(|call| assert_has(&trace, call));
    at_every_step(|fault| live_through(fault, must_carry_on), &trace, fault);
}

#[test]
fn one_failed_step_loses_nothing_and_the_daemon_carries_on() {
    live_through_each(true, |step| format!("{step} {step} {}", Errno::IO.raw_os_error()));
}

#[test]
fn a_disk_that_is_full_for_a_while_loses_nothing_and_the_daemon_carries_on() {
    live_through_each(true, |step| format!("{step} {} {}", step + 5, Errno::NOSPC.raw_os_error()));
}

#[test]
fn a_disk_that_fails_for_good_gives_no_false_acknowledgement() {
    live_through_each(false, |step| format!("{step} 999999999 {}", Errno::IO.raw_os_error()));
}

#[test]
fn a_kill_at_any_step_loses_nothing() {
    live_through_each(false, |step| format!("{step} {step} 0"));
}
