//! `send --file`

use std::fs::File;
use std::io::{self, Seek};
use std::path::Path;

use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

use super::client::{Client, parse};
use super::event_file::{EventFile, Piece};
use super::{Exit, Failure, Globals, Outcome, output};
use crate::basics::text::count;
use crate::event::Code;
use crate::operations::status::not_reloaded;
use crate::store::Receipt;

#[derive(Default, Serialize)]
struct Totals {
    accepted: u64,
    duplicates: u64,
    /// Accepted, but wanted by no endpoint.
    unrouted: u64,
    /// Left out of some endpoint's backlog, which was full.
    #[serde(skip_serializing_if = "is_zero")]
    skipped: u64,
    #[serde(skip)]
    config_is_stale: bool,
    /// The most endpoints that one event went to.
    #[serde(skip)]
    most_endpoints: usize,
}

pub fn send_file(path: &Path, endpoint: Option<&str>, globals: &Globals) -> Outcome {
    let mut totals = Totals::default();
    upload(path, &Client::producer_for(endpoint, globals)?, &mut totals).map_err(
        |Failure { exit, message }| {
            let progress = match totals.accepted + totals.duplicates {
                0 if exit == Exit::Unreachable => String::new(),
                0 => "; nothing was sent".into(),
                sent => format!("; {} went through before that", count(sent, "event")),
            };
            exit.because(format!(
                "{}: {message}{progress}",
                if path == "-" { "standard input".as_ref() } else { path }.display()
            ))
        },
    )?;
    if globals.json {
        return output::json(&serde_json::json!(totals).to_string());
    }
    if totals.skipped > 0 {
        output::warning(&format!("{} of them skipped an endpoint whose backlog is full", totals.skipped));
    }
    if totals.unrouted > 0 {
        output::warning(&format!("no endpoint wants {} of them", totals.unrouted));
    }
    if totals.most_endpoints > 1 {
        output::hint("events went to every endpoint that wants them; --endpoint NAME sends to one alone");
    }
    let duplicates = if totals.duplicates > 0 {
        format!(", and skipped {}", count(totals.duplicates, "duplicate"))
    } else {
        String::new()
    };
    output::line(format!("Accepted {}{duplicates}", count(totals.accepted, "event")))
}

fn upload(path: &Path, client: &Client, totals: &mut Totals) -> Outcome {
    let opened = if path == "-" {
        std::os::fd::AsFd::as_fd(&io::stdin()).try_clone_to_owned().map(File::from)
    } else {
        File::open(path)
    };
    let mut file = opened.map_err(|error| Exit::NoInput.because(error.to_string()))?;
    let (metadata, mut progress) = (file.metadata()?, ProgressBar::new_spinner());
    let mut template = "{spinner} {bytes}";
    if metadata.is_file() {
        // A mistake in a file is found before anything is sent, so that it can be corrected and sent whole.
        let start = file.stream_position()?;
        let mut events = EventFile::new(&file)?;
        while !matches!(events.next()?, Piece::End) {}
        (&file).seek(io::SeekFrom::Start(start))?;
        (progress, template) =
            (ProgressBar::new(metadata.len()), "{wide_bar} {bytes} of {total_bytes}, {eta} left");
    }
    progress.set_style(ProgressStyle::with_template(template).map_err(io::Error::other)?);
    let (mut events, mut chunk) = (EventFile::new(progress.wrap_read(&file))?, Vec::new());
    loop {
        match events.next() {
            Ok(Piece::Event(text, line)) => chunk.push((text.to_owned(), line)),
            Ok(Piece::NeedsInput) => submit(client, &std::mem::take(&mut chunk), totals)?,
            last => return submit(client, &chunk, totals).and(last.map(drop)),
        }
    }
}

/// Halves what the daemon finds too large, since a producer cannot read its limits.
fn submit(client: &Client, events: &[(String, usize)], totals: &mut Totals) -> Outcome {
    let Some((_, first_line)) = events.first() else { return Ok(()) };
    let texts: Vec<_> = events.iter().map(|(text, _)| &**text).collect();
    match client.submit(format!("[{}]", texts.join(",")).into())? {
        Ok(reply) => {
            if reply.config_is_stale && !std::mem::replace(&mut totals.config_is_stale, true) {
                warn_of_stale_config();
            }
            for receipt in parse::<Vec<Receipt>>(&reply.text)? {
                if receipt.duplicate {
                    totals.duplicates += 1;
                } else {
                    totals.accepted += 1;
                }
                totals.most_endpoints = totals.most_endpoints.max(receipt.endpoints);
                totals.unrouted += u64::from(receipt.is_unrouted());
                totals.skipped += u64::from(receipt.skipped.is_some());
            }
            Ok(())
        }
        Err(refusal) if refusal.code == Code::TooLarge && events.len() > 1 => {
            events.chunks(events.len().div_ceil(2)).try_for_each(|half| submit(client, half, totals))
        }
        Err(refusal) => {
            let line = refusal.index.and_then(|index| events.get(index)).map_or(first_line, |(_, line)| line);
            let Failure { exit, message } = Failure::refused(refusal, Exit::BadEvent);
            Err(exit.because(format!("line {line}: {message}")))
        }
    }
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}

pub fn warn_of_stale_config() {
    output::warning(&not_reloaded("the config file"));
}
