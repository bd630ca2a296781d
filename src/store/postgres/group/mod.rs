//! The tables through which the nodes of a group work together. `schema/group.sql` describes them.
//!
//! Nothing here decides anything: `crate::group` does.

mod endpoints;
mod expiring;
mod messages;
mod nodes;
pub(super) mod registry;
mod responses;

use std::sync::Arc;

pub use endpoints::{Ownership, Placement};
pub use nodes::{Applicant, LeaseConnection, NodeId, NodeRow, NodeState, View};
pub use registry::{Changes, RegistryLock};

use super::database::Pooled;
use super::{PostgresStore, Purpose};

pub struct Tables {
    store: Arc<PostgresStore>,
    /// Whoever holds the registry's lock needs a second connection, so only one at a time may wait for it.
    registry_guard: tokio::sync::Mutex<()>,
}

impl Tables {
    pub fn of(store: Arc<PostgresStore>) -> Self {
        Self { store, registry_guard: tokio::sync::Mutex::default() }
    }

    /// The same on all nodes, and means nothing without the database.
    pub fn hash(&self, parts: &mut dyn Iterator<Item = &[u8]>) -> u64 {
        self.store.salt.hash(parts)
    }

    async fn connection(&self) -> std::io::Result<Pooled<'_>> {
        self.store.database().connection(Purpose::Brief).await
    }
}
