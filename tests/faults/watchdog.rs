use std::os::unix::net::UnixDatagram;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::support::*;

#[test]
fn a_failing_disk_is_named_and_does_not_end_the_signs_of_life() {
    let site = Site::new("");
    let systemd = UnixDatagram::bind(site.path("notify")).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let notify = site.path("notify").display().to_string();
    let daemon = site.spawn_on_shim(&[("NOTIFY_SOCKET", &notify), ("WATCHDOG_USEC", "30000")]).ready();
    let hear = || {
        let mut buffer = [0; 512];
        let length = systemd.recv(&mut buffer).unwrap();
        String::from_utf8_lossy(&buffer[..length]).into_owned()
    };

    daemon.write("broken", "");
    let is_over = AtomicBool::new(false);
    let started = std::time::Instant::now();
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                while !is_over.load(Ordering::Relaxed) && started.elapsed() < PATIENCE {
                    assert_eq!(site.post(r#"{"type":"a","payload":1}"#).status, 503);
                }
            });
        }
        let health = || Some(daemon.admin("GET /healthz", "")).filter(|reply| reply.status != 200);
        let error = wait_for("a bad bill of health", health).expect_refusal(503, "disk");
        assert_eq!(error["code"], "storage_failed");
        wait_until("systemd to hear of the disk", || hear().contains("Input/output error"));
        is_over.store(true, Ordering::Relaxed);
    });

    std::fs::remove_file(daemon.path("broken")).unwrap();
    daemon.send(event("a"));
    wait_until("a plain sign of life", || hear().ends_with("0 dead"));
    daemon.get("/healthz");
}
