//! Gives freed memory back to the system, which glibc by itself does only at the end of a heap.
//!
//! Reading a config of 10,000 endpoints, or a burst to them, frees tens of megabytes in between what stays.

use std::time::Duration;

const INTERVAL: Duration = Duration::from_secs(15);

/// Below this there is little to gain.
const LEAST_RESIDENT_KIB: u64 = 64 << 10;

pub async fn run() {
    loop {
        tokio::time::sleep(INTERVAL).await;
        if resident_kib().is_some_and(|resident| resident >= LEAST_RESIDENT_KIB) {
            crate::basics::blocking(trim).await;
        }
    }
}

fn resident_kib() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?.split_whitespace().next()?.parse().ok()
}

fn trim() {
    #[cfg(target_env = "gnu")]
    #[allow(unsafe_code, reason = "there is no other way to ask the allocator")]
    // SAFETY: it takes no pointer, locks each heap that it looks at, and touches only free memory.
    unsafe {
        libc::malloc_trim(0);
    }
}
