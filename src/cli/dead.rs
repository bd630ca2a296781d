//! `dead`

use clap::{ArgGroup, Args, Subcommand};

use super::bulk::{Bulk, show_count};
use super::client::{Client, parse};
use super::{Exit, Globals, Outcome, flag_values, output};
use crate::basics::text::{count, excerpt, printable};
use crate::json;
use crate::operations::bulk::Count;
use crate::operations::dead::{DeadQuery, DeathView, Selection};
use crate::operations::events::EventBody;
use crate::operations::paging::{Page, When};

/// List, replay, purge or export the events that could not be delivered
#[derive(Subcommand)]
#[command(after_help = "\
Examples:
  hookspool dead list --endpoint crm
  hookspool dead replay --endpoint crm --since 2h
  hookspool dead export > dead.jsonl")]
pub enum Command {
    /// List dead events, oldest first
    List {
        #[command(flatten)]
        filter: Filter,
        /// How many to list, up to 1000
        #[arg(short = 'n', long, default_value_t = 100, value_name = "N")]
        limit: usize,
    },
    /// Queue dead events again, with the same ids
    Replay(Choice),
    /// Drop dead events
    Purge {
        #[command(flatten)]
        choice: Choice,
        /// Do not ask first
        #[arg(short, long)]
        yes: bool,
    },
    /// Write dead events as JSON Lines, which `send --file` reads
    Export(Filter),
}

#[derive(Args)]
pub struct Filter {
    /// Only this tenant's events
    #[arg(long)]
    tenant: Option<String>,
    /// Only this endpoint's events
    #[arg(short, long, value_name = "NAME")]
    endpoint: Option<String>,
    /// Only those that died since a time, or a duration ago such as 2h
    #[arg(long, value_name = "WHEN", value_parser = flag_values::when)]
    since: Option<When>,
}

#[derive(Args)]
#[command(group = ArgGroup::new("which").required(true).multiple(true).args(["ids", "endpoint", "tenant", "kind", "since", "until", "all"]))]
pub struct Choice {
    /// Only these events
    #[arg(value_name = "ID")]
    ids: Vec<String>,
    #[command(flatten)]
    filter: Filter,
    /// Only those that died before then
    #[arg(long, value_name = "WHEN", value_parser = flag_values::when)]
    until: Option<When>,
    #[command(flatten)]
    bulk: Bulk,
    /// Every dead event
    #[arg(long)]
    all: bool,
}

impl Filter {
    fn query(self, limit: usize) -> DeadQuery {
        DeadQuery {
            tenant: self.tenant,
            endpoint: self.endpoint,
            since: self.since,
            limit: Some(limit),
            cursor: None,
        }
    }
}

impl Choice {
    fn selection(self) -> Selection {
        let Self {
            ids,
            filter: Filter { tenant, endpoint, since },
            until,
            bulk: Bulk { kind, upto, dry_run },
            all,
        } = self;
        let ids = Some(ids).filter(|ids| !ids.is_empty());
        Selection { endpoint, tenant, kind, since, until, upto, all, ids, sequence: None, dry_run }
    }
}

fn apply(client: &Client, path: &str, selection: &Selection, done: &str) -> Outcome {
    client.post(path, selection)?.show(|changed: Count| match changed.count {
        0 if selection.ids.is_some() => {
            Err(Exit::No.because("no such event is dead; `hookspool show ID` says where it is"))
        }
        _ => show_count(done, changed),
    })
}

impl Command {
    pub fn run(self, globals: &Globals) -> Outcome {
        let client = Client::admin(globals)?;
        match self {
            Self::List { filter, limit } => {
                let is_filtered =
                    filter.tenant.is_some() || filter.endpoint.is_some() || filter.since.is_some();
                client.get("/v1/dead", &filter.query(limit))?.show(|page| list(page, is_filtered))
            }
            Self::Replay(choice) => apply(&client, "/v1/dead/replay", &choice.selection(), "Replayed"),
            Self::Purge { choice, yes } => {
                let mut selection = choice.selection();
                if !yes && !selection.dry_run {
                    let counted =
                        client.post("/v1/dead/purge", &Selection { dry_run: true, ..selection.clone() })?;
                    let counted: Count = parse(&counted.text)?;
                    let owner = selection.endpoint.as_ref().or(selection.tenant.as_ref());
                    let owner = owner.map_or("all endpoints".into(), |owner| printable(owner));
                    output::confirm(&format!("Drop {} of {owner}?", count(counted.count, "dead event")))?;
                    selection.upto = counted.upto;
                }
                apply(&client, "/v1/dead/purge", &selection, "Purged")
            }
            Self::Export(filter) => {
                let name = filter.endpoint.as_deref().unwrap_or("NAME");
                output::hint(&format!(
                    "`send --file` gives these to every endpoint that wants them; \
                     add `--endpoint {name}` for that one alone, or use `dead replay`"
                ));
                let write = |item: &str| {
                    let event =
                        serde_json::to_string(&parse::<EventBody>(item)?).map_err(std::io::Error::other)?;
                    output::json(&json::on_one_line(&event)).map(|()| true)
                };
                client.each_item("/v1/dead", &filter.query(1000), write).map(drop)
            }
        }
    }
}

fn list(page: Page<Box<serde_json::value::RawValue>>, is_filtered: bool) -> Outcome {
    if page.items.is_empty() {
        return output::line(if is_filtered { "None match these filters." } else { "Nothing is dead." });
    }
    let mut rows = Vec::new();
    for item in &page.items {
        let (death, event): (DeathView, EventBody) = (parse(item.get())?, parse(item.get())?);
        let [endpoint, id, reason] =
            [&death.endpoint, &event.id, &death.reason].map(|text| printable(text).into());
        rows.push([
            death.died_at.relative(),
            endpoint,
            id,
            excerpt(&event.kind, 40),
            death.attempts.to_string(),
            reason,
        ]);
    }
    output::table(["DIED", "ENDPOINT", "EVENT", "TYPE", ">TRIES", "REASON"], rows)?;
    if page.next.is_some() {
        output::hint("there are more; narrow the list, raise --limit, or use `hookspool dead export`");
    }
    Ok(())
}
