//! Moves events to an endpoint from the former queues of its name, as far as it may have them.
//!
//! That happens when its tenant changes to or from `*`, and once for each queue of format 1.

use std::io;

use parking_lot::MutexGuard;

use super::LocalStore;
use super::details::Details;
use super::ledger::{Ledger, Page, Part};
use crate::basics::name::QueueId;
use crate::store::runs::EVERYTHING;

impl LocalStore {
    pub(super) fn adopt_all(&self) -> io::Result<()> {
        let heirs = self.ledger.lock().select(|queue| queue.may_adopt);
        heirs.iter().try_for_each(|heir| self.adopt(heir))
    }

    pub(super) fn adopt(&self, heir: &QueueId) -> io::Result<()> {
        let _one_at_a_time = self.adopting.lock();
        let (offers, sources) = {
            let mut ledger = self.ledger.lock();
            let queue = ledger.edit(heir).queue;
            if !queue.may_adopt {
                return Ok(());
            }
            (queue.adoption_offers, ledger.adoption_sources(heir))
        };
        sources.iter().try_for_each(|source| self.adopt_from(source, heir))?;
        let mut ledger = self.ledger.lock();
        let queue = ledger.edit(heir).queue;
        queue.may_adopt &= queue.adoption_offers != offers;
        Ok(())
    }

    fn adopt_from(&self, source: &QueueId, heir: &QueueId) -> io::Result<()> {
        let mut within = EVERYTHING;
        while !within.is_empty() {
            let (stretch, page) = self.next_page(source, Part::All, &mut within)?;
            let details =
                self.details_if(&page.events(), |record| heir.tenant().admits(record.event.tenant))?;
            let mut ledger = self.ledger.lock();
            if ledger.edit(heir).queue.watcher.is_none() {
                break;
            }
            let page = ledger.edit(source).page(Part::All, &stretch)?.only(&details.events());
            move_page(&mut ledger, page, &details, source, heir)?;
            MutexGuard::unlock_fair(ledger);
        }
        Ok(())
    }
}

fn move_page(
    ledger: &mut Ledger,
    page: Page,
    details: &Details,
    source: &QueueId,
    heir: &QueueId,
) -> io::Result<()> {
    let slots = ledger.edit(source).slots(&page)?;
    let mut editor = ledger.edit(heir);
    let new = page.clone().only(&editor.missing(&page.events())?);
    editor.adopt(new, &slots, details)?;
    // A crash may leave the events in both queues, but never in neither.
    ledger.save(heir)?;
    ledger.edit(source).purge(&page, details)?;
    ledger.save_if_much_changed(source);
    Ok(())
}
