//! `import`

use std::path::{Path, PathBuf};

use clap::Args;
use indicatif::ProgressBar;

use super::daemon::{explain, load};
use super::{Exit, Failure, Globals, Outcome, output};
use crate::basics::text::{count, grouped, printable};
use crate::config::Config;
use crate::registry::{Records, folder};
use crate::server::StartError;
use crate::store::Store;
use crate::store::local::LocalStore;
use crate::store::postgres::{self, DatabaseConfig, ImportError, Imported, PostgresStore};

/// Move a stopped daemon's data folder into the group that the config names
#[derive(Args)]
#[command(
    after_help = "After a failure, run it again: it goes on where it stopped, and copies nothing twice.\n\n\
                        Example:\n  sudo -u hookspool hookspool import /var/lib/hookspool"
)]
pub struct Import {
    /// The data folder [default: `dir` under [storage]]
    dir: Option<PathBuf>,
}

impl Import {
    pub fn run(self, globals: &Globals) -> Outcome {
        let (config, _) = load(globals)?;
        let Some(database) = &config.postgres else {
            return Err(Exit::BadConfig.because("the config names no group; set `postgres` under [storage]"));
        };
        let dir = self.dir.as_ref().unwrap_or(&config.data_dir);
        let shown = printable(&dir.to_string_lossy()).into_owned();
        if !LocalStore::exists_in(dir)? {
            return Err(Exit::NoInput.because(format!("{shown} is no data folder of hookspool")));
        }
        let folder =
            LocalStore::open(dir, config.storage).map_err(|error| explain(StartError::Store(error)))?;
        let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build()?;
        let imported = runtime.block_on(copy(&folder, database, &config));
        runtime.shutdown_background();
        let imported = imported?;
        folder.close()?;

        if globals.json {
            return output::json(&serde_json::json!(imported.unwrap_or_default()).to_string());
        }
        let Some(Imported { events, pending, dead, lost, attempts, registered }) = imported else {
            return output::line(format!("{shown} is in the group already."));
        };
        if lost > 0 {
            output::warning(&format!("the journal had lost {} to damage", count(lost, "queued event")));
        }
        output::line(format!(
            "Copied {}, {} and {}. The queues got {} pending and {} dead.\nAll of {shown} is in the group now; \
             a daemon that ran on it would send the same events again.",
            count(events, "event"),
            count(attempts, "attempt"),
            count(registered, "registered endpoint"),
            grouped(pending),
            grouped(dead),
        ))
    }
}

/// `None` if there was nothing left to copy.
async fn copy(
    folder: &LocalStore,
    database: &DatabaseConfig,
    config: &Config,
) -> Result<Option<Imported>, Failure> {
    let group = PostgresStore::open(database.clone(), config.storage).await.map_err(|error| {
        if error.is_lasting() { Exit::BadConfig } else { Exit::TryLater }.because(error.to_string())
    })?;
    let (spinner, mut total) = (ProgressBar::new_spinner(), None);
    let show = |so_far: &Imported| {
        let (events, queued) = (count(so_far.events, "event"), grouped(so_far.pending + so_far.dead));
        spinner.set_message(format!("{events} copied, {queued} queued"));
    };
    // A second round takes what the folder has accepted since an import that failed.
    while let Some(import) =
        postgres::Import::begin(&group, folder, records_of(folder.dir(), config)?).await.map_err(failure)?
    {
        import.run(total.get_or_insert_default(), show).await.map_err(|error| failure(error.into()))?;
    }
    spinner.finish_and_clear();
    Ok(total)
}

/// Fails if the group's config would make one of the folder's endpoints invalid.
fn records_of(dir: &Path, config: &Config) -> Result<Records, Failure> {
    let records =
        folder::records::read_all(dir).map_err(|error| Exit::BadConfig.because(error.to_string()))?;
    config.clone().add_records(records.clone(), None)?;
    Ok(records)
}

fn failure(error: ImportError) -> Failure {
    match error {
        ImportError::Io(error) => Exit::TryLater.because(format!("{error}; run the import again to go on")),
        conflict => Exit::No.because(format!("nothing was imported: {conflict}")),
    }
}
