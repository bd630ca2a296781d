//! The daemon as one node of a group that shares a PostgreSQL. Nodes know of each other only through it.
//!
//! | file | job |
//! |---|---|
//! | `membership` | joins, renews the lease, evicts nodes that do not, and leaves |
//! | `polling` | keeps a view of the group, and fetches this node's messages |
//! | `reconcile` | brings the database and the drivers in line with this node's config |
//! | `balance`, `spread` | decides who owns which queue, and takes or gives up this node's part |
//! | `registry` | applies and makes changes to the registry |
//! | `messages`, `remote` | reaches the drivers of other nodes |
//! | `agreement`, `report` | compares configs, and describes the group |
//!
//! Invariants:
//! - A node sends and accepts events only under a lease, which ends here before it ends in the database.
//! - A lease that has ended is never resumed. The node joins again under a new id, and takes its queues anew.
//! - A node accepts events only once it has applied every change to the registry that has been answered.

mod agreement;
mod balance;
mod membership;
mod messages;
mod polling;
mod process;
mod reconcile;
mod registry;
mod remote;
mod report;
mod spread;

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

pub use crate::store::postgres::{Fault, FaultKind};
pub use registry::RegistryChange;
pub use remote::Observed;
pub use report::{GroupStatus, NodeStatus};

use crate::delivery::Drivers;
use crate::event::{Code, Refusal};
use crate::spool::{ConfigInUse, Lease, Spool};
use crate::store::postgres::PostgresStore;
use crate::store::postgres::group::{NodeId, NodeRow, NodeState, Tables, View};

/// How long a node without a lease lets the database take over a request that needs none.
const PATIENCE_WITHOUT_LEASE: Duration = Duration::from_secs(2);

pub struct Node {
    pub name: String,
    pub tables: Tables,
    store: Arc<PostgresStore>,
    spool: Arc<Spool>,
    drivers: Arc<Drivers>,
    config: Arc<ConfigInUse>,
    /// The last one in which the node finished joining.
    term: ArcSwap<Term>,
    view: watch::Sender<Arc<View>>,
    pace: polling::Pace,
    inquiries: messages::Inquiries,
    /// Whoever changes the config, the drivers or what this node owns holds this.
    state: tokio::sync::Mutex<State>,
    findings: Mutex<report::Findings>,
    is_leaving: AtomicBool,
    has_joined: CancellationToken,
}

/// What `reconcile` has done, and has left to do.
#[derive(Default)]
struct State {
    registry: registry::Progress,
    balance: balance::Balance,
    /// The term in which the database was last told all of this node's endpoints, if that still holds.
    published_in: Option<NodeId>,
}

/// One stay in the group, from joining until the lease ends.
#[derive(Clone)]
struct Term {
    id: NodeId,
    lease: Arc<Lease>,
    ended: CancellationToken,
}

impl Term {
    /// Gives up on the database when the term ends, so that a connection that hangs does not delay the next.
    async fn run<T>(&self, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
        let finished = self.ended.run_until_cancelled(work).await;
        finished.unwrap_or_else(|| Err(io::Error::other("this node's lease in the database has ended")))
    }

    fn end(&self) {
        self.lease.end();
        self.ended.cancel();
    }
}

impl View {
    fn active(&self) -> Vec<NodeId> {
        self.nodes.iter().filter(|node| node.state == NodeState::Active).map(|node| node.id).collect()
    }

    fn live_besides(&self, own: NodeId) -> impl Iterator<Item = &NodeRow> {
        self.nodes.iter().filter(move |node| node.state.is_live() && node.id != own)
    }

    fn node(&self, id: NodeId) -> Option<&NodeRow> {
        self.nodes.iter().find(|node| node.id == id)
    }

    /// The one that does what only one should.
    fn is_eldest(&self, id: NodeId) -> bool {
        self.active().first() == Some(&id)
    }
}

impl Node {
    /// It does nothing, and accepts no event, until it has [joined](Self::join).
    pub fn new(
        store: Arc<PostgresStore>,
        spool: Arc<Spool>,
        drivers: Arc<Drivers>,
        config: Arc<ConfigInUse>,
    ) -> Arc<Self> {
        let term = Term { id: 0, lease: Arc::new(Lease::expired()), ended: CancellationToken::new() };
        term.end();
        spool.require(term.lease.clone());
        Arc::new(Self {
            name: process::name(),
            tables: Tables::of(store.clone()),
            term: ArcSwap::from_pointee(term),
            view: watch::Sender::default(),
            pace: polling::Pace::new(),
            inquiries: messages::Inquiries::default(),
            state: tokio::sync::Mutex::default(),
            findings: Mutex::default(),
            is_leaving: false.into(),
            has_joined: CancellationToken::new(),
            store,
            spool,
            drivers,
            config,
        })
    }

    /// The error says why this node is not a member at present.
    pub fn check_membership(&self) -> Result<(), Refusal> {
        self.term().map(drop)
    }

    fn term(&self) -> Result<Arc<Term>, Refusal> {
        Some(self.term.load_full()).filter(|term| term.lease.is_held()).ok_or_else(|| self.cut_off())
    }

    fn cut_off(&self) -> Refusal {
        match &self.findings.lock().lease_error {
            Some(error) => Code::StorageFailed
                .because(format!("this node cannot renew its lease in the database: {error}")),
            None => Lease::refusal(),
        }
    }

    /// A node that is cut off gives one cause everywhere, whichever call failed first.
    fn explain(&self, refusal: Refusal) -> Refusal {
        self.check_membership().err().filter(|_| refusal.code == Code::StorageFailed).unwrap_or(refusal)
    }

    fn view(&self) -> Arc<View> {
        self.view.borrow().clone()
    }

    /// Work may take long while the database is well. But nobody should wait long for one that is not.
    pub async fn unless_cut_off<T, E: Into<Refusal>>(
        &self,
        work: impl Future<Output = Result<T, E>>,
    ) -> Result<T, Refusal> {
        let is_cut_off = async {
            tokio::time::sleep(PATIENCE_WITHOUT_LEASE).await;
            if let Ok(term) = self.term() {
                term.ended.cancelled().await;
            }
        };
        tokio::select! {
            biased;
            result = work => result.map_err(|error| self.explain(error.into())),
            () = is_cut_off => Err(self.cut_off()),
        }
    }
}
