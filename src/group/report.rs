//! The group, as `status` shows it.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Node;
use crate::basics::text::{count, quoted};
use crate::basics::time::WallTime;
use crate::basics::units::show_duration;
use crate::config::{Config, Unusable};
use crate::event::{Code, Refusal};
use crate::store::postgres::group::NodeState;
use crate::store::postgres::{Fault, FaultKind, OldTransaction};

const MOST_NAMED: usize = 3;

/// What the node's tasks have noticed.
#[derive(Default)]
pub struct Findings {
    /// Why the last try to get or renew the lease failed, if it did.
    pub lease_error: Option<String>,
    pub disagreement: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct GroupStatus {
    /// The node that answers.
    pub node: String,
    /// In the order in which they joined.
    pub nodes: Vec<NodeStatus>,
    /// Endpoints that are between owners.
    pub unowned_endpoints: u64,
    pub configs_disagree: bool,
    pub replication: Replication,
    pub outbox: Outbox,
    /// What keeps this node from accepting or delivering.
    #[serde(default)]
    pub faults: Vec<Fault>,
    /// While it lasts, PostgreSQL cannot remove what the group deletes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub old_transaction: Option<OldTransaction>,
    /// What an operator should put right.
    pub warnings: Vec<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct NodeStatus {
    /// `HOST:PID`
    pub name: String,
    pub state: NodeState,
    pub version: String,
    pub joined_at: WallTime,
    /// The number that it owns.
    pub endpoints: u64,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Replication {
    /// Whether a standby has each event before it is acknowledged.
    pub is_synchronous: bool,
    /// Those that are connected, synchronous or not. A change feed is none.
    pub standbys: u64,
    /// `postgres_replicated` is set.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_storage_replicated: bool,
}

impl fmt::Display for Replication {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.is_synchronous, self.standbys) {
            _ if self.is_storage_replicated => f.write_str("by the storage, as postgres_replicated says"),
            (false, 0) => f.write_str("none"),
            (true, 0) => f.write_str("synchronous, but no standby is connected, so nothing can be committed"),
            (false, standbys) => write!(f, "asynchronous, to {}", count(standbys, "standby")),
            (true, standbys) => write!(f, "synchronous, with {} connected", count(standbys, "standby")),
        }
    }
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Outbox {
    /// Rows that are not accepted yet.
    pub waiting: u64,
    /// Rows that were refused, and are kept with the reason.
    pub rejected: u64,
}

impl Findings {
    fn warnings(&self, Config { unusable, .. }: &Config) -> Vec<String> {
        let describe = |(name, Unusable { error, .. }): (&String, &Unusable)| {
            format!("this node routes no event to {}, which its config makes invalid: {error}", quoted(name))
        };
        let mut warnings = Vec::from_iter(self.disagreement.clone());
        warnings.extend(unusable.iter().take(MOST_NAMED).map(describe));
        if unusable.size() > MOST_NAMED {
            let more = count((unusable.size() - MOST_NAMED) as u64, "further registered endpoint");
            warnings.push(format!("the same goes for {more}; the log names them"));
        }
        warnings
    }
}

impl Node {
    /// What keeps this node from accepting or delivering. It does not ask the database.
    pub fn faults(&self) -> Vec<Fault> {
        self.faults_of_whole_node().into_iter().chain(self.store.queue_fault()).collect()
    }

    fn faults_of_whole_node(&self) -> Vec<Fault> {
        match self.check_membership() {
            Ok(()) => self.store.faults.current(),
            Err(Refusal { message, .. }) => vec![Fault { kind: FaultKind::Lease, message }],
        }
    }

    /// The error names the first fault. One queue's fault does not count, since the node serves the others.
    pub fn check_health(&self) -> Result<(), Refusal> {
        self.faults_of_whole_node()
            .into_iter()
            .next()
            .map_or(Ok(()), |fault| Err(Code::StorageFailed.because(fault.message)))
    }

    /// It needs no lease, since a database that takes no commits can still say why.
    pub async fn status(&self) -> Result<GroupStatus, Refusal> {
        let read = async {
            let (view, shares) = (self.tables.view(0).await?, self.tables.shares().await?);
            std::io::Result::Ok((
                view,
                shares,
                self.store.durability().await?,
                self.store.outbox_report().await?,
            ))
        };
        let (view, shares, durability, outbox) = self.unless_cut_off(read).await?;
        let share_of = |owner| shares.get(&owner).copied().unwrap_or(0);
        let (faults, old_transaction) = (self.faults(), self.store.old_transaction());
        let mut warnings = Vec::from_iter(faults.iter().map(|fault| fault.message.clone()));
        warnings.extend(old_transaction.iter().map(|OldTransaction { holder, seconds }| {
            let age = show_duration(Duration::from_secs(*seconds));
            format!(
                "{holder} has kept an old snapshot of the database for {age}; until it ends, the tables grow"
            )
        }));
        warnings.extend(durability.warning().map(String::from));
        warnings.extend(self.findings.lock().warnings(&self.config.get()));
        if outbox.rejected > 0 {
            warnings.push(format!("the outbox has {}", count(outbox.rejected, "rejected row")));
        }
        let nodes = view.nodes.into_iter().map(|node| NodeStatus {
            endpoints: share_of(Some(node.id)),
            name: node.name,
            state: node.state,
            version: node.version,
            joined_at: node.joined_at,
        });
        Ok(GroupStatus {
            node: self.name.clone(),
            nodes: nodes.collect(),
            unowned_endpoints: share_of(None),
            configs_disagree: self.findings.lock().disagreement.is_some(),
            replication: Replication {
                is_synchronous: durability.is_synchronous && !durability.has_synchronous_feed,
                is_storage_replicated: durability.is_storage_replicated,
                standbys: durability.standbys,
            },
            outbox: Outbox { waiting: outbox.waiting, rejected: outbox.rejected },
            faults,
            old_transaction,
            warnings,
        })
    }
}
