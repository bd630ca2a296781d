//! `run` and `check`.

use std::io::ErrorKind;
use std::path::Path;
use std::process::ExitCode;
use std::sync::{Arc, mpsc};

use tokio::runtime::Runtime;

use super::{Exit, Failure, Globals, Outcome, output};
use crate::basics::panics;
use crate::basics::text::{count, printable};
use crate::config::Config;
use crate::daemon::{Logging, log_queue};
use crate::server::{Server, Signals, StartError};
use crate::store::local::OpenError;

pub fn load(globals: &Globals) -> Result<(Config, Vec<String>), Failure> {
    Config::load(globals.config_path()).map_err(|error| {
        let is_missing = globals.config.is_none() && !globals.config_path().exists();
        let advice = if is_missing { "; name a config with --config, or try `hookspool demo`" } else { "" };
        Exit::BadConfig.because(format!("{error}{advice}"))
    })
}

pub fn check(globals: &Globals) -> Outcome {
    let (config, warnings) = load(globals)?;
    if globals.json {
        return output::json(
            &serde_json::json!({ "endpoints": config.endpoints.len(), "warnings": warnings }).to_string(),
        );
    }
    warnings.iter().for_each(|warning| output::warning(warning));
    let path = globals.config_path().to_string_lossy();
    output::line(format!(
        "{} is valid: {}",
        printable(&path),
        count(config.endpoints.len() as u64, "endpoint")
    ))
}

/// Exits even if nobody reads standard error.
pub fn run(globals: &Globals) -> ExitCode {
    let outcome = serve(globals);
    let is_read = log_queue::flush();
    let Err(failure) = outcome else { return ExitCode::SUCCESS };
    let (exit, (done, reported)) = (failure.exit, mpsc::channel());
    if is_read {
        std::thread::spawn(move || done.send(failure.report()));
        let _ = reported.recv_timeout(log_queue::FLUSH_TIMEOUT);
    }
    exit.into()
}

fn serve(globals: &Globals) -> Outcome {
    let mut signals = Signals::catch()?;
    let (config, warnings) = load(globals)?;
    let (runtime, server) = start(globals.config_path(), config, &warnings, &mut signals)?;
    finish(runtime, &server, signals)
}

pub fn start(
    config_path: &Path,
    config: Config,
    warnings: &[String],
    signals: &mut Signals,
) -> Result<(Runtime, Arc<Server>), Failure> {
    let logging = Logging::start(config.log)?;
    panics::exit_on_panic(|| _ = log_queue::flush());
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().thread_name("worker").build()?;
    match runtime.block_on(Server::start(std::path::absolute(config_path)?, config, logging, signals)) {
        Ok(server) => Ok((runtime, server)),
        Err(error) => {
            // A lookup of the database's name may still hang.
            runtime.shutdown_background();
            Err(explain(error))
        }
    }
}

pub fn finish(runtime: Runtime, server: &Server, signals: Signals) -> Outcome {
    let stopped = runtime.block_on(server.run(signals));
    if server.daemon.config().postgres.is_some() {
        // A thread may still wait for the database, and would panic if the runtime's timers stopped.
        std::mem::forget(runtime);
    } else {
        // A name lookup may still hang, and nothing depends on it.
        runtime.shutdown_background();
    }
    stopped.map_err(|error| {
        Exit::Io.because(format!("the last checkpoint failed, so some deliveries may be repeated: {error}"))
    })
}

/// What a restart cannot fix is a bad config, so that systemd does not keep trying.
pub fn explain(error: StartError) -> Failure {
    use ErrorKind::{
        AddrInUse, AlreadyExists, InvalidInput, NotADirectory, PermissionDenied, ReadOnlyFilesystem,
    };
    let (cause, key) = match &error {
        StartError::Store(OpenError::Locked(_)) => return Exit::TryLater.because(error.to_string()),
        StartError::Stopped => return Exit::Quietly.because(error.to_string()),
        StartError::Store(OpenError::Newer { .. } | OpenError::UnknownFormat(_))
        | StartError::Database(_) => {
            return Exit::BadConfig.because(error.to_string());
        }
        StartError::Store(OpenError::Io(cause)) => (cause, "`dir` under [storage]"),
        StartError::Listen { error: cause, .. } => (cause, "`socket` under [listen]"),
    };
    match cause.kind() {
        PermissionDenied | ReadOnlyFilesystem | NotADirectory | AlreadyExists => {
            Exit::BadConfig.because(format!("{error}; set {key} to a path that this user can write"))
        }
        InvalidInput => Exit::BadConfig.because(error.to_string()),
        AddrInUse => Exit::TryLater.because(error.to_string()),
        _ => Exit::Io.because(error.to_string()),
    }
}
