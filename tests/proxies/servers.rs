//! nginx and HAProxy on loopback, in a site's folder.

use std::fs::File;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::{Child, Command};
use std::sync::atomic::{AtomicU8, Ordering};

use rustix::process::{Pid, Signal, kill_process};

use crate::support::*;

/// At an address of its own, so that nothing else is given the port before the server takes it.
pub fn free_address() -> SocketAddr {
    static NEXT: AtomicU8 = AtomicU8::new(1);
    let any_port = SocketAddr::from(([127, 0, 77, NEXT.fetch_add(1, Ordering::Relaxed)], 0));
    TcpListener::bind(any_port).unwrap().local_addr().unwrap()
}

/// `arguments` are parted by spaces.
#[track_caller]
pub fn openssl(site: &Site, arguments: &str) {
    let output =
        site.command("openssl", &arguments.split(' ').collect::<Vec<_>>()).output().expect("openssl");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

/// Stopped when it is dropped.
pub struct Server {
    master: Child,
    site: Site,
    reload_signal: Signal,
    /// What its log gains with each start and reload.
    started: &'static str,
}

impl Server {
    /// `server` is the inside of a `server` block.
    pub fn nginx(site: &Site, address: SocketAddr, upstream: Option<SocketAddr>, server: &str) -> Self {
        let upstream =
            upstream.map(|address| format!("upstream receiver {{ server {address}; keepalive 32; }}"));
        let folders =
            ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|kind| format!("{kind}_temp_path .;"));
        let config = format!(
            "daemon off; pid nginx.pid; events {{}}\nhttp {{ access_log off; {} {}\nserver {{ {server} }} }}",
            folders.join(" "),
            upstream.unwrap_or_default(),
        );
        site.write("nginx.conf", format!("error_log stderr notice; {config}"));
        let prefix = site.path("").display().to_string();
        let command = site.command("/usr/sbin/nginx", &["-e", "stderr", "-p", &prefix, "-c", "nginx.conf"]);
        Self::start(site, command, Signal::HUP, "start worker processes", address)
    }

    pub fn haproxy(site: &Site, address: SocketAddr, config: &str) -> Self {
        site.write("haproxy.cfg", config);
        let command = site.command("/usr/sbin/haproxy", &["-W", "-db", "-f", "haproxy.cfg"]);
        Self::start(site, command, Signal::USR2, "Loading success", address)
    }

    fn start(
        site: &Site,
        mut command: Command,
        reload_signal: Signal,
        started: &'static str,
        at: SocketAddr,
    ) -> Self {
        let log = File::create(site.path("server.log")).unwrap();
        let master = command.stdout(log.try_clone().unwrap()).stderr(log).spawn().expect("nginx and haproxy");
        let mut server = Self { master, site: site.clone(), reload_signal, started };
        wait_until("the server to listen", || {
            assert!(server.master.try_wait().unwrap().is_none(), "the server ended as it started");
            server.starts() > 0 && TcpStream::connect(at).is_ok()
        });
        server
    }

    pub fn reload(&self) {
        let before = self.starts();
        // One that is still starting ignores the signal.
        wait_until("the reload", || {
            kill_process(Pid::from_child(&self.master), self.reload_signal).unwrap();
            (0..100).any(|_| {
                std::thread::sleep(std::time::Duration::from_millis(10));
                self.starts() > before
            })
        });
    }

    fn starts(&self) -> usize {
        self.log().matches(self.started).count()
    }

    fn log(&self) -> String {
        std::fs::read_to_string(self.site.path("server.log")).unwrap()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if let Ok(None) = self.master.try_wait() {
            let _ = kill_process(Pid::from_child(&self.master), Signal::TERM);
            let _ = self.master.wait();
        }
        if std::thread::panicking() {
            eprintln!("The server's log:\n{}", self.log());
        }
    }
}
