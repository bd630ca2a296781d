//! `status` and `reload`.

use super::client::Client;
use super::output::{self, paint};
use super::{Globals, Outcome};
use crate::admin::Severity;
use crate::admin::status::{EndpointStatus, Reload, Status};
use crate::text::{count, excerpt, grouped, printable};
use crate::units::show_size;

pub fn show(globals: &Globals) -> Outcome {
    Client::admin(globals)?.get("/v1/status", &())?.show(|status: Status| {
        if status.endpoints.is_empty() {
            output::line("No endpoints yet. Add an [[endpoint]] to the config, and reload.")?;
        } else {
            output::table(
                ["ENDPOINT", "STATE", ">PENDING", ">DEAD", ">DELIVERED", "OLDEST", "LATEST"],
                status.endpoints.iter().map(row),
            )?;
        }
        let storage = &status.storage;
        let [used, most, history, free] =
            [storage.used_bytes, storage.max_size, storage.history_bytes, storage.free_bytes].map(show_size);
        output::line("")?;
        output::line(format!(
            "Started {}, and has accepted {} since.",
            status.started_at.relative(),
            count(status.accepted, "event")
        ))?;
        output::line(format!(
            "Queues take {used} of {most}, and history {history}. The disk has {free} free."
        ))?;
        if let Some(address) = &status.http {
            output::line(format!("The dashboard is at http://{}/", printable(address)))?;
        }
        status.alarms().iter().for_each(|alarm| output::warning(alarm));
        Ok(())
    })
}

fn row(endpoint: &EndpointStatus) -> [String; 7] {
    let latest = match (endpoint.trouble(), endpoint.last_success_at) {
        _ if let Some(slowdown) = endpoint.slowdown() => paint(Severity::Held, slowdown),
        (Some(trouble), _) => paint(Severity::Bad, excerpt(trouble, 80)),
        (None, Some(at)) => format!("succeeded {}", at.relative()),
        (None, None) => "-".into(),
    };
    [
        printable(&endpoint.name).into(),
        output::state(endpoint.state),
        grouped(endpoint.pending),
        grouped(endpoint.dead),
        grouped(endpoint.delivered),
        endpoint.oldest_pending_at.map_or("-".into(), |at| at.relative()),
        latest,
    ]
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
