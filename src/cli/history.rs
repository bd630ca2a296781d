//! `log`, `show` and `resend`.

use std::time::Duration;

use clap::Args;

use super::client::{Client, parse};
use super::output::{self, bold, paint};
use super::{Exit, Failure, Globals, Outcome, flag_values};
use crate::basics::text::{count, excerpt, printable, url_encoded};
use crate::basics::time::WallTime;
use crate::json;
use crate::operations::Severity;
use crate::operations::attempts::{self, AttemptQuery, AttemptView};
use crate::operations::events::{EventBody, Recipient, Story, why_unrouted};
use crate::operations::lookup::{EventQuery, EventSummary};
use crate::operations::paging::When;
use crate::operations::resend;
use crate::store::Receipt;

const FOLLOW_INTERVAL: Duration = Duration::from_millis(250);

/// List delivery attempts, with the newest at the bottom
#[derive(Args)]
#[command(after_help = "\
Examples:
  hookspool log --endpoint crm --outcome failed --since 2h
  hookspool log --follow --json    One JSON object a line, as they happen")]
pub struct Log {
    /// Only those to this tenant's endpoints
    #[arg(long)]
    tenant: Option<String>,
    /// Only those to this endpoint
    #[arg(short, long, value_name = "NAME")]
    endpoint: Option<String>,
    /// Only those that carried this event or batch
    #[arg(long, value_name = "ID")]
    event: Option<String>,
    /// Only those that ended this way
    #[arg(long)]
    outcome: Option<attempts::Outcome>,
    /// Only those that were answered with this status
    #[arg(long, value_name = "CODE")]
    status: Option<u16>,
    /// Only those since a time, or a duration ago such as 2h
    #[arg(long, value_name = "WHEN", value_parser = flag_values::when)]
    since: Option<When>,
    /// Only those before then
    #[arg(long, value_name = "WHEN", value_parser = flag_values::when, conflicts_with = "follow")]
    until: Option<When>,
    /// How many of the latest to list
    #[arg(short = 'n', long, default_value_t = 50, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    limit: u32,
    /// Keep listing new attempts as they happen
    #[arg(short, long)]
    follow: bool,
}

impl Log {
    pub fn run(self, globals: &Globals) -> Outcome {
        let Self { tenant, endpoint, event, outcome, status, since, until, limit, follow } = self;
        let (client, limit) = (Client::admin(globals)?, limit as usize);
        let is_filtered = [&tenant, &endpoint, &event].iter().any(|text| text.is_some())
            || outcome.is_some()
            || status.is_some()
            || since.or(until).is_some();
        let mut query = AttemptQuery {
            tenant,
            endpoint,
            event,
            outcome,
            status,
            since,
            until,
            limit: Some(limit),
            ..AttemptQuery::default()
        };
        let (mut found, next) = fetch(&client, &query, limit)?;
        if !follow {
            return match (globals.json, found.is_empty()) {
                (true, _) => output::json(&serde_json::json!({ "items": found, "next": next }).to_string()),
                (false, true) if is_filtered => output::line("No attempts match these filters."),
                (false, true) => output::line("No attempts."),
                (false, false) => output::table(
                    ["WHEN", "ENDPOINT", "EVENT", "TYPE", ">TRY", "OUTCOME", ">TOOK", "ANSWER"],
                    found.iter().rev().map(row),
                ),
            };
        }
        loop {
            for attempt in found.iter().rev() {
                if globals.json {
                    output::json(&serde_json::json!(attempt).to_string())?;
                } else {
                    output::line(format!(
                        "{}  {}",
                        paint(Severity::Plain, attempt.time),
                        row(attempt)[1..].join("  ")
                    ))?;
                }
            }
            (query.after, query.limit) =
                (found.first().and_then(|latest| latest.serial).or(query.after), Some(1000));
            std::thread::sleep(FOLLOW_INTERVAL);
            (found, _) = fetch(&client, &query, usize::MAX)?;
        }
    }
}

/// Newest first, and the cursor of the rest.
fn fetch(
    client: &Client,
    query: &AttemptQuery,
    most: usize,
) -> Result<(Vec<AttemptView>, Option<String>), Failure> {
    let mut found: Vec<AttemptView> = Vec::new();
    let mut next = client.each_item("/v1/attempts", query, |item| {
        found.push(parse(item)?);
        Ok(found.len() < most)
    })?;
    if found.len() > most {
        found.truncate(most);
        next = found.last().and_then(|last| last.serial).map(|serial| serial.to_string());
    }
    Ok((found, next))
}

fn row(attempt: &AttemptView) -> [String; 8] {
    let carried = match &*attempt.event_ids {
        _ if attempt.events > 1 => count(attempt.events, "event"),
        [only] => only.clone(),
        _ => attempt.delivery_id.clone(),
    };
    [
        attempt.time.relative(),
        printable(&attempt.endpoint).into(),
        printable(&carried).into(),
        excerpt(&attempt.kind, 40),
        attempt.number().map_or("-".into(), |number| number.to_string()),
        output::state(attempt.outcome),
        attempt.duration(),
        printable(&attempt.result()).into(),
    ]
}

/// Show an event, and what became of it at each endpoint
#[derive(Args)]
#[command(after_help = "Example:\n  hookspool show order-1042-paid")]
pub struct Show {
    #[command(flatten)]
    which: WhichEvent,
    /// The one that went to this endpoint, if several events have the id
    #[arg(short, long, value_name = "NAME")]
    endpoint: Option<String>,
}

#[derive(Args)]
struct WhichEvent {
    /// The event's id, or the one that a receiver saw
    id: String,
    /// The event's tenant, if several events have the id
    #[arg(long)]
    tenant: Option<String>,
    /// The event's type, if several events have the id
    #[arg(long = "type", value_name = "TYPE")]
    kind: Option<String>,
    /// Which of several events that have the id, from 1 for the oldest
    #[arg(long, value_name = "N")]
    position: Option<usize>,
}

/// Send a stored event again, to one endpoint
#[derive(Args)]
#[command(after_help = "Example:\n  hookspool resend order-1042-paid --endpoint crm")]
pub struct Resend {
    #[command(flatten)]
    which: WhichEvent,
    /// The endpoint to send it to, which need not subscribe to the event
    #[arg(short, long, value_name = "NAME")]
    endpoint: String,
}

impl Resend {
    pub fn run(self, globals: &Globals) -> Outcome {
        let Self { which: WhichEvent { id, tenant, kind, position }, endpoint } = self;
        let (path, body) = (
            format!("/v1/events/{}/resend", url_encoded(&id)),
            resend::Resend { endpoint, tenant, kind, position, sequence: None },
        );
        Client::admin(globals)?.post(&path, &body)?.show(|receipt: Receipt| match receipt.endpoints {
            0 => Err(Exit::TryLater.because("the endpoint's backlog is full, so the event was not queued")),
            _ => output::line(printable(&format!("{}  queued for {}", receipt.id, body.endpoint))),
        })
    }
}

impl Show {
    pub fn run(self, globals: &Globals) -> Outcome {
        let Self { which: WhichEvent { id, tenant, kind, position }, endpoint } = self;
        let query = EventQuery { tenant, kind, endpoint, position, sequence: None };
        let reply = Client::admin(globals)?.get(&format!("/v1/events/{}", url_encoded(&id)), &query)?;
        reply.show(|story: Story| {
            let event: EventBody = parse(&reply.text)?;
            output::line(format!("{}  {}", bold(&event.kind), printable(&event.id)))?;
            let tenant =
                event.tenant.map(|tenant| format!(", for tenant {}", printable(&tenant))).unwrap_or_default();
            output::line(format!(
                "Accepted {} ({}){tenant}\n",
                story.accepted_at.relative(),
                story.accepted_at
            ))?;
            json::indented(event.payload.get()).lines().try_for_each(|line| output::line(printable(line)))?;
            let deliveries = story.deliveries();
            if deliveries.is_empty() {
                output::line(format!("\n{}", why_unrouted(true)))?;
            }
            for (sequence, accepted_at, recipient) in deliveries {
                show_recipient(recipient, Some(accepted_at).filter(|_| sequence != story.first_sequence()))?;
            }
            if story.unlisted_copies > 0 {
                output::line(format!(
                    "\nNot shown: {}, all settled.",
                    count(story.unlisted_copies, "older resend")
                ))?;
            }
            show_others(&Vec::from_iter(story.others.iter().filter(|other| !other.is_copy)))
        })
    }
}

fn show_others(others: &[&EventSummary]) -> Outcome {
    if others.is_empty() {
        return Ok(());
    }
    output::line("\nOther events have this id too. Choose with --tenant, --type, --endpoint or --position.")?;
    let row = |other: &EventSummary| {
        let [tenant, source] =
            [&other.tenant, &other.source].map(|text| excerpt(text.as_deref().unwrap_or("-"), 40));
        [other.position.to_string(), excerpt(&other.kind, 40), tenant, source, other.accepted_at.relative()]
    };
    output::table([">POSITION", "TYPE", "TENANT", "SOURCE", "ACCEPTED"], others.iter().copied().map(row))
}

fn show_recipient(recipient: &Recipient, resent_at: Option<WallTime>) -> Outcome {
    let Recipient { endpoint, state, wire_id, reason, next_attempt_at, attempts, .. } = recipient;
    let reason = reason.as_ref().map(|reason| format!(": {}", printable(reason))).unwrap_or_default();
    let next =
        next_attempt_at.map(|due| format!("; the next try is due {}", due.awaited())).unwrap_or_default();
    let removed = if recipient.is_removed { " (removed)" } else { "" };
    output::line(format!("\n{}{removed}  {}{reason}{next}", bold(endpoint), output::state(*state)))?;
    if let Some(at) = resent_at {
        output::line(format!("  resent {}", at.relative()))?;
    }
    if let Some(wire_id) = wire_id {
        output::line(format!("  with the id {}", printable(wire_id)))?;
    }
    let row = |attempt: &AttemptView| {
        let [when, .., outcome, took, answer] = row(attempt);
        let number = attempt.number().map_or("  -".into(), |number| format!("  try {number}"));
        [number, when, outcome, took, answer, excerpt(attempt.response.trim(), 60)]
    };
    if attempts.is_empty() {
        Ok(())
    } else {
        output::table(["", "", "", ">", "", ""], attempts.iter().map(row))
    }
}
