//! Takes the events that applications insert into a group's outbox. Every node looks, and one at a time commits.

mod routing;

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use self::routing::Unfinished;
use super::Intake;
use crate::basics::fault_log::FaultLog;
use crate::store::postgres::{Activity, OutboxFate, OutboxRows, PostgresStore};

const INTERVAL: Duration = Duration::from_millis(50);
/// For held rows, and after an error.
const SLOW_INTERVAL: Duration = Duration::from_secs(1);
/// A node whose rows another has taken leaves the outbox to that one for a while.
const PAUSE_AFTER_LOSING: Duration = Duration::from_millis(500);

/// What became of a round's rows.
#[derive(Default)]
struct RowCounts {
    removed: usize,
    held: usize,
    taken_by_others: usize,
}

impl Intake {
    pub async fn drain_outbox(self: Arc<Self>, store: Arc<PostgresStore>) {
        let newly_held = Notify::new();
        tokio::join!(
            self.drain(&store, OutboxRows::New, &newly_held),
            self.drain(&store, OutboxRows::Held, &newly_held)
        );
    }

    async fn drain(&self, store: &PostgresStore, which: OutboxRows, newly_held: &Notify) {
        let mut faults = FaultLog::new("the outbox cannot be read", "the outbox is read again");
        let activity =
            if which == OutboxRows::New { Activity::DrainingOutbox } else { Activity::DrainingHeldRows };
        let mut unfinished = Unfinished::default();
        loop {
            // The membership reports a lease that has lapsed.
            if self.spool.check_lease().is_err() {
                unfinished.clear();
                sleep(INTERVAL).await;
                continue;
            }
            let began = Instant::now();
            let round = self.take_rows(store, which, &mut unfinished).await;
            store.faults.note(activity, &round);
            match (faults.note(round), which) {
                (None, _) => {
                    unfinished.clear();
                    sleep(SLOW_INTERVAL).await
                }
                (Some(RowCounts { taken_by_others: 1.., .. }), _) => sleep(PAUSE_AFTER_LOSING).await,
                (Some(RowCounts { held: 1.., .. }), OutboxRows::New) => newly_held.notify_one(),
                (Some(RowCounts { removed: 1.., .. }), _) => {}
                (Some(RowCounts { held: 0, .. }), _) if !unfinished.is_empty() => {}
                // Under an old snapshot each look walks more deleted rows, so looks become rarer.
                (Some(_), OutboxRows::New) => {
                    sleep((began.elapsed() * 5).clamp(INTERVAL, SLOW_INTERVAL)).await
                }
                (Some(_), OutboxRows::Held) => {
                    sleep(INTERVAL).await;
                    let _ = timeout(SLOW_INTERVAL, newly_held.notified()).await;
                }
            }
        }
    }

    async fn take_rows(
        &self,
        store: &PostgresStore,
        which: OutboxRows,
        unfinished: &mut Unfinished,
    ) -> io::Result<RowCounts> {
        let (started, tracer) = (Instant::now(), &self.spool.tracer);
        let (rows, spans): (Vec<_>, Vec<_>) =
            self.route_rows(store, which, unfinished).await?.into_iter().unzip();
        if rows.is_empty() {
            return Ok(RowCounts::default());
        }
        // The lease may have lapsed while this node waited for its turn.
        let may_commit = || self.spool.check_lease().map_err(|lapsed| io::Error::other(lapsed.message));
        let fates = store.commit_outbox(&rows, may_commit).await?;

        let (mut counts, mut receipts, mut rejections) = (RowCounts::default(), Vec::new(), Vec::new());
        for (fate, span) in fates.iter().zip(spans) {
            match fate {
                OutboxFate::Accepted(receipt) => {
                    span.finish(tracer, |_| Some(Ok(receipt)));
                    receipts.push(receipt);
                }
                OutboxFate::Rejected(refusal) => {
                    span.finish(tracer, |_| Some(Err(refusal)));
                    self.note_refusal(refusal);
                    rejections.push(refusal);
                }
                OutboxFate::Held => counts.held += 1,
                OutboxFate::Locked => {}
                OutboxFate::Taken => counts.taken_by_others += 1,
            }
        }
        counts.removed = receipts.len() + rejections.len();
        self.note_commit(started, receipts.into_iter());
        if let Some(first) = rejections.first() {
            let (rows, first_reason) = (rejections.len(), &first.message);
            tracing::warn!(rows, first_reason, "moved bad rows of the outbox to outbox_rejected");
        }
        Ok(counts)
    }
}
