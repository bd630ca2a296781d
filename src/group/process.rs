//! What tells this process from the other nodes, and from a former one on the same host.

use std::fs;

use rustix::io::Errno;
use rustix::process::{Pid, test_kill_process};
use sha2::{Digest, Sha256};

use crate::basics::text::printable;

fn first_of(paths: &[&str]) -> Option<String> {
    let texts = paths.iter().filter_map(|path| Some(fs::read_to_string(path).ok()?.trim().to_owned()));
    texts.into_iter().find(|text| !text.is_empty())
}

/// The second file is for systemd's `ProcSubset=pid`, which hides the first.
fn host_name() -> String {
    first_of(&["/proc/sys/kernel/hostname", "/etc/hostname"]).unwrap_or_else(|| "localhost".into())
}

/// `HOST:PID`
pub fn name() -> String {
    format!("{}:{}", printable(&host_name()), std::process::id())
}

/// The same for all processes that can see each other's ids. `None` if there is no telling.
///
/// Hosts that were made from one image can have the same name and machine id, so only the id of the boot will
/// do. The shipped unit hides its file, and gives it in a variable instead.
pub fn pid_scope() -> Option<String> {
    let from_systemd = || std::env::var("HOOKSPOOL_BOOT_ID").ok().filter(|id| !id.is_empty());
    let boot = from_systemd().or_else(|| first_of(&["/proc/sys/kernel/random/boot_id"]))?.replace('-', "");
    let namespace = fs::read_link("/proc/self/ns/pid").ok()?;
    let scope = format!("{boot} {} {}", host_name(), namespace.display());
    Some(hex::encode(&Sha256::digest(scope)[..16]))
}

/// Whether a former node in this scope is gone for certain. A frozen one is not.
pub fn has_ended(pid: i32) -> bool {
    u32::try_from(pid) == Ok(std::process::id())
        || Pid::from_raw(pid).is_some_and(|pid| test_kill_process(pid) == Err(Errno::SRCH))
}
