//! `listen`

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use clap::Args;
use http::StatusCode;
use serde_json::value::RawValue;
use tokio::net::TcpListener;

use super::output::{self, paint};
use super::receiver::{Receiver, Webhook};
use super::{Exit, Globals, Outcome};
use crate::basics::text::printable;
use crate::basics::time::WallTime;
use crate::config::read_secret;
use crate::format::{self, Format};
use crate::json::{self, ObjectWriter};
use crate::operations::Severity;

/// Receive webhooks locally: check signatures, answer handshakes, and print what came
#[derive(Args)]
#[command(after_help = "\
Examples:
  hookspool listen --secret-file crm.secret
  hookspool listen --port 9001 --status 503    Simulate a receiver that is down")]
pub struct Listen {
    /// The port, or 0 for any free one
    #[arg(short, long, default_value_t = 9000)]
    port: u16,
    /// The address to listen on
    #[arg(long, default_value = "127.0.0.1", value_name = "IP")]
    host: IpAddr,
    /// Answer 401 unless a request is signed with this secret, or this whpk_ public key
    #[arg(long, env = "HOOKSPOOL_SECRET", hide_env_values = true)]
    secret: Option<String>,
    /// Read the secret from a file, where other users cannot see it
    #[arg(long, value_name = "FILE")]
    secret_file: Option<PathBuf>,
    /// Accept only this format's signature [default: any]
    #[arg(long, value_parser = format::named)]
    format: Option<&'static dyn Format>,
    /// Answer with this status
    #[arg(long, default_value_t = 200, value_parser = clap::value_parser!(u16).range(200..600))]
    status: u16,
    /// Print the headers too
    #[arg(short, long)]
    verbose: bool,
}

impl Listen {
    pub fn run(self, globals: &Globals) -> Outcome {
        let from_file = self
            .secret_file
            .as_deref()
            .map(read_secret)
            .transpose()
            .map_err(|why| Exit::NoInput.because(why))?;
        let secret = from_file.or(self.secret);
        if let Some(advice) = secret.as_deref().and_then(format::stray_text) {
            output::warning(&format!("the secret {advice}"));
        }
        let receiver = Receiver::new(secret.as_deref(), self.format)
            .map_err(|why| Exit::Usage.because(format!("the secret: {why}")))?;
        let (runtime, address) = (
            tokio::runtime::Builder::new_current_thread().enable_all().build()?,
            SocketAddr::new(self.host, self.port),
        );
        let listener = runtime.block_on(TcpListener::bind(address));
        let listener = listener.map_err(|error| {
            Exit::TryLater.because(format!("cannot listen on {address}: {error}; try another --port"))
        })?;
        let checks =
            if secret.is_some() { "" } else { ", checking no signatures until it is given --secret" };
        output::hint(&format!("listening on http://{}/{checks}", listener.local_addr()?));

        let (as_json, (failures, mut failed)) = (globals.json, tokio::sync::mpsc::unbounded_channel());
        let usual = StatusCode::from_u16(self.status).unwrap_or_default();
        runtime.spawn(receiver.serve(listener, move |webhook| {
            let status =
                if matches!(webhook.signature, Some(Err(_))) { StatusCode::UNAUTHORIZED } else { usual };
            let printed =
                if as_json { print_json(webhook, status) } else { print(webhook, status, self.verbose) };
            // What could not be shown has not been received.
            printed.map(|()| status).unwrap_or_else(|failure| {
                let _ = failures.send(failure);
                StatusCode::SERVICE_UNAVAILABLE
            })
        }));
        runtime.block_on(failed.recv()).map_or(Ok(()), Err)
    }
}

fn headers(webhook: &Webhook) -> impl Iterator<Item = (&str, std::borrow::Cow<'_, str>)> {
    webhook.headers.iter().map(|(name, value)| (name.as_str(), String::from_utf8_lossy(value.as_bytes())))
}

fn print(webhook: &Webhook, status: StatusCode, verbose: bool) -> Outcome {
    let signature = match webhook.signature {
        Some(Ok(format)) => paint(Severity::Good, format!("verified as {format}")),
        Some(Err(why)) => paint(Severity::Bad, format!("rejected: {why}")),
        None => paint(Severity::Plain, "not checked"),
    };
    let what = match json::elements(&webhook.body) {
        _ if webhook.challenge.is_some() => "  handshake".into(),
        Some(events) => format!("  batch of {}", events.len()),
        None => String::new(),
    };
    let mut lines = vec![format!(
        "{}  {}  {signature}{what}  answered {}",
        paint(Severity::Plain, WallTime::now()),
        printable(&webhook.path),
        status.as_u16()
    )];
    lines.extend(
        headers(webhook)
            .filter(|_| verbose)
            .map(|(name, value)| paint(Severity::Plain, format!("  {name}: {value}"))),
    );
    lines.extend(webhook.body.lines().map(|line| format!("  {}", printable(line))));
    output::line(lines.join("\n"))
}

fn print_json(webhook: &Webhook, status: StatusCode) -> Outcome {
    let mut line = ObjectWriter::with_capacity(webhook.body.len() + 512);
    line.value("time", WallTime::now())
        .value("path", &webhook.path)
        .value("verified", webhook.signature.map(|verdict| verdict.is_ok()))
        .value("status", status.as_u16())
        .value("headers", headers(webhook).collect::<serde_json::Value>());
    match serde_json::from_str::<&RawValue>(&webhook.body) {
        Ok(body) => line.raw("body", &json::on_one_line(body.get())),
        Err(_) => line.value("body", &webhook.body),
    };
    output::json(&String::from_utf8_lossy(&line.finish()))
}
