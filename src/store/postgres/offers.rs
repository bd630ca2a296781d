//! Reads what many queues have to send, in two round trips: their first entries, and then the events. It
//! changes nothing, neither in the database nor among the claims; `claim.rs` does.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use foldhash::HashMap;
use tokio_postgres::Row;

use super::PostgresStore;
use super::batcher::{Request, table_locked};
use super::columns::{bigint, micros, moment};
use super::connection::{Connection, Statement, sql};
use super::edit::turns::KeyOrder;
use super::edit::{QueueRow, queue_row_columns};
use super::entries::{Entry, Run, State};
use super::events::{self, SIZE_OVERHEAD};
use super::faults::Activity;
use super::owner::{Ownership, Progress};
use crate::basics::time::Moment;
use crate::event::Seq;
use crate::store::runs::length;
use crate::store::{EarliestTimes, QueueHints, Runs, Start, Tries, Want};

#[derive(Clone)]
pub struct Ask {
    pub own: Arc<Ownership>,
    pub want: Want,
    /// As the endpoint is configured.
    pub key_order: KeyOrder,
    /// Else the offer ends at the first event that has no turn.
    pub may_give_turns: bool,
    /// Where a probe begins, if it passes over older events.
    pub first: Option<Seq>,
}

pub enum Answer {
    Offer(Box<Offer>),
    NotOwned,
    /// Somebody else has changed the queue, so it must be read from its front.
    Changed,
    /// The queue is not set up for the configured order.
    NeedsKeyOrder,
    NeedsTurns,
    /// Ask again with this as `first`.
    ProbeFrom(Seq),
}

/// Events that are not claimed, as many as were wanted.
pub struct Offer {
    pub fresh: Vec<Entry>,
    pub retries: Vec<Retry>,
    pub hints: QueueHints,
    /// `fresh` begins with the queue's first.
    pub is_from_the_front: bool,
    /// Waiting events may not pass one that awaits a retry.
    pub is_held_up: bool,
    /// The numbers and the records of the whole batch's events, in order.
    pub events: Arc<Vec<Row>>,
}

/// The members of one failed request.
pub struct Retry {
    due: Moment,
    pub batch: i64,
    pub tries: Tries,
    pub members: Vec<Entry>,
}

/// What is known before the first round trip.
struct Before {
    from: Seq,
    most_waiting: u64,
    claimed_batches: Vec<i64>,
    news: u64,
}

/// What the first round trip has found of one queue.
struct Found {
    row: QueueRow,
    entries: Vec<Entry>,
    next_due: Option<Moment>,
    first_expiry: Option<Moment>,
    /// Of the events that a probe may take.
    newest: Option<Seq>,
}

impl Offer {
    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.retries.iter().flat_map(|retry| &retry.members).chain(&self.fresh)
    }
}

impl Request for Ask {
    type Reply = Answer;

    const ACTIVITY: Activity = Activity::Claiming;

    fn queue(&self) -> i64 {
        self.own.queue
    }

    fn bytes(&self) -> usize {
        self.want.bytes.min(1 << 30)
    }

    async fn carry_out(
        store: &PostgresStore,
        connection: &Connection,
        batch: &[Self],
    ) -> io::Result<Vec<Answer>> {
        let (asked, now) =
            (Vec::from_iter(batch.iter().map(|ask| (ask, ask.before()))), micros(store.clock.now()));
        let mut statements = vec![select_waiting(&asked)];
        statements.extend(select_due(&asked, now));
        statements.extend(select_first_retries(batch));
        // The states come last, so that a revision shows any change during the other statements.
        statements.push(select_states(batch, now));
        let mut results = connection.run(&statements).await.map_err(table_locked)?;

        let states = results.pop().unwrap_or_default();
        let mut found: HashMap<i64, Found> = states.iter().map(|row| (row.get(0), Found::of(row))).collect();
        for row in results.iter().flatten() {
            if let Some(found) = found.get_mut(&row.get(1)) {
                found.entries.extend(Run::of(row)?.entries());
            }
        }
        let answer = |(ask, before): &(&Self, Before)| {
            let queue = ask.own.queue;
            let is_owned = found.get(&queue).is_some_and(|found| ask.own.holds_for(&found.row));
            let found = if is_owned { found.remove(&queue) } else { None };
            found.map_or(Answer::NotOwned, |found| ask.answer(before, found, store.clock.now()))
        };
        let mut answers = Vec::from_iter(asked.iter().map(answer));

        let mut offers = Vec::from_iter(answers.iter_mut().filter_map(|answer| match answer {
            Answer::Offer(offer) => Some(offer),
            _ => None,
        }));
        let seqs = Runs::from_unsorted(
            offers.iter().flat_map(|offer| offer.entries()).map(|entry| entry.seq..entry.seq + 1),
        );
        let events = Arc::new(events::read_all(connection, &seqs).await.map_err(table_locked)?);
        offers.iter_mut().for_each(|offer| offer.events = events.clone());
        Ok(answers)
    }
}

impl Found {
    fn of(row: &Row) -> Self {
        let at = QueueRow::COLUMNS;
        let newest = row.get::<_, Option<i64>>(at + 2).map(i64::unsigned_abs);
        Self {
            row: QueueRow::of(row),
            entries: Vec::new(),
            next_due: moment(row, at),
            first_expiry: moment(row, at + 1),
            newest,
        }
    }
}

impl Ask {
    fn is_probe(&self) -> bool {
        self.want.start != Start::Oldest && self.want.fresh_events > 0 && self.first.is_none()
    }

    fn before(&self) -> Before {
        let Progress { claims, read_from, .. } = &*self.own.progress.lock();
        let from = self.first.unwrap_or(*read_from);
        let passed_over: u64 = claims.overlapping(from..Seq::MAX).map(|(run, _)| length(run)).sum();
        Before {
            from,
            // One more than is wanted shows whether the queue has more.
            most_waiting: self.want.fresh_events.saturating_add(passed_over + 1),
            claimed_batches: claims.iter().filter_map(|(_, batch)| *batch).collect(),
            news: self.own.news.load(Ordering::SeqCst),
        }
    }

    fn answer(&self, before: &Before, mut found: Found, now: Moment) -> Answer {
        let (mut progress, row) = (self.own.progress.lock(), found.row);
        progress.empty_at = (row.pending == 0).then_some(before.news);
        if progress.note_row(&row) && before.from > 0 && self.first.is_none() {
            return Answer::Changed;
        }
        if row.key_order != self.key_order {
            let is_simple = self.key_order == KeyOrder::On && row.may_begin_turns(&progress);
            return if is_simple { Answer::NeedsTurns } else { Answer::NeedsKeyOrder };
        }
        found.entries.sort_unstable_by_key(|entry| entry.seq);
        found.entries.dedup_by_key(|entry| entry.seq);
        let (mut waiting, retrying): (Vec<_>, Vec<_>) =
            std::mem::take(&mut found.entries).into_iter().partition(|entry| entry.state == State::Waiting);
        waiting.retain(|entry| entry.seq >= before.from && !progress.claims.contains_key(&entry.seq));

        let wanted = &waiting[..waiting.len().min(self.want.fresh_events as usize)];
        let lacks_turns = self.is_probe() || wanted.last().is_some_and(|last| last.seq >= row.turns_given_to);
        if self.key_order == KeyOrder::On && self.may_give_turns && lacks_turns {
            return Answer::NeedsTurns;
        }
        if let Some(first) = waiting
            .first()
            .zip(found.newest)
            .and_then(|(oldest, newest)| self.first_to_probe(oldest.seq, newest))
        {
            return Answer::ProbeFrom(first);
        }
        let retries = unclaimed_retries(retrying, &progress);
        Answer::Offer(Box::new(self.choose(&found, waiting, retries, progress.oldest, now)))
    }

    /// Where to begin, if older events are to be passed over.
    fn first_to_probe(&self, oldest: Seq, newest: Seq) -> Option<Seq> {
        let span = Some(oldest..newest + 1).filter(|span| !span.is_empty())?;
        let first = match self.want.start {
            Start::Anywhere(random) => span.start + random % length(&span),
            _ => newest,
        };
        (first > oldest).then_some(first)
    }

    fn choose(
        &self,
        found: &Found,
        waiting: Vec<Entry>,
        candidates: Vec<Retry>,
        oldest: Moment,
        now: Moment,
    ) -> Offer {
        let (want, row) = (self.want, found.row);
        let (mut room, mut next_due, mut retries) =
            (want.bytes, found.next_due.filter(|_| !want.ordered), Vec::new());
        for retry in candidates {
            if retry.due > now || retries.len() == want.retries || room == 0 {
                next_due = Moment::earliest(next_due, Some(retry.due));
                break;
            }
            room = room.saturating_sub(retry.members.iter().map(body_size).sum());
            retries.push(retry);
        }
        let (is_held_up, is_from_the_front) = (want.ordered && row.retrying > 0, self.first.is_none());
        let (offered, mut fresh) = (waiting.len(), Vec::new());
        for entry in waiting.into_iter().take(if is_held_up { 0 } else { want.fresh_events as usize }) {
            let lacks_turn = row.key_order == KeyOrder::On && entry.seq >= row.turns_given_to;
            if lacks_turn || (room == 0 && !fresh.is_empty()) {
                break;
            }
            room = room.saturating_sub(body_size(&entry));
            fresh.push(entry);
        }
        let has_fresh = !is_held_up && (fresh.len() < offered || !is_from_the_front);
        let earliest = EarliestTimes { oldest: Some(oldest), first_expiry: found.first_expiry };
        let hints = QueueHints { has_fresh, has_blocked: row.blocked > 0, next_due, earliest };
        Offer { fresh, retries, hints, is_from_the_front, is_held_up, events: Arc::default() }
    }
}

/// In order of time.
fn unclaimed_retries(entries: Vec<Entry>, progress: &Progress) -> Vec<Retry> {
    let mut requests = BTreeMap::<_, Vec<Entry>>::new();
    for entry in entries {
        if let State::Retrying { tries, due, batch } = entry.state {
            requests.entry((due, batch, tries)).or_default().push(entry);
        }
    }
    requests.retain(|_, members| !members.iter().any(|entry| progress.claims.contains_key(&entry.seq)));
    requests.into_iter().map(|((due, batch, tries), members)| Retry { due, batch, tries, members }).collect()
}

fn body_size(entry: &Entry) -> usize {
    entry.size.saturating_sub(SIZE_OVERHEAD) as usize
}

/// For each queue, the rows that hold its first waiting events.
fn select_waiting<'a>(asked: &[(&Ask, Before)]) -> Statement<'a> {
    sql!(
        "SELECT body, id FROM unnest($1::int8[], $2::int8[], $3::int8[]) asked (id, start, most), LATERAL (
             SELECT body, sum((last_seq - greatest(first_seq, start) + 1)::int4) OVER (
                 ORDER BY last_seq ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING
             ) AS earlier
             FROM entries WHERE queue = id AND state = 0 AND last_seq >= start ORDER BY last_seq LIMIT most
         ) front WHERE coalesce(earlier, 0) < most",
        Vec::from_iter(asked.iter().map(|(ask, _)| ask.own.queue)),
        Vec::from_iter(asked.iter().map(|(_, before)| bigint(before.from))),
        Vec::from_iter(asked.iter().map(|(_, before)| bigint(before.most_waiting))),
    )
}

/// For each queue that is not ordered, the first requests that are due. Each has a slice of the claimed batches.
fn select_due<'a>(asked: &[(&Ask, Before)], now: i64) -> Option<Statement<'a>> {
    let (mut queues, mut mosts, mut claimed) = (Vec::new(), Vec::new(), Vec::<i64>::new());
    let (mut lows, mut highs) = (Vec::new(), Vec::new());
    for (ask, before) in asked.iter().filter(|(ask, _)| !ask.want.ordered) {
        queues.push(ask.own.queue);
        mosts.push(bigint(ask.want.retries as u64 + 1));
        lows.push(claimed.len() as i32 + 1);
        claimed.extend(&before.claimed_batches);
        highs.push(claimed.len() as i32);
    }
    // The count is asked first, since the index may be full of retries that await a vacuum.
    let select = "SELECT body, id FROM unnest($1::int8[], $2::int8[], $3::int4[], $4::int4[]) asked (id, most, low, high),
         LATERAL (
             SELECT at, batch FROM entries
             WHERE (SELECT retrying > 0 FROM queue_counts WHERE queue = id ORDER BY revision DESC LIMIT 1)
                 AND queue = id AND state = 2 AND at <= $6 AND batch <> ALL (($5::int8[])[low:high])
             GROUP BY at, batch ORDER BY at, batch LIMIT most
         ) request, LATERAL (
             SELECT body FROM entries
             WHERE queue = id AND state = 2 AND at = request.at AND batch = request.batch OFFSET 0
         ) members";
    (!queues.is_empty()).then(|| sql!(select, queues, mosts, lows, highs, claimed, now))
}

/// For each ordered queue, the request that has the earliest event, due or not.
fn select_first_retries<'a>(batch: &[Ask]) -> Option<Statement<'a>> {
    let queues = Vec::from_iter(batch.iter().filter(|ask| ask.want.ordered).map(|ask| ask.own.queue));
    let select = "SELECT body, id FROM unnest($1::int8[]) id, LATERAL (
             SELECT at, batch FROM entries
             WHERE (SELECT retrying > 0 FROM queue_counts WHERE queue = id ORDER BY revision DESC LIMIT 1)
                 AND queue = id AND state = 2
             ORDER BY last_seq LIMIT 1
         ) request, LATERAL (
             SELECT body FROM entries
             WHERE queue = id AND state = 2 AND at = request.at AND batch = request.batch OFFSET 0
         ) members";
    (!queues.is_empty()).then(|| sql!(select, queues))
}

fn select_states<'a>(batch: &[Ask], now: i64) -> Statement<'a> {
    sql!(
        concat!(
            "SELECT ",
            queue_row_columns!(),
            ", CASE WHEN retrying > 0 THEN
                 (SELECT at FROM entries WHERE queue = id AND state = 2 AND at > $2 ORDER BY at LIMIT 1) END,
             CASE WHEN held > dead THEN
                 (SELECT expires FROM entries WHERE queue = id AND expires IS NOT NULL ORDER BY expires LIMIT 1) END,
             CASE WHEN id = ANY ($3) THEN (
                 SELECT last_seq FROM entries WHERE queue = id AND state = 0
                     AND last_seq < CASE key_order WHEN 2 THEN turns_given_to ELSE 9223372036854775807 END
                 ORDER BY last_seq DESC LIMIT 1
             ) END
             FROM queue_states WHERE id = ANY ($1)"
        ),
        Vec::from_iter(batch.iter().map(|ask| ask.own.queue)),
        now,
        Vec::from_iter(batch.iter().filter(|ask| ask.is_probe()).map(|ask| ask.own.queue)),
    )
}
