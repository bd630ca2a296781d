//! The inside of the `hookspool` binary. **This library is internal** and may change in any
//! release; the stable interface is the command line, the config file and the sockets.
//!
//! docs/architecture.md has the map.

pub mod event;
pub mod json;
pub mod name;
pub mod text;
pub mod time;
pub mod units;
