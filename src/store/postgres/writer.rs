//! The one task that commits this node's submissions: all that are waiting in one transaction, and only
//! then are the producers answered.

use std::io;
use std::sync::Arc;

use tokio::sync::{mpsc, oneshot};

use super::commit::{Commit, Head, MOST_ROWS};
use super::connection::{Connection, Durability};
use super::faults::Activity;
use super::{PostgresStore, Purpose, reclaim};
use crate::basics::fault_log::FaultLog;
use crate::event::Refusal;
use crate::store::job::{Answer, MOST_BYTES_PER_COMMIT, Stored};
use crate::store::{Job, Submission};

pub enum Message {
    Store(Job),
    /// It is dropped once all before it are answered.
    Stop(oneshot::Sender<()>),
}

pub async fn run(store: Arc<PostgresStore>, mut messages: mpsc::UnboundedReceiver<Message>) {
    let mut faults = FaultLog::new("events are being refused", "events are accepted again");
    let mut stop = None;
    while stop.is_none() {
        let (mut jobs, mut bytes, mut rows) = (Vec::new(), 0, 0);
        let mut next = messages.recv().await;
        while let Some(message) = next.take() {
            match message {
                Message::Stop(sender) => stop = Some(sender),
                Message::Store(job) => {
                    bytes += job.submission.size();
                    rows += deliveries(&job.submission);
                    jobs.push(job);
                    if bytes < MOST_BYTES_PER_COMMIT && rows < MOST_ROWS / 8 {
                        next = messages.try_recv().ok();
                    }
                }
            }
        }
        let answers = match answer_all(&store, &jobs).await {
            Ok(answers) => answers,
            Err(error) => {
                // Those that have waited through the failure would each wait as long again.
                while stop.is_none()
                    && let Ok(message) = messages.try_recv()
                {
                    match message {
                        Message::Stop(sender) => stop = Some(sender),
                        Message::Store(job) => jobs.push(job),
                    }
                }
                vec![Err(Refusal::from(error)); jobs.len()]
            }
        };
        match answers.iter().find_map(first_refusal) {
            Some(refusal) => faults.began(refusal),
            None if jobs.iter().any(|job| !job.submission.urgent && !job.submission.is_empty()) => {
                faults.ended()
            }
            None => {}
        }
        for (job, answer) in jobs.into_iter().zip(answers) {
            // A producer that has gone still gets its events delivered.
            let _ = job.producer.send(answer);
        }
    }
}

async fn answer_all(store: &PostgresStore, jobs: &[Job]) -> io::Result<Vec<Answer>> {
    // An empty submission asks only whether this task is alive.
    if jobs.iter().all(|job| job.submission.is_empty()) {
        return Ok(vec![Ok(Stored::default()); jobs.len()]);
    }
    store.faults.check_room()?;
    let answers = commit_all(store, jobs).await;
    store.faults.note(Activity::Accepting, &answers);
    answers
}

async fn commit_all(store: &PostgresStore, jobs: &[Job]) -> io::Result<Vec<Answer>> {
    let connection = &*store.database.connection(Purpose::Urgent).await?;
    let submissions: Vec<_> = jobs.iter().map(|job| &job.submission).collect();
    let head = lock_with_room_counted(store, connection, &submissions).await?;
    let mut commit = Commit::prepare(store, connection, head, &submissions).await?;
    let answers =
        jobs.iter().map(|job| commit.add(&job.submission, job.is_atomic)).collect::<io::Result<_>>()?;
    commit.finish(Vec::new()).await.map(|()| answers)
}

/// Freed room is counted in the background. Near `max_size` that delay would refuse events that fit.
async fn lock_with_room_counted(
    store: &PostgresStore,
    connection: &Connection,
    submissions: &[&Submission],
) -> io::Result<Head> {
    let head = Head::lock(connection).await?;
    let (limits, now) = (*store.limits.lock(), store.clock.now());
    if !head.may_reach_reserve(&limits, submissions) || !reclaim::is_due(connection, &limits, now).await? {
        return Ok(head);
    }
    connection.commit().await?;
    reclaim::step(connection, &limits, now, Durability::Confirmed).await?;
    Head::lock(connection).await
}

pub fn deliveries(submission: &Submission) -> usize {
    submission.entries.iter().map(|entry| submission.lists[entry.list].queues.len()).sum()
}

fn first_refusal(answer: &Answer) -> Option<&Refusal> {
    match answer {
        Ok(stored) => stored.refusals.first().map(|(_, refusal)| refusal),
        Err(refusal) => Some(refusal),
    }
}
