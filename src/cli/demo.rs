//! `demo`: the real daemon in a temporary folder, and a receiver that is not perfect.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc;
use std::time::Duration;

use http::StatusCode;
use tokio::net::TcpListener;

use super::client::{Client, parse};
use super::output::{self, bold, paint};
use super::receiver::{Receiver, Webhook};
use super::{Exit, Failure, Globals, Outcome, daemon, portal};
use crate::basics::text::{excerpt, printable};
use crate::config::Config;
use crate::format::{FORMATS, random_text};
use crate::json;
use crate::operations::Severity;
use crate::operations::links::{Link, LinkRequest};
use crate::server::Signals;

const TENANT: &str = "acme";
const FAILS_ONCE_ON: &str = "order.shipped";
const REFUSES: &str = r#""total":"lots""#;
const SCENE_TIMEOUT: Duration = Duration::from_secs(60);

/// A title, the events that show it, and how many requests they make.
const SCENES: [(&str, &str, usize); 4] = [
    (
        "A delivery, signed as Standard Webhooks",
        r#"{"type":"order.paid","id":"order-1042-paid","tenant":"acme","payload":{"total":1250}}"#,
        1,
    ),
    (
        "A retry: the receiver fails once, and the same event comes again",
        r#"{"type":"order.shipped","id":"order-1042-shipped","tenant":"acme","payload":{"order":"order-1042"}}"#,
        2,
    ),
    (
        "A batch: three events in one request",
        r#"{"type":"page.viewed","payload":{"path":"/"}}
           {"type":"page.viewed","payload":{"path":"/shoes"}}
           {"type":"page.viewed","payload":{"path":"/cart"}}"#,
        1,
    ),
    (
        "A bad event: its batch is split, the good events pass, and it alone goes to the dead queue",
        r#"{"type":"page.checkout","payload":{"total":"lots"}}
           {"type":"page.checkout","payload":{"total":480}}
           {"type":"page.checkout","payload":{"total":995}}"#,
        3,
    ),
];

pub fn run() -> Outcome {
    let mut signals = Signals::catch()?;
    let dir = tempfile::Builder::new().prefix("hookspool-demo-").tempdir()?;
    let (path, socket) = (dir.path().join("config.toml"), dir.path().join("events.sock"));
    let (secret, token) = (FORMATS[0].conventions().secret.generate(), random_text(24));
    let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
    listener.set_nonblocking(true)?;
    std::fs::write(&path, config(listener.local_addr()?, &secret, &token))?;
    let (runtime, server) = daemon::start(&path, Config::load(&path)?.0, &[], &mut signals)?;

    let (arrivals, arrived) = mpsc::channel();
    let (receiver, has_failed) =
        (Receiver::new(Some(&secret), None).map_err(|why| Exit::Io.because(why))?, AtomicBool::new(false));
    let listener = runtime.block_on(async { TcpListener::from_std(listener) })?;
    runtime.spawn(receiver.serve(listener, move |webhook| {
        let status = match webhook.signature {
            Some(Err(_)) => StatusCode::UNAUTHORIZED,
            _ if webhook.body.contains(REFUSES) => StatusCode::BAD_REQUEST,
            _ if webhook.body.contains(FAILS_ONCE_ON) && !has_failed.swap(true, Ordering::Relaxed) => {
                StatusCode::SERVICE_UNAVAILABLE
            }
            _ => StatusCode::OK,
        };
        let _ = output::line(describe(webhook, status));
        let _ = arrivals.send(());
        status
    }));
    let dashboard = server.daemon.http.map(|address| address.to_string()).unwrap_or_default();
    std::thread::spawn(move || {
        if let Err(failure) =
            play(&socket, &arrived).and_then(|()| print_next_steps(&path, &socket, &dashboard, &token))
        {
            failure.report();
            let _ = signal_hook::low_level::raise(signal_hook::consts::SIGTERM);
        }
    });
    daemon::finish(runtime, &server, signals)
}

fn config(receiver: SocketAddr, secret: &str, token: &str) -> String {
    format!(
        r#"[listen]
socket = "events.sock"
http = "127.0.0.1:0"
token = "{token}"

[portal]
listen = "127.0.0.1:0"

[storage]
dir = "data"
min_free = "4MiB"

[network]
allow = ["127.0.0.1"]

[log]
level = "error"

[defaults]
secret = "{secret}"

[[event_type]]
type = "order.paid"
description = "A customer has paid for an order"

[[event_type]]
type = "order.shipped"
description = "An order has left the warehouse"

[[endpoint]]
name = "shop"
url = "http://{receiver}/shop"
events = ["order.*", "demo.*"]
tenant = "{TENANT}"
retry = {{ schedule = ["1s", "5s", "30s"] }}

[[endpoint]]
name = "analytics"
url = "http://{receiver}/analytics"
events = ["page.*"]
batch = {{ max_events = 3, timeout = "5s" }}
"#
    )
}

fn play(socket: &Path, arrived: &mpsc::Receiver<()>) -> Outcome {
    let client = Client::producer(&Globals { config: None, socket: Some(socket.into()), json: false })?;
    output::line("hookspool is running in a temporary folder, with two endpoints and a local receiver.")?;
    for (number, (title, events, requests)) in (1..).zip(SCENES) {
        output::line(format!("\n{}", bold(format!("{number}. {title}"))))?;
        client.submit(events.into())?.map_err(|refusal| Failure::refused(refusal, Exit::BadEvent))?;
        for _ in 0..requests {
            arrived.recv_timeout(SCENE_TIMEOUT).map_err(|_| Exit::No.because("the receiver got nothing"))?;
        }
    }
    Ok(())
}

fn print_next_steps(config: &Path, socket: &Path, dashboard: &str, token: &str) -> Outcome {
    let admin = Client::admin(&Globals { config: Some(config.into()), socket: None, json: false })?;
    let request = LinkRequest { expires: Some("7d".into()), ..LinkRequest::default() };
    let Link { url: portal, .. } = parse(&admin.post(&portal::path(TENANT), &request)?.text)?;
    let (config, socket, event) = (
        config.display(),
        socket.display(),
        r#"{"type":"demo.hello","tenant":"acme","payload":{"from":"curl"}}"#,
    );
    let program = std::env::args().next().unwrap_or_default();
    output::line(format!(
        "\n{}\n   \
         curl --unix-socket {socket} http://localhost/v1/events -d '{event}'\n   \
         {program} -c {config} log\n\n\
         The dashboard is at http://{dashboard}/ and its token is {token}\n\
         The portal of the customer {TENANT} is at {portal}\n\
         Ctrl-C stops the demo and removes the folder.\n",
        bold("Your turn, in another terminal:")
    ))
}

fn describe(webhook: &Webhook, status: StatusCode) -> String {
    let signature = match webhook.signature {
        Some(Ok(_)) => "signature verified",
        _ => "signature wrong",
    };
    let (what, events) = match json::elements(&webhook.body) {
        Some(events) => (format!("a batch of {}", events.len()), events),
        None => ("one event".into(), vec![&*webhook.body]),
    };
    let answer = paint(
        if status.is_success() { Severity::Good } else { Severity::Bad },
        format!("answered {}", status.as_u16()),
    );
    let lines =
        events.into_iter().map(|event| format!("\n     {}", paint(Severity::Plain, excerpt(event, 160))));
    format!("   {} got {what}, {signature}, {answer}{}", printable(&webhook.path), lines.collect::<String>())
}
