//! All that can be asked of the daemon, besides taking events. The API's routes and the pages call these plain
//! functions, and have no other way to it.
//!
//! Each takes a [`Caller`], which shows the daemon only through `Caller::admit`, for looking, or `Caller::perform`,
//! for acting. So no route can skip rights, limits, `Idempotency-Key`, `If-Match` or the log.

mod admission;
pub mod attempts;
pub mod bulk;
mod caller;
mod comapi;
pub mod commands;
mod conditions;
pub mod dead;
pub mod endpoints;
pub mod event_list;
pub mod event_types;
pub mod event_walk;
pub mod events;
pub mod exchange;
pub mod labels;
pub mod links;
pub mod lookup;
pub mod metrics;
pub mod paging;
pub mod pending;
pub mod preview;
pub mod purge;
pub mod rate_limit;
pub mod registration;
pub mod replay;
pub mod resend;
mod scope;
mod service;
pub mod sessions;
mod severity;
pub mod slowdown;
pub mod status;
pub mod tokens;
pub mod waiting;

pub use caller::Caller;
use caller::{Action, Right};
pub use conditions::{Conditions, Idempotency, KEY_REUSED};
use scope::Scope;
pub use service::Service;
pub use severity::{HasSeverity, Severity};
