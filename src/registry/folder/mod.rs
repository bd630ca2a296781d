//! The registry in a data folder.

mod expiring;
pub mod records;
mod responses;

pub use expiring::Expiring;
pub use responses::Responses;
