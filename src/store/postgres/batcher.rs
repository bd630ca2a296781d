//! Gathers like requests of many queues, so that they share their round trips.
//!
//! There is no timer: a batch is whatever has come while the last was under way.
//!
//! One queue's damaged or locked row must not stop the others. A batch that meets one is halved until that queue is
//! found, and its requests then stay out of the batches until one succeeds.

use std::collections::HashSet;
use std::io;
use std::sync::Arc;

use tokio::sync::{Mutex, mpsc, oneshot};

use super::connection::{Connection, LOCKED, copy_of};
use super::faults::Activity;
use super::{PostgresStore, Purpose};
use crate::store::Urgency;

const MOST_REQUESTS: usize = 512;
const MOST_BYTES: usize = 8 << 20;

pub trait Request: Sized + Send + Sync + 'static {
    type Reply: Send;

    const ACTIVITY: Activity;

    /// The `id` of its queue.
    fn queue(&self) -> i64;

    /// Roughly what it moves.
    fn bytes(&self) -> usize;

    /// Gives a reply for each. After an error it can be repeated.
    fn carry_out(
        store: &PostgresStore,
        connection: &Connection,
        batch: &[Self],
    ) -> impl Future<Output = io::Result<Vec<Self::Reply>>> + Send;
}

type Asker<R> = oneshot::Sender<io::Result<<R as Request>::Reply>>;

type Asked<R> = (R, Asker<R>);

/// The two lanes are for endpoints that answer, and for the rest. So a thousand that fail delay no healthy one.
pub struct Batcher<R: Request> {
    lanes: [mpsc::UnboundedSender<Asked<R>>; 2],
    /// The queues whose last request failed for a row of their own.
    isolated: parking_lot::Mutex<HashSet<i64>>,
}

/// Shared by the tasks that [`work`].
pub struct Inbox<R: Request>(Mutex<[mpsc::UnboundedReceiver<Asked<R>>; 2]>);

impl<R: Request> Batcher<R> {
    pub fn new() -> (Self, Arc<Inbox<R>>) {
        let ((first, from_first), (second, from_second)) =
            (mpsc::unbounded_channel(), mpsc::unbounded_channel());
        (
            Self { lanes: [first, second], isolated: Default::default() },
            Arc::new(Inbox(Mutex::new([from_first, from_second]))),
        )
    }

    pub async fn ask(&self, store: &PostgresStore, urgency: Urgency, request: R) -> io::Result<R::Reply> {
        let queue = request.queue();
        let was_isolated = self.isolated.lock().remove(&queue);
        let reply = match was_isolated {
            true => Box::pin(ask_alone(store, request)).await,
            false => self.ask_in_batch(urgency, request).await,
        };
        if reply.as_ref().is_err_and(is_of_one_queue) {
            self.isolated.lock().insert(queue);
        }
        reply
    }

    async fn ask_in_batch(&self, urgency: Urgency, request: R) -> io::Result<R::Reply> {
        let (asker, reply) = oneshot::channel();
        let _ = self.lanes[usize::from(urgency != Urgency::Responsive)].send((request, asker));
        reply.await.unwrap_or_else(|_| Err(io::Error::other("the store is closed")))
    }
}

impl<R: Request> Inbox<R> {
    /// Takes from the lanes in turn.
    async fn next_batch(&self) -> Option<Vec<Asked<R>>> {
        let [first, second] = &mut *self.0.lock().await;
        let earliest = tokio::select! {
            biased;
            next = first.recv() => next?,
            next = second.recv() => next?,
        };
        // Drivers that were woken together ask together.
        tokio::task::yield_now().await;
        let (mut bytes, mut batch) = (earliest.0.bytes(), vec![earliest]);
        loop {
            let more = [second.try_recv().ok(), first.try_recv().ok()];
            let before = batch.len();
            batch.extend(more.into_iter().flatten().inspect(|(request, _)| bytes += request.bytes()));
            if batch.len() == before || batch.len() >= MOST_REQUESTS || bytes >= MOST_BYTES {
                return Some(batch);
            }
        }
    }
}

/// Whether a row is damaged or locked. A request reports a lock on a whole table through [`table_locked`].
pub fn is_of_one_queue(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::InvalidData | LOCKED)
}

/// For the error of a round trip that waits for no row, so that a lock in its way concerns every queue.
pub fn table_locked(error: io::Error) -> io::Error {
    if error.kind() == LOCKED { io::Error::other(error) } else { error }
}

async fn attempt<R: Request>(
    store: &PostgresStore,
    connection: &Connection,
    batch: &[R],
) -> io::Result<Vec<R::Reply>> {
    let replies = R::carry_out(store, connection, batch).await;
    if replies.as_ref().is_err_and(is_of_one_queue) {
        connection.roll_back().await;
    }
    replies
}

/// As a walk, so that any number of such queues take only a few connections.
async fn ask_alone<R: Request>(store: &PostgresStore, request: R) -> io::Result<R::Reply> {
    let walk = store.begin_walk().await?;
    let reply = attempt(store, &walk.connection, &[request]).await?.pop();
    reply.ok_or_else(|| io::Error::other("a request to the store got no reply"))
}

pub async fn work<R: Request>(store: Arc<PostgresStore>, inbox: Arc<Inbox<R>>) {
    while let Some(batch) = inbox.next_batch().await {
        let mut parts: Vec<(Vec<R>, Vec<Asker<R>>)> = vec![batch.into_iter().unzip()];
        while let Some((mut requests, mut askers)) = parts.pop() {
            let carried_out = async {
                attempt(&store, &*store.database.connection(Purpose::Urgent).await?, &requests).await
            };
            match carried_out.await {
                Err(error) if is_of_one_queue(&error) && requests.len() > 1 => {
                    let half = requests.len() / 2;
                    parts.push((requests.split_off(half), askers.split_off(half)));
                    parts.push((requests, askers));
                }
                Err(error) => {
                    if !is_of_one_queue(&error) {
                        store.faults.note_failure(R::ACTIVITY, &error);
                    }
                    askers.into_iter().for_each(|asker| _ = asker.send(Err(copy_of(&error))));
                }
                Ok(replies) => {
                    store.faults.note_success(R::ACTIVITY);
                    askers.into_iter().zip(replies).for_each(|(asker, reply)| _ = asker.send(Ok(reply)));
                }
            }
        }
    }
}
