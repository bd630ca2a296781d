//! Counts connections against `max_connections`.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::sleep;

pub const BREATHER: Duration = Duration::from_millis(20);

/// Connections past the limit that may be told so at a time. Further ones are just closed.
const MOST_TURNED_AWAY: usize = 16;

pub struct ConnectionLimit {
    /// Leaves the other half of the file descriptors to the store and to deliveries.
    most_by_file_limit: usize,
    open: Arc<AtomicUsize>,
    silent: Arc<AtomicUsize>,
    turned_away: Arc<AtomicUsize>,
    /// Rings when connections that have said nothing should go.
    pub pressure: Notify,
}

/// Counts one for as long as it lives.
pub struct Seat(Arc<AtomicUsize>);

impl Seat {
    fn take(count: &Arc<AtomicUsize>, limit: usize) -> Option<Self> {
        let taken = count
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, |count| (count < limit).then_some(count + 1));
        taken.ok().map(|_| Self(count.clone()))
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}

impl ConnectionLimit {
    pub fn new(most_files: u64) -> Self {
        let [open, silent, turned_away] = Default::default();
        let most_by_file_limit =
            usize::try_from(most_files / 2).unwrap_or(usize::MAX).saturating_sub(MOST_TURNED_AWAY).max(1);
        Self { most_by_file_limit, open, silent, turned_away, pressure: Notify::new() }
    }

    /// Held until a connection has said something.
    pub fn note_silence(&self) -> Option<Seat> {
        Seat::take(&self.silent, usize::MAX)
    }

    pub fn seat_for_refusal(&self) -> Option<Seat> {
        Seat::take(&self.turned_away, MOST_TURNED_AWAY)
    }

    /// Connections that have said nothing make way for a newcomer.
    pub async fn find_seat(&self, limit: usize) -> Option<Seat> {
        loop {
            let seat = Seat::take(&self.open, limit.min(self.most_by_file_limit));
            if seat.is_some() || self.silent.load(Ordering::Relaxed) == 0 {
                return seat;
            }
            self.pressure.notify_waiters();
            sleep(BREATHER).await;
        }
    }
}
