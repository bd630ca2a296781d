//! Sums deaths up, so that a million of them make a few notices.

use std::sync::Arc;
use std::time::Duration;

use super::Notice;
use crate::basics::time::Moment;
use crate::store::DeadCount;

const GATHERING: Duration = Duration::from_secs(1);
const INTERVAL: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct DeadSummary {
    unreported: Option<(DeadCount, Arc<str>)>,
    due: Moment,
}

impl DeadSummary {
    pub fn add(&mut self, now: Moment, more: DeadCount, reason: &Arc<str>) {
        if self.unreported.is_none() {
            self.due = self.due.max(now + GATHERING);
        }
        let so_far = self.unreported.take().map(|(count, _)| count).unwrap_or_default();
        let count = DeadCount {
            events: so_far.events + more.events,
            reportable: so_far.reportable + more.reportable,
        };
        self.unreported = Some((count, reason.clone()));
    }

    pub fn due(&self) -> Option<Moment> {
        self.unreported.as_ref().map(|_| self.due)
    }

    pub fn take_if_due(&mut self, now: Moment, last_chance: bool) -> Option<Notice> {
        let (count, reason) = self.unreported.take_if(|_| last_chance || self.due <= now)?;
        self.due = now + INTERVAL;
        Some(Notice::Dead { events: count.events, reason, public: count.reportable > 0 })
    }
}
