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
use crate::event::{Event, OWN_PREFIX, Seq};
use crate::store::{Attempt, DeadChoice, Operate, PendingChoice, Runs, Wait};

/// Settled events that are looked at in one step of a replay.
const REPLAY_PAGE: i64 = 1024;

impl Operate for PostgresStore {
    fn count_pending(&self, queue: &QueueId, choice: &PendingChoice) -> io::Result<u64> {
        self.block_on(async |connection| {
            let stretches = choice.stretches(next_seq(connection).await?);
            self.count(connection, queue, PENDING, stretches, |entry| has_pending(choice, entry)).await
        })
    }

    fn purge_some_pending(&self, queue: &QueueId, choice: &PendingChoice, why: &str) -> io::Result<u64> {
        self.block_on(async |connection| {
            let mut purged = 0;
            for within in choice.stretches(next_seq(connection).await?) {
                purged += self
                    .purge(connection, queue, PENDING, within, why, |entry| has_pending(choice, entry))
                    .await?;
            }
            Ok(purged)
        })
    }

    fn count_dead(&self, queue: &QueueId, choice: &DeadChoice) -> io::Result<u64> {
        self.block_on(async |connection| {
            self.count(connection, queue, &[DEAD], choice.stretches(), |entry| has_dead(choice, entry)).await
        })
    }

    fn purge_dead(&self, queue: &QueueId, choice: &DeadChoice) -> io::Result<u64> {
        self.block_on(async |connection| {
            let (why, mut purged) = ("purged from the dead queue", 0);
            for within in choice.stretches() {
                purged += self
                    .purge(connection, queue, &[DEAD], within, why, |entry| has_dead(choice, entry))
                    .await?;
            }
            Ok(purged)
        })
    }

    fn replay_dead(&self, queue: &QueueId, choice: &DeadChoice) -> io::Result<u64> {
        self.block_on(async |connection| {
            let (queue, mut replayed) = (self.queue_number(queue), 0);
            for mut within in choice.stretches() {
                while !within.is_empty()
                    && let Some(mut edit) = Edit::begin(connection, Durability::Confirmed, queue).await?
                {
                    for seq in edit.load_page(&[DEAD], &mut within).await? {
                        let entry = edit.entries[&seq].clone();
                        if has_dead(choice, &entry) {
                            let wait = Wait::new(self.clock.now(), None, entry.wait.own);
                            edit.put(Entry { state: State::Waiting, wait, ..entry });
                            replayed += 1;
                        }
                    }
                    edit.commit_and_tell_owner().await?;
                }
            }
            Ok(replayed)
        })
    }

    fn settled_events(&self, queue: &QueueId, is_wanted: &dyn Fn(&Event) -> bool) -> io::Result<Runs> {
        self.block_on(async |connection| {
            let (mut within, mut settled) = (0..next_seq(connection).await?, Runs::default());
            while let Some(candidates) = next_candidates(connection, queue, &mut within).await? {
                let routed = self.routed(connection, queue, &candidates, is_wanted).await?;
                for entry in without_held(connection, queue, routed).await? {
                    settled.push(entry.seq..entry.seq + 1);
                }
            }
            Ok(settled)
        })
    }

    fn replay_settled(&self, queue: &QueueId, events: &Runs) -> io::Result<u64> {
        self.block_on(async |connection| {
            let (mut events, mut replayed) = (events.seqs().peekable(), 0);
            while events.peek().is_some() {
                let page = events.by_ref().take(REPLAY_PAGE as usize).collect();
                let routed = self.routed(connection, queue, &page, &|_| true).await?;
                if !routed.is_empty() {
                    replayed += self.requeue(connection, queue, routed).await?;
                }
            }
            Ok(replayed)
        })
    }
}

fn has_pending(choice: &PendingChoice, entry: &Entry) -> bool {
    choice.includes(&entry.wait) && choice.events.as_ref().is_none_or(|events| events.contains(entry.seq))
}

fn has_dead(choice: &DeadChoice, entry: &Entry) -> bool {
    is_chosen(choice, &entry.state) && choice.events.as_ref().is_none_or(|events| events.contains(entry.seq))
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
        is_chosen: impl Fn(&Entry) -> bool,
    ) -> io::Result<u64> {
        let mut purged = 0;
        while !within.is_empty()
            && let Some(mut edit) =
                Edit::begin(connection, Durability::Confirmed, self.queue_number(queue)).await?
        {
            let page = edit.load_page(states, &mut within).await?;
            let events: Runs = page.into_iter().filter(|seq| is_chosen(&edit.entries[seq])).collect();
            events.seqs().for_each(|seq| _ = edit.entries.remove(&seq));
            purged += events.count();
            let record =
                (!events.is_empty()).then(|| history::Record::new(queue, &Attempt::purge(events, why)));
            edit.statements.extend(history::insert(record, &mut edit.released));
            edit.commit_and_tell_owner().await?;
        }
        Ok(purged)
    }

    async fn count(
        &self,
        connection: &Connection,
        queue: &QueueId,
        states: &'static [i16],
        stretches: Vec<Range<Seq>>,
        is_chosen: impl Fn(&Entry) -> bool,
    ) -> io::Result<u64> {
        let mut count = 0;
        for mut within in stretches {
            while !within.is_empty() {
                let page = self.read_page(connection, queue, states, &mut within).await?;
                count += page.iter().filter(|entry| is_chosen(entry)).count() as u64;
            }
        }
        Ok(count)
    }

    /// The wanted ones of `candidates` that went to the endpoint, as they would be queued again.
    async fn routed(
        &self,
        connection: &Connection,
        queue: &QueueId,
        candidates: &Runs,
        is_wanted: &dyn Fn(&Event) -> bool,
    ) -> io::Result<Vec<Entry>> {
        let (now, mut routed) = (self.clock.now(), Vec::new());
        events::visit_all(connection, candidates, |stored, size| {
            let event = &stored.event;
            if is_wanted(event) && queue.tenant().admits(event.tenant) && stored.listed.includes(queue) {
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
        Ok(routed)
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

/// The next kept events in `within` that the queue's tenant may have. `None` at the end.
async fn next_candidates(
    connection: &Connection,
    queue: &QueueId,
    within: &mut Range<Seq>,
) -> io::Result<Option<Runs>> {
    let (from, to) = (bigint(within.start), bigint(within.end));
    let rows = match queue.tenant() {
        Tenant::One(tenant) => {
            let select =
                "SELECT seq FROM events WHERE tenant = $4 AND seq >= $1 AND seq < $2 ORDER BY seq LIMIT $3";
            connection.query(select, &[&from, &to, &REPLAY_PAGE, &tenant_text(tenant)]).await?
        }
        Tenant::None | Tenant::Any => {
            let select = "SELECT seq FROM events WHERE seq >= $1 AND seq < $2 ORDER BY seq LIMIT $3";
            connection.query(select, &[&from, &to, &REPLAY_PAGE]).await?
        }
    };
    let candidates: Runs = rows.iter().map(|row| unsigned(row, 0)).collect();
    within.start = candidates.span().end;
    Ok(Some(candidates).filter(|candidates| !candidates.is_empty()))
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
