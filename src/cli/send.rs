//! `send`

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;
use serde_json::value::RawValue;
use tokio::net::unix::pipe;

use super::client::Client;
use super::send_file::{send_file, warn_of_stale_config};
use super::{Exit, Failure, Globals, Outcome, flag_values, output};
use crate::basics::text::{self, count, printable, quoted};
use crate::event::parse_one;
use crate::json::{self, ObjectWriter};
use crate::store::Receipt;

const LARGEST_PAYLOAD: u64 = 64 << 20;

/// A pipe that stays open and empty for this long has a slow writer.
const PIPE_PATIENCE: Duration = Duration::from_millis(10);

/// Submit an event, or a file of them, to every endpoint that subscribes to it
#[derive(Args)]
#[command(after_help = r#"Examples:
  hookspool send order.paid '{"total": 1250}' --id order-1042-paid
  jq .order order.json | hookspool send order.paid -
  hookspool send --file events.jsonl
  hookspool send --file dead.jsonl --endpoint crm"#)]
pub struct Send {
    #[command(flatten)]
    event: GivenEvent,
    /// A file of events, or - for standard input: one event, an array, or JSON Lines, gzipped or not
    #[arg(short, long, conflicts_with = "GivenEvent")]
    file: Option<PathBuf>,
    /// Send only to this endpoint, duplicates included, as when importing its `dead export`
    #[arg(short, long, value_name = "NAME")]
    endpoint: Option<String>,
}

#[derive(Args)]
pub struct GivenEvent {
    /// The event's type, or a whole event as JSON
    #[arg(value_name = "TYPE", required_unless_present = "file")]
    kind: Option<String>,
    /// Any JSON value, or - to read it from standard input [default: {}]
    #[arg(allow_negative_numbers = true)]
    payload: Option<String>,
    /// Your own id, which makes it safe to send the event again
    #[arg(long)]
    id: Option<String>,
    /// The tenant (your customer) that the event belongs to
    #[arg(long)]
    tenant: Option<String>,
    /// When it happened, as RFC 3339, a date or Unix time
    #[arg(long, value_name = "TIME", value_parser = flag_values::timestamp)]
    timestamp: Option<String>,
    /// Move it to the dead queue if it is still undelivered after this long
    #[arg(long, value_name = "DURATION", value_parser = flag_values::ttl)]
    ttl: Option<String>,
    /// Events with the same key are sent in order to endpoints with ordered = "key"
    #[arg(long)]
    key: Option<String>,
    /// Envelope fields that some formats need, as a JSON object
    #[arg(long, value_name = "JSON")]
    context: Option<String>,
}

impl Send {
    pub fn run(self, globals: &Globals) -> Outcome {
        if let Some(path) = &self.file {
            return send_file(path, self.endpoint.as_deref(), globals);
        }
        let event = self.event.to_json()?;
        if self.event.payload.is_none() {
            self.event.warn_of_unread_input();
        }
        let reply = Client::producer_for(self.endpoint.as_deref(), globals)?
            .submit(event.into())?
            .map_err(|refusal| Failure::refused(refusal, Exit::BadEvent))?;
        if reply.config_is_stale {
            warn_of_stale_config();
        }
        reply.show(|Receipt { id, duplicate, endpoints, skipped }| {
            let queued = format!("queued for {}", count(endpoints as u64, "endpoint"));
            let outcome = match skipped {
                _ if duplicate => "a duplicate, so not queued again".into(),
                Some(full) => {
                    format!("{queued}, but not for {}: the backlog is full", printable(&full.join(", ")))
                }
                None if endpoints == 0 => "accepted, but no endpoint wants it".into(),
                None => queued,
            };
            output::line(format!("{}  {outcome}", printable(&id)))
        })
    }
}

impl GivenEvent {
    /// The JSON that was given in place of a type.
    fn whole_event(&self) -> Option<&str> {
        self.kind
            .as_deref()
            .map(str::trim)
            .filter(|kind| kind.starts_with(['{', '[']) && self.payload.is_none())
    }

    pub fn to_json(&self) -> Result<Vec<u8>, Failure> {
        let mut event = ObjectWriter::with_capacity(256);
        if let Some(whole) = self.whole_event() {
            let whole = valid_json("event", whole)?;
            if json::member(whole, "type").is_none() {
                let advice = "give the type first, as in `hookspool send order.paid '{…}'`, or many events with --file";
                return Err(Exit::BadEvent.because(format!("this is no event with a `type`; {advice}")));
            }
            event.splice(whole);
        } else {
            event.value("type", &self.kind).raw("payload", &self.payload()?);
        }
        let texts = [
            ("id", &self.id),
            ("tenant", &self.tenant),
            ("timestamp", &self.timestamp),
            ("ttl", &self.ttl),
            ("key", &self.key),
        ];
        for (name, text) in texts.into_iter().filter(|(_, text)| text.is_some()) {
            event.value(name, text);
        }
        if let Some(context) = &self.context {
            event.raw("context", valid_json("context", context)?);
        }
        let event = event.finish_text();
        parse_one(&event, usize::MAX).map_err(|refusal| Failure::refused(refusal, Exit::BadEvent))?;
        Ok(event.into_bytes())
    }

    fn payload(&self) -> Result<String, Failure> {
        let (given, kind) =
            (self.payload.as_deref().unwrap_or("{}"), self.kind.as_deref().unwrap_or_default());
        let bytes = if given == "-" { read_standard_input()? } else { given.into() };
        let text = text::decode(&bytes).map_err(|why| Exit::BadEvent.because(why))?;
        let payload =
            valid_json("payload", &text).map_err(|failure| match given.trim_start_matches('@') {
                path if Path::new(path).is_file() => Exit::BadEvent
                    .because(format!("the payload is not JSON; to read that file, write `- < {path}`")),
                _ => failure,
            })?;
        if parse_one(payload, usize::MAX).is_ok_and(|inner| inner.kind == kind) {
            output::warning(
                "the payload is a whole event, and is sent inside another; --file sends it as it is",
            );
        }
        Ok(payload.into())
    }

    /// Input is not read unasked: it may be the rest of a script's loop, or never end.
    fn warn_of_unread_input(&self) {
        let Some(kind) = self.kind.as_deref().filter(|_| self.whole_event().is_none()) else { return };
        let sent = format!("this sends the type {} with the payload {{}}", quoted(kind));
        if kind == "-" || (kind.contains(".json") && Path::new(kind).is_file()) {
            output::warning(&format!(
                "{sent}; to send the events in it, write `hookspool send --file {kind}`"
            ));
        } else if has_standard_input().unwrap_or(false) {
            output::warning(&format!("{sent}; to send standard input, write `hookspool send {kind} -`"));
        }
    }
}

fn valid_json<'a>(what: &str, text: &'a str) -> Result<&'a str, Failure> {
    let advice = r#"write it like '{"key": "value"}' or '"text"'"#;
    let json = serde_json::from_str::<&RawValue>(text).map(RawValue::get);
    json.map_err(|error| Exit::BadEvent.because(format!("the {what} is not JSON ({error}); {advice}")))
}

pub fn read_standard_input() -> Result<Vec<u8>, Failure> {
    let mut bytes = Vec::new();
    if io::stdin().take(LARGEST_PAYLOAD).read_to_end(&mut bytes)? as u64 == LARGEST_PAYLOAD {
        return Err(Exit::BadEvent.because("the payload is larger than 64 MiB"));
    }
    Ok(bytes)
}

/// Whether a file or a pipe has something to give, or may yet have. Reads nothing.
fn has_standard_input() -> io::Result<bool> {
    let input = File::from(io::stdin().as_fd().try_clone_to_owned()?);
    let kind = input.metadata()?.file_type();
    if kind.is_fifo() {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let _inside = runtime.enter();
        let pipe = pipe::Receiver::from_file_unchecked(input.try_clone()?)?;
        if runtime.block_on(tokio::time::timeout(PIPE_PATIENCE, pipe.readable())).is_err() {
            return Ok(true);
        }
    }
    Ok(!kind.is_char_device() && rustix::io::ioctl_fionread(&input)? > 0)
}
