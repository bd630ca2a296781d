//! What a quiet tenant's pages cost alone, and among 10,000 tenants with 1M events.

use std::time::{Duration, Instant};

use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::sleep;

use crate::growth::submit;
use crate::load::Messages;
use crate::process::{Daemon, endpoint, wait_for_socket};
use crate::receiver::Receiver;
use crate::report::{Report, quantile};

const TENANTS: usize = 10_000;
const EVENTS: usize = 1_000_000;
/// A full page, spread evenly among the others' events.
const QUIET_EVENTS: usize = 50;
const PAGES: [(&str, &str); 4] =
    [("first", "/"), ("events", "/events"), ("attempts", "/attempts"), ("dead", "/dead")];
const TOKEN: &str = "the-token-of-the-admin";

pub async fn measure(report: &mut Report) {
    if !report.wants("portal") {
        return;
    }
    let receiver = Receiver::start(0, 1, false).await;
    let (alone, crowded) = (start(&receiver, 0, QUIET_EVENTS).await, start(&receiver, TENANTS, EVENTS).await);
    let mut visits = [visit(&alone).await, visit(&crowded).await];
    for (name, path) in PAGES {
        // They take turns, so that whatever else the machine does falls on both.
        for _ in 0..5 {
            for (company, (messages, credentials)) in ["alone", "in a crowd"].into_iter().zip(&mut visits) {
                let took = median_ms(messages, path, credentials, 35).await;
                report.add(&format!("portal {name} page {company} ms"), took);
            }
        }
    }
    operator(report, &crowded).await;
}

async fn visit(daemon: &Daemon) -> (Messages<TcpStream>, String) {
    let link = daemon.admin("POST /v1/tenants/quiet/portal").await;
    let address = link["url"].as_str().unwrap().split('/').nth(2).unwrap();
    let credentials = format!("Authorization: Bearer {}", link["token"].as_str().unwrap());
    (Messages::new(TcpStream::connect(address).await.unwrap()), credentials)
}

/// Of the others, one in five is sent its events, which fills the history, and the rest hold theirs. The
/// quiet tenant has one endpoint that takes all of its events, and one at which all die.
async fn start(receiver: &Receiver, tenants: usize, events: usize) -> Daemon {
    let other = |number| {
        endpoint(
            &format!("e{number}"),
            &receiver.url(0),
            &format!("tenant = 't{number}'\npaused = {}", number % 5 > 0),
        )
    };
    let config = [
        format!("listen.http = '127.0.0.1:0'\nlisten.token = '{TOKEN}'\nportal.listen = '127.0.0.1:0'\n"),
        endpoint("taking", &receiver.url(0), "tenant = 'quiet'"),
        endpoint("dying", &receiver.url(0), "tenant = 'quiet'\ntemplate = '{{ payload.absent.field }}'"),
        (0..tenants).map(other).collect(),
    ];
    let daemon = Daemon::start(&config.concat(), None).await;
    let fields = |number| {
        let is_quiet = number % (events / QUIET_EVENTS) == 0;
        let tenant = if is_quiet { "quiet".into() } else { format!("t{}", number % tenants) };
        format!(r#""type":"order.paid","tenant":"{tenant}","payload":{{"total":{number}}}"#)
    };
    submit(&daemon, 0..events, 1000, fields).await;
    let is_busy = |endpoint: &serde_json::Value| endpoint["state"] != "paused" && endpoint["pending"] != 0;
    while daemon.admin("GET /v1/status").await["endpoints"].as_array().unwrap().iter().any(is_busy) {
        sleep(Duration::from_secs(1)).await;
    }
    for list in ["events", "attempts", "dead"] {
        let page = daemon.admin(&format!("GET /v1/{list}?tenant=quiet")).await;
        assert!(page["items"].as_array().unwrap().len() >= QUIET_EVENTS, "{list}: {page}");
    }
    daemon
}

/// The admin sees them all.
async fn operator(report: &mut Report, daemon: &Daemon) {
    let mut socket = Messages::new(wait_for_socket(&daemon.socket().with_file_name("admin.sock")).await);
    report.add("portal crowd, /v1/status ms", median_ms(&mut socket, "/v1/status", "Accept: */*", 9).await);

    let address = daemon.admin("GET /v1/status?tenant=quiet").await["http"].as_str().unwrap().to_owned();
    let mut messages = Messages::new(TcpStream::connect(address).await.unwrap());
    let form = format!("token={TOKEN}");
    let request =
        format!("POST /login HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n{form}", form.len());
    messages.stream.write_all(request.as_bytes()).await.unwrap();
    let head = String::from_utf8_lossy(messages.next().await.unwrap().0).into_owned();
    let cookie = format!("Cookie: {}", head.split("set-cookie: ").nth(1).unwrap().split(';').next().unwrap());
    for path in ["/", "/events", "/events?state=pending", "/attempts", "/dead"] {
        report.add(
            &format!("portal crowd, admin's {path} ms"),
            median_ms(&mut messages, path, &cookie, 9).await,
        );
    }
}

async fn median_ms(
    messages: &mut Messages<impl AsyncRead + AsyncWrite + Unpin>,
    path: &str,
    header: &str,
    times: usize,
) -> f64 {
    let (request, mut samples) =
        (format!("GET {path} HTTP/1.1\r\nHost: localhost\r\n{header}\r\n\r\n"), Vec::new());
    for _ in 0..times {
        let began = Instant::now();
        messages.exchange(request.as_bytes()).await;
        samples.push(began.elapsed().as_secs_f64() * 1e3);
    }
    quantile(&mut samples, 0.5)
}
