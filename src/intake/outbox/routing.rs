//! Routes the rows of one round of the outbox, before any lock is taken.
//!
//! Tenants whose rows are dear to route work side by side until one deadline, so a round takes no longer for a
//! thousand of them than for one. New rows that miss it are held, and are then routed in rounds of their own.

use std::collections::HashMap;
use std::io;
use std::time::Duration;

use futures_util::future::try_join_all;
use tokio::time::{Instant, timeout_at};
use tokio_util::task::AbortOnDropHandle;

use crate::event::{Refusal, parse_one, with_data_decoded};
use crate::intake::Intake;
use crate::spool::Routing;
use crate::store::Submission;
use crate::store::postgres::{OutboxPlace, OutboxRow, OutboxRows, PostgresStore, RoutedRow, deliveries};
use crate::telemetry::Acceptances;

const TIME_FOR_NEW_ROWS: Duration = Duration::from_millis(100);
const TIME_FOR_HELD_ROWS: Duration = Duration::from_millis(250);

/// The held rows that were being routed at the last round's deadline, by id. Their routing goes on, so a row that
/// needs longer than a round still finishes.
pub type Unfinished = HashMap<i64, ParsedRow>;

pub struct ParsedRow {
    place: OutboxPlace,
    tenant_line: i64,
    progress: Progress,
    span: Acceptances,
}

enum Progress {
    /// Routing needs the tenant's share of the processor, and has not begun.
    Dear(Routing),
    Running(AbortOnDropHandle<Result<Submission, Refusal>>),
    /// A refusal rejects the row.
    Done(Result<Submission, Refusal>),
    /// An earlier row of its tenant is not routed yet.
    Behind,
}

impl Intake {
    /// Gives the rows to commit, in order.
    pub(super) async fn route_rows(
        &self,
        store: &PostgresStore,
        which: OutboxRows,
        unfinished: &mut Unfinished,
    ) -> io::Result<Vec<(RoutedRow, Acceptances)>> {
        let mut rows = Vec::new();
        for row in store.read_outbox(which, self.limits().max_event_size).await? {
            rows.push(match unfinished.remove(&row.place().id()) {
                Some(begun) => ParsedRow { place: row.place(), ..begun },
                None => self.parse_row(store, &row),
            });
            tokio::task::coop::consume_budget().await;
        }
        unfinished.clear();
        if rows.iter().any(|row| !matches!(row.progress, Progress::Done(_))) {
            self.route_dear_rows(store, which, &mut rows).await?;
        }

        let (mut routed, mut weight) = (Vec::new(), 0);
        for row in rows {
            let submission = match (row.progress, which) {
                (Progress::Done(submission), _) => Some(submission),
                (_, OutboxRows::New) => None,
                (progress @ Progress::Running(_), OutboxRows::Held) => {
                    unfinished.insert(row.place.id(), ParsedRow { progress, ..row });
                    continue;
                }
                (_, OutboxRows::Held) => continue,
            };
            if weight < RoutedRow::MOST_WEIGHT {
                let routed_row = RoutedRow { place: row.place, tenant_line: row.tenant_line, submission };
                weight += routed_row.weight();
                routed.push((routed_row, row.span));
            }
        }
        Ok(routed)
    }

    /// Also routes the row, if that is cheap.
    fn parse_row(&self, store: &PostgresStore, row: &OutboxRow) -> ParsedRow {
        let (tracer, mut tenant_line) = (&self.spool.tracer, 0);
        let mut span = Acceptances::new(tracer);
        let routing = row.text().and_then(|text| {
            let text = with_data_decoded(text.trim_start_matches('\u{feff}').trim_ascii());
            let (mut event, mut routing) =
                (parse_one(&text, self.limits().max_event_size)?, Routing::default());
            tenant_line = store.tenant_line(event.tenant.as_deref());
            span.begin(tracer, &mut event);
            self.spool.add(&event, &mut routing);
            Ok(routing)
        });
        let progress = match routing.map(Routing::try_finish) {
            Ok(Ok(submission)) => Progress::Done(Ok(submission)),
            Ok(Err(dear)) => Progress::Dear(dear),
            Err(refusal) => Progress::Done(Err(refusal)),
        };
        ParsedRow { place: row.place(), tenant_line, progress, span }
    }

    async fn route_dear_rows(
        &self,
        store: &PostgresStore,
        which: OutboxRows,
        rows: &mut [ParsedRow],
    ) -> io::Result<()> {
        let mut tenants = HashMap::<i64, Vec<&mut Progress>>::new();
        for row in rows.iter_mut().filter(|row| !matches!(row.progress, Progress::Done(Err(_)))) {
            tenants.entry(row.tenant_line).or_default().push(&mut row.progress);
        }
        if which == OutboxRows::New {
            // A tenant that has held rows will have its new ones held in any case.
            for line in store.occupied_lines(tenants.keys().copied()).await? {
                tenants.remove(&line);
            }
        }
        let deadline =
            Instant::now() + if which == OutboxRows::New { TIME_FOR_NEW_ROWS } else { TIME_FOR_HELD_ROWS };
        try_join_all(tenants.into_values().map(|rows| self.route_in_order(rows, deadline))).await.map(drop)
    }

    /// Routes one tenant's rows, until the deadline or until they fill a commit.
    async fn route_in_order(&self, rows: Vec<&mut Progress>, deadline: Instant) -> io::Result<()> {
        let (mut rows, mut weight) = (rows.into_iter(), 0);
        for progress in rows.by_ref() {
            self.start_if_dear(progress);
            if let Progress::Running(task) = progress {
                let Ok(finished) = timeout_at(deadline, task).await else { break };
                let submission = finished?.map_err(|lapsed| io::Error::other(lapsed.message))?;
                weight += deliveries(&submission);
                *progress = Progress::Done(Ok(submission));
            }
            if weight >= RoutedRow::MOST_WEIGHT {
                break;
            }
        }
        rows.for_each(|progress| *progress = Progress::Behind);
        Ok(())
    }

    /// In a task of its own, since a slice holds up the task that runs it.
    fn start_if_dear(&self, progress: &mut Progress) {
        *progress = match std::mem::replace(progress, Progress::Behind) {
            Progress::Dear(routing) => {
                let spool = self.spool.clone();
                Progress::Running(AbortOnDropHandle::new(tokio::spawn(
                    async move { spool.finish(routing).await },
                )))
            }
            other => other,
        };
    }
}
