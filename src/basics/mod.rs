//! What every other folder may use: names, text, times, units and files.

pub mod async_write;
pub mod fault_log;
pub mod files;
pub mod name;
pub mod panics;
pub mod text;
pub mod time;
pub mod units;

/// Runs work that may wait for the disk on a thread of its own.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(result) => result,
        // A panic has ended the process by now, so the runtime is shutting down.
        Err(_) => std::future::pending().await,
    }
}

/// Property tests run the same cases every time, unless `PROPTEST_CASES` or `PROPTEST_RNG_SEED` say otherwise.
#[cfg(test)]
pub fn seeded(cases: u32) -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed, contextualize_config};
    contextualize_config(Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    })
}
