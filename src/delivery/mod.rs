//! Takes each endpoint's events from the store to its receiver.
//!
//! A [`machine`] decides and does no I/O. A [`driver`] task for each endpoint carries that out.

mod answer;
mod courier;
mod driver;
mod errand;
mod fleet;
mod machine;
mod quick_reply;
mod reporter;
mod vitals;

pub use driver::{Check, Order};
pub use fleet::{Fleet, Handle};
pub use machine::State;
pub use vitals::{CHART_MINUTES, Tally, Vitals};
