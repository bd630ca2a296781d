//! Whether the nodes' configs say the same. They are compared by salted hashes, since they hold secrets.

use tracing::{info, warn};

use super::Node;
use crate::basics::name::QueueId;
use crate::basics::text::{count, quoted};
use crate::config::{Config, Origin};
use crate::delivery::fingerprint_with;
use crate::store::postgres::SCHEMA_VERSION;
use crate::store::postgres::group::{NodeRow, NodeState, Placement, View};

/// In the order of [`Node::hash_sections`].
const SECTIONS: [&str; 5] = ["[defaults]", "[limits]", "[storage]", "[network]", "[[event_type]]"];
const MOST_NAMED: usize = 3;

impl Node {
    fn hash_text(&self, text: &str) -> i64 {
        self.tables.hash(&mut [text.as_bytes()].into_iter()).cast_signed()
    }

    /// The schema's version follows the hashes, to tell builds apart that have the same version number.
    pub(super) fn hash_sections(&self, config: &Config) -> Vec<i64> {
        let texts: [String; SECTIONS.len()] = [
            config.sorted_defaults(),
            format!("{:?}", config.limits),
            format!("{:?}", config.storage),
            format!("{:?}", config.network.allow),
            format!("{:?}", config.catalogue),
        ];
        texts.iter().map(|text| self.hash_text(text)).chain([SCHEMA_VERSION.into()]).collect()
    }

    /// Of what they mean, so a secret may come from a file on one node and from a variable on another.
    pub(super) fn hash_endpoints(&self, config: &Config) -> Vec<(QueueId, i64)> {
        let hashed = config.endpoints.values().map(|endpoint| {
            if endpoint.origin == Origin::Api {
                return (endpoint.queue.clone(), 0);
            }
            let requests = fingerprint_with(endpoint, &config.network, |parts| self.tables.hash(parts));
            let settings = (requests, &endpoint.interest, &endpoint.policy, endpoint.queue_settings);
            (endpoint.queue.clone(), self.hash_text(&format!("{settings:?}")))
        });
        hashed.collect()
    }

    pub(super) fn compare_configs(&self, view: &View, queues: &[Placement]) {
        let found = disagreement(view, queues);
        match (std::mem::replace(&mut self.findings.lock().disagreement, found.clone()), found) {
            (former, Some(found)) if former.as_ref() != Some(&found) => warn!("{found}"),
            (Some(_), None) => info!("the nodes' configs agree again"),
            _ => {}
        }
    }
}

fn disagreement(view: &View, queues: &[Placement]) -> Option<String> {
    let active: Vec<&NodeRow> = view.nodes.iter().filter(|node| node.state == NodeState::Active).collect();
    let first = active.first()?;
    // Another version may hash the same settings differently.
    let can_compare = active.iter().all(|node| {
        node.version == first.version
            && node.sections.get(SECTIONS.len()) == first.sections.get(SECTIONS.len())
    });
    let differs =
        |at: usize| can_compare && active.iter().any(|node| node.sections.get(at) != first.sections.get(at));
    let mut parts: Vec<String> =
        (0..SECTIONS.len()).filter(|at| differs(*at)).map(|at| SECTIONS[at].into()).collect();

    let is_disputed = |placed: &&Placement| {
        let holders = active.iter().filter(|node| placed.holders.contains(&node.id)).count();
        !placed.is_changing
            && holders > 0
            && (holders < active.len() || can_compare && placed.settings_differ)
    };
    let disputed: Vec<_> = queues.iter().filter(is_disputed).collect();
    parts.extend(
        disputed.iter().take(MOST_NAMED).map(|placed| format!("the endpoint {}", quoted(&placed.queue))),
    );
    if disputed.len() > MOST_NAMED {
        parts.push(count((disputed.len() - MOST_NAMED) as u64, "further endpoint"));
    }
    (!parts.is_empty()).then(|| {
        format!("the nodes' configs disagree on {}; each routes its own events by its own", parts.join(", "))
    })
}
