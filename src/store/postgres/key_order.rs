//! What a queue's owner does for order by key: it sets the queue up, and gives turns a little ahead of its claims.

use std::io;
use std::sync::Arc;

use super::PostgresStore;
use super::batcher::Request;
use super::connection::{Connection, Durability, sql};
use super::edit::turns::{KeyOrder, give};
use super::edit::{self, QueueRow};
use super::entries::{self, BLOCKED, PAGE_ROWS, PENDING, RETRYING, State};
use super::faults::Activity;
use super::owner::{Owner, Ownership, Progress, Skipped, begin_edits, with_edits};
use super::reclaim::Released;
use crate::store::runs::EVERYTHING;

impl QueueRow {
    /// Whether order by key can begin with no set-up: no event has been sent, or has or awaits a turn.
    pub fn may_begin_turns(&self, progress: &Progress) -> bool {
        self.key_order == KeyOrder::Off && self.retrying + self.blocked == 0 && progress.claims.is_empty()
    }
}

/// Gives turns to a queue's next page of waiting events. The reply says whether more may be left.
#[derive(Clone)]
pub struct GiveTurns(pub Arc<Ownership>);

impl Request for GiveTurns {
    type Reply = Result<bool, Skipped>;

    const ACTIVITY: Activity = Activity::GivingTurns;

    fn queue(&self) -> i64 {
        self.0.queue
    }

    fn bytes(&self) -> usize {
        PAGE_ROWS * 128
    }

    async fn carry_out(
        _: &PostgresStore,
        connection: &Connection,
        batch: &[Self],
    ) -> io::Result<Vec<Self::Reply>> {
        let owned = Vec::from_iter(batch.iter().map(|request| &*request.0));
        let pages = sql!(
            "SELECT body, id FROM queue_states, LATERAL (
                 SELECT body FROM entries WHERE queue = id AND state = 0 AND last_seq >= turns_given_to
                 ORDER BY last_seq LIMIT $2
             ) page WHERE id = ANY ($1)",
            Vec::from_iter(owned.iter().map(|own| own.queue)),
            PAGE_ROWS as i64,
        );
        let (mut edits, begun) = begin_edits(connection, Durability::Lazy, &owned, pages).await?;
        let (mut wanted, mut have_more) = (Vec::new(), Vec::new());
        for (own, edit) in with_edits(&owned, &begun).zip(&mut edits) {
            if edit.row.may_begin_turns(&own.progress.lock()) {
                edit.row.key_order = KeyOrder::On;
            }
            // Otherwise the queue has changed since it was read, and the claim will set it up first.
            let is_set_up = edit.row.key_order == KeyOrder::On;
            have_more.push(!is_set_up || edit.loaded_rows() == PAGE_ROWS);
            let events = Vec::from_iter(edit.entries.range(edit.row.turns_given_to..).map(|(seq, _)| *seq));
            if let Some(last) = events.last().filter(|_| is_set_up) {
                edit.row.turns_given_to = last + 1;
                wanted.extend(edit.wanted_turns(events));
            }
        }
        give(&mut edits, &wanted).await?;
        connection.commit_after(edit::save_all(&mut edits, Released::default()).await?).await?;
        with_edits(&owned, &begun).zip(&edits).for_each(|(own, edit)| own.progress.lock().note_saved(edit));
        let mut have_more = have_more.into_iter();
        Ok(begun.into_iter().map(|begun| begun.map(|()| have_more.next() == Some(true))).collect())
    }
}

impl Owner<'_> {
    /// Catches up with a change of the endpoint's `ordered`. If it is interrupted, it starts again.
    pub(super) async fn set_up_key_order(&self, wanted: KeyOrder) -> io::Result<()> {
        let mut has_turns = true;
        while has_turns {
            let mut edit = self.begin().await?;
            (edit.row.key_order, edit.row.turns_given_to) = (KeyOrder::Changing, 0);
            let forget = "DELETE FROM turns WHERE ctid = ANY (ARRAY (SELECT ctid FROM turns WHERE queue = $1 LIMIT 50000))";
            has_turns = self.connection.execute(forget, &[&self.own.queue]).await? > 0;
            self.commit(edit).await?;
        }
        let mut within = EVERYTHING;
        while !within.is_empty() {
            let mut edit = self.begin().await?;
            for seq in edit.load_page(&[BLOCKED], &mut within).await? {
                edit.set_state(seq, State::Waiting);
            }
            self.commit(edit).await?;
        }
        if wanted == KeyOrder::On {
            self.give_turns_to_those_sent().await?;
        }
        let mut edit = self.begin().await?;
        edit.row.key_order = wanted;
        self.commit(edit).await
    }

    /// What is in flight cannot be called back, so it comes first.
    async fn give_turns_to_those_sent(&self) -> io::Result<()> {
        let claimed: Vec<_> = self.own.progress.lock().claims.iter().map(|(run, _)| run.clone()).collect();
        let mut edit = self.begin().await?;
        edit.load(entries::select_holding(self.own.queue, PENDING, &claimed)).await?;
        edit.give_turns(Vec::from_iter(claimed.into_iter().flatten())).await?;
        self.commit(edit).await?;

        let mut within = EVERYTHING;
        while !within.is_empty() {
            let mut edit = self.begin().await?;
            let retrying = edit.load_page(&[RETRYING], &mut within).await?;
            edit.give_turns(retrying).await?;
            self.commit(edit).await?;
        }
        Ok(())
    }
}
