//! Receivers that answer before they have read the request, or that send more than their answer.
//! tests/conformance has real servers that do so, and http2.rs has the same for HTTP/2.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crate::guard::tunnelling_proxy;
use crate::support::*;
use crate::tls::Authority;

const LARGE: usize = 900_000;
const OK: &str = "HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n";
const OK_AND_CLOSE: &str = "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 0\r\n\r\n";

/// What a receiver does once it has read a head and written its answer.
#[derive(Clone, Copy, Debug)]
enum Then {
    ReadAll,
    /// Sends the body back as the body of its answer.
    Echo,
    CloseAfter(usize),
    /// Waits until its host has all of the body, and closes without reading it.
    CloseOnceAllIsThere,
    NeverRead,
}

struct Early {
    address: SocketAddr,
    scheme: &'static str,
    authority: Authority,
    /// The announced and the received length of each body.
    bodies: Arc<Mutex<Vec<(usize, usize)>>>,
}

/// Has segments of the usual size. With loopback's own, the kernel takes a whole body in one write.
fn listener_as_on_ethernet() -> TcpListener {
    let (listener, size) = (TcpListener::bind("127.0.0.1:0").unwrap(), 1460 as libc::c_int);
    #[allow(unsafe_code, reason = "neither std nor rustix wraps this option")]
    // SAFETY: the descriptor is open, and the pointer and the length describe one int.
    let result = unsafe {
        libc::setsockopt(
            listener.as_raw_fd(),
            libc::IPPROTO_TCP,
            libc::TCP_MAXSEG,
            (&raw const size).cast(),
            4,
        )
    };
    assert_eq!(result, 0);
    listener
}

impl Early {
    fn start(scheme: &'static str, answer: &'static str, then: Then) -> Self {
        let (listener, authority) = (listener_as_on_ethernet(), Authority::new("ours"));
        // A fixed size keeps the kernel from growing the buffer until it holds a large body.
        rustix::net::sockopt::set_socket_recv_buffer_size(&listener, 100_000).unwrap();
        let tls = Arc::new(authority.server("127.0.0.1", 3000, false));
        let early =
            Self { address: listener.local_addr().unwrap(), scheme, authority, bodies: Arc::default() };
        let bodies = early.bodies.clone();
        std::thread::spawn(move || {
            for socket in listener.incoming().flatten() {
                let (tls, bodies) = (tls.clone(), bodies.clone());
                std::thread::spawn(move || {
                    if scheme == "http" {
                        return serve(&socket, answer, then, &bodies, &socket);
                    }
                    let stream =
                        rustls::StreamOwned::new(rustls::ServerConnection::new(tls).unwrap(), &socket);
                    serve(stream, answer, then, &bodies, &socket)
                });
            }
        });
        early
    }

    fn daemon(&self, settings: &str, keys: &str) -> Daemon {
        let (url, keys) = (
            format!("{}://{}/", self.scheme, self.address),
            format!("tls.ca_file = 'ca.pem'\nretry.schedule = ['1h']\nconcurrency = 1\n{keys}"),
        );
        self.authority.site(&format!("{settings}\n{}", endpoint("crm", &url, &keys))).start()
    }

    fn first_attempt(&self, size: usize, keys: &str) -> Value {
        let daemon = self.daemon("", keys);
        daemon.send(events(0..1, size));
        daemon.wait_attempts("", 1).remove(0)
    }

    #[track_caller]
    fn assert_gets_whole_bodies(&self, daemon: Daemon, case: &str) {
        daemon.send(events(0..1, LARGE) + &events(1..2, 10));
        for attempt in daemon.wait_attempts("", 2) {
            assert_eq!(attempt["outcome"], "delivered", "{case}: {attempt}");
        }
        // Nothing that counts as delivered may still depend on the daemon.
        daemon.kill();
        wait_until("both bodies", || self.bodies.lock().unwrap().len() == 2);
        let bodies = self.bodies.lock().unwrap();
        assert!(bodies.iter().all(|(announced, received)| announced == received), "{case}: {bodies:?}");
        assert!(bodies.iter().any(|(announced, _)| *announced > LARGE), "{case}: {bodies:?}");
    }
}

/// The kernel's table has a row for each socket, with its two addresses and the lengths of its two queues.
fn has_peer_read_all(socket: &TcpStream) -> bool {
    let [theirs, ours] =
        [socket.peer_addr(), socket.local_addr()].map(|at| format!(":{:04X}", at.unwrap().port()));
    std::fs::read_to_string("/proc/net/tcp").unwrap().lines().any(|row| {
        let fields = Vec::from_iter(row.split_whitespace());
        fields[1].ends_with(&theirs) && fields[2].ends_with(&ours) && fields[4].ends_with(":00000000")
    })
}

fn serve(
    stream: impl Read + Write,
    answer: &str,
    then: Then,
    bodies: &Mutex<Vec<(usize, usize)>>,
    socket: &TcpStream,
) -> io::Result<()> {
    let mut stream = BufReader::new(stream);
    loop {
        let head = stream.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty());
        let lengths = head.filter_map(|line| line.strip_prefix("Content-Length: ")?.parse::<usize>().ok());
        let Some(length) = lengths.last() else { return Ok(()) };
        stream.get_mut().write_all(answer.replace("LENGTH", &length.to_string()).as_bytes())?;
        let wanted = match then {
            Then::ReadAll | Then::Echo => length,
            Then::CloseAfter(count) => count,
            Then::CloseOnceAllIsThere => {
                // An answer that is read only after the whole body has arrived is no early one.
                wait_until("the answer to be read", || has_peer_read_all(socket));
                // Makes room for the last 50 kB.
                io::copy(&mut stream.by_ref().take(length as u64 - 50_000), &mut io::sink())?;
                let unread = || rustix::io::ioctl_fionread(socket).unwrap() as usize;
                wait_until("the rest", || unread() + stream.buffer().len() >= 50_000);
                return Ok(());
            }
            Then::NeverRead => loop {
                std::thread::park();
            },
        };
        // The pause is the receiver's slowness under test.
        std::thread::sleep(Duration::from_millis(50));
        let (mut received, mut buffer) = (0, [0; 16_384]);
        while let Ok(count @ 1..) = stream.read(&mut buffer[..(wanted - received).min(16_384)]) {
            received += count;
            if matches!(then, Then::Echo) && stream.get_mut().write_all(&buffer[..count]).is_err()
                || received == wanted
            {
                break;
            }
        }
        bodies.lock().unwrap().push((length, received));
        if received < length || answer.contains("close") || answer.starts_with("HTTP/1.0") {
            return Ok(());
        }
    }
}

#[test]
fn a_receiver_that_answers_before_it_reads_gets_every_byte() {
    for scheme in ["http", "https"] {
        for (answer, then) in [
            (OK, Then::ReadAll),
            (OK_AND_CLOSE, Then::ReadAll),
            ("HTTP/1.0 200 OK\r\n\r\n", Then::ReadAll),
            (
                "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 202 Accepted\r\nContent-Length: 2\r\n\r\nok",
                Then::ReadAll,
            ),
            ("HTTP/1.1 204 No Content\r\nContent-Length: 2\r\n\r\nok", Then::ReadAll),
            ("HTTP/1.1 200 OK\r\nContent-Length: LENGTH\r\n\r\n", Then::Echo),
        ] {
            let receiver = Early::start(scheme, answer, then);
            receiver.assert_gets_whole_bodies(receiver.daemon("", ""), &format!("{scheme} {answer:?}"));
        }
    }
}

#[test]
fn so_does_one_whose_success_is_a_redirect() {
    let receiver = Early::start("http", "HTTP/1.1 302 Found\r\nContent-Length: 0\r\n\r\n", Then::ReadAll);
    receiver.assert_gets_whole_bodies(receiver.daemon("", "retry.success_on = [302]"), "302");
}

#[test]
fn it_gets_every_byte_through_a_tunnel_and_as_a_forwarding_proxy() {
    for answer in [OK, OK_AND_CLOSE] {
        let receiver = Early::start("https", answer, Then::ReadAll);
        let settings = format!("network.proxy = 'http://{}'", tunnelling_proxy(receiver.address).0);
        receiver.assert_gets_whole_bodies(receiver.daemon(&settings, ""), answer);

        let proxy = Early::start("http", answer, Then::ReadAll);
        let settings = format!("network.proxy = 'http://{}'", proxy.address);
        proxy.assert_gets_whole_bodies(proxy.daemon(&settings, ""), answer);
    }
}

#[test]
fn a_success_is_a_failed_attempt_if_the_receiver_closes_before_it_has_read_a_large_request() {
    for (scheme, answer, then) in [
        ("http", OK, Then::CloseAfter(0)),
        ("http", OK_AND_CLOSE, Then::CloseAfter(LARGE / 2)),
        ("http", OK, Then::CloseOnceAllIsThere),
        ("https", OK_AND_CLOSE, Then::CloseAfter(0)),
        ("https", OK, Then::CloseAfter(LARGE / 2)),
    ] {
        // A failing test shows this. On a busy host a receiver can be slow to get as far as closing.
        println!("{scheme}, {then:?}");
        let attempt = Early::start(scheme, answer, then).first_attempt(LARGE, "timeout = '60s'");
        assert_eq!(attempt["outcome"], "failed", "{attempt}");
        assert_has(&attempt["error"], "answered 200 before it had the whole request, and refused the rest");
    }
}

#[test]
fn a_success_is_a_failed_attempt_if_the_receiver_never_reads_a_large_request() {
    // The smaller one fits in this host's send buffer, so that every write succeeds.
    for (scheme, size) in [("http", LARGE), ("http", 250_000), ("https", LARGE)] {
        let attempt = Early::start(scheme, OK, Then::NeverRead).first_attempt(size, "timeout = '2s'");
        assert_has(&attempt["error"], "timed out after 2s while sending: the receiver answered 200");
    }
}

#[test]
fn a_receiver_may_ignore_a_small_body_that_its_host_has() {
    for (scheme, then) in
        [("http", Then::CloseAfter(0)), ("http", Then::NeverRead), ("https", Then::CloseAfter(0))]
    {
        assert_eq!(Early::start(scheme, OK, then).first_attempt(10, "")["outcome"], "delivered");
    }
}

#[test]
fn an_early_refusal_counts_as_its_status_without_waiting_for_the_rest() {
    for scheme in ["http", "https"] {
        for (answer, status, then) in [
            ("HTTP/1.1 413 Too Large\r\nContent-Length: 0\r\n\r\n", 413, Then::CloseAfter(0)),
            ("HTTP/1.1 401 Who\r\nContent-Length: 2\r\n\r\nno", 401, Then::NeverRead),
        ] {
            assert_eq!(
                Early::start(scheme, answer, then).first_attempt(LARGE, "timeout = '1h'")["status"],
                status
            );
        }
    }
}

/// Answers the first request of each connection with `answer`, and sends `surplus` only if another request follows.
/// Gives its URL, and the requests that it has answered with `surplus`.
fn receiver_with_late_surplus(answer: &'static str, surplus: &'static str) -> (String, Arc<Mutex<usize>>) {
    let (listener, spoiled) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(Mutex::new(0)));
    let (url, count) = (format!("http://{}/", listener.local_addr().unwrap()), spoiled.clone());
    std::thread::spawn(move || {
        for mut socket in listener.incoming().flatten() {
            let count = count.clone();
            std::thread::spawn(move || {
                let mut request = [0; 8192];
                let _ = socket.read(&mut request)?;
                socket.write_all(answer.as_bytes())?;
                if socket.read(&mut request)? > 0 {
                    *count.lock().unwrap() += 1;
                    socket.write_all(surplus.as_bytes())?;
                }
                io::Result::Ok(())
            });
        }
    });
    (url, spoiled)
}

#[test]
fn no_request_follows_an_answer_that_announces_a_body_which_its_status_forbids() {
    for (answer, status) in [
        ("HTTP/1.1 204 No Content\r\nContent-Length: 2\r\n\r\n", 204),
        ("HTTP/1.1 204 No Content\r\nTransfer-Encoding: chunked\r\n\r\n", 204),
        ("HTTP/1.1 304 Not Modified\r\nContent-Length: 2\r\n\r\n", 304),
        ("HTTP/1.1 101 Switching Protocols\r\nContent-Length: 2\r\n\r\n", 101),
    ] {
        let (url, spoiled) = receiver_with_late_surplus(answer, "ok");
        let daemon = Daemon::start(&endpoint("crm", &url, ""));
        (0..3).for_each(|_| assert_eq!(daemon.order("crm", "test")["status"], status));
        assert_eq!(*spoiled.lock().unwrap(), 0, "{answer:?}");
    }
}

#[test]
fn a_surplus_that_was_not_announced_costs_no_attempt_and_only_one_repeat() {
    let (url, spoiled) = receiver_with_late_surplus("HTTP/1.1 204 No Content\r\n\r\n", "ok");
    let daemon = Daemon::start(&endpoint("crm", &url, ""));
    (0..6).for_each(|_| assert_eq!(daemon.order("crm", "test")["status"], 204));
    assert_eq!(*spoiled.lock().unwrap(), 1);
}

#[test]
fn an_answer_that_comes_as_the_connection_opens_counts_as_its_status() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let daemon = Daemon::start(&endpoint("crm", &format!("http://{}/", listener.local_addr().unwrap()), ""));
    std::thread::spawn(move || {
        for mut socket in listener.incoming().flatten() {
            socket.write_all(b"HTTP/1.1 503 Full\r\nConnection: close\r\nContent-Length: 0\r\n\r\n").unwrap();
            let _ = io::copy(&mut socket, &mut io::sink());
        }
    });
    (0..20).for_each(|_| assert_eq!(daemon.order("crm", "test")["status"], 503));
}
