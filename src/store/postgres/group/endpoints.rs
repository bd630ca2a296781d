//! Which nodes have which endpoints, and who owns their queues.

use std::collections::HashMap;
use std::io;

use tokio_postgres::Row;

use super::{NodeId, Tables};
use crate::basics::name::QueueId;
use crate::store::StoredHealth;
use crate::store::postgres::columns::{queue_id, stored_health, unsigned};

/// A queue that has not been removed.
pub struct Placement {
    pub queue: QueueId,
    pub owner: Option<NodeId>,
    /// The nodes that have its endpoint, in order.
    pub holders: Vec<NodeId>,
    pub settings_differ: bool,
    /// Its registration has a change that some node has yet to apply.
    pub is_changing: bool,
}

/// A queue that has not been removed, for when its owner cannot be asked.
pub struct Ownership {
    pub queue: QueueId,
    pub owner: Option<String>,
    pub health: StoredHealth,
}

fn queue_in(row: &Row) -> io::Result<QueueId> {
    queue_id(row.get(0), row.get(1))
}

impl Tables {
    /// Each comes with a hash of its settings.
    pub async fn add_endpoints(&self, node: NodeId, endpoints: &[(QueueId, i64)]) -> io::Result<()> {
        let sql = "INSERT INTO node_endpoints AS known (node, queue, settings)
            SELECT $1, * FROM unnest($2::bigint[], $3::bigint[])
            ON CONFLICT (queue, node) DO UPDATE SET settings = excluded.settings
            WHERE known.settings <> excluded.settings";
        let (queues, settings): (Vec<_>, Vec<_>) =
            endpoints.iter().map(|(queue, settings)| (self.store.queue_number(queue), *settings)).unzip();
        self.connection().await?.execute(sql, &[&node, &queues, &settings]).await.map(drop)
    }

    pub async fn remove_endpoints(&self, node: NodeId, queues: &[QueueId]) -> io::Result<()> {
        let sql = "DELETE FROM node_endpoints WHERE node = $1 AND queue = ANY($2)";
        self.connection().await?.execute(sql, &[&node, &self.store.queue_numbers(queues)]).await.map(drop)
    }

    pub async fn replace_endpoints(&self, node: NodeId, endpoints: &[(QueueId, i64)]) -> io::Result<()> {
        self.add_endpoints(node, endpoints).await?;
        // Not a join, which would be a loop within a loop.
        let sql = "DELETE FROM node_endpoints WHERE node = $1 AND queue = ANY(ARRAY(
            SELECT queue FROM node_endpoints WHERE node = $1 EXCEPT SELECT unnest($2::bigint[])))";
        let queues = self.store.queue_numbers(endpoints.iter().map(|(queue, _)| queue));
        self.connection().await?.execute(sql, &[&node, &queues]).await.map(drop)
    }

    /// In the same order for every node.
    pub async fn placements(&self) -> io::Result<Vec<Placement>> {
        let sql = "SELECT name, tenant, owner, coalesce(holders, '{}'), coalesce(settings_differ, false),
                name = ANY(ARRAY(
                    SELECT name COLLATE \"C\" FROM records
                    WHERE kind = 'endpoint' AND version > (SELECT min(applied) FROM nodes WHERE state = 'active')
                ))
            FROM queues, LATERAL (
                SELECT array_agg(node) AS holders, min(settings) <> max(settings) AS settings_differ
                FROM node_endpoints WHERE queue = queues.id
            ) AS had
            WHERE removed_at IS NULL ORDER BY id";
        let placement = |row: &Row| {
            let mut holders: Vec<NodeId> = row.get(3);
            holders.sort_unstable();
            let (owner, settings_differ, is_changing) = (row.get(2), row.get(4), row.get(5));
            Ok(Placement { queue: queue_in(row)?, owner, holders, settings_differ, is_changing })
        };
        self.connection().await?.query(sql, &[]).await?.iter().map(placement).collect()
    }

    /// A node that was frozen may have taken a queue after it was forgotten.
    pub async fn unknown_owners(&self) -> io::Result<Vec<NodeId>> {
        let sql = "SELECT owner FROM queues WHERE owner IS NOT NULL EXCEPT SELECT id FROM nodes";
        Ok(self.connection().await?.query(sql, &[]).await?.iter().map(|row| row.get(0)).collect())
    }

    /// The queues of this name that are not removed, and that no live node has.
    pub async fn had_by_none(&self, name: &str) -> io::Result<Vec<QueueId>> {
        let sql = "SELECT name, tenant FROM queues WHERE name = $1 AND removed_at IS NULL AND NOT EXISTS (
            SELECT FROM node_endpoints JOIN nodes ON nodes.id = node
            WHERE queue = queues.id AND lease_until > now() AND state <> 'lapsed' OFFSET 0)";
        self.connection().await?.query(sql, &[&name]).await?.iter().map(queue_in).collect()
    }

    pub async fn ownership(&self, names: &[&str]) -> io::Result<Vec<Ownership>> {
        let sql = "SELECT name, tenant, (SELECT name FROM nodes WHERE id = owner), health
            FROM queues WHERE name = ANY($1) AND removed_at IS NULL";
        let ownership = |row: &Row| {
            let health = stored_health(&queue_in(row)?, row.get(3));
            Ok(Ownership { queue: queue_in(row)?, owner: row.get(2), health })
        };
        self.connection().await?.query(sql, &[&names]).await?.iter().map(ownership).collect()
    }

    /// The number of queues that each node owns, and under `None`, that none does.
    pub async fn shares(&self) -> io::Result<HashMap<Option<NodeId>, u64>> {
        let sql = "SELECT owner, count(*) FROM queues WHERE removed_at IS NULL GROUP BY owner";
        let rows = self.connection().await?.query(sql, &[]).await?;
        Ok(rows.iter().map(|row| (row.get(0), unsigned(row, 1))).collect())
    }
}
