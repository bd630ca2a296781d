//! Takes a claim into the prefetch, as it is rendered and as far as there is memory for it.
//!
//! A claim never waits for memory, since endpoints that each held some could then wait for one another for
//! ever. What does not fit goes back to the store, and the next read first reserves what was lacking.

use super::claim::{Claim, Prepared, RenderRequest, bytes_of, envelopes};
use super::prefetch::events_of;
use super::{Budget, Machine};
use crate::basics::time::Moment;
use crate::store::{Item, Outcome, Runs, Tries};

/// One slice may render this much beyond what is reserved, so that small bodies need not take a slice each.
const OVERDRAFT: usize = 64 << 10;

#[derive(Default)]
pub enum Rendering {
    #[default]
    Idle,
    /// The claim is the next to be handed to the driver.
    Due(Box<Claim>),
    /// The driver has the claim of these events.
    UnderWay(Runs),
    /// The driver has a claim whose events were given back since.
    Abandoned,
}

impl Rendering {
    pub fn is_idle(&self) -> bool {
        matches!(self, Self::Idle)
    }
}

impl Machine {
    pub(super) fn poll_render_request(&mut self) -> Option<RenderRequest> {
        let Rendering::Due(claim) = &mut self.rendering else { return None };
        let claim = std::mem::take(&mut **claim);
        self.rendering = Rendering::UnderWay(claim.events());
        Some(RenderRequest {
            room: self.read_ahead.reserved.saturating_sub(claim.bytes()) + OVERDRAFT,
            claim,
        })
    }

    pub fn handle_rendered(&mut self, now: Moment, claim: Claim, budget: &mut impl Budget) {
        match std::mem::take(&mut self.rendering) {
            Rendering::UnderWay(_) => self.keep_claimed(now, claim, budget),
            _ => self.read_ahead.reserved = 0,
        }
    }

    pub(super) fn release_unrendered(&mut self) {
        match std::mem::take(&mut self.rendering) {
            Rendering::Idle => {}
            Rendering::Due(claim) => {
                self.release(&claim);
                self.read_ahead.reserved = 0;
            }
            Rendering::UnderWay(events) => {
                self.store.settle_now(events, Outcome::Released);
                self.rendering = Rendering::Abandoned;
            }
            Rendering::Abandoned => self.rendering = Rendering::Abandoned,
        }
    }

    /// Prefetches the events that are ready, and has the others rendered or gives them back.
    pub(super) fn keep_claimed(&mut self, now: Moment, mut claim: Claim, budget: &mut impl Budget) {
        for (tries, items) in &mut claim.retries {
            self.drop_unfit(now, *tries, items);
            self.split_if_oversized(now, *tries, items);
        }
        claim.retries.retain(|(_, items)| !items.is_empty());
        self.drop_unfit(now, Tries::default(), &mut claim.fresh);
        let left_out = claim.fresh.split_off(count_kept(&claim.fresh));
        self.release(&Claim { fresh: left_out, ..Claim::default() });

        self.fit_into_memory(&mut claim, budget);
        self.prefetch_ready(&mut claim);

        let is_wanted = if claim.retries.is_empty() {
            !claim.fresh.is_empty() && self.has_room_for_fresh()
        } else {
            self.has_room_for_retries()
        };
        if is_wanted {
            self.rendering = Rendering::Due(Box::new(claim));
        } else {
            self.release(&claim);
            self.read_ahead.reserved = 0;
        }
    }

    fn drop_unfit(&mut self, now: Moment, tries: Tries, items: &mut Vec<Item<Prepared>>) {
        items.retain(|item| {
            let Prepared::Unfit(reason) = &item.prepared else { return true };
            self.move_to_dead(now, item, tries, reason.clone());
            false
        });
    }

    /// A changed template can make a retried batch any size. What is beyond the limit becomes a request of its
    /// own, which keeps the tries made so far.
    fn split_if_oversized(&mut self, now: Moment, tries: Tries, items: &mut Vec<Item<Prepared>>) {
        let ready = count_ready(items);
        let is_too_large = ready < items.len() && bytes_of(&items[..ready]) > self.most_prefetched_bytes();
        let kept = if is_too_large { ready } else { count_kept(items) };
        if kept < items.len() {
            let outcome = if kept == 0 { Outcome::Released } else { Outcome::Retry { tries, due: now } };
            self.store.settle_now(events_of(&items.split_off(kept)), outcome);
        }
    }

    /// Sizes are known only now, so the reservation may have to grow.
    fn fit_into_memory(&mut self, claim: &mut Claim, budget: &mut impl Budget) {
        let lacking = claim.bytes().saturating_sub(self.read_ahead.reserved);
        if lacking == 0 || self.take_memory(lacking, budget) {
            self.read_ahead.reserved += lacking;
        } else {
            let surplus = claim.split_off(self.read_ahead.reserved);
            self.read_ahead.least_bytes = surplus.least_room();
            self.release(&surplus);
        }
    }

    fn prefetch_ready(&mut self, claim: &mut Claim) {
        let before = self.prefetch.bytes();
        let ready = claim.retries.iter().take_while(|(_, items)| count_ready(items) == items.len()).count();
        for (tries, items) in claim.retries.drain(..ready) {
            self.prefetch.add_retry(tries, envelopes(items));
        }
        let unrendered = claim.fresh.split_off(count_ready(&claim.fresh));
        let fresh = std::mem::replace(&mut claim.fresh, unrendered);
        self.read_ahead.note_rendered(&fresh);
        self.prefetch.add_fresh(envelopes(fresh));
        self.read_ahead.reserved -= self.prefetch.bytes() - before;
    }

    pub(super) fn release(&mut self, claim: &Claim) {
        if !claim.is_empty() {
            self.store.settle_now(claim.events(), Outcome::Released);
        }
    }
}

fn count_ready(items: &[Item<Prepared>]) -> usize {
    items.iter().take_while(|item| item.prepared.is_ready()).count()
}

fn count_kept(items: &[Item<Prepared>]) -> usize {
    items.partition_point(|item| !matches!(item.prepared, Prepared::LeftOut))
}
