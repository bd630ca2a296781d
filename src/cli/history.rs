//! `log` and `show`.

use std::time::Duration;

use clap::Args;

use super::client::{Client, parse};
use super::output::{self, bold, paint};
use super::{Failure, Globals, Outcome, typed};
use crate::admin::Severity;
use crate::admin::attempts::{self, AttemptQuery, AttemptView};
use crate::admin::events::{EventBody, EventQuery, Recipient, Story};
use crate::admin::paging::When;
use crate::json;
use crate::text::{count, excerpt, printable, url_encoded};

const FOLLOW_INTERVAL: Duration = Duration::from_millis(250);

/// List attempts, the latest last
#[derive(Args)]
#[command(after_help = "\
Examples:
  hookspool log --endpoint crm --outcome failed --since 2h
  hookspool log --follow --json    One JSON object a line, as they happen")]
pub struct Log {
    /// Only those to this endpoint
    #[arg(short, long, value_name = "NAME")]
    endpoint: Option<String>,
    /// Only those that carried this event or batch
    #[arg(long, value_name = "ID")]
    event: Option<String>,
    /// Only those that ended this way
    #[arg(long)]
    outcome: Option<attempts::Outcome>,
    /// Only those since a time, or a duration ago
    #[arg(long, value_name = "WHEN", value_parser = typed::when)]
    since: Option<When>,
    /// How many of the latest to list
    #[arg(short = 'n', long, default_value_t = 50, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    limit: u32,
    /// Go on listing new ones
    #[arg(short, long)]
    follow: bool,
}

impl Log {
    pub fn run(self, globals: &Globals) -> Outcome {
        let Self { endpoint, event, outcome, since, limit, follow } = self;
        let (client, limit) = (Client::admin(globals)?, limit as usize);
        let mut query =
            AttemptQuery { endpoint, event, outcome, since, limit: Some(limit), ..AttemptQuery::default() };
        let (mut found, next) = fetch(&client, &query, limit)?;
        if !follow {
            return match (globals.json, found.is_empty()) {
                (true, _) => output::json(&serde_json::json!({ "items": found, "next": next }).to_string()),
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
        attempt.attempt.to_string(),
        output::state(attempt.outcome),
        attempt.duration(),
        printable(&attempt.result()).into(),
    ]
}

/// Show an event, and what became of it at each endpoint
#[derive(Args)]
#[command(after_help = "Example:\n  hookspool show order-1042")]
pub struct Show {
    /// The event's id
    id: String,
    /// Whose event, if several tenants have the id
    #[arg(long)]
    tenant: Option<String>,
}

impl Show {
    pub fn run(self, globals: &Globals) -> Outcome {
        let reply = Client::admin(globals)?
            .get(&format!("/v1/events/{}", url_encoded(&self.id)), &EventQuery { tenant: self.tenant })?;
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
            if story.recipients.is_empty() {
                output::line("\nNo endpoint wanted this event when it was accepted.")?;
            }
            story.recipients.iter().try_for_each(show_recipient)?;
            if !story.other_tenants.is_empty() {
                output::hint(&format!(
                    "other tenants have this id too; choose with --tenant: {}",
                    story.other_tenants.join(", ")
                ));
            }
            Ok(())
        })
    }
}

fn show_recipient(Recipient { endpoint, state, reason, next_attempt_at, attempts }: &Recipient) -> Outcome {
    let reason = reason.as_ref().map(|reason| format!(": {}", printable(reason))).unwrap_or_default();
    let next =
        next_attempt_at.map(|due| format!("; the next try is due {}", due.awaited())).unwrap_or_default();
    output::line(format!("\n{}  {}{reason}{next}", bold(endpoint), output::state(*state)))?;
    let row = |attempt: &AttemptView| {
        let [when, .., number, outcome, took, answer] = row(attempt);
        [format!("  try {number}"), when, outcome, took, answer, excerpt(attempt.response.trim(), 60)]
    };
    if attempts.is_empty() {
        Ok(())
    } else {
        output::table(["", "", "", ">", "", ""], attempts.iter().map(row))
    }
}
