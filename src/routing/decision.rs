//! The routing of one dear event, which can pause after any endpoint.

use std::ops::ControlFlow;
use std::sync::Arc;

use tokio::sync::{Semaphore, SemaphorePermit};

use super::subject::Subject;
use super::{Allowance, Interest};
use crate::basics::name::QueueId;

/// A parsed payload can take 50 times its text, and any number of decisions may be paused. So only this much
/// text stays parsed between slices, over all of them.
static BYTES_KEPT_PARSED: Semaphore = Semaphore::const_new(2 << 20);

/// An endpoint as it was when the decision began, and whether an entry of its `events` is known to match.
type Unasked = ((QueueId, Arc<Interest>), bool);

pub struct Decision<'a> {
    subject: Subject<'a>,
    unasked: std::vec::IntoIter<Unasked>,
    recipients: Vec<QueueId>,
    kept_parsed: Option<SemaphorePermit<'static>>,
}

impl<'a> Decision<'a> {
    pub(super) fn new(mut subject: Subject<'a>, candidates: Vec<Unasked>) -> Self {
        subject.allowance = Allowance::Unlimited;
        Self { subject, unasked: candidates.into_iter(), recipients: Vec::new(), kept_parsed: None }
    }

    /// Breaks if none is left.
    pub fn ask_next_endpoint(&mut self) -> ControlFlow<()> {
        let Some(((queue, interest), is_subscribed)) = self.unasked.next() else {
            return ControlFlow::Break(());
        };
        if self.subject.is_wanted_by(&interest, is_subscribed) == Ok(true) {
            self.recipients.push(queue);
        }
        ControlFlow::Continue(())
    }

    /// Call at the end of a slice. Frees the parsed payload, unless there is room to keep it.
    pub fn pause(&mut self) {
        if self.kept_parsed.is_none() {
            let size = u32::try_from(self.subject.size()).unwrap_or(u32::MAX);
            self.kept_parsed = BYTES_KEPT_PARSED.try_acquire_many(size).ok();
        }
        if self.kept_parsed.is_none() {
            self.subject.forget_parsed();
        }
    }

    /// Asks all that are left, and gives the recipients.
    pub fn finish(mut self) -> Vec<QueueId> {
        while self.ask_next_endpoint().is_continue() {}
        self.recipients
    }
}
