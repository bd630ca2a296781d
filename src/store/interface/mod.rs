//! The traits and plain types in which the rest of the daemon talks to a store. They know nothing of how it works.
//!
//! Those that can be encoded are stored as they are, so the order of their fields is part of the format.

mod attempt;
mod claims;
mod consume;
mod health;
mod inspect;
mod operate;
mod reports;
mod settings;

pub use attempt::{Attempt, Found, LastAttempts, Search, Verdict};
pub use claims::{
    Claimed, DeadCount, EarliestTimes, Item, Outcome, QueueHints, Settlement, Start, Tries, Wait, Want,
};
pub use consume::{Consume, Exchange, Exchanged, Reader, SweepRule, Urgency};
pub use health::{Fingerprint, Outage, StoredHealth};
pub use inspect::{Among, Inspect};
pub use operate::{DeadChoice, Operate, PendingChoice};
pub use reports::{Death, Delivery, Overflow, Place, QueueReport, StorageReport, Totals};
pub(super) use settings::MIN_FREE_BYTES;
pub use settings::{Limits, QueueSettings, Quota, WhenFull};
