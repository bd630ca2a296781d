//! The inside of the `hookspool` binary. **This library is internal** and may change in any
//! release; the stable interface is the command line, the config file and the sockets.
//!
//! docs/architecture.md has the map.

pub mod event;
pub mod files;
pub mod format;
pub mod json;
pub mod name;
pub mod panics;
pub mod routing;
pub mod store;
pub mod text;
pub mod time;
pub mod trouble;
pub mod units;

/// Property tests run the same cases every time, unless `PROPTEST_CASES` or `PROPTEST_RNG_SEED` say otherwise.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed, contextualize_config};
    contextualize_config(Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    })
}
