//! The portal behind nginx, set up as its manual says.

use std::net::{SocketAddr, TcpStream};

use crate::servers::{Server, free_address};
use crate::support::*;

fn location(portal: SocketAddr) -> String {
    let manual = include_str!("../../docs/portal.md").split("```nginx").nth(1).unwrap();
    manual.split("```").next().unwrap().replace("127.0.0.1:9411", &portal.to_string())
}

#[test]
fn the_manuals_nginx_serves_the_portal_under_a_path_and_logs_no_token() {
    let (front, back) = (free_address(), free_address());
    let daemon = Daemon::start(&format!("portal.listen = '{back}'\nportal.url = 'http://{front}/webhooks'"));
    let server = format!("listen {front}; access_log access.log; {}", location(back));
    let _nginx = Server::nginx(&daemon, front, None, &server);

    let acme = daemon.tenant("acme", "");
    let added = acme.ask("POST /webhooks/add", format!("url=http://{}&description=Desk", closed_port()));
    let page = added.header("location").unwrap();
    assert!(page.starts_with("/webhooks/endpoints/ep_"), "{page}");
    assert_has(acme.ask(&format!("GET {page}"), "").text, "whsec_");
    assert_eq!(acme.get("/webhooks/v1/endpoints")["items"][0]["description"], "Desk");
    let read_log = || std::fs::read_to_string(daemon.path("access.log")).ok();
    let log = wait_for("nginx's log", || read_log().filter(|log| log.lines().count() == 3));
    assert!(!log.contains("hsp_"), "{log}");
}

#[test]
fn behind_nginx_one_customers_bad_tokens_do_not_hide_that_anothers_link_has_ended() {
    let (front, back) = (free_address(), free_address());
    let config = format!("portal.listen = '{back}'\nportal.url = 'http://{front}/webhooks'");
    let daemon = Daemon::start(&config);
    let _nginx = Server::nginx(&daemon, front, None, &format!("listen {front}; {}", location(back)));
    let [poller, other] = ["poller", "other"].map(|name| daemon.tenant(name, ""));
    daemon.cli("portal revoke poller").ok();
    daemon.cli("portal revoke other").ok();
    let guess = |client: &str| {
        let headers = ["Authorization: Bearer hsp_guess", &format!("X-Forwarded-For: {client}")];
        let request = request_text("GET /webhooks/v1/endpoints", &headers, b"");
        exchange(TcpStream::connect(front).unwrap(), &request).unwrap().status
    };
    assert!((0..60).any(|number| guess(&format!("192.0.2.{number}")) == 429));
    assert!((0..60).all(|_| poller.ask("GET /webhooks/", "").status == 401));
    assert_has(other.ask("GET /webhooks/", "").text, "This link has expired");

    // The test stands for a proxy in front of nginx.
    daemon.reload(&format!("{config}\nlisten.trusted_proxies = ['127.0.0.0/8']"));
    assert!((0..60).any(|_| guess("192.0.2.1") == 429));
    assert_eq!(guess("192.0.2.2"), 401);
}
