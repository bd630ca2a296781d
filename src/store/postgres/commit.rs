//! One transaction that accepts events.
//!
//! It locks the row of `head` first, and always updates it. So the group makes one such commit at a time:
//! - Events become visible in the order of their numbers, and a reader's cursor skips none.
//! - Dedupe and the limits see every earlier event.
//! - Even a commit of duplicates alone waits for the standby, which then has the first event too.

use std::io;

use tokio_postgres::Row;

use super::PostgresStore;
use super::additions::{Additions, NewEvent};
use super::columns::{bigint, queue_id, queue_tenant, unsigned};
use super::connection::{Connection, Durability, Statement, only_row, sql};
use super::ids::{self, KnownIds, Origin};
use crate::basics::name::QueueId;
use crate::basics::time::{Moment, Reading};
use crate::event::{Code, Id, IdClash, Refusal, Seq, uuid_text};
use crate::store::admission::{Admission, Space};
use crate::store::backlogs::Backlogs;
use crate::store::ids::generated;
use crate::store::job::{Answer, Stored};
use crate::store::record::Stamp;
use crate::store::submission::Entry;
use crate::store::{Limits, Overflow, Receipt, Submission, Wait, index_entry};

/// A failover may lose commits that were never confirmed, and whose events are in flight all the same. So
/// that no other event gets their numbers, this many are left out whenever the server has changed.
const NUMBERS_LEFT_OUT: i64 = 1 << 24;

/// A request that needs more rows in the queues would hold up the whole group for seconds.
pub const MOST_ROWS: usize = 400_000;

pub struct Head {
    pub next_seq: Seq,
    pub version: i64,
    needed_bytes: u64,
    has_imports: bool,
}

pub struct Commit<'a> {
    store: &'a PostgresStore,
    connection: &'a Connection,
    head: Head,
    limits: Limits,
    now: Reading,
    known_ids: KnownIds,
    /// Only those that the submissions' limits depend on.
    backlogs: Backlogs,
    new_ids: Vec<index_entry::Entry>,
    additions: Additions,
    skipped: Vec<(QueueId, u64)>,
}

/// An event that is new and has room.
struct Admitted<'a> {
    entry: &'a Entry,
    route: usize,
    seq: Seq,
    stamp: Stamp,
    clash: IdClash,
}

impl Head {
    /// Begins a transaction.
    pub async fn lock(connection: &Connection) -> io::Result<Self> {
        Ok(Self::lock_between(connection, Vec::new(), Vec::new()).await?.0)
    }

    /// In the same round trip, runs `before` ahead of the lock and `after` under it. Gives the rows of each of `after`.
    pub async fn lock_between(
        connection: &Connection,
        before: Vec<Statement<'_>>,
        after: Vec<Statement<'_>>,
    ) -> io::Result<(Self, Vec<Vec<Row>>)> {
        let (place, mut statements) = (before.len(), before);
        // After a wait the row has a later version, which the condition must still let through.
        statements.push(sql!(
            "SELECT next_seq + CASE WHEN server_start <> pg_postmaster_start_time() THEN $1::int8 ELSE 0 END,
                 version + 1, accepted_bytes - (SELECT freed_bytes FROM upkeep ORDER BY version DESC LIMIT 1),
                 EXISTS (SELECT FROM imports)
             FROM head WHERE version >= (SELECT max(version) FROM head) FOR UPDATE",
            NUMBERS_LEFT_OUT,
        ));
        statements.extend(after);
        let mut results =
            connection.begin_with_all(Durability::Confirmed, &statements).await?.split_off(place);
        let row = only_row(results.remove(0))?;
        let head = Self {
            next_seq: unsigned(&row, 0),
            version: row.get(1),
            needed_bytes: unsigned(&row, 2),
            has_imports: row.get(3),
        };
        Ok((head, results))
    }

    /// Whether these submissions could reach the part of `max_size` in which events may be refused.
    pub fn may_reach_reserve(&self, limits: &Limits, submissions: &[&Submission]) -> bool {
        let most_bytes: u64 = submissions.iter().map(|submission| Admission::most_bytes(submission)).sum();
        self.needed_bytes + most_bytes > limits.reserve_start()
    }

    pub fn update<'a>(&self, accepted_bytes: u64) -> Statement<'a> {
        sql!(
            "UPDATE head SET next_seq = $1, version = $2, accepted_bytes = accepted_bytes + $3,
                 server_start = pg_postmaster_start_time()
             WHERE version = $2 - 1",
            bigint(self.next_seq),
            self.version,
            bigint(accepted_bytes),
        )
    }
}

impl<'a> Commit<'a> {
    /// Looks up what decides about these submissions. Only they may be added.
    pub async fn prepare(
        store: &'a PostgresStore,
        connection: &'a Connection,
        head: Head,
        submissions: &[&Submission],
    ) -> io::Result<Self> {
        let mut commit = Self {
            store,
            connection,
            head,
            limits: *store.limits.lock(),
            now: store.clock.read(),
            known_ids: KnownIds::default(),
            backlogs: Backlogs::default(),
            new_ids: Vec::new(),
            additions: Additions::default(),
            skipped: Vec::new(),
        };
        commit.fetch_ids(submissions).await?;
        commit.fetch_backlogs(submissions).await?;
        Ok(commit)
    }

    fn dedupe_since(&self) -> Moment {
        self.now.moment - self.limits.dedupe_window
    }

    async fn fetch_ids(&mut self, submissions: &[&Submission]) -> io::Result<()> {
        let identities: Vec<_> =
            submissions.iter().flat_map(|each| &each.entries).filter_map(Entry::identity).collect();
        if identities.is_empty() {
            return Ok(());
        }
        let mut origins = vec![Origin::group(self.store.salt, self.head.next_seq)];
        if self.head.has_imports {
            origins.extend(Origin::of_imports(self.connection).await?);
        }
        let lets_all_in = submissions.iter().any(|submission| submission.allows_repeats);
        let let_in_before = if lets_all_in { Moment::from_micros(u64::MAX) } else { self.dedupe_since() };
        self.known_ids = KnownIds::fetch(self.connection, origins, &identities, let_in_before).await?;
        Ok(())
    }

    async fn fetch_backlogs(&mut self, submissions: &[&Submission]) -> io::Result<()> {
        let configured = &self.store.backlogs;
        let may_reach_reserve = self.head.may_reach_reserve(&self.limits, submissions);
        if !configured.has_quotas() && !may_reach_reserve {
            return Ok(());
        }
        let lists = submissions.iter().flat_map(|submission| &submission.lists);
        let mut queues: Vec<&QueueId> = lists.flat_map(|list| list.queues.iter()).collect();
        queues.retain(|queue| may_reach_reserve || configured.quota(queue).is_some());
        queues.sort_unstable();
        queues.dedup();
        let tenants: Vec<_> =
            queues.iter().filter(|_| may_reach_reserve).map(|queue| queue_tenant(queue)).collect();
        let select = "SELECT name, tenant, bytes FROM queue_states WHERE id = ANY (
                          $1 || ARRAY (SELECT id FROM queues WHERE tenant = ANY ($2))
                          || ARRAY (SELECT id FROM queues WHERE tenant IS NULL AND $3)
                      )";
        let numbers = self.store.queue_numbers(queues.iter().copied());
        let rows = self.connection.query(select, &[&numbers, &tenants, &tenants.contains(&None)]).await?;
        self.backlogs = configured.excerpt(queues);
        for row in rows {
            self.backlogs.add(&queue_id(row.get(0), row.get(1))?, unsigned(&row, 2));
        }
        Ok(())
    }

    /// Adds what is new in a submission and has room: all of that or none, if it `is_atomic`.
    pub fn add(&mut self, submission: &Submission, is_atomic: bool) -> io::Result<Answer> {
        let space =
            Space { free_bytes: u64::MAX, needed_bytes: self.head.needed_bytes + self.additions.bytes };
        let mut admission = Admission::new(submission, &self.backlogs, &self.limits, space);
        let (mut stored, mut admitted, earlier_ids) =
            (Stored::default(), Vec::<Admitted>::new(), self.new_ids.len());
        let mut rows = 0;
        for (index, entry) in submission.entries.iter().enumerate() {
            let mut given = None;
            if let Some(identity) = entry.identity() {
                let (id, verdict) = (Id::from_str(identity.id), self.known_ids.judge(identity)?);
                if verdict.repeats.is_some_and(|at| at >= self.dedupe_since()) && !submission.allows_repeats {
                    stored.receipts.push(Receipt { id, duplicate: true, endpoints: 0, skipped: None });
                    continue;
                }
                given = Some((id, verdict));
            }
            let starts_run = admitted.len() % 128 == 0
                || admitted.last().is_some_and(|last| !entry.may_share_run(last.entry));
            rows += if starts_run { submission.lists[entry.list].queues.len() } else { 0 };
            let route = match if rows > MOST_ROWS { Err(too_many_rows()) } else { admission.admit(entry) } {
                Ok(route) => route,
                Err(refusal) if is_atomic => {
                    self.new_ids.drain(earlier_ids..).for_each(|entry| self.known_ids.remove(&entry));
                    return Ok(Err(Refusal {
                        index: (submission.entries.len() > 1).then_some(index),
                        ..refusal
                    }));
                }
                Err(refusal) => {
                    stored.refusals.push((index, refusal));
                    continue;
                }
            };
            let seq = self.head.next_seq + admitted.len() as Seq;
            let (mut stamp, mut clash) =
                (Stamp { accepted: self.now, generated_id: None }, IdClash::default());
            let id = match given {
                Some((id, verdict)) => {
                    for entry in verdict.keys.entries(seq, self.now.moment) {
                        self.known_ids.insert(entry);
                        self.new_ids.push(entry);
                    }
                    clash = verdict.clash;
                    id
                }
                None => {
                    let id = generated::generate(self.store.salt, seq, self.now.wall);
                    stamp.generated_id = Some(id.into_bytes());
                    uuid_text(id)
                }
            };
            stored.receipts.push(admission.routes[route].receipt(id));
            admitted.push(Admitted { entry, route, seq, stamp, clash });
        }

        self.head.next_seq += admitted.len() as Seq;
        for Admitted { entry, route, seq, stamp, clash } in admitted {
            let (content, wait) =
                (&submission.bytes[entry.bytes.clone()], Wait::new(self.now.moment, entry.ttl, entry.own));
            let route = &mut admission.routes[route];
            route.bytes +=
                self.additions.add(self.store, NewEvent { seq, stamp, content, clash, wait }, route)?;
            route.events += 1;
        }
        for route in admission.routes.into_iter().filter(|route| route.events > 0) {
            route.recipients.queues.iter().for_each(|queue| self.backlogs.add(queue, route.bytes));
            self.skipped.extend(route.skipped.into_iter().map(|queue| (queue, route.events)));
        }
        Ok(Ok(stored))
    }

    /// Runs `more` in the same transaction, and returns once all of it is confirmed.
    pub async fn finish(mut self, more: Vec<Statement<'_>>) -> io::Result<()> {
        let (store, accepted_bytes) = (self.store, self.additions.bytes);
        let mut parts = self.additions.statements(store);
        let mut last = vec![self.head.update(accepted_bytes)];
        last.extend(parts.pop().into_iter().flatten());
        for part in parts {
            self.connection.run(&part).await?;
        }
        last.extend(ids::insert(&self.new_ids));
        last.extend(more);
        self.connection.commit_after(last).await?;

        self.additions.wake_drivers(store, self.head.version);
        for (queue, overflow) in self.backlogs.take_overflows() {
            store.backlogs.note_overflow(&queue, overflow);
        }
        for (queue, skipped) in self.skipped {
            store.backlogs.note_overflow(&queue, Overflow { skipped, refused: 0 });
        }
        Ok(())
    }
}

fn too_many_rows() -> Refusal {
    Code::TooLarge.because(format!(
        "these events make more than {MOST_ROWS} deliveries, too many for one commit; send fewer at a time"
    ))
}
