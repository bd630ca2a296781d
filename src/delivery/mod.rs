//! Takes each endpoint's events from the store to its receiver.
//!
//! A [`machine`] decides and does no I/O. A [`driver`] task for each endpoint carries that out.

mod answer;
mod attempt_span;
mod budget;
mod driver;
mod drivers;
mod fingerprint;
mod machine;
mod owned_event;
mod quick_reply;
mod render;
mod reporter;
mod sender;
mod shared_bodies;
mod stats;
mod store_io;

pub use driver::Command;
pub use drivers::{Drivers, Handle};
pub use fingerprint::fingerprint_with;
pub use machine::{SlowReason, Slowdown, State, WaitReason, Waiting};
pub use sender::Check;
pub use stats::{LiveStats, Span, Tally, TurnedAway};
