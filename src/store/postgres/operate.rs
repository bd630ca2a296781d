//! What an operator can do to the queues, through any node.

use std::io;
use std::ops::Range;

use super::PostgresStore;
use super::columns::{bigint, tenant_text, unsigned};
use super::connection::{Connection, Durability};
use super::edit::Edit;
use super::entries::{self, ANY_STATE, DEAD, Entry, PENDING, State};
use super::{events, history, reclaim};
use crate::basics::name::{QueueId, Tenant};
use crate::basics::time::WallTime;
use crate::event::{OWN_PREFIX, Seq};
use crate::store::{Attempt, DeadChoice, Operate, Runs, Wait};

/// Settled events that are looked at in one step of a replay.
const REPLAY_PAGE: i64 = 1024;

impl Operate for PostgresStore {
    fn purge_pending(&self, queue: &QueueId, why: &str) -> io::Result<u64> {
        self.block_on(async |connection| {
            let accepted_so_far = 0..next_seq(connection).await?;
            self.purge(connection, queue, PENDING, accepted_so_far, why, |_| true).await
        })
    }

    fn purge_dead(&self, queue: &QueueId, choice: &DeadChoice) -> io::Result<u64> {
        self.block_on(async |connection| {
            let (why, mut purged) = ("purged from the dead queue", 0);
            for run in choice.runs() {
                purged += self
                    .purge(connection, queue, &[DEAD], run.clone(), why, |state| is_chosen(choice, state))
                    .await?;
            }
            Ok(purged)
        })
    }

    fn replay_dead(&self, queue: &QueueId, choice: &DeadChoice) -> io::Result<u64> {
        self.block_on(async |connection| {
            let (queue, now, mut replayed) = (self.queue_number(queue), self.clock.now(), 0);
            for mut within in choice.runs().iter().cloned() {
                while !within.is_empty()
                    && let Some(mut edit) = Edit::begin(connection, Durability::Confirmed, queue).await?
                {
                    for seq in edit.load_page(&[DEAD], &mut within).await? {
                        let entry = edit.entries[&seq].clone();
                        if is_chosen(choice, &entry.state) {
                            edit.put(Entry {
                                state: State::Waiting,
                                wait: Wait::new(now, None, entry.wait.own),
                                ..entry
                            });
                            replayed += 1;
                        }
                    }
                    edit.commit_and_tell_owner().await?;
                }
            }
            Ok(replayed)
        })
    }

    fn replay_settled(&self, queue: &QueueId, period: &Range<WallTime>) -> io::Result<u64> {
        self.block_on(async |connection| {
            let (mut within, mut replayed) = (0..next_seq(connection).await?, 0);
            while let Some(routed) = self.next_routed(connection, queue, period, &mut within).await? {
                if !routed.is_empty() {
                    replayed += self.requeue(connection, queue, routed).await?;
                }
            }
            Ok(replayed)
        })
    }

    fn count_dead(&self, queue: &QueueId, choice: &DeadChoice) -> io::Result<u64> {
        self.block_on(async |connection| {
            let mut count = 0;
            for mut within in choice.runs().iter().cloned() {
                while !within.is_empty() {
                    let page = self.read_page(connection, queue, &[DEAD], &mut within).await?;
                    count += page.iter().filter(|entry| is_chosen(choice, &entry.state)).count() as u64;
                }
            }
            Ok(count)
        })
    }

    fn count_settled(&self, queue: &QueueId, period: &Range<WallTime>) -> io::Result<u64> {
        self.block_on(async |connection| {
            let (mut within, mut count) = (0..next_seq(connection).await?, 0);
            while let Some(routed) = self.next_routed(connection, queue, period, &mut within).await? {
                count += without_held(connection, queue, routed).await?.len() as u64;
            }
            Ok(count)
        })
    }
}

pub fn is_chosen(choice: &DeadChoice, state: &State) -> bool {
    state.death().is_some_and(|death| choice.includes(death))
}

pub async fn next_seq(connection: &Connection) -> io::Result<Seq> {
    Ok(unsigned(
        &connection.query_one("SELECT next_seq FROM head ORDER BY version DESC LIMIT 1", &[]).await?,
        0,
    ))
}

impl PostgresStore {
    /// Drops the chosen events, also those in flight. Gives their number.
    pub(super) async fn purge(
        &self,
        connection: &Connection,
        queue: &QueueId,
        states: &'static [i16],
        mut within: Range<Seq>,
        why: &str,
        is_chosen: impl Fn(&State) -> bool,
    ) -> io::Result<u64> {
        let mut purged = 0;
        while !within.is_empty()
            && let Some(mut edit) =
                Edit::begin(connection, Durability::Confirmed, self.queue_number(queue)).await?
        {
            let page = edit.load_page(states, &mut within).await?;
            let events: Runs = page.into_iter().filter(|seq| is_chosen(&edit.entries[seq].state)).collect();
            events.seqs().for_each(|seq| _ = edit.entries.remove(&seq));
            purged += events.count();
            let record =
                (!events.is_empty()).then(|| history::Record::new(queue, &Attempt::purge(events, why)));
            edit.statements.extend(history::insert(record, &mut edit.released));
            edit.commit_and_tell_owner().await?;
        }
        Ok(purged)
    }

    /// Of the next kept events in `within`, those that went to the endpoint in `period`, as they would be
    /// queued again. `None` at the end.
    async fn next_routed(
        &self,
        connection: &Connection,
        queue: &QueueId,
        period: &Range<WallTime>,
        within: &mut Range<Seq>,
    ) -> io::Result<Option<Vec<Entry>>> {
        let (from, to) = (bigint(within.start), bigint(within.end));
        let rows = match queue.tenant() {
            Tenant::One(tenant) => {
                let select = "SELECT seq FROM events WHERE tenant = $4 AND seq >= $1 AND seq < $2 ORDER BY seq LIMIT $3";
                connection.query(select, &[&from, &to, &REPLAY_PAGE, &tenant_text(tenant)]).await?
            }
            Tenant::None | Tenant::Any => {
                let select = "SELECT seq FROM events WHERE seq >= $1 AND seq < $2 ORDER BY seq LIMIT $3";
                connection.query(select, &[&from, &to, &REPLAY_PAGE]).await?
            }
        };
        let candidates: Runs = rows.iter().map(|row| unsigned(row, 0)).collect();
        if candidates.is_empty() {
            return Ok(None);
        }
        within.start = candidates.span().end;
        let (now, mut routed) = (self.clock.now(), Vec::new());
        events::visit_all(connection, &candidates, |stored, size| {
            let event = &stored.event;
            if period.contains(&event.accepted_at)
                && queue.tenant().admits(event.tenant)
                && stored.listed.includes(queue)
            {
                let (wait, key) = (
                    Wait::new(now, None, event.kind.starts_with(OWN_PREFIX)),
                    events::key_hash(self.salt, event),
                );
                routed.push(Entry {
                    seq: event.seq,
                    size,
                    wait,
                    key,
                    is_shared: true,
                    state: State::Waiting,
                });
            }
        })
        .await?;
        Ok(Some(routed))
    }

    async fn requeue(&self, connection: &Connection, queue: &QueueId, routed: Vec<Entry>) -> io::Result<u64> {
        let Some(mut edit) = Edit::begin(connection, Durability::Confirmed, self.queue_number(queue)).await?
        else {
            return Ok(0);
        };
        let settled = without_held(connection, queue, routed).await?;
        let kept =
            reclaim::hold_again(connection, settled.iter().map(|entry| bigint(entry.seq)).collect()).await?;
        settled.into_iter().filter(|entry| kept.contains(entry.seq)).for_each(|entry| edit.put(entry));
        edit.commit_and_tell_owner().await.map(|()| kept.count())
    }
}

/// What a former queue of the name holds will be adopted.
async fn without_held(
    connection: &Connection,
    queue: &QueueId,
    mut routed: Vec<Entry>,
) -> io::Result<Vec<Entry>> {
    let events: Runs = routed.iter().map(|entry| entry.seq).collect();
    let namesakes =
        connection.query("SELECT id FROM queues WHERE name = $1", &[&&**queue.endpoint()]).await?;
    let selects: Vec<_> =
        namesakes.iter().map(|row| entries::select_holding(row.get(0), ANY_STATE, events.runs())).collect();
    let held: Runs =
        entries::in_rows(&connection.run(&selects).await?.concat())?.iter().map(|entry| entry.seq).collect();
    routed.retain(|entry| !held.contains(entry.seq));
    Ok(routed)
}
