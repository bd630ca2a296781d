//! What the commands that replay or purge share.

use clap::Args;

use super::client::{Client, parse};
use super::{Outcome, flag_values, output};
use crate::basics::text::{count, printable};
use crate::operations::bulk::{Count, Upto};
use crate::operations::paging::When;
use crate::operations::purge::Purge;
use crate::operations::replay::Period;

#[derive(Args)]
pub struct Bulk {
    /// Only events of this type; * matches any run of characters
    #[arg(long = "type", value_name = "TYPE")]
    pub kind: Option<String>,
    /// Only count the events
    #[arg(long)]
    pub dry_run: bool,
    /// Only the events that a dry run counted, which printed this value
    #[arg(long, value_name = "VALUE")]
    pub upto: Option<Upto>,
}

#[derive(Args)]
pub struct Settled {
    /// Events accepted since a time, or a duration ago such as 2h
    #[arg(long, value_name = "WHEN", value_parser = flag_values::when)]
    since: When,
    /// And before this time
    #[arg(long, value_name = "WHEN", value_parser = flag_values::when)]
    until: Option<When>,
    /// Leave out the events that were purged
    #[arg(long)]
    no_purged: bool,
    #[command(flatten)]
    bulk: Bulk,
}

impl Settled {
    pub fn replay(self, client: &Client, path: &str) -> Outcome {
        let Self { since, until, no_purged, bulk: Bulk { kind, dry_run, upto } } = self;
        let period = Period { since, until, kind, purged: no_purged.then_some(false), upto, dry_run };
        client.post(path, &period)?.show(|replayed| show_count("Replayed", replayed))
    }
}

#[derive(Args)]
pub struct Pending {
    /// Only events accepted since a time, or a duration ago such as 2h
    #[arg(long, value_name = "WHEN", value_parser = flag_values::when)]
    since: Option<When>,
    /// Only events accepted before then
    #[arg(long, value_name = "WHEN", value_parser = flag_values::when)]
    until: Option<When>,
    #[command(flatten)]
    bulk: Bulk,
    /// Do not ask first
    #[arg(short, long)]
    yes: bool,
}

impl Pending {
    pub fn purge(self, client: &Client, path: &str, endpoint: &str) -> Outcome {
        let Self { since, until, bulk: Bulk { kind, dry_run, upto }, yes } = self;
        let mut purge = Purge { since, until, kind, upto, dry_run };
        if !yes && !dry_run {
            let counted: Count = parse(&client.post(path, &Purge { dry_run: true, ..purge.clone() })?.text)?;
            output::confirm(&format!(
                "Drop {} of {}?",
                count(counted.count, "undelivered event"),
                printable(endpoint)
            ))?;
            purge.upto = counted.upto;
        }
        client.post(path, &purge)?.show(|purged| show_count("Purged", purged))
    }
}

/// `done` says what has happened, unless it was a dry run.
pub fn show_count(done: &str, Count { count: events, upto, warnings }: Count) -> Outcome {
    warnings.iter().for_each(|warning| output::warning(warning));
    output::line(match upto {
        Some(upto) => format!("Counted {}; to act on those alone, add --upto {upto}", count(events, "event")),
        None => format!("{done} {}", count(events, "event")),
    })
}
