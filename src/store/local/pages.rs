//! Walks through a whole queue that let others at the ledger between pages.

use std::io;
use std::ops::Range;

use parking_lot::MutexGuard;

use super::LocalStore;
use super::details::Details;
use super::ledger::{Editor, Page, Part};
use crate::basics::name::QueueId;
use crate::event::Seq;
use crate::store::runs::Runs;

impl LocalStore {
    /// One step of a long operation.
    pub(super) fn step<T>(&self, queue: &QueueId, change: impl FnOnce(&mut Editor) -> T) -> T {
        let mut ledger = self.ledger.lock();
        let result = change(&mut ledger.edit(queue));
        ledger.save_if_much_changed(queue);
        MutexGuard::unlock_fair(ledger);
        result
    }

    /// Takes a page from the front of `within`. Gives its stretch as well.
    pub(super) fn next_page(
        &self,
        queue: &QueueId,
        part: Part,
        within: &mut Range<Seq>,
    ) -> io::Result<(Range<Seq>, Page)> {
        let ledger = self.ledger.lock();
        let Some(queue) = ledger.queue(queue) else { return Ok((std::mem::take(within), Page::default())) };
        let page = queue.next_page(&ledger.db, part, within);
        MutexGuard::unlock_fair(ledger);
        page
    }

    /// Page by page: chooses events, reads their details, and changes those that are still there.
    pub(super) fn change_chosen(
        &self,
        queue: &QueueId,
        (part, mut within): (Part, Range<Seq>),
        mut choose: impl FnMut(&Page) -> Runs,
        mut change: impl FnMut(&mut Editor, Page, &Details) -> io::Result<()>,
    ) -> io::Result<()> {
        while !within.is_empty() {
            let (stretch, page) = self.next_page(queue, part, &mut within)?;
            let chosen = choose(&page);
            if !chosen.is_empty() {
                let details = self.details(&chosen)?;
                self.step(queue, |editor| {
                    let page = editor.page(part, &stretch)?.only(&chosen);
                    change(editor, page, &details)
                })?;
            }
        }
        Ok(())
    }
}
