//! The real binary on a failing disk, a stepping clock and a changing name server.
//! Needs a C compiler and glibc, and no root: `cargo test --test faults`.

#![allow(clippy::unwrap_used, reason = "a failed unwrap is a failed test")]

#[path = "../support/mod.rs"]
mod support;

mod clock;
mod disk;
mod names;
mod upgrade;
mod watchdog;
