//! Which queues are configured, and which node owns each.
//!
//! A move passes over a queue whose row is locked, so that it holds up no other. The node tries that one again.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use tokio_postgres::Row;

use super::columns::{micros, moment, queue_id, queue_tenant, salt_of, stored_health};
use super::connection::{Connection, Durability, Statement, sql};
use super::owner::{Ownership, Progress, not_owned};
use super::{PostgresStore, Purpose};
use crate::basics::name::QueueId;
use crate::basics::time::Moment;
use crate::store::{StoredHealth, codec};

impl PostgresStore {
    /// The queue's `id` in the database.
    pub fn queue_number(&self, queue: &QueueId) -> i64 {
        let tenant = queue.tenant().name().map(str::as_bytes);
        self.salt.hash([queue.endpoint().as_bytes()].into_iter().chain(tenant)) as i64
    }

    pub(super) fn queue_numbers<'a>(&self, queues: impl IntoIterator<Item = &'a QueueId>) -> Vec<i64> {
        queues.into_iter().map(|queue| self.queue_number(queue)).collect()
    }

    /// Makes the rows that are missing.
    pub(super) fn insert_queues<'a>(
        &self,
        queues: &[&'a QueueId],
        removed_at: Option<Moment>,
    ) -> Statement<'a> {
        sql!(
            "INSERT INTO queues (id, name, tenant, removed_at)
             SELECT *, $4::int8 FROM unnest($1::int8[], $2::text[], $3::text[]) new (id, name, tenant)
             WHERE NOT EXISTS (SELECT FROM queues WHERE id = new.id OFFSET 0) ORDER BY id
             ON CONFLICT DO NOTHING",
            self.queue_numbers(queues.iter().copied()),
            Vec::from_iter(queues.iter().map(|queue| &**queue.endpoint())),
            Vec::from_iter(queues.iter().map(|queue| queue_tenant(queue))),
            removed_at.map(micros),
        )
    }

    /// Marks these queues as configured, and any other of their names as removed.
    pub async fn declare(&self, queues: &[QueueId]) -> io::Result<()> {
        let unsettled = sql!(
            "SELECT place, EXISTS (SELECT FROM queues WHERE name = own.name AND id <> own.id OFFSET 0)
             FROM unnest($1::int8[], $2::text[]) WITH ORDINALITY own (id, name, place)
             WHERE EXISTS (SELECT FROM queues WHERE name = own.name AND (id = own.id) <> (removed_at IS NULL) OFFSET 0)",
            self.queue_numbers(queues),
            Vec::from_iter(queues.iter().map(|queue| &**queue.endpoint())),
        );
        let connection = self.database.connection(Purpose::Urgent).await?;
        let rows =
            connection.run(&[self.insert_queues(&Vec::from_iter(queues), None), unsettled]).await?.concat();
        let mut returning = Vec::new();
        for row in rows {
            let (queue, has_namesakes) = (&queues[row.get::<_, i64>(0) as usize - 1], row.get(1));
            if has_namesakes {
                self.make_current(&connection, queue).await?;
            } else {
                returning.push(queue);
            }
        }
        if !returning.is_empty() {
            let numbers = self.queue_numbers(returning.iter().copied());
            let statements = [
                sql!("SELECT FROM queues WHERE id = ANY ($1) ORDER BY id FOR NO KEY UPDATE", &numbers),
                // The janitor may have deleted some meanwhile.
                self.insert_queues(&returning, None),
                start_afresh_if_empty(&numbers),
                sql!(
                    "UPDATE queues SET removed_at = NULL, adopted_version = NULL WHERE id = ANY ($1)",
                    &numbers
                ),
            ];
            connection.run(&statements).await?;
        }
        Ok(())
    }

    async fn make_current(&self, connection: &Connection, heir: &QueueId) -> io::Result<()> {
        let (id, name) = (self.queue_number(heir), &**heir.endpoint());
        let statements = vec![
            self.insert_queues(&[heir], None),
            sql!("SELECT FROM queues WHERE name = $1 ORDER BY id FOR NO KEY UPDATE", name),
            start_afresh_if_empty(&[id]),
            sql!(
                "SELECT tenant, health FROM queues WHERE name = $1 AND id <> $2 AND removed_at IS NULL",
                name,
                id,
            ),
        ];
        let mut statements_after = Vec::new();
        for replaced in connection.begin_with(Durability::Confirmed, statements).await? {
            let queue = queue_id(name, replaced.get(0))?;
            statements_after.push(self.inherit(heir, &queue, stored_health(&queue, replaced.get(1))));
        }
        statements_after.push(sql!(
            "UPDATE queues SET adopted_version = NULL,
                 removed_at = CASE WHEN id <> $2 THEN coalesce(removed_at, $3) END,
                 owner = CASE WHEN id = $2 THEN owner END,
                 unowned_since = CASE WHEN id <> $2 AND owner IS NOT NULL THEN $3 ELSE unowned_since END
             WHERE name = $1",
            name,
            id,
            micros(self.clock.now()),
        ));
        connection.commit_after(statements_after).await
    }

    /// An endpoint whose tenant was edited stays paused. The rest of its past is the former tenant's.
    fn inherit<'a>(&self, heir: &QueueId, replaced: &QueueId, health: StoredHealth) -> Statement<'a> {
        if !heir.overlaps(replaced) {
            let StoredHealth { paused, configured_paused, .. } = health;
            let health =
                codec::encode(&StoredHealth { paused, configured_paused, ..StoredHealth::default() });
            return sql!(
                "UPDATE queues SET health = $2 WHERE id = $1 AND health IS NULL",
                self.queue_number(heir),
                health
            );
        }
        sql!(
            "UPDATE queues heir SET health = former.health, salt = former.salt,
                 delivered = heir.delivered + former.delivered, died = heir.died + former.died,
                 failed_requests = heir.failed_requests + former.failed_requests,
                 queued = heir.queued + former.queued, skipped = heir.skipped + former.skipped
             FROM queue_states former WHERE heir.id = $1 AND heir.health IS NULL AND former.id = $2",
            self.queue_number(heir),
            self.queue_number(replaced),
        )
    }

    /// Marks these queues as removed, and waits for those that are locked. Their backlogs stay.
    pub async fn retire(&self, queues: &[QueueId]) -> io::Result<()> {
        let lock = "SELECT FROM queues WHERE id = ANY ($1) ORDER BY id FOR NO KEY UPDATE";
        let statements = [sql!(lock, self.queue_numbers(queues)), self.mark_removed(queues)];
        self.database.connection(Purpose::Urgent).await?.run(&statements).await.map(drop)
    }

    /// As [`Self::retire`], for those that are not locked. Gives their number.
    pub async fn retire_unlocked(&self, queues: &[QueueId]) -> io::Result<usize> {
        self.count_changed(self.mark_removed(queues)).await
    }

    fn mark_removed<'a>(&self, queues: &[QueueId]) -> Statement<'a> {
        sql!(
            "UPDATE queues SET removed_at = $2, adopted_version = NULL, owner = NULL,
                 unowned_since = coalesce(unowned_since, $2)
             WHERE id = ANY (ARRAY (
                 SELECT id FROM queues WHERE id = ANY ($1) AND removed_at IS NULL FOR NO KEY UPDATE SKIP LOCKED
             )) RETURNING id",
            self.queue_numbers(queues),
            micros(self.clock.now()),
        )
    }

    async fn count_changed(&self, update: Statement<'_>) -> io::Result<usize> {
        Ok(self.database.connection(Purpose::Urgent).await?.run(&[update]).await?.concat().len())
    }

    /// Makes `node` the owner of those that are configured and have no other, and gives them. Each has a
    /// new epoch, so none may have a running driver.
    pub async fn take(&self, node: i64, queues: &[QueueId]) -> io::Result<Vec<QueueId>> {
        let free = sql!(
            "SELECT id FROM queues
             WHERE id = ANY ($1) AND removed_at IS NULL AND coalesce(owner, $2) = $2 FOR NO KEY UPDATE SKIP LOCKED",
            self.queue_numbers(queues),
            node,
        );
        let connection = self.database.connection(Purpose::Urgent).await?;
        let statements = [free, sql!("SELECT max(version) FROM head")];
        let locked = connection.begin_with_all(Durability::Confirmed, &statements).await?;
        let numbers = Vec::from_iter(locked[0].iter().map(|row| row.get::<_, i64>(0)));
        let states = "SELECT name, tenant, epoch, revision, salt, health, unowned_since, held = dead,
                          EXISTS (SELECT FROM queues WHERE name = own.name AND removed_at IS NOT NULL OFFSET 0)
                      FROM queue_states own WHERE id = ANY ($1)";
        let rows = connection.query(states, &[&numbers]).await?;
        let taken = rows.iter().map(|row| self.ownership_in(row, node)).collect::<io::Result<Vec<_>>>()?;
        let excused = taken.iter().filter(|own| own.health.outage.is_some());
        let mut statements = Vec::from_iter(update_healths(
            excused.map(|own| (own.queue, codec::encode(&own.health))).collect(),
        ));
        statements.push(sql!(
            "UPDATE queues SET owner = $1, epoch = epoch + 1, unowned_since = NULL WHERE id = ANY ($2)",
            node,
            &numbers,
        ));
        connection.commit_after(statements).await?;
        drop(connection);

        let queues = Vec::from_iter(taken.iter().map(|own| own.id.clone()));
        self.owned.write().extend(taken.into_iter().map(|own| (own.queue, Arc::new(own))));
        queues.iter().for_each(|queue| _ = self.lost.lock().remove(queue));
        // An empty queue needs no claim. But the polls have passed over what has arrived since it was read.
        if self.wake_since(locked[1].first().and_then(|row| row.get(0))).await.is_err() {
            self.wake_all();
        }
        Ok(queues)
    }

    fn ownership_in(&self, row: &Row, node: i64) -> io::Result<Ownership> {
        let id = queue_id(row.get(0), row.get(1))?;
        let mut health = stored_health(&id, row.get(5));
        // Nothing dies of the time in which no node could have tried it.
        if let (Some(outage), Some(since)) = (&mut health.outage, moment(row, 6)) {
            outage.excused += self.clock.now().since(since);
        }
        let progress = Progress {
            revision: row.get(3),
            stored_health: health.clone(),
            empty_at: row.get::<_, bool>(7).then_some(0),
            must_adopt: row.get(8),
            ..Progress::default()
        };
        Ok(Ownership {
            queue: self.queue_number(&id),
            id,
            node,
            epoch: row.get::<_, i64>(2) + 1,
            // With another salt than its own, an endpoint only takes its settings for changed.
            salt: row.get::<_, Option<&[u8]>>(4).and_then(|salt| salt_of(salt).ok()).unwrap_or(self.salt),
            health,
            arrivals: Arc::default(),
            knows_of_waiting: false.into(),
            seen_version: 0.into(),
            news: 0.into(),
            progress: progress.into(),
        })
    }

    /// Call it once their drivers have stopped. Gives the number that it has freed.
    pub async fn give_up(&self, node: i64, queues: &[QueueId]) -> io::Result<usize> {
        let (numbers, now) = (self.queue_numbers(queues), micros(self.clock.now()));
        for number in &numbers {
            self.owned.write().remove(number);
        }
        let give_up = "UPDATE queues SET owner = NULL, unowned_since = $3 WHERE id = ANY (ARRAY (
                           SELECT id FROM queues WHERE id = ANY ($1) AND owner = $2 FOR NO KEY UPDATE SKIP LOCKED
                       )) RETURNING id";
        self.count_changed(sql!(give_up, numbers, node, now)).await
    }

    /// Frees the queues of a node that has not been sending since then. Gives their number.
    pub async fn disown(&self, node: i64, since: Moment) -> io::Result<usize> {
        let disown = "UPDATE queues SET owner = NULL, unowned_since = $2 WHERE id = ANY (ARRAY (
                          SELECT id FROM queues WHERE owner = $1 FOR NO KEY UPDATE SKIP LOCKED
                      )) RETURNING id";
        self.count_changed(sql!(disown, node, micros(since))).await
    }

    /// The queues that have turned out to be no longer this node's, since the last call.
    pub fn take_lost(&self) -> Vec<QueueId> {
        self.lost.lock().drain().collect()
    }

    /// Notes that the database has another owner for the queue, and gives the error for its driver.
    pub(super) fn lose(&self, own: &Ownership) -> io::Error {
        if self.ownership(&own.id).is_some_and(|present| present.epoch == own.epoch) {
            self.lost.lock().insert(own.id.clone());
        }
        not_owned()
    }

    pub(super) fn ownership(&self, queue: &QueueId) -> Option<Arc<Ownership>> {
        self.owned.read().get(&self.queue_number(queue)).cloned()
    }

    /// Tells the queue's driver, if it runs here and this is news to it.
    pub(super) fn wake(&self, queue: i64, version: i64, urgent_version: i64) {
        let Some(own) = self.owned.read().get(&queue).cloned() else { return };
        let seen = own.seen_version.fetch_max(version, Ordering::SeqCst);
        own.news.fetch_add(u64::from(version > seen), Ordering::SeqCst);
        if urgent_version > seen || (version > seen && !own.knows_of_waiting.load(Ordering::SeqCst)) {
            own.arrivals.notify_one();
        }
    }

    pub(super) fn wake_all(&self) {
        for own in self.owned.read().values() {
            own.seen_version.store(0, Ordering::SeqCst);
            own.news.fetch_add(1, Ordering::SeqCst);
            own.arrivals.notify_one();
        }
    }
}

/// Those of these locked queues that were removed and are empty lose their health and their totals.
fn start_afresh_if_empty<'a>(queues: &[i64]) -> Statement<'a> {
    sql!(
        "UPDATE queues SET health = NULL, delivered = queues.delivered - total.delivered, died = queues.died - total.died,
             failed_requests = queues.failed_requests - total.failed_requests,
             queued = queues.queued - total.queued, skipped = queues.skipped - total.skipped
         FROM (
             SELECT *, (SELECT ctid FROM queues WHERE id = own.id) AS place
             FROM queue_states own WHERE id = ANY ($1) AND removed_at IS NOT NULL AND held = 0 OFFSET 0
         ) total WHERE queues.ctid = place",
        queues.to_vec(),
    )
}

/// Each with the id of its queue, whose row must be locked.
pub fn update_healths<'a>(healths: Vec<(i64, Vec<u8>)>) -> Option<Statement<'a>> {
    let (queues, healths): (Vec<_>, Vec<_>) = healths.into_iter().unzip();
    let update = "UPDATE queues SET health = given.health FROM (
                      SELECT health, (SELECT ctid FROM queues WHERE id = queue) AS place
                      FROM unnest($1::int8[], $2::bytea[]) given (queue, health) OFFSET 0
                  ) given WHERE queues.ctid = place";
    (!queues.is_empty()).then(|| sql!(update, queues, healths))
}
