//! The command line. Each command's arguments and help stand beside its code.

mod bulk;
mod client;
mod daemon;
mod dead;
mod demo;
mod endpoint;
mod event_file;
mod events;
mod failure;
mod flag_values;
mod history;
mod import;
mod listen;
mod output;
mod portal;
mod preview;
mod receiver;
mod send;
mod send_file;
mod status;
mod tools;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Args, Parser, Subcommand};

use failure::{Exit, Failure};

use crate::config::{DEFAULT_PATH, Sockets};

type Outcome = Result<(), Failure>;

/// Delivers webhooks from a durable queue: an acknowledged event is never lost.
#[derive(Parser)]
#[command(
    name = "hookspool",
    version,
    max_term_width = 100,
    after_help = "\
Examples:
  hookspool demo                            See it work, with nothing to set up
  hookspool send order.paid '{\"total\":7}'   Submit an event
  hookspool show ID                         Did it arrive, and if not, why?

Exit codes: 64 usage, 65 bad event, 69 daemon unreachable, 75 try again later, 78 bad config"
)]
struct Cli {
    #[command(flatten)]
    globals: Globals,
    #[command(subcommand)]
    command: Command,
}

#[derive(Args)]
#[command(next_help_heading = "Global options")]
struct Globals {
    /// The config file [default: /etc/hookspool/config.toml]
    #[arg(short, long, global = true, env = "HOOKSPOOL_CONFIG", value_name = "FILE", hide_env_values = true)]
    config: Option<PathBuf>,
    /// The daemon's socket, instead of finding it through the config
    #[arg(long, global = true, env = "HOOKSPOOL_SOCKET", value_name = "PATH", hide_env_values = true)]
    socket: Option<PathBuf>,
    /// Print JSON, for programs
    #[arg(long, global = true)]
    json: bool,
}

impl Globals {
    fn config_path(&self) -> &Path {
        self.config.as_deref().unwrap_or(Path::new(DEFAULT_PATH))
    }

    /// A flag that is typed says more about what is meant than a variable that was set long ago.
    fn warn_of_ignored_flags(&self, command: &Command) {
        let is_typed = |given: &Option<PathBuf>, variable| {
            given.as_ref().is_some_and(|path| std::env::var_os(variable).is_none_or(|set| set != *path))
        };
        let Some(socket) = &self.socket else { return };
        match (command, is_typed(&self.socket, "HOOKSPOOL_SOCKET")) {
            (Command::Run | Command::Check, true) => {
                output::warning("--socket is for clients; the daemon takes `socket` under [listen]");
            }
            (Command::Run | Command::Check, false) | (_, true) => {}
            (_, false) => {
                let named =
                    is_typed(&self.config, "HOOKSPOOL_CONFIG").then(|| Sockets::named_in(self.config_path()));
                let is_same = |path: &PathBuf| path.canonicalize().ok() == socket.canonicalize().ok();
                if let Some(Ok(Sockets { events, admin })) = named
                    && !is_same(&events)
                    && !is_same(&admin)
                {
                    let socket = socket.display();
                    output::warning(&format!(
                        "HOOKSPOOL_SOCKET overrides --config, so this goes to {socket}"
                    ));
                }
            }
        }
    }
}

#[derive(Subcommand)]
enum Command {
    /// Run the daemon
    #[command(after_help = "SIGHUP reloads the config. SIGTERM and SIGINT stop the daemon cleanly.\n\n\
                            Example:\n  hookspool run -c ./config.toml")]
    Run,
    /// Try hookspool in a temporary folder, with a local receiver
    Demo,
    /// Validate the config, without starting the daemon
    #[command(after_help = "Example:\n  hookspool check -c ./config.toml")]
    Check,
    Send(send::Send),
    Status(status::Show),
    /// Exit with 0 if the daemon is running and can store events, for health checks
    Health,
    Events(events::Events),
    Log(history::Log),
    Attempt(events::Attempt),
    Show(history::Show),
    Resend(history::Resend),
    /// Reload the config, as SIGHUP does, and report the result
    Reload,
    #[command(subcommand)]
    Endpoint(endpoint::Command),
    #[command(subcommand)]
    Dead(dead::Command),
    #[command(subcommand)]
    Portal(portal::Command),
    Import(import::Import),
    Listen(listen::Listen),
    Secret(tools::Secret),
    Completions(tools::Completions),
    #[command(hide = true)]
    ManPages(tools::ManPages),
}

pub fn main() -> ExitCode {
    let Cli { globals, command } = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(complaint) => {
            let _ = complaint.print();
            return if complaint.use_stderr() { Exit::Usage.into() } else { ExitCode::SUCCESS };
        }
    };
    globals.warn_of_ignored_flags(&command);
    let outcome = match command {
        Command::Run => return daemon::run(&globals),
        Command::Demo => demo::run(),
        Command::Check => daemon::check(&globals),
        Command::Send(send) => send.run(&globals),
        Command::Status(status) => status.run(&globals),
        Command::Health => status::health(&globals),
        Command::Events(events) => events.run(&globals),
        Command::Attempt(attempt) => attempt.run(&globals),
        Command::Portal(command) => command.run(&globals),
        Command::Log(log) => log.run(&globals),
        Command::Show(show) => show.run(&globals),
        Command::Resend(resend) => resend.run(&globals),
        Command::Reload => status::reload(&globals),
        Command::Endpoint(command) => command.run(&globals),
        Command::Dead(command) => command.run(&globals),
        Command::Import(import) => import.run(&globals),
        Command::Listen(listen) => listen.run(&globals),
        Command::Secret(secret) => secret.run(&globals),
        Command::Completions(completions) => completions.run(),
        Command::ManPages(pages) => pages.run(),
    };
    // `demo` has a daemon, whose last lines may still be queued.
    crate::daemon::log_queue::flush();
    outcome.map_or_else(Failure::report, |()| ExitCode::SUCCESS)
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_arguments_are_declared_consistently() {
        <super::Cli as clap::CommandFactory>::command().debug_assert();
    }
}
