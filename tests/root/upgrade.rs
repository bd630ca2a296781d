use std::time::{Duration, Instant};

use crate::disk::Disk;
use crate::support::*;

#[test]
fn a_power_cut_during_a_migration_loses_nothing() {
    const CUTS: u32 = 16;
    let mut whole_start = Duration::ZERO;
    for cut in 0..=CUTS {
        let site = Site::new(&format!("storage.keep_dead = '100y'\n{}", format_1_endpoints()));
        let disk = Disk::new(&site, 64);
        site.use_fixture(1);
        rustix::fs::syncfs(std::fs::File::open(site.path("data")).unwrap()).unwrap();
        let (began, mut daemon) = (Instant::now(), site.spawn(site.command(BINARY, &["run"])));
        // The first start is timed. The other cuts are spread over that time, and the last comes well after.
        if cut == 0 {
            assert!(daemon.becomes_ready());
            whole_start = began.elapsed();
        } else {
            std::thread::sleep(if cut < CUTS { whole_start * cut / (CUTS - 2) } else { whole_start * 8 });
        }
        daemon.signal(rustix::process::Signal::KILL);
        disk.cut_power();
        drop(daemon);
        disk.restore_power();
        assert_format_1_is_whole(&site.start());
    }
}
