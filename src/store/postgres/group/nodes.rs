//! The nodes and their leases.

use std::io;
use std::time::Duration;

use super::Tables;
use crate::basics::time::{Moment, WallTime};
use crate::store::postgres::connection::{Connection, Lock, only_row, sql};

pub type NodeId = i64;

#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum NodeState {
    /// It has yet to say which endpoints it has.
    Joining,
    Active,
    /// It is stopping, and finishes its requests.
    Leaving,
    /// Its lease has run out, and it may still rejoin before another node steps in.
    Silent,
    /// Its endpoints are being handed to the others.
    Lapsed,
}

impl NodeState {
    pub fn is_live(self) -> bool {
        matches!(self, Self::Joining | Self::Active | Self::Leaving)
    }
}

impl std::fmt::Display for NodeState {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        serde::Serialize::serialize(self, f)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct NodeRow {
    pub id: NodeId,
    pub name: String,
    pub version: String,
    pub state: NodeState,
    pub joined_at: WallTime,
    pub applied: i64,
    pub changes: i64,
    pub sections: Vec<i64>,
}

/// The group at one moment.
#[derive(Debug, Default, PartialEq)]
pub struct View {
    /// In order of id, which is the order in which they joined.
    pub nodes: Vec<NodeRow>,
    pub registry_version: i64,
    pub has_messages: bool,
}

pub struct Applicant {
    pub name: String,
    pub pid: i32,
    pub pid_scope: Option<String>,
}

/// A connection of its own, so that a busy pool costs no lease.
pub struct LeaseConnection {
    connection: Connection,
    session_name: String,
}

impl LeaseConnection {
    /// The nodes whose processes this one can see, with their process ids.
    pub async fn neighbours(&self, applicant: &Applicant) -> io::Result<Vec<(NodeId, i32)>> {
        let sql = "SELECT id, pid FROM nodes WHERE pid_scope = $1";
        let rows = self.connection.query(sql, &[&applicant.pid_scope]).await?;
        Ok(rows.iter().map(|row| (row.get(0), row.get(1))).collect())
    }

    /// Also ends the leases that this process had before.
    ///
    /// A commit that waits for a standby outlives its connection. The lock lets only one wait, so that
    /// the tries of a long outage time out, and do not use up the server's connections.
    pub async fn join(&self, applicant: &Applicant, lease: Duration) -> io::Result<NodeId> {
        let insert = "WITH former AS (UPDATE nodes SET state = 'lapsed' WHERE session_name = $3)
            INSERT INTO nodes (name, version, session_name, pid, pid_scope, lease_until)
            VALUES ($1, $2, $3, $4, $5, now() + make_interval(secs => $6)) RETURNING id";
        let (Applicant { name, pid, pid_scope }, version) = (applicant, env!("CARGO_PKG_VERSION"));
        let insert = sql!(insert, name, version, &self.session_name, pid, pid_scope, lease.as_secs_f64());
        let statements = [Lock::Joining.exclusive(), insert];
        let row = only_row(self.connection.run(&statements).await?.swap_remove(1))?;
        Ok(row.get(0))
    }

    /// Gives the other nodes whose leases have run out, or `None` if this one's has been ended.
    pub async fn renew(&self, node: NodeId, lease: Duration) -> io::Result<Option<Vec<NodeId>>> {
        let sql = "UPDATE nodes SET renewed_at = now(), lease_until = now() + make_interval(secs => $2)
            WHERE id = $1 AND session_name = $3 AND state <> 'lapsed'
            RETURNING ARRAY(SELECT id FROM nodes WHERE id <> $1 AND lease_until < now() AND state <> 'lapsed')";
        let row = self.connection.query_opt(sql, &[&node, &lease.as_secs_f64(), &self.session_name]).await?;
        Ok(row.map(|row| row.get(0)))
    }

    /// Ends the leases of those of `silent` that have not renewed, and of all of `dead`. Gives their names.
    pub async fn evict(&self, silent: &[NodeId], dead: &[NodeId]) -> io::Result<Vec<String>> {
        // A frozen node may hold locks. Only the same role's sessions may be ended. A session that a pooler
        // shares has the node's name only during the node's transactions.
        let terminate = "SELECT pg_terminate_backend(sessions.pid)
            FROM nodes JOIN pg_stat_activity sessions ON sessions.application_name = nodes.session_name
            WHERE (id = ANY($1) AND lease_until < now() OR id = ANY($2)) AND session_name <> $3
                AND datname = current_database() AND usename = session_user";
        self.connection.execute(terminate, &[&silent, &dead, &self.session_name]).await?;
        let mark = "UPDATE nodes SET state = 'lapsed' WHERE id IN (
                SELECT id FROM nodes
                WHERE (id = ANY($1) AND lease_until < now() OR id = ANY($2)) AND state <> 'lapsed'
                FOR UPDATE SKIP LOCKED
            ) RETURNING name";
        let rows = self.connection.query(mark, &[&silent, &dead]).await?;
        Ok(rows.iter().map(|row| row.get(0)).collect())
    }
}

impl Tables {
    pub async fn connect_for_lease(&self) -> io::Result<LeaseConnection> {
        let database = self.store.database();
        Ok(LeaseConnection {
            connection: database.connect().await?,
            session_name: database.session_name().into(),
        })
    }

    pub async fn view(&self, viewer: NodeId) -> io::Result<View> {
        let sql = "SELECT id, name, version, state, lease_until < now(),
                (extract(epoch FROM joined_at) * 1000)::bigint, applied, changes, sections,
                (SELECT version FROM registry), EXISTS (SELECT FROM messages WHERE recipient = $1)
            FROM nodes ORDER BY id";
        let mut view = View::default();
        for row in self.connection().await?.query(sql, &[&viewer]).await? {
            let state = match (row.get(3), row.get(4)) {
                ("lapsed", _) => NodeState::Lapsed,
                (_, true) => NodeState::Silent,
                ("joining", _) => NodeState::Joining,
                ("leaving", _) => NodeState::Leaving,
                _ => NodeState::Active,
            };
            view.nodes.push(NodeRow {
                id: row.get(0),
                name: row.get(1),
                version: row.get(2),
                state,
                joined_at: WallTime::from_millis(row.get(5)),
                applied: row.get(6),
                changes: row.get(7),
                sections: row.get(8),
            });
            (view.registry_version, view.has_messages) = (row.get(9), row.get(10));
        }
        Ok(view)
    }

    /// Makes a joining node active.
    pub async fn note_config(&self, node: NodeId, sections: &[i64]) -> io::Result<()> {
        let sql = "UPDATE nodes SET sections = $2, changes = changes + 1,
            state = CASE state WHEN 'joining' THEN 'active' ELSE state END WHERE id = $1";
        self.connection().await?.execute(sql, &[&node, &sections]).await.map(drop)
    }

    pub async fn note_applied(&self, node: NodeId, version: i64) -> io::Result<()> {
        let sql = "UPDATE nodes SET applied = $2 WHERE id = $1";
        self.connection().await?.execute(sql, &[&node, &version]).await.map(drop)
    }

    pub async fn note_change(&self, node: NodeId) -> io::Result<()> {
        let sql = "UPDATE nodes SET changes = changes + 1 WHERE id = $1";
        self.connection().await?.execute(sql, &[&node]).await.map(drop)
    }

    pub async fn note_leaving(&self, node: NodeId) -> io::Result<()> {
        let sql = "UPDATE nodes SET state = 'leaving' WHERE id = $1 AND state = 'active'";
        self.connection().await?.execute(sql, &[&node]).await.map(drop)
    }

    /// Frees the queues of a node that sends no more, and then forgets the node.
    pub async fn remove_node(&self, node: NodeId) -> io::Result<()> {
        let last_seen = "SELECT (extract(epoch FROM coalesce(max(renewed_at), now())) * 1000000)::bigint
            FROM nodes WHERE id = $1";
        let since: i64 = self.connection().await?.query_one(last_seen, &[&node]).await?.get(0);
        self.store.disown(node, Moment::from_micros(since.unsigned_abs())).await?;
        let forget = "WITH endpoints AS (DELETE FROM node_endpoints WHERE node = $1)
            DELETE FROM nodes WHERE id = $1";
        self.connection().await?.execute(forget, &[&node]).await.map(drop)
    }

    /// Deletes what has expired, or is for nobody.
    pub async fn tidy(&self) -> io::Result<()> {
        let sql = "WITH
                expired AS (DELETE FROM expiring WHERE expires_at < now()),
                answered AS (DELETE FROM responses WHERE expires_at < now()),
                unread AS (DELETE FROM messages WHERE recipient NOT IN (SELECT id FROM nodes)),
                late AS (DELETE FROM node_endpoints WHERE node NOT IN (SELECT id FROM nodes))
            DELETE FROM records WHERE value IS NULL AND version <= (SELECT min(applied) FROM nodes)";
        self.connection().await?.execute(sql, &[]).await.map(drop)
    }
}
