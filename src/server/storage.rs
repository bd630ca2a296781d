//! Opens the store that the config names.

use std::time::Duration;

use super::StartError;
use super::waiting::Waiting;
use crate::basics::fault_log::FaultLog;
use crate::config::Config;
use crate::daemon::{Storage, supervisor};
use crate::store::local::LocalStore;
use crate::store::postgres::PostgresStore;

const RETRY_INTERVAL: Duration = Duration::from_millis(500);
/// A migration holds up the old nodes each time that it waits for its locks, so its tries become this rare.
const LONGEST_INTERVAL_WHEN_LOCKED: Duration = Duration::from_secs(10);

/// Waits for a database that is down, however long that takes.
pub async fn open(config: &Config, waiting: &Waiting) -> Result<Storage, StartError> {
    let Some(database) = &config.postgres else {
        return Ok(Storage::Folder(LocalStore::open(&config.data_dir, config.storage)?));
    };
    let mut faults = FaultLog::new("waiting for the database", "the database answers");
    let mut interval = RETRY_INTERVAL;
    loop {
        match PostgresStore::open(database.clone(), config.storage).await {
            Ok(store) => {
                faults.ended();
                waiting.note_opened(&store);
                return Ok(Storage::Postgres(store));
            }
            Err(error) if error.is_lasting() => return Err(StartError::Database(error.to_string())),
            Err(error) => {
                faults.began(&error);
                supervisor::announce_wait(&format!("waiting for the database: {error}"));
                waiting.note_error(&error);
                interval = if error.is_locked() {
                    LONGEST_INTERVAL_WHEN_LOCKED.min(interval * 2)
                } else {
                    RETRY_INTERVAL
                };
            }
        }
        tokio::time::sleep(interval).await;
    }
}
