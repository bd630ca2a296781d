//! `send`

use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::{Path, PathBuf};

use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;
use serde_json::value::RawValue;

use super::client::{Client, parse};
use super::event_file::{EventFile, Piece};
use super::{Exit, Failure, Globals, Outcome, output};
use crate::event::{Code, parse_one};
use crate::json::ObjectWriter;
use crate::store::Receipt;
use crate::text::{self, count};

const LARGEST_PAYLOAD: u64 = 64 << 20;

/// Submit an event, or a file of them
#[derive(Args)]
#[command(after_help = r#"Examples:
  hookspool send order.paid '{"total": 1250}' --id order-1042
  jq .order order.json | hookspool send order.paid -
  hookspool send --file events.jsonl"#)]
pub struct Send {
    /// The event's type
    #[arg(value_name = "TYPE", required_unless_present = "file")]
    kind: Option<String>,
    /// Any JSON value, or - to read it from standard input
    #[arg(default_value = "{}", allow_negative_numbers = true)]
    payload: String,
    /// A file of events, or - for standard input: one event, an array, or JSON Lines
    #[arg(short, long, conflicts_with_all = ["kind", "id", "tenant", "timestamp", "ttl", "context"])]
    file: Option<PathBuf>,
    /// Your own id, which makes it safe to send the event again
    #[arg(long)]
    id: Option<String>,
    /// Whose event it is
    #[arg(long)]
    tenant: Option<String>,
    /// When it happened, as RFC 3339 or Unix time
    #[arg(long, value_name = "TIME")]
    timestamp: Option<String>,
    /// Give up on it after this long
    #[arg(long, value_name = "DURATION")]
    ttl: Option<String>,
    /// Envelope fields that some formats need, as a JSON object
    #[arg(long, value_name = "JSON")]
    context: Option<String>,
}

impl Send {
    pub fn run(self, globals: &Globals) -> Outcome {
        if let Some(path) = &self.file {
            return send_file(path, globals);
        }
        let event = self.event()?;
        let reply = Client::producer(globals)?
            .submit(event.into())?
            .map_err(|refusal| Failure::refused(refusal, Exit::BadEvent))?;
        reply.show(|receipt: Receipt| {
            output::line(match receipt {
                Receipt { id, duplicate: true, .. } => format!("{id}  a duplicate, so not queued again"),
                Receipt { id, endpoints: 0, .. } => format!("{id}  accepted, but no endpoint wants it"),
                Receipt { id, endpoints, .. } => {
                    format!("{id}  queued for {}", count(endpoints as u64, "endpoint"))
                }
            })
        })
    }

    fn event(&self) -> Result<Vec<u8>, Failure> {
        let mut payload = self.payload.clone().into_bytes();
        if self.payload == "-" {
            payload.clear();
            if io::stdin().take(LARGEST_PAYLOAD).read_to_end(&mut payload)? as u64 == LARGEST_PAYLOAD {
                return Err(Exit::BadEvent.because("the payload is larger than 64 MiB"));
            }
        }
        let payload = text::decode(&payload).map_err(|why| Exit::BadEvent.because(why))?;
        let mut event = ObjectWriter::with_capacity(payload.len() + 256);
        let texts = [
            ("type", &self.kind),
            ("id", &self.id),
            ("tenant", &self.tenant),
            ("timestamp", &self.timestamp),
            ("ttl", &self.ttl),
        ];
        for (name, text) in texts.into_iter().filter(|(_, text)| text.is_some()) {
            event.value(name, text);
        }
        for (name, json) in
            [("payload", &*payload)].into_iter().chain(self.context.as_deref().map(|json| ("context", json)))
        {
            let advice = r#"write it like '{"key": "value"}' or '"text"'"#;
            let json = serde_json::from_str::<&RawValue>(json).map_err(|error| {
                Exit::BadEvent.because(format!("the {name} is not JSON ({error}); {advice}"))
            })?;
            event.raw(name, json.get());
        }
        let event = event.finish();
        parse_one(&String::from_utf8_lossy(&event), usize::MAX)
            .map_err(|refusal| Failure::refused(refusal, Exit::BadEvent))?;
        Ok(event)
    }
}

#[derive(Default, Serialize)]
struct Tally {
    accepted: u64,
    duplicates: u64,
    /// Accepted, but wanted by no endpoint.
    unrouted: u64,
}

fn send_file(path: &Path, globals: &Globals) -> Outcome {
    let mut tally = Tally::default();
    upload(path, &Client::producer(globals)?, &mut tally).map_err(|Failure { exit, message }| {
        let progress = match tally.accepted + tally.duplicates {
            0 if exit == Exit::Unreachable => String::new(),
            0 => "; nothing was sent".into(),
            sent => format!("; {} went through before that", count(sent, "event")),
        };
        exit.because(format!(
            "{}: {message}{progress}",
            if path == "-" { "standard input".as_ref() } else { path }.display()
        ))
    })?;
    if globals.json {
        return output::json(&serde_json::json!(tally).to_string());
    }
    if tally.unrouted > 0 {
        output::warning(&format!("no endpoint wants {} of them", tally.unrouted));
    }
    let duplicates = if tally.duplicates > 0 {
        format!(", and skipped {}", count(tally.duplicates, "duplicate"))
    } else {
        String::new()
    };
    output::line(format!("Accepted {}{duplicates}", count(tally.accepted, "event")))
}

fn upload(path: &Path, client: &Client, tally: &mut Tally) -> Outcome {
    let opened = if path == "-" {
        std::os::fd::AsFd::as_fd(&io::stdin()).try_clone_to_owned().map(File::from)
    } else {
        File::open(path)
    };
    let mut file = opened.map_err(|error| Exit::NoInput.because(error.to_string()))?;
    let (metadata, mut progress) = (file.metadata()?, ProgressBar::new_spinner());
    let mut template = "{spinner} {bytes}";
    if metadata.is_file() {
        // A mistake in a file is found before anything is sent, so that it can be mended and sent whole.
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
            Ok(Piece::Lull) => submit(client, &std::mem::take(&mut chunk), tally)?,
            last => return submit(client, &chunk, tally).and(last.map(drop)),
        }
    }
}

/// Halves what the daemon finds too large, since a producer cannot read its limits.
fn submit(client: &Client, events: &[(String, usize)], tally: &mut Tally) -> Outcome {
    let Some((_, first_line)) = events.first() else { return Ok(()) };
    let texts: Vec<_> = events.iter().map(|(text, _)| &**text).collect();
    match client.submit(format!("[{}]", texts.join(",")).into())? {
        Ok(reply) => {
            for Receipt { duplicate, endpoints, .. } in parse::<Vec<Receipt>>(&reply.text)? {
                *if duplicate { &mut tally.duplicates } else { &mut tally.accepted } += 1;
                tally.unrouted += u64::from(!duplicate && endpoints == 0);
            }
            Ok(())
        }
        Err(refusal) if refusal.code == Code::TooLarge && events.len() > 1 => {
            events.chunks(events.len().div_ceil(2)).try_for_each(|half| submit(client, half, tally))
        }
        Err(refusal) => {
            let Failure { exit, message } = Failure::refused(refusal, Exit::BadEvent);
            Err(exit.because(format!("line {first_line}: {message}")))
        }
    }
}
