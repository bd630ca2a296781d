//! The inside of the `hookspool` binary. **This library is internal** and may change in any
//! release; the stable interface is the command line, the config file and the sockets.
//!
//! docs/architecture.md has the map.

pub mod api;
pub mod basics;
pub mod cli;
pub mod config;
pub mod daemon;
pub mod dashboard;
pub mod delivery;
pub mod event;
pub mod format;
pub mod group;
pub mod intake;
pub mod json;
pub mod operations;
pub mod processor;
pub mod registry;
pub mod routing;
pub mod server;
pub mod spool;
pub mod store;
pub mod telemetry;
pub mod template;
pub mod transport;
