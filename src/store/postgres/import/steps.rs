//! What each step of an import copies.

use std::io;
use std::ops::{ControlFlow, Range};

use super::{FIRST_SEQ, Import, Step};
use crate::basics::name::Tenant;
use crate::event::Seq;
use crate::registry::Kind;
use crate::store::index_entry;
use crate::store::local::{ExportedQueue, ExportedState};
use crate::store::postgres::columns::{bigint, unreadable, unsigned};
use crate::store::postgres::connection::{Statement, sql};
use crate::store::postgres::edit::Edit;
use crate::store::postgres::entries::{Entry, State};
use crate::store::postgres::events::{self, NewEvents};
use crate::store::postgres::group::registry;
use crate::store::postgres::reclaim::{self, Released};
use crate::store::postgres::{history, ids};
use crate::store::record::StoredEvent;
use crate::store::{Found, Runs, Wait, codec};

/// What one step takes on.
const MOST_ROWS: usize = 4096;
const MOST_BYTES: u64 = 4 << 20;

impl Import<'_> {
    pub(super) async fn copy_events(&mut self, from: Seq) -> io::Result<()> {
        let (mut rows, mut holders, mut bytes) = (NewEvents::default(), Vec::new(), 0);
        let mut next = Step::Attempts { from: 0 };
        self.folder.export_events(from..self.seqs.end, |record| {
            if holders.len() == MOST_ROWS || bytes >= MOST_BYTES {
                next = Step::Events { from: record.event.seq };
                return Ok(ControlFlow::Break(()));
            }
            let (seq, recipients) =
                (record.event.seq + self.seq_offset, record.recipients()?.unwrap_or_default());
            let mut stored = StoredEvent { event: record.event, stamp: record.stamp, listed: record.listed };
            stored.stamp.accepted.moment = self.moment(stored.stamp.accepted.moment);
            rows.push(seq, record.bytes as u32, stored.event.tenant, stored.encode(&recipients));
            holders.push((seq, 1));
            bytes += record.bytes;
            Ok(ControlFlow::Continue(()))
        })?;
        let mut statements = Vec::from_iter(rows.insert());
        statements.extend(reclaim::insert_holders(&holders));
        statements.push(sql!("UPDATE head SET accepted_bytes = accepted_bytes + $1, version = version + 1 WHERE version >= (SELECT max(version) FROM head)", bigint(bytes)));
        self.imported.events += holders.len() as u64;
        self.commit_step(statements, next).await
    }

    pub(super) async fn copy_attempts(&mut self, from: u64) -> io::Result<()> {
        let (found, next) = self.folder.export_attempts(from)?;
        let (mut records, mut released) = (Vec::new(), Released::default());
        for Found { endpoint, tenant, mut attempt, .. } in found {
            // A test or a handshake has no events, and goes with the folder's first import.
            let is_test = attempt.events.is_empty() && self.seqs.start == FIRST_SEQ;
            attempt.events = attempt.events.within(&self.seqs).map(|run| self.renumber(run)).collect();
            if is_test || !attempt.events.is_empty() {
                records.push(history::Record::of(endpoint, tenant, attempt));
            }
        }
        self.imported.attempts += records.len() as u64;
        let mut statements = history::insert(records, &mut released);
        statements.extend(released.insert());
        self.commit_step(statements, next.map_or(Step::Ids, |from| Step::Attempts { from })).await
    }

    /// They are in no order that a later run could go on from, so it copies them all again.
    pub(super) async fn copy_ids(&mut self) -> io::Result<()> {
        let (snapshot, mut page) = (self.folder.export_ids(), Vec::new());
        for entry in snapshot.entries() {
            let entry = entry?;
            if self.seqs.contains(&entry.seq) {
                let value = self.moment(crate::store::ids::accepted(&entry)).as_micros();
                page.push(index_entry::Entry { seq: entry.seq + self.seq_offset, value, ..entry });
            }
            if page.len() == MOST_ROWS {
                self.connection.run(ids::insert_missing(&std::mem::take(&mut page)).as_slice()).await?;
            }
        }
        self.commit_step(Vec::from_iter(ids::insert_missing(&page)), self.start_of_queue(0)).await
    }

    fn start_of_queue(&self, place: usize) -> Step {
        self.queues.get(place).map_or(Step::Registry, |queue| queue_step(queue, self.seqs.start))
    }

    /// A page of one queue. The first brings the queue's row, which the janitor would delete if it came alone.
    pub(super) async fn copy_queue(&mut self, wanted: (&str, &Tenant), from: Seq) -> io::Result<()> {
        let place = self.queues.partition_point(|queue| (&**queue.id.endpoint(), queue.id.tenant()) < wanted);
        let Some(queue) =
            self.queues.get(place).filter(|queue| (&**queue.id.endpoint(), queue.id.tenant()) == wanted)
        else {
            // The folder has been used since the last run, and that queue is gone.
            return self.commit_step(Vec::new(), self.start_of_queue(place)).await;
        };
        let (entries, end) = self.read_entries(queue, from).await?;
        let next = end.map_or_else(|| self.start_of_queue(place + 1), |end| queue_step(queue, end));
        let lost = entries.iter().filter(|entry| entry.is_none()).count();
        let entries: Vec<Entry> = entries.into_iter().flatten().collect();
        let dead = entries.iter().filter(|entry| !entry.state.is_pending()).count();
        self.imported.lost += lost as u64;
        self.imported.dead += dead as u64;
        self.imported.pending += (entries.len() - dead) as u64;

        self.begin_step(next).await?;
        let queue = &self.queues[place];
        self.connection.run(&self.queue_row(queue, from == self.seqs.start)).await?;
        let mut edit =
            Edit::lock(&self.connection, self.group.queue_number(&queue.id)).await?.ok_or_else(unreadable)?;
        edit.statements.push(reclaim::lock());
        edit.statements.push(sql!(
            "UPDATE holders SET queues = queues + 1 WHERE seq = ANY ($1)",
            Vec::from_iter(entries.iter().map(|entry| bigint(entry.seq))),
        ));
        entries.into_iter().for_each(|entry| edit.put(entry));
        edit.commit_and_tell_owner().await
    }

    /// A page, with `None` for an event that is lost. Also gives where it ends, unless it is empty.
    async fn read_entries(
        &self,
        queue: &ExportedQueue,
        from: Seq,
    ) -> io::Result<(Vec<Option<Entry>>, Option<Seq>)> {
        let runs = self.folder.export_runs(&queue.id, from..self.seqs.end)?;
        let held =
            runs.iter().flat_map(|(run, state)| self.renumber(run.clone()).map(move |seq| (seq, state)));
        let held: Vec<_> = held.take(MOST_ROWS).collect();
        let (seqs, mut entries) = (Runs::from_iter(held.iter().map(|(seq, _)| *seq)), vec![None; held.len()]);
        events::visit_all(&self.connection, &seqs, |stored, size| {
            let seq = stored.event.seq;
            let place = held.partition_point(|(other, _)| *other < seq);
            let (wait, state) = self.convert(held[place].1);
            let key = events::key_hash(self.group.salt, &stored.event);
            entries[place] = Some(Entry { seq, size, wait, key, is_shared: true, state });
        })
        .await?;
        Ok((entries, held.last().map(|(seq, _)| seq + 1 - self.seq_offset)))
    }

    fn convert(&self, state: &ExportedState) -> (Wait, State) {
        let moved = |wait: &Wait| Wait {
            since: self.moment(wait.since),
            expires: wait.expires.map(|at| self.moment(at)),
            own: wait.own,
        };
        match state {
            ExportedState::Waiting(wait) => (moved(wait), State::Waiting),
            ExportedState::Retrying { wait, tries, due, batch } => {
                (moved(wait), State::Retrying { tries: *tries, due: self.moment(*due), batch: *batch as i64 })
            }
            ExportedState::Dead(death) => {
                let mut death = death.clone();
                death.at.moment = self.moment(death.at.moment);
                (Wait::new(death.at.moment, None, death.own), State::Dead(death))
            }
        }
    }

    fn queue_row<'q>(&self, queue: &'q ExportedQueue, is_first_page: bool) -> Vec<Statement<'q>> {
        let (id, now) = (self.group.queue_number(&queue.id), self.group.clock.now());
        let removed_at = queue.removed_at.map(|at| self.moment(at));
        let mut statements = vec![
            self.group.insert_queues(&[&queue.id], removed_at),
            // A name stands for one queue, and the group's comes first.
            sql!(
                "UPDATE queues SET adopted_version = NULL, removed_at = coalesce(removed_at, (
                     SELECT $3::int8 FROM queues WHERE name = $2 AND id <> $1 AND removed_at IS NULL LIMIT 1
                 )) WHERE id = $1",
                id,
                &**queue.id.endpoint(),
                bigint(now.as_micros()),
            ),
        ];
        if is_first_page && self.seqs.start == FIRST_SEQ {
            let (mut health, totals) = (queue.health.clone(), queue.totals);
            health.resting_until = health.resting_until.map(|at| self.moment(at));
            if let Some(outage) = &mut health.outage {
                outage.since = self.moment(outage.since);
            }
            statements.push(sql!(
                "UPDATE queues SET health = coalesce(health, $2), salt = CASE WHEN health IS NULL THEN $3 ELSE salt END,
                     unowned_since = CASE WHEN owner IS NULL THEN coalesce(unowned_since, $4) END,
                     queued = queued + $5, delivered = delivered + $6, failed_requests = failed_requests + $7,
                     died = died + $8, skipped = skipped + $9
                 WHERE id = $1",
                id,
                codec::encode(&health),
                self.salt.0.to_vec(),
                bigint(now.as_micros()),
                bigint(totals.queued),
                bigint(totals.delivered),
                bigint(totals.failed_requests),
                bigint(totals.died),
                bigint(totals.skipped),
            ));
        }
        statements
    }

    /// After the queues, so that no node starts an endpoint without its state.
    pub(super) async fn copy_registry(&mut self) -> io::Result<()> {
        self.begin_step(Step::Release { from: self.seqs.start }).await?;
        let version = registry::lock_version(&self.connection).await?;
        // What the group has stays: an older nonce, for one, would bring revoked tokens back.
        let (of_group, mut edits) = (self.records_of_group().await?, self.records.to_edits());
        edits.retain(|edit| of_group.get(edit.kind, &edit.name).is_none());
        self.imported.registered += self.records.of_kind(Kind::Endpoint).count() as u64;
        registry::write_edits(&self.connection, &edits, version + 1, None).await?;
        self.connection.commit().await
    }

    pub(super) async fn release(&mut self, from: Seq) -> io::Result<()> {
        let within = self.renumber(from..self.seqs.end);
        let select = "SELECT seq, size FROM events WHERE seq >= $1 AND seq < $2 ORDER BY seq LIMIT $3";
        let bounds = [bigint(within.start), bigint(within.end), MOST_ROWS as i64];
        let rows = self.connection.query(select, &[&bounds[0], &bounds[1], &bounds[2]]).await?;
        let mut released = Released::default();
        rows.iter().for_each(|row| released.add_event(unsigned(row, 0), row.get::<_, i32>(1) as u32, true));
        let next = rows
            .last()
            .map_or(Step::Done, |last| Step::Release { from: unsigned(last, 0) + 1 - self.seq_offset });
        self.commit_step(Vec::from_iter(released.insert()), next).await
    }

    fn renumber(&self, run: Range<Seq>) -> Range<Seq> {
        run.start + self.seq_offset..run.end + self.seq_offset
    }
}

fn queue_step(queue: &ExportedQueue, from: Seq) -> Step {
    Step::Queue { name: queue.id.endpoint().to_string(), tenant: queue.id.tenant().clone(), from }
}
