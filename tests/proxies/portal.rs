//! The portal behind nginx, set up as its manual says.

use crate::servers::{Server, free_address};
use crate::support::*;

#[test]
fn the_manuals_nginx_serves_the_portal_under_a_path_and_logs_no_token() {
    let (front, back) = (free_address(), free_address());
    let daemon = Daemon::start(&format!("portal.listen = '{back}'\nportal.url = 'http://{front}/webhooks'"));
    let manual = include_str!("../../docs/portal.md").split("```nginx").nth(1).unwrap();
    let location = manual.split("```").next().unwrap().replace("127.0.0.1:9411", &back.to_string());
    let server = format!("listen {front}; access_log access.log; {location}");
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
