//! A quiet tenant's slowest event, from submit to delivery, beside each kind of dear tenant.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use serde_json::{Value, json};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream, UnixStream};
use tokio::time::{interval, sleep};

use crate::load::{Events, Messages};
use crate::process::{Daemon, endpoint, reset_peak};
use crate::receiver::Receiver;
use crate::report::Report;
use crate::throughput::INTAKE;

const DEAR_ENDPOINTS: usize = 20;
const QUIET_EVENTS: usize = 100;
const QUIET_INTERVAL: Duration = Duration::from_millis(25);

/// Takes nearly all of its fuel.
const SLOW_TEMPLATE: &str =
    "{% for a in range(70) %}{% for b in range(70) %}{% if a * b < 0 %}1{% endif %}{% endfor %}{% endfor %}1";
const HEAVY_CONDITION: &str = "payload.numbers|map('string')|sort|unique|list|length < 0";

/// What the dear tenant does while the quiet one is measured.
enum Load {
    /// One request of events, whose deliveries are the dear part.
    Burst(String),
    /// Each of this many connections submits these events again and again.
    Flood(usize, String),
    /// The events are submitted beforehand. Eight connections then repeat a request to the portal, in whose line
    /// `NAME` stands for an endpoint.
    Portal { events: String, line: &'static str, body: Value },
}

/// Its name, the keys of each of its endpoints, and its load.
type Kind = (&'static str, fn() -> (Value, Load));

const KINDS: &[Kind] = &[
    ("nothing", || (json!({}), Load::Burst(events(1, |_| json!({}))))),
    ("templates", || (json!({ "template": SLOW_TEMPLATE }), Load::Burst(events(2000, |_| json!({}))))),
    ("batched templates", || {
        (json!({ "template": SLOW_TEMPLATE, "batch": {} }), Load::Burst(events(2000, |_| json!({}))))
    }),
    ("large renders", || {
        (
            json!({ "template": r#""{{ "x" * 260000 }}""#, "batch": {} }),
            Load::Burst(events(4000, |_| json!({}))),
        )
    }),
    ("keywords", || (keywords(), Load::Flood(2, events(2, |_| text(1000))))),
    ("keywords in 1 MB", || (keywords(), Load::Flood(2, events(1, |_| text(1_000_000))))),
    ("conditions", || (json!({ "when": HEAVY_CONDITION }), Load::Flood(2, events(1000, |_| numbers())))),
    ("conditions, 500 requests", || {
        (json!({ "when": HEAVY_CONDITION }), Load::Flood(500, events(10, |_| numbers())))
    }),
    ("patterns", || {
        let patterns = Value::from_iter((0..7000).map(|n| format!("*a*{n}*")));
        (json!({ "events": patterns }), Load::Flood(2, events(100, |_| json!({ "type": "a".repeat(255) }))))
    }),
    ("filters", || {
        let entry = |n| json!({ "type": "*", "filters": { format!("k{n}.a"): 1 } });
        let payload = Value::from_iter((0..6000).map(|n| (format!("k{n}"), json!({ "a": 0 }))));
        let load = Load::Flood(2, events(30, |_| json!({ "payload": payload })));
        (json!({ "events": Value::from_iter((0..1500).map(entry)) }), load)
    }),
    ("deep paths", || {
        let entry = |n| json!({ "type": "*", "filters": { format!("{}{n}", "a.".repeat(100)): 1 } });
        let payload = (0..100).fold(json!(vec![0; 400_000]), |inner, _| json!({ "a": inner }));
        let load = Load::Flood(2, events(1, |_| json!({ "payload": payload })));
        (json!({ "events": Value::from_iter((0..300).map(entry)) }), load)
    }),
    ("one id", || {
        let load = Load::Burst(events(30_000, |n| json!({ "id": "1", "source": n.to_string() })));
        (json!({ "paused": true }), load)
    }),
    ("secrets", || {
        let query = String::from_iter((0..7000).map(|n| format!("aaa{n}&")));
        (json!({ "url": format!("?{query}") }), Load::Burst(events(2000, |_| json!({}))))
    }),
    ("headers", || {
        let headers = Value::from_iter((0..6000).map(|n| (format!("h{n}"), "a")));
        (json!({ "headers": headers }), Load::Burst(events(2000, |_| json!({}))))
    }),
    ("long secret", || (json!({ "secret": "s".repeat(90_000) }), Load::Burst(events(2000, |_| json!({}))))),
    ("ttls", || {
        let load = Load::Burst(events(40_000, |n| json!({ "ttl": 3600 + n % 2 })));
        (json!({ "paused": true }), load)
    }),
    ("ttls in small requests", || {
        let load = Load::Flood(1, events(400, |n| json!({ "ttl": 3600 + n % 2 })));
        (json!({ "paused": true }), load)
    }),
    ("event lists", || (json!({ "paused": true }), listing("GET /v1/events?state=delivered"))),
    ("rare states", || (json!({ "paused": true }), listing("GET /v1/events?state=unrouted"))),
    ("endpoint lists", || (keywords(), in_portal("GET /v1/endpoints", Value::Null))),
    ("forms", || (keywords(), in_portal("GET /endpoints/NAME/edit", Value::Null))),
    ("saves", || (keywords(), in_portal("PATCH /v1/endpoints/NAME", keywords()))),
    ("previews", || {
        let event = json!({ "type": "t", "payload": text(500_000)["payload"] });
        (json!({ "template": SLOW_TEMPLATE }), in_portal("POST /v1/endpoints/NAME/preview", event))
    }),
];

pub async fn measure(report: &mut Report) {
    let receiver = start_talkative_receiver();
    for (name, kind) in KINDS {
        if report.wants(&format!("dear {name}")) {
            let (keys, load) = kind();
            measure_kind(report, name, keys, &load, &receiver).await;
        }
    }
}

async fn measure_kind(report: &mut Report, name: &str, mut keys: Value, load: &Load, dear_url: &str) {
    let receiver = Receiver::start(QUIET_EVENTS, 1, false).await;
    let config = "portal.listen = '127.0.0.1:0'\nnetwork.allow = ['127.0.0.1']\n".to_owned()
        + &endpoint("quiet", &receiver.url(0), "tenant = 'quiet'");
    let daemon = Daemon::start(&config, None).await;
    let portal = Portal::of(&daemon).await;
    keys["url"] = format!("{dear_url}{}", keys["url"].as_str().unwrap_or_default()).into();
    let mut endpoint = String::new();
    for _ in 0..DEAR_ENDPOINTS {
        endpoint = portal.ask("POST /v1/endpoints", &keys).await["name"].as_str().unwrap().into();
    }
    // Events that died of the template would cost less than those that are sent.
    portal
        .ask(
            &format!("POST /v1/endpoints/{endpoint}/preview"),
            &json!({ "type": "t", "payload": numbers()["payload"] }),
        )
        .await;
    if let Load::Portal { events, .. } = load
        && !events.is_empty()
    {
        Messages::new(connect(&daemon).await).exchange(&submission(events)).await;
    }
    if name == "event lists" {
        let before = daemon.processor_time();
        portal.ask("GET /v1/events?state=delivered", &Value::Null).await;
        report.add(
            "dear event lists, processor ms for a page",
            (daemon.processor_time() - before).as_secs_f64() * 1e3,
        );
    }
    let idle_megabytes = reset_peak(daemon.pid());
    let slowest = tokio::select! {
        slowest = slowest_quiet_event(&daemon, &receiver) => slowest,
        () = load.run(&daemon, &portal, &endpoint) => unreachable!("a load never ends"),
    };
    report.add(&format!("dear {name}: neighbour ms"), slowest.as_secs_f64() * 1e3);
    if name == "large renders" {
        report.add("dear large renders, peak MB over idle", daemon.megabytes("VmHWM") - idle_megabytes);
    }
}

async fn slowest_quiet_event(daemon: &Daemon, receiver: &Receiver) -> Duration {
    let (events, mut messages) = (Events::of_tenant("quiet"), Messages::new(connect(daemon).await));
    let (mut request, mut submitted, mut ticks) = (Vec::new(), Vec::new(), interval(QUIET_INTERVAL));
    for number in 0..QUIET_EVENTS {
        events.request(INTAKE, number..number + 1, &mut request);
        ticks.tick().await;
        submitted.push(Instant::now());
        messages.exchange(&request).await;
    }
    receiver.all_arrived().await;
    submitted.iter().enumerate().map(|(number, at)| receiver.arrival(number) - *at).max().unwrap()
}

impl Load {
    async fn run(&self, daemon: &Daemon, portal: &Portal, endpoint: &str) {
        match self {
            Self::Burst(events) => {
                _ = Messages::new(connect(daemon).await).exchange(&submission(events)).await
            }
            Self::Flood(connections, events) => {
                let request = submission(events);
                join_all(
                    (0..*connections).map(async |_| repeat(async || connect(daemon).await, &request).await),
                )
                .await;
            }
            Self::Portal { line, body, .. } => {
                let request = portal.request(&line.replace("NAME", endpoint), body);
                join_all((0..8).map(async |_| repeat(async || portal.connect().await, &request).await)).await;
            }
        }
        std::future::pending().await
    }
}

/// A request past the tenant's rate limit is left unread, which can end its connection.
async fn repeat<S: AsyncRead + AsyncWrite + Unpin>(connect: impl AsyncFn() -> S, request: &[u8]) {
    loop {
        let mut messages = Messages::new(connect().await);
        while messages.stream.write_all(request).await.is_ok()
            && let Some((head, body)) = messages.next().await
            && !head.starts_with(b"HTTP/1.1 429")
        {
            assert!(head.starts_with(b"HTTP/1.1 20"), "{}", String::from_utf8_lossy(body));
        }
        sleep(QUIET_INTERVAL).await;
    }
}

async fn connect(daemon: &Daemon) -> UnixStream {
    // A Unix socket refuses, rather than delays, a connection for which its backlog has no room.
    crate::process::wait_for_socket(&daemon.socket()).await
}

fn http(line: &str, headers: &str, body: &str) -> Vec<u8> {
    format!("{line} HTTP/1.1\r\nHost: localhost\r\n{headers}Content-Length: {}\r\n\r\n{body}", body.len())
        .into()
}

fn submission(events: &str) -> Vec<u8> {
    http(&format!("POST {INTAKE}"), "", events)
}

/// The dear tenant's way in.
struct Portal {
    address: String,
    authorization: String,
}

impl Portal {
    async fn of(daemon: &Daemon) -> Self {
        let link = daemon.admin("POST /v1/tenants/dear/portal").await;
        Self {
            address: link["url"].as_str().unwrap().split('/').nth(2).unwrap().into(),
            authorization: format!("Authorization: Bearer {}\r\n", link["token"].as_str().unwrap()),
        }
    }

    async fn connect(&self) -> TcpStream {
        TcpStream::connect(&self.address).await.unwrap()
    }

    fn request(&self, line: &str, body: &Value) -> Vec<u8> {
        http(line, &self.authorization, &if body.is_null() { String::new() } else { body.to_string() })
    }

    async fn ask(&self, line: &str, body: &Value) -> Value {
        let mut messages = Messages::new(self.connect().await);
        serde_json::from_slice(messages.exchange(&self.request(line, body)).await).unwrap()
    }
}

/// Answers every request with 4 kB in which secrets must be sought. It has a thread of its own, so that its work
/// delays no measurement. Gives its URL.
fn start_talkative_receiver() -> String {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/", listener.local_addr().unwrap());
    listener.set_nonblocking(true).unwrap();
    let serve = async |stream| {
        let answer = format!("HTTP/1.1 200 OK\r\nContent-Length: 4000\r\n\r\n{}", "a".repeat(4000));
        let mut messages: Messages<TcpStream> = Messages::new(stream);
        while messages.next().await.is_some() && messages.stream.write_all(answer.as_bytes()).await.is_ok() {}
    };
    std::thread::spawn(move || {
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
            let listener = TcpListener::from_std(listener).unwrap();
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(serve(stream));
            }
        });
    });
    url
}

/// The dear tenant's events as lines. `fields` are laid over those of a minimal one.
fn events(count: usize, fields: impl Fn(usize) -> Value) -> String {
    let line = |number| {
        let mut event = json!({ "type": "order.paid", "tenant": "dear", "payload": {} });
        event.as_object_mut().unwrap().append(fields(number).as_object_mut().unwrap());
        event.to_string() + "\n"
    };
    (0..count).map(line).collect()
}

fn keywords() -> Value {
    json!({ "keywords": Value::from_iter((0..3000).map(|n| format!("aaaaaaaa{n}"))), "events": vec!["*"; 8000] })
}

fn text(bytes: usize) -> Value {
    json!({ "payload": { "text": "a".repeat(bytes) } })
}

fn numbers() -> Value {
    json!({ "payload": { "numbers": Value::from_iter(0..150) } })
}

fn listing(line: &'static str) -> Load {
    Load::Portal { events: events(50_000, |_| json!({})), line, body: Value::Null }
}

fn in_portal(line: &'static str, body: Value) -> Load {
    Load::Portal { events: String::new(), line, body }
}
