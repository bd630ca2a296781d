//! `status`, `health` and `reload`.

use clap::Args;

use super::client::Client;
use super::output::{self, paint};
use super::{Globals, Outcome};
use crate::api::HEALTH_PATH;
use crate::basics::text::{count, excerpt, grouped, printable};
use crate::basics::units::show_size;
use crate::group::{GroupStatus, NodeStatus};
use crate::operations::Severity;
use crate::operations::status::{EndpointStatus, Reload, Status, StatusQuery};

/// Past this, the table would push the endpoints in trouble off the screen.
const MOST_ROWS: usize = 40;
/// What [`show_group`] prints besides a row for each node.
const GROUP_LINES: usize = 5;
const HEADINGS: [&str; 9] =
    ["ENDPOINT", "STATE", ">PENDING", ">DEAD", ">DELIVERED", "OLDEST", "TENANT", "OWNER", "LATEST"];

/// Show each endpoint's state and counts, those in trouble first
#[derive(Args)]
pub struct Show {
    /// Only this tenant's endpoints
    #[arg(long)]
    tenant: Option<String>,
    /// List every endpoint, however many there are
    #[arg(long)]
    all: bool,
}

impl Show {
    pub fn run(self, globals: &Globals) -> Outcome {
        show(globals, &StatusQuery { tenant: self.tenant }, self.all)
    }
}

fn table(endpoints: &mut [EndpointStatus], most_rows: usize) -> Outcome {
    endpoints.sort_by_key(EndpointStatus::urgency);
    let shown = &endpoints[..endpoints.len().min(most_rows)];
    let has = |column: fn(&EndpointStatus) -> bool| shown.iter().any(column);
    let (has_tenants, has_owners) = (has(|each| each.tenant.is_some()), has(|each| each.owner.is_some()));
    let is_shown = |heading| (heading != "TENANT" || has_tenants) && (heading != "OWNER" || has_owners);
    let cells = |endpoint| row(endpoint).into_iter().zip(HEADINGS).filter(|(_, heading)| is_shown(*heading));
    let headings: Vec<_> = HEADINGS.into_iter().filter(|heading| is_shown(*heading)).collect();
    output::table_of_any_width(
        &headings,
        shown.iter().map(|endpoint| cells(endpoint).map(|(cell, _)| cell).collect()),
    )?;
    if shown.len() == endpoints.len() {
        return Ok(());
    }
    let sum = |part: fn(&EndpointStatus) -> u64| grouped(endpoints.iter().map(part).sum());
    output::line(format!(
        "\nOf {}, {} in trouble; {} pending and {} dead events. --all lists the rest, and --tenant narrows.",
        count(endpoints.len() as u64, "endpoint"),
        sum(|each| each.is_in_trouble().into()),
        sum(|each| each.pending),
        sum(|each| each.dead),
    ))
}

fn show(globals: &Globals, query: &StatusQuery, lists_all: bool) -> Outcome {
    Client::admin(globals)?.get("/v1/status", query)?.show(|mut status: Status| {
        if !status.endpoints.is_empty() {
            let taken = status.group.as_ref().map_or(0, |group| GROUP_LINES + group.nodes.len());
            let room = MOST_ROWS - taken.min(MOST_ROWS / 2);
            table(&mut status.endpoints, if lists_all { usize::MAX } else { room })?;
        } else if query.tenant.is_some() {
            output::line("This tenant has no endpoints.")?;
        } else {
            output::line("No endpoints yet. Add an [[endpoint]] to the config, and reload.")?;
        }
        status.group.iter().try_for_each(show_group)?;
        let storage = &status.storage;
        let [used, most, history] =
            [storage.used_bytes, storage.max_size, storage.history_bytes].map(show_size);
        let free = storage.free_bytes.map(|free| format!(" The disk has {} free.", show_size(free)));
        output::line("")?;
        output::line(format!(
            "Started {}, and has accepted {} since.",
            status.started_at.relative(),
            count(status.accepted, "event")
        ))?;
        output::line(format!(
            "Queues take {used} of {most}, and history {history}.{}",
            free.unwrap_or_default()
        ))?;
        if let Some(address) = &status.http {
            output::line(format!("The dashboard is at http://{}/", printable(address)))?;
        }
        if let Some(url) = &status.portal {
            output::line(format!("The portal is at {}/", printable(url)))?;
        }
        status.alarms().iter().for_each(|alarm| output::warning(alarm));
        Ok(())
    })
}

fn show_group(group: &GroupStatus) -> Outcome {
    let row = |node: &NodeStatus| {
        let mark = if node.name == group.node { " (this one)" } else { "" };
        let (name, version) = (format!("{}{mark}", printable(&node.name)), printable(&node.version).into());
        [name, node.state.to_string(), grouped(node.endpoints), node.joined_at.relative(), version]
    };
    output::line("")?;
    output::table(["NODE", "STATE", ">ENDPOINTS", "JOINED", "VERSION"], group.nodes.iter().map(row))?;
    output::line("")?;
    output::line(format!("Replication: {}.", group.replication))?;
    let (waiting, rejected) = (grouped(group.outbox.waiting), grouped(group.outbox.rejected));
    output::line(format!("Outbox: {waiting} waiting, {rejected} rejected."))
}

fn row(endpoint: &EndpointStatus) -> [String; HEADINGS.len()] {
    let waiting = endpoint.waiting_for.as_ref().map(|waiting| format!("waits for {}", waiting.describe()));
    let and_waiting = waiting.as_ref().map(|waiting| format!("; {waiting}")).unwrap_or_default();
    let latest = match (endpoint.trouble(), endpoint.last_success_at) {
        _ if let Some(slowdown) = endpoint.slowdown() => paint(Severity::Held, slowdown) + &and_waiting,
        (Some(trouble), _) => paint(Severity::Bad, excerpt(trouble, 80)) + &and_waiting,
        _ if let Some(waiting) = waiting => waiting,
        (None, Some(at)) => format!("succeeded {}", at.relative()),
        (None, None) => "-".into(),
    };
    let state = match endpoint.backlog_full {
        Some(_) => paint(Severity::Bad, endpoint.state),
        None => output::state(endpoint.state),
    };
    [
        printable(&endpoint.name).into(),
        state,
        grouped(endpoint.pending),
        grouped(endpoint.dead),
        grouped(endpoint.delivered),
        endpoint.oldest_pending_at.map_or("-".into(), |at| at.relative()),
        excerpt(endpoint.tenant.as_deref().unwrap_or("-"), 40),
        printable(endpoint.owner.as_deref().unwrap_or("-")).into(),
        latest,
    ]
}

pub fn health(globals: &Globals) -> Outcome {
    Client::admin(globals)?.get(HEALTH_PATH, &())?.show(|_: serde::de::IgnoredAny| output::line("ok"))
}

pub fn reload(globals: &Globals) -> Outcome {
    Client::admin(globals)?.post("/v1/reload", &())?.show(|reload: Reload| {
        reload.warnings.iter().for_each(|warning| output::warning(warning));
        reload
            .restart_needed
            .iter()
            .for_each(|key| output::warning(&format!("`{key}` has changed, which needs a restart")));
        output::line(format!("Reloaded: {}", count(reload.endpoints as u64, "endpoint")))
    })
}
