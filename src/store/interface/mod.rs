//! The plain types in which the rest of the daemon talks to the store. They know nothing of how it works.
//!
//! Those that can be encoded are stored as they are, so the order of their fields is part of the format.

mod claims;
mod health;
mod reports;
mod settings;

pub use claims::{
    Claimed, DeadCount, EarliestTimes, Item, Outcome, QueueHints, Settlement, Start, Tries, Wait, Want,
};
pub use health::{Fingerprint, Outage, StoredHealth};
pub use reports::{Death, Delivery, Overflow, Place, QueueReport, StorageReport, Totals};
pub use settings::{Limits, QueueSettings, Quota, WhenFull};
