//! Moves events to an endpoint from the former queues of its name, as far as it may have them.
//!
//! That happens when its tenant changes to or from `*`, and again if a late event reaches a former queue.

use std::io;

use super::PostgresStore;
use super::columns::queue_id;
use super::connection::{Connection, Durability};
use super::edit::Edit;
use super::entries::{self, ANY_STATE};
use super::events;
use crate::basics::name::{QueueId, Tenant};
use crate::event::Seq;
use crate::store::Runs;
use crate::store::runs::EVERYTHING;

impl PostgresStore {
    pub(super) async fn adopt(&self, connection: &Connection, heir: &QueueId) -> io::Result<()> {
        let sources = "SELECT tenant FROM queues WHERE name = $1 AND removed_at IS NOT NULL";
        let name = &**heir.endpoint();
        for row in connection.query(sources, &[&name]).await? {
            self.offer_for_adoption(connection, &queue_id(name, row.get(0))?).await?;
        }
        Ok(())
    }

    pub(super) async fn offer_for_adoption(
        &self,
        connection: &Connection,
        source: &QueueId,
    ) -> io::Result<()> {
        let (id, name) = (self.queue_number(source), &**source.endpoint());
        let select =
            "SELECT coalesce((SELECT max(version) FROM arrivals WHERE queue = $1), 0), heir.id, heir.tenant
                      FROM (SELECT) one LEFT JOIN queues heir ON name = $2 AND removed_at IS NULL";
        let row = connection.query_one(select, &[&id, &name]).await?;
        let (version, heir_id): (i64, Option<i64>) = (row.get(0), row.get(1));
        let heir = queue_id(name, row.get(2))?;
        let mut within = if heir_id.is_some() && heir.overlaps(source) { EVERYTHING } else { 0..0 };
        while !within.is_empty() {
            if !self.move_page(connection, source, &heir, &mut within).await? {
                return Ok(());
            }
        }
        let mark = "UPDATE queues SET adopted_version = $2 WHERE id = $1
                    AND (SELECT id FROM queues WHERE name = $3 AND removed_at IS NULL LIMIT 1) IS NOT DISTINCT FROM $4";
        connection.execute(mark, &[&id, &version, &name, &heir_id]).await.map(drop)
    }

    /// Says whether the one is still removed, and the other configured.
    async fn move_page(
        &self,
        connection: &Connection,
        source: &QueueId,
        heir: &QueueId,
        within: &mut std::ops::Range<Seq>,
    ) -> io::Result<bool> {
        let numbers = [source, heir].map(|queue| self.queue_number(queue));
        connection.begin(Durability::Lazy).await?;
        connection
            .execute("SELECT FROM queues WHERE id = ANY ($1) ORDER BY id FOR NO KEY UPDATE", &[&&numbers[..]])
            .await?;
        let edits = (Edit::lock(connection, numbers[0]).await?, Edit::lock(connection, numbers[1]).await?);
        let (mut from, mut to) = match edits {
            (Some(from), Some(to)) if from.row.is_removed && !to.row.is_removed => (from, to),
            _ => return connection.commit().await.map(|()| false),
        };
        let mut events: Runs = from.load_page(ANY_STATE, within).await?.into_iter().collect();
        if *heir.tenant() != Tenant::Any {
            let mut admitted = Vec::new();
            events::visit_all(connection, &events, |stored, _| {
                admitted.extend(heir.tenant().admits(stored.event.tenant).then_some(stored.event.seq));
            })
            .await?;
            events = admitted.into_iter().collect();
        }
        to.load(entries::select_holding(to.queue, ANY_STATE, events.runs())).await?;
        for seq in events.seqs() {
            if to.entries.contains_key(&seq) {
                from.entries.remove(&seq);
            } else if let Some(entry) = from.hand_over(seq) {
                to.put(entry);
            }
        }
        to.statements.extend(from.save().await?);
        to.commit_and_tell_owner().await.map(|()| true)
    }
}
