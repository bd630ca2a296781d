//! `endpoint preview`

use std::path::{Path, PathBuf};

use clap::Args;
use serde_json::value::RawValue;

use super::client::Client;
use super::send::{GivenEvent, read_standard_input};
use super::{Exit, Failure, Outcome, output};
use crate::basics::text::{self, printable};
use crate::operations::preview::Preview;

#[derive(Args)]
pub struct Sample {
    #[command(flatten)]
    event: GivenEvent,
    /// A file with one event, or - for standard input
    #[arg(short, long, conflicts_with = "GivenEvent")]
    file: Option<PathBuf>,
}

impl Sample {
    pub fn preview(&self, client: &Client, path: &str) -> Outcome {
        let bytes = self.file.as_deref().map_or_else(|| self.event.to_json(), read)?;
        let text = text::decode(&bytes).map_err(|why| Exit::BadEvent.because(why))?;
        let event: &RawValue = serde_json::from_str(&text).map_err(|error| {
            Exit::BadEvent.because(format!("the file must hold one event as JSON: {error}"))
        })?;
        client.post(path, &event)?.show(show)
    }
}

fn read(path: &Path) -> Result<Vec<u8>, Failure> {
    if path == Path::new("-") {
        return read_standard_input();
    }
    std::fs::read(path)
        .map_err(|error| Exit::NoInput.because(format!("cannot read {}: {error}", path.display())))
}

fn show(Preview { wanted, request }: Preview) -> Outcome {
    if !wanted {
        output::warning(
            "this event would not be sent: it does not pass `tenant`, `events`, `keywords` or `when`",
        );
    }
    output::line(output::bold(format!("{} {}", request.method, request.url)))?;
    for (name, value) in &request.headers {
        output::line(format!("{name}: {}", printable(value.as_str().unwrap_or_default())))?;
    }
    output::line("")?;
    request.body.lines().try_for_each(|line| output::line(printable(line)))
}
