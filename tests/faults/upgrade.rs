use rustix::io::Errno;
use rustix::process::Signal;

use crate::disk::at_every_step;
use crate::support::*;

/// The first start on a folder of format 1 meets the fault. The next must find it whole. Gives the trace.
fn migrate_through(fault: &str) -> String {
    let site = Site::new(&format!("storage.keep_dead = '100y'\n{}", format_1_endpoints()));
    site.use_fixture(1);
    let mut daemon = site.spawn_on_shim(&[("SHIM_FAIL", fault)]);
    if daemon.becomes_ready() && !daemon.has_ended() {
        daemon.signal(Signal::TERM);
    }
    daemon.exit_code();
    let trace = site.trace();
    assert_format_1_is_whole(&site.start());
    trace
}

#[test]
fn a_migration_that_is_killed_or_fails_at_any_step_is_finished_by_the_next_start() {
    let trace = migrate_through("");
    assert_has(&trace, "tenants");
    at_every_step(migrate_through, &trace, |step| format!("{step} {step} 0"));
    at_every_step(migrate_through, &trace, |step| {
        format!("{step} 999999999 {}", Errno::NOSPC.raw_os_error())
    });
}
