//! The store's costs as tenants, recipients, keys and waiting events grow in number.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::{join, join_all};
use hookspool::basics::name::{QueueId, Tenant};
use hookspool::event::Draft;
use hookspool::store::local::LocalStore;
use hookspool::store::{Limits, Outcome, QueueSettings, Runs, Settlement, Store, Submission, Tries, Want};
use rustix::process::Signal;
use tokio::time::sleep;

use crate::load::{Events, Messages};
use crate::process::{Daemon, endpoint, megabytes, reset_peak, scratch};
use crate::receiver::{Receiver, refusing_url};
use crate::report::Report;
use crate::throughput::{BATCHING, INTAKE};

const MILLION: usize = 1_000_000;

pub async fn measure(report: &mut Report) {
    if report.wants("growth recipients") {
        many_recipients(report).await;
    }
    if report.wants("growth tenants") {
        many_tenants(report).await;
    }
    if report.wants("growth retry-now") {
        for retries in [3000, 30_000] {
            report.add(&format!("growth retry-now {retries} ms"), retry_now(retries).await);
        }
    }
    report.measure("growth tiny held events MB", tiny_held_events()).await;
    report.measure("growth rebuild peak MB", rebuild()).await;
    if report.wants("growth neighbour") {
        neighbour(report).await;
    }
    report.measure("growth keys 1M peak MB", many_keys()).await;
    report.measure("growth keys stuck peak MB", stuck_key()).await;
    report.measure("growth keys 1M stuck MB", many_stuck_keys()).await;
}

/// Submits the events with these numbers, each made of `fields`. Gives the longest wait for a receipt.
pub async fn submit(
    daemon: &Daemon,
    numbers: Range<usize>,
    per_request: usize,
    fields: impl Fn(usize) -> String,
) -> Duration {
    const PRODUCERS: usize = 2;
    let produce = async |(producer, stream)| {
        let (mut messages, mut longest) = (Messages::new(stream), Duration::ZERO);
        for first in numbers.clone().step_by(per_request).skip(producer).step_by(PRODUCERS) {
            let lines = (first..numbers.end.min(first + per_request))
                .map(|number| format!("{{{}}}\n", fields(number)));
            let body: String = lines.collect();
            let request = format!(
                "POST {INTAKE} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n{body}",
                body.len()
            );
            let began = Instant::now();
            messages.exchange(request.as_bytes()).await;
            longest = longest.max(began.elapsed());
        }
        longest
    };
    join_all(daemon.connect(PRODUCERS).await.into_iter().enumerate().map(produce))
        .await
        .into_iter()
        .max()
        .unwrap()
}

fn of_type(kind: &str) -> String {
    format!(r#""type":"{kind}","payload":1"#)
}

async fn wait_until(daemon: &Daemon, name: &str, field: &str, holds: impl Fn(usize) -> bool) {
    while !holds(daemon.admin(&format!("GET /v1/endpoints/{name}")).await[field].as_u64().unwrap() as usize) {
        sleep(Duration::from_millis(100)).await;
    }
}

fn paused(name: &str, keys: &str) -> String {
    endpoint(name, &refusing_url(), &format!("paused = true\n{keys}"))
}

/// One request of 260 kB, whose every event goes to 1,000 endpoints.
async fn many_recipients(report: &mut Report) {
    let config: String = (0..1000).map(|number| paused(&format!("{number:036}"), "")).collect();
    let mut daemon = Daemon::start(&config, None).await;
    submit(&daemon, 0..10_400, 10_400, |_| of_type("a")).await;
    wait_until(&daemon, &format!("{:036}", 999), "pending", |pending| pending == 10_400).await;
    report.add("growth recipients peak MB", daemon.megabytes("VmHWM"));
    daemon.restart(Signal::TERM).await;
    report.add("growth recipients journal MB", daemon.disk_bytes("journal") / 1e6);
}

/// 2M events in turn over 10,000 paused tenants.
async fn many_tenants(report: &mut Report) {
    const TENANTS: usize = 10_000;
    let config: String =
        (0..TENANTS).map(|number| paused(&format!("e{number}"), &format!("tenant = 't{number}'"))).collect();
    let mut daemon = Daemon::start(&config, None).await;
    sleep(Duration::from_secs(3)).await;
    let (idle, began) = (reset_peak(daemon.pid()), Instant::now());
    let fields = |number| format!(r#"{},"tenant":"t{}""#, of_type("a"), number % TENANTS);
    let longest = submit(&daemon, 0..2 * MILLION, 1000, fields).await;
    wait_until(&daemon, "e9999", "pending", |pending| pending == 2 * MILLION / TENANTS).await;
    report.add("growth tenants /s", (2 * MILLION) as f64 / began.elapsed().as_secs_f64());
    report.add("growth tenants longest receipt ms", longest.as_secs_f64() * 1e3);
    // By then every queue has been saved.
    sleep(Duration::from_secs(20)).await;
    report.add("growth tenants MB over idle", daemon.megabytes("VmHWM") - idle);
    report.add("growth tenants restart ms", daemon.restart(Signal::KILL).await.as_secs_f64() * 1e3);
}

fn tiny_draft() -> Draft<'static> {
    Draft { kind: "a".into(), payload: "1", ..Draft::default() }
}

fn open_store(dir: &Path) -> Arc<dyn Store> {
    LocalStore::open(dir, Limits::default()).unwrap()
}

/// Makes the `count` events that wait in a queue await a retry, each by itself.
fn fail_all(store: &dyn Store, queue: &QueueId, count: u64) {
    let report = store.queue_report(queue).unwrap().unwrap();
    assert_eq!(report.pending - report.retrying, count);
    let want = Want { fresh_events: count, bytes: usize::MAX, ..Want::default() };
    let retry = |seq| {
        let due = store.clock().now() + Duration::from_secs(3600);
        Settlement { events: Runs::one(seq), outcome: Outcome::Retry { tries: Tries::of_attempts(1), due } }
    };
    let claimed = store.claim(queue, want, |_| ()).unwrap().fresh;
    store.settle(queue, &mut claimed.iter().map(|item| retry(item.seq)).collect()).unwrap();
}

/// Two bursts of retries that lie 2^20 events apart. No endpoint's pacing lets so many fail so soon, so
/// this figure is taken at the store itself.
async fn retry_now(retries: u64) -> f64 {
    let (dir, queue) = (scratch(), QueueId::new("crm".parse().unwrap(), Tenant::None));
    let store = open_store(dir.path());
    let (draft, burst) = (tiny_draft(), retries / 2);
    for (events, recipients) in [(burst, &[&queue][..]), ((1 << 20) - burst, &[]), (burst, &[&queue])] {
        let mut submission = Submission::default();
        (0..events).for_each(|_| submission.push(&draft, recipients));
        store.submit(submission).await.unwrap();
    }
    fail_all(&*store, &queue, retries);
    store.checkpoint().unwrap();
    let began = Instant::now();
    assert_eq!(store.retry_now(&queue).unwrap(), retries);
    let took = began.elapsed();
    store.close().unwrap();
    took.as_secs_f64() * 1e3
}

/// What counts as used once 400 large events have drained from between 800 tiny ones.
async fn tiny_held_events() -> f64 {
    let daemon =
        Daemon::start(&(paused("large", "events = 'large'") + &paused("tiny", "events = 'tiny'")), None)
            .await;
    let large = format!(r#""type":"large","payload":"{}""#, "x".repeat(100_000));
    submit(&daemon, 0..1200, 30, |number| if number % 3 == 0 { large.clone() } else { of_type("tiny") })
        .await;
    daemon.admin("POST /v1/endpoints/large/purge").await;
    daemon.admin("GET /v1/status").await["storage"]["used_bytes"].as_f64().unwrap() / 1e6
}

/// 1M events that alternate between two queues, after the loss of the queue database.
async fn rebuild() -> f64 {
    let mut daemon = Daemon::start(&(paused("a", "events = 'a'") + &paused("b", "events = 'b'")), None).await;
    submit(&daemon, 0..MILLION, 1000, |number| of_type(["a", "b"][number % 2])).await;
    daemon.restart_after(Signal::TERM, |data| std::fs::remove_dir_all(data.join("queues")).unwrap()).await;
    wait_until(&daemon, "b", "pending", |pending| pending == MILLION / 2).await;
    daemon.megabytes("VmHWM")
}

/// The longest that a healthy endpoint's event takes, while 500,000 scattered events of another die of
/// their `ttl`, are replayed, or are dropped for their age.
async fn neighbour(report: &mut Report) {
    const HELD: usize = MILLION / 2;
    const PROBES: usize = 2500;
    for operation in ["ttl", "replay", "keep_dead"] {
        let receiver = Receiver::start(PROBES, 1, false).await;
        let keep_dead = if operation == "keep_dead" { "storage.keep_dead = '6s'\n" } else { "" };
        let healthy = endpoint("healthy", &receiver.url(0), "events = 'order.paid'");
        let daemon =
            Daemon::start(&format!("{keep_dead}{healthy}{}", paused("held", "events = 'held'")), None).await;
        // They all expire at about the same time, soon after the last is in.
        let deadline = Instant::now() + Duration::from_secs(6);
        let ttl = || deadline.saturating_duration_since(Instant::now()).as_millis().max(1);
        let fields = |number| match number % 2 {
            0 => format!(r#"{},"ttl":"{}ms""#, of_type("held"), ttl()),
            _ => of_type("unwanted"),
        };
        submit(&daemon, 0..2 * HELD, 1000, fields).await;
        match operation {
            "ttl" => tokio::time::sleep_until((deadline - Duration::from_millis(500)).into()).await,
            _ => wait_until(&daemon, "held", "pending", |pending| pending == 0).await,
        }
        let operate = async {
            if operation == "replay" {
                daemon.post("POST /v1/dead/replay", r#"{"all":true}"#).await;
            }
            let emptied = if operation == "ttl" { "pending" } else { "dead" };
            wait_until(&daemon, "held", emptied, |events| events == 0).await;
            Instant::now()
        };
        let (done, sent) = join(operate, probe(&daemon, PROBES)).await;
        assert!(done < sent[PROBES - 1], "the {operation} outlasted the probes");
        receiver.all_arrived().await;
        let longest =
            sent.iter().enumerate().map(|(number, sent)| receiver.arrival(number) - *sent).max().unwrap();
        report.add(&format!("growth neighbour of {operation} longest ms"), longest.as_secs_f64() * 1e3);
    }
}

/// Sends events one by one, a few milliseconds apart. Gives the times.
async fn probe(daemon: &Daemon, count: usize) -> Vec<Instant> {
    let (events, mut messages) =
        (Events::new("order.paid", false), Messages::new(daemon.connect(1).await.remove(0)));
    let (mut request, mut sent) = (Vec::new(), Vec::new());
    for number in 0..count {
        events.request(INTAKE, number..number + 1, &mut request);
        sent.push(Instant::now());
        messages.exchange(&request).await;
        sleep(Duration::from_millis(3)).await;
    }
    sent
}

/// A backlog of 1M events, each with a key of its own, drains in batches.
async fn many_keys() -> f64 {
    let receiver = Receiver::start(MILLION, 1, false).await;
    let keys = format!("{BATCHING}\nordered = 'key'\npaused = true");
    let daemon = Daemon::start(&endpoint("crm", &receiver.url(0), &keys), None).await;
    let fields = |number| format!(r#""type":"a","key":"k{number}","payload":{{"serial":"{number:010}"}}"#);
    submit(&daemon, 0..MILLION, 1000, fields).await;
    daemon.admin("POST /v1/endpoints/crm/resume").await;
    wait_until(&daemon, "crm", "pending", |pending| pending == 0).await;
    daemon.megabytes("VmHWM")
}

/// 1M events line up behind one that cannot be delivered.
async fn stuck_key() -> f64 {
    let daemon = Daemon::start(&endpoint("crm", &refusing_url(), "ordered = 'key'"), None).await;
    submit(&daemon, 0..MILLION, 1000, |_| format!(r#"{},"key":"stuck""#, of_type("a"))).await;
    wait_until(&daemon, "crm", "blocked", |blocked| blocked == MILLION - 1).await;
    daemon.megabytes("VmHWM")
}

/// What it adds to this process when 1M keys each await a retry, at the store itself as above.
async fn many_stuck_keys() -> f64 {
    let (dir, queue) = (scratch(), QueueId::new("crm".parse().unwrap(), Tenant::None));
    let (before, store) = (reset_peak(std::process::id()), open_store(dir.path()));
    store.configure(&queue, QueueSettings { quota: None, ordered_by_key: true });
    store.attach(&queue);
    store.clone().start_upkeep().unwrap();
    for first in (0..MILLION).step_by(1000) {
        let mut submission = Submission::default();
        for key in first..first + 1000 {
            submission.push(&Draft { key: Some(key.to_string().into()), ..tiny_draft() }, &[&queue]);
        }
        store.submit(submission).await.unwrap();
        fail_all(&*store, &queue, 1000);
    }
    store.close().unwrap();
    megabytes(std::process::id(), "VmHWM") - before
}
