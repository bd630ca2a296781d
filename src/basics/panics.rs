//! A panic anywhere ends the process, for its supervisor to restart: no half-alive daemon.

use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{AtomicUsize, Ordering};

const EX_SOFTWARE: i32 = 70;

static TOLERATING: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static CONTAINING: Cell<bool> = const { Cell::new(false) };
}

pub fn exit_on_panic(flush_log: fn()) {
    panic::set_hook(Box::new(move |info| {
        if TOLERATING.load(Ordering::SeqCst) == 0 && !CONTAINING.get() {
            tracing::error!("stopping after an internal error: {info}");
            flush_log();
            std::process::exit(EX_SOFTWARE);
        }
    }));
}

/// Runs code that is known to panic on damaged files. `None` means that it did.
pub fn tolerate<T>(work: impl FnOnce() -> T) -> Option<T> {
    TOLERATING.fetch_add(1, Ordering::SeqCst);
    let result = panic::catch_unwind(AssertUnwindSafe(work));
    TOLERATING.fetch_sub(1, Ordering::SeqCst);
    result.ok()
}

/// As [`tolerate`], for work that stays on this thread. A panic on any other still ends the process.
pub fn contain<T>(work: impl FnOnce() -> T) -> Option<T> {
    let outer = CONTAINING.replace(true);
    let result = panic::catch_unwind(AssertUnwindSafe(work));
    CONTAINING.set(outer);
    result.ok()
}
