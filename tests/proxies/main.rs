//! The real binary in front of real nginx and HAProxy, with certificates that openssl makes.
//! Needs those three, and no root: `cargo test --test proxies`.

#![allow(clippy::unwrap_used, reason = "a failed unwrap is a failed test")]

#[path = "../support/mod.rs"]
mod support;

mod certificates;
mod load;
mod portal;
mod servers;
