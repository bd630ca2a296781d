//! Claims events of one queue for delivery. A claim is only in the owner's memory.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::PostgresStore;
use super::columns::unsigned;
use super::edit::turns::KeyOrder;
use super::entries::Entry;
use super::key_order::GiveTurns;
use super::offers::{Answer, Ask, Offer};
use super::owner::Ownership;
use crate::event::Event;
use crate::store::record::StoredEvent;
use crate::store::{Claimed, Item, Outcome, Runs, Settlement, Urgency, Want};

/// A claim that has given turns to this many pages ends, and asks to be repeated.
const MOST_PAGES_OF_TURNS: usize = 8;

impl PostgresStore {
    pub(super) async fn claim_owned(
        &self,
        own: &Arc<Ownership>,
        want: Want,
        urgency: Urgency,
        read: &mut (impl FnMut(&Event) + ?Sized),
    ) -> io::Result<Claimed<()>> {
        if own.progress.lock().must_adopt {
            let walk = self.begin_walk().await?;
            Box::pin(self.adopt(&walk.connection, &own.id)).await?;
            own.progress.lock().must_adopt = false;
        }
        own.knows_of_waiting.store(false, Ordering::SeqCst);
        let offer = self.ready_offer(own, want, urgency).await?;
        let (claimed, unfit) = self.read_offer(own, &offer, read);
        if !unfit.is_empty()
            && let Err(error) = self.settle_owned(own, &unfit, want.ordered, urgency).await
        {
            let mut progress = own.progress.lock();
            offer.entries().for_each(|entry| progress.claims.remove(entry.seq..entry.seq + 1));
            progress.read_from = 0;
            return Err(error);
        }
        own.knows_of_waiting.store(offer.hints.has_fresh || offer.is_held_up, Ordering::SeqCst);
        Ok(claimed)
    }

    /// An offer under the configured order, whose events have their turns.
    async fn ready_offer(
        &self,
        own: &Arc<Ownership>,
        want: Want,
        urgency: Urgency,
    ) -> io::Result<Box<Offer>> {
        let is_by_key = self.backlogs.settings(&own.id).ordered_by_key;
        let key_order = if is_by_key { KeyOrder::On } else { KeyOrder::Off };
        let (mut ask, mut pages) =
            (Ask { own: own.clone(), want, key_order, may_give_turns: true, first: None }, 0);
        loop {
            match self.offers.ask(self, urgency, ask.clone()).await? {
                Answer::Offer(offer) => return Ok(offer),
                Answer::NotOwned => return Err(self.lose(own)),
                Answer::Changed => {}
                Answer::NeedsKeyOrder => {
                    let walk = self.begin_walk().await?;
                    Box::pin(walk.through(own).set_up_key_order(key_order)).await?;
                }
                Answer::NeedsTurns => {
                    let has_more =
                        self.ask_until_unlocked(&self.turns, own, urgency, GiveTurns(own.clone())).await?;
                    pages += 1;
                    ask.may_give_turns = has_more && pages < MOST_PAGES_OF_TURNS;
                }
                Answer::ProbeFrom(first) => (ask.first, ask.may_give_turns) = (Some(first), false),
            }
        }
    }

    /// Shows the events to `read`, and marks them as claimed. Also gives the outcomes of those that cannot be sent.
    fn read_offer(
        &self,
        own: &Ownership,
        offer: &Offer,
        read: &mut (impl FnMut(&Event) + ?Sized),
    ) -> (Claimed<()>, Vec<Settlement>) {
        let (mut progress, rows, mut unfit) = (own.progress.lock(), &offer.events, Vec::new());
        if let Some(last) = offer.fresh.last().filter(|_| offer.is_from_the_front) {
            progress.read_from = last.seq + 1;
        }
        let mut claim = |entries: &[Entry], batch: Option<i64>| {
            let events: Runs = entries.iter().map(|entry| entry.seq).collect();
            events.runs().iter().for_each(|run| progress.claims.insert(run.clone(), batch));
            let mut items = Vec::with_capacity(entries.len());
            for &Entry { seq, wait, .. } in entries {
                let row = rows.binary_search_by_key(&seq, |row| unsigned(row, 0)).ok().map(|at| &rows[at]);
                let outcome = match row.and_then(|row| StoredEvent::decode(seq, row.get(1))) {
                    Some(StoredEvent { event, .. }) if own.id.tenant().admits(event.tenant) => {
                        read(&event);
                        items.push(Item { seq, wait, prepared: () });
                        continue;
                    }
                    Some(_) => Outcome::Dead { attempts: 0, reason: "it is another tenant's".into() },
                    None => Outcome::Lost,
                };
                unfit.push(Settlement { events: Runs::one(seq), outcome });
            }
            items
        };
        let mut retries: Vec<_> = offer
            .retries
            .iter()
            .map(|retry| (retry.tries, claim(&retry.members, Some(retry.batch))))
            .collect();
        retries.retain(|(_, items)| !items.is_empty());
        let claimed = Claimed { retries, fresh: claim(&offer.fresh, None), hints: offer.hints };
        if !unfit.is_empty() {
            let (endpoint, events) = (own.id.endpoint(), unfit.len() as u64);
            tracing::error!(%endpoint, events, "events are missing from the database, and cannot be delivered");
            self.lost_events.fetch_add(events, Ordering::Relaxed);
        }
        (claimed, unfit)
    }
}
