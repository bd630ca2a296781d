//! 10,000 events through a proxy that takes few streams and few requests a connection, and is reloaded.

use std::collections::HashMap;
use std::net::SocketAddr;

use crate::servers::{Server, free_address, openssl};
use crate::support::*;

const EVENTS: usize = 10_000;
const RELOADS: usize = 4;

/// `start` is given the site, the proxy's address and the receiver's.
fn deliver_through(
    version: &str,
    most_on_a_connection: usize,
    start: impl FnOnce(&Site, SocketAddr, SocketAddr) -> Server,
) {
    let (receiver, address) = (Receiver::ok(), free_address());
    // With no retries, a single attempt that is spent kills its event.
    let keys = format!("tls.ca_file = 'own.pem'\nretry.schedule = []\nhttp_version = '{version}'");
    let site = Site::new(&endpoint("crm", &format!("https://{address}/hooks"), &keys));
    let key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout own.pem.key";
    openssl(&site, &format!("req -x509 {key} -subj /CN={} -out own.pem", address.ip()));
    let (proxy, daemon) = (start(&site, address, receiver.address), site.start());

    let share = EVENTS / RELOADS;
    for round in 0..RELOADS {
        daemon.send(events(round * share..(round + 1) * share, 200));
        wait_until("traffic", || receiver.count() >= round * share + 100);
        proxy.reload();
    }
    let status = wait_for("every event's end", || {
        Some(daemon.get("/v1/endpoints/crm")).filter(|status| status["pending"] == 0)
    });
    assert_eq!(status["dead"], 0, "{}", daemon.get("/v1/dead?limit=5"));
    assert_eq!((receiver.distinct_ids().len(), receiver.count()), (EVENTS, EVENTS));
    let mut by_connection = HashMap::<String, usize>::new();
    for request in receiver.requests() {
        let came_by = request.header("x-came-by").unwrap();
        assert!(request.is_signed() && came_by.starts_with(&format!("HTTP/{version}")), "{request:?}");
        *by_connection.entry(came_by.into()).or_default() += 1;
    }
    assert!(by_connection.values().all(|requests| *requests <= most_on_a_connection), "{by_connection:?}");
    assert!(by_connection.len() > RELOADS);
}

fn nginx(site: &Site, address: SocketAddr, receiver: SocketAddr) -> Server {
    let server = format!(
        "listen {address} ssl http2; ssl_certificate own.pem; ssl_certificate_key own.pem.key;
         http2_max_concurrent_streams 10; keepalive_requests 25;
         location / {{ proxy_pass http://receiver; proxy_http_version 1.1; proxy_set_header Connection '';
           proxy_set_header X-Came-By '$server_protocol $pid $connection'; }}"
    );
    Server::nginx(site, address, Some(receiver), &server)
}

/// HAProxy has no limit on a connection's requests, so a rule closes one after its 25th. That works only
/// over HTTP/1.1; over HTTP/2, the reloads alone end connections.
fn haproxy(site: &Site, address: SocketAddr, receiver: SocketAddr) -> Server {
    let config = format!(
        "global
           tune.h2.max-concurrent-streams 10
           nbthread 1
           maxconn 200
         defaults
           mode http
           timeout connect 60s
           timeout client 60s
           timeout server 60s
           http-reuse always
         listen hooks
           bind {address} ssl crt own.pem alpn h2,http/1.1
           http-request set-header X-Came-By '%HV %pid %cp'
           http-request set-var(sess.count) var(sess.count,0),add(1)
           http-response set-header Connection close if {{ var(sess.count) -m int ge 25 }}
           server receiver {receiver}\n"
    );
    Server::haproxy(site, address, &config)
}

#[test]
fn nginx_over_http1() {
    deliver_through("1.1", 25, nginx);
}

#[test]
fn nginx_over_http2() {
    deliver_through("2", 25, nginx);
}

#[test]
fn haproxy_over_http1() {
    deliver_through("1.1", 25, haproxy);
}

#[test]
fn haproxy_over_http2() {
    deliver_through("2", EVENTS, haproxy);
}
