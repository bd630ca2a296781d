//! The daemon's own sockets: those that systemd hands it, and those that it keeps open to receivers.

use std::net::{TcpListener, TcpStream};
use std::os::fd::OwnedFd;

use crate::support::*;

#[test]
fn a_tcp_socket_from_systemd_is_served_whether_or_not_the_config_names_it() {
    for names_it in [false, true] {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let http = if names_it { format!("listen.http = '{address}'") } else { String::new() };
        let site = Site::new(&format!("listen.token = 'the-token-of-the-admin'\n{http}"));
        let script = format!("LISTEN_PID=$$ LISTEN_FDS=1 exec {BINARY} run 3<&0 </dev/null");
        let mut command = site.command("sh", &["-c", &script]);
        command.stdin(OwnedFd::from(listener));
        let _daemon = site.spawn(command).ready();
        let status = |headers| {
            let request = request_text("POST /v1/events", headers, event("a").as_bytes());
            exchange(TcpStream::connect(address).unwrap(), &request).unwrap().status
        };
        assert_eq!([status(&[]), status(&["Authorization: Bearer the-token-of-the-admin"])], [401, 202]);
    }
}

#[test]
fn idle_connections_give_way_to_new_ones_longest_idle_first() {
    const TENANTS: usize = 300;
    let receiver = Receiver::ok();
    let tenants = (0..TENANTS).map(|number| endpoint(&format!("t{number}"), &receiver.url, ""));
    let site = Site::new(&(tenants.collect::<String>() + &endpoint("busy", &receiver.url, "")));
    let daemon =
        site.spawn(site.command("sh", &["-c", &format!("ulimit -n 256; exec {BINARY} run")])).ready();
    for number in 0..TENANTS {
        for name in ["busy", &format!("t{number}")] {
            let attempt = daemon.order(name, "test");
            assert_eq!(attempt["outcome"], "delivered", "{attempt}");
        }
    }
    assert!(std::fs::read_dir(format!("/proc/{}/fd", daemon.pid())).unwrap().count() < 200);
    assert!(receiver.requests().iter().step_by(2).all(|of_busy| of_busy.connection == 0));
}
