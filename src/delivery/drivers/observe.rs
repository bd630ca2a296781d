//! What the drivers of this daemon are doing. Names are as [`Drivers::get`] takes them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use super::Drivers;
use crate::basics::name::{QueueId, plain_name};
use crate::delivery::{LiveStats, Span, Tally, TurnedAway};
use crate::event::Seq;

const ANSWER_PATIENCE: Duration = Duration::from_millis(100);
/// A driver whose store is failing must not hold up the answer.
const DRIVER_TIMEOUT: Duration = Duration::from_secs(5);

impl Drivers {
    /// With whether the driver runs here, or only did once.
    pub fn known_stats(&self, name: &str) -> Option<(bool, LiveStats)> {
        let (is_running, shared) = self.shared_stats(name)?;
        let mut stats = shared.lock().without_chart();
        stats.turned_away = self.turned_away_for(name);
        Some((is_running, stats))
    }

    /// As [`Self::known_stats`], and also for an endpoint that only this node's intake has met.
    pub fn stats_for_group(&self, name: &str) -> Option<(bool, LiveStats)> {
        self.known_stats(name).or_else(|| Some((false, LiveStats::of_intake(self.turned_away_for(name)?))))
    }

    pub fn note_turned_away(&self, queue: &QueueId, more: TurnedAway) {
        let mut all = self.turned_away.lock();
        let so_far = all.remove(queue.endpoint()).filter(|(former, _)| former == queue).map(|(_, sum)| sum);
        all.insert(queue.endpoint().clone(), (queue.clone(), more.plus(so_far)));
    }

    pub fn forget_turned_away(&self, is_gone: impl Fn(&QueueId) -> bool) {
        self.turned_away.lock().retain(|_, (queue, _)| !is_gone(queue));
    }

    fn turned_away_for(&self, name: &str) -> Option<TurnedAway> {
        let all = self.turned_away.lock();
        all.get(plain_name(name)).filter(|(queue, _)| queue.is_called(name)).map(|(_, sum)| *sum)
    }

    fn shared_stats(&self, name: &str) -> Option<(bool, Arc<Mutex<LiveStats>>)> {
        match self.get(name) {
            Some(handle) => Some((!handle.instructions.is_closed(), handle.stats)),
            None => Some((false, self.handovers.lock().stats(name)?)),
        }
    }

    /// The sum over these endpoints. The last entry is the present one.
    pub fn chart(&self, names: &[String], span: Span) -> Vec<Tally> {
        let (mut chart, now) = (vec![Tally::default(); span.bars()], self.spool.store.clock().now());
        for (_, stats) in names.iter().filter_map(|name| self.shared_stats(name)) {
            stats.lock().add_to(&mut chart, span, now);
        }
        chart
    }

    /// Those of these endpoints that are sending the event. The store then knows how the others have fared.
    pub async fn sending(&self, names: Vec<String>, seq: Seq) -> Vec<String> {
        let mut asked = FuturesUnordered::new();
        for name in names {
            asked.push(async move {
                let answer = timeout(DRIVER_TIMEOUT, self.is_still_sending(&name, seq)).await;
                (answer == Ok(Some(true))).then_some(name)
            });
        }
        let mut sending = Vec::new();
        while let Some(name) = asked.next().await {
            sending.extend(name);
        }
        sending
    }

    /// Waits a moment, since whoever has just seen the event arrive asks while the answer is on its way.
    async fn is_still_sending(&self, name: &str, seq: Seq) -> Option<bool> {
        let (driver, deadline) = (self.get(name)?, Instant::now() + ANSWER_PATIENCE);
        while driver.is_sending(seq).await? {
            if Instant::now() >= deadline {
                return Some(true);
            }
            sleep(ANSWER_PATIENCE / 10).await;
        }
        Some(false)
    }
}
