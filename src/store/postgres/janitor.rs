//! The store's background work. Any node may do any of it, at any time.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::columns::{micros, moment, queue_id, unsigned};
use super::connection::{Connection, Durability, sql};
use super::entries::{DEAD, PENDING};
use super::{PostgresStore, Purpose, reclaim};
use crate::basics::fault_log::FaultLog;
use crate::basics::units::show_duration;
use crate::store::runs::EVERYTHING;

const INTERVAL: Duration = Duration::from_millis(250);
const LONGEST_INTERVAL: Duration = Duration::from_secs(2);
/// So that `head` is not held for long.
const MOST_FORGOTTEN: usize = 500;
const QUEUES_INTERVAL: Duration = Duration::from_secs(1);

pub async fn run(store: Arc<PostgresStore>) {
    let mut faults = FaultLog::new("space cannot be reclaimed", "space is reclaimed again");
    let mut queue_faults =
        FaultLog::new("dead and removed events cannot be dropped", "they are dropped again");
    let mut queues_due = Instant::now();
    let connection = async || store.database.connection(Purpose::Lengthy).await;
    loop {
        let began = Instant::now();
        // A queue that is damaged or locked must not keep the others' space from being reclaimed.
        if began >= queues_due {
            queue_faults.note(async { store.tidy_queues(&*connection().await?).await }.await);
            queues_due = Instant::now() + QUEUES_INTERVAL;
        }
        let round = async { store.reclaim(&*connection().await?).await };
        if faults.note(round.await) != Some(true) {
            // Under an old snapshot each round walks more deleted rows, so rounds become rarer.
            tokio::time::sleep((began.elapsed() * 10).clamp(INTERVAL, LONGEST_INTERVAL)).await;
        }
    }
}

impl PostgresStore {
    /// One step. Says whether work is left.
    pub(super) async fn reclaim(&self, connection: &Connection) -> io::Result<bool> {
        let (limits, now) = (*self.limits.lock(), self.clock.now());
        Ok(reclaim::is_due(connection, &limits, now).await?
            && reclaim::step(connection, &limits, now, Durability::Lazy).await?)
    }

    pub(super) async fn tidy_queues(&self, connection: &Connection) -> io::Result<()> {
        self.expire_dead(connection).await?;
        self.tidy_removed(connection).await
    }

    async fn expire_dead(&self, connection: &Connection) -> io::Result<()> {
        let keep_dead = self.limits.lock().keep_dead;
        let cutoff = self.clock.now() - keep_dead;
        // Each expiry walks all of a queue's dead events, so some are left to gather.
        let overdue = micros(cutoff - (keep_dead / 20).min(Duration::from_secs(600)));
        let select = "SELECT name, tenant FROM queues WHERE id = ANY (ARRAY (
                          SELECT queue FROM entries WHERE state = 3 AND at < $1 ORDER BY at LIMIT 64
                      ))";
        for row in connection.query(select, &[&overdue]).await? {
            let queue = queue_id(row.get(0), row.get(1))?;
            let is_expired = |entry: &super::entries::Entry| {
                entry.state.death().is_some_and(|death| death.at.moment < cutoff)
            };
            let events = self
                .purge(connection, &queue, &[DEAD], EVERYTHING, "dead for longer than keep_dead", is_expired)
                .await?;
            if events > 0 {
                let (endpoint, keep_dead) = (queue.endpoint(), show_duration(keep_dead));
                tracing::warn!(%endpoint, events, keep_dead, "dropped dead events: keep_dead has passed");
            }
        }
        Ok(())
    }

    async fn tidy_removed(&self, connection: &Connection) -> io::Result<()> {
        let select =
            "SELECT name, tenant, removed_at, held, dead, adopted_version IS DISTINCT FROM arrivals_version
                      FROM queue_states WHERE removed_at IS NOT NULL";
        let mut empty = Vec::new();
        let cutoff = self.clock.now() - self.limits.lock().keep_dead;
        for row in connection.query(select, &[]).await? {
            let (queue, held, dead) =
                (queue_id(row.get(0), row.get(1))?, unsigned(&row, 3), unsigned(&row, 4));
            if held == 0 {
                empty.push(self.queue_number(&queue));
            } else if row.get(5) {
                self.offer_for_adoption(connection, &queue).await?;
            } else if held > dead && moment(&row, 2).is_some_and(|at| at < cutoff) {
                let why = "its endpoint had been removed for longer than keep_dead";
                let events = self.purge(connection, &queue, PENDING, EVERYTHING, why, |_| true).await?;
                let endpoint = queue.endpoint();
                tracing::warn!(%endpoint, events, "dropped the backlog of a removed endpoint: keep_dead has passed");
            }
        }
        for queues in empty.chunks(MOST_FORGOTTEN) {
            forget(connection, queues).await?;
        }
        Ok(())
    }
}

/// Deletes those of these queues that are still removed and empty, and not locked.
async fn forget(connection: &Connection, queues: &[i64]) -> io::Result<()> {
    let lock = sql!("SELECT id FROM queues WHERE id = ANY ($1) FOR UPDATE SKIP LOCKED", queues);
    let locked = connection.begin_with(Durability::Lazy, vec![lock]).await?;
    let queues = Vec::from_iter(locked.iter().map(|row| row.get::<_, i64>(0)));
    let delete = sql!(
        "WITH forgotten AS (
             SELECT ARRAY (SELECT id FROM queue_states WHERE id = ANY ($1) AND removed_at IS NOT NULL AND held = 0) AS ids
         ), counts AS (
             DELETE FROM queue_counts WHERE queue = ANY ((SELECT ids FROM forgotten)::int8[])
         ), arrived AS (
             DELETE FROM arrivals WHERE queue = ANY ((SELECT ids FROM forgotten)::int8[])
         )
         DELETE FROM queues WHERE id = ANY ((SELECT ids FROM forgotten)::int8[])",
        queues,
    );
    let lock_head = sql!("SELECT FROM head WHERE version >= (SELECT max(version) FROM head) FOR UPDATE");
    connection.commit_after(vec![lock_head, delete]).await
}
