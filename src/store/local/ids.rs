//! The folder's index of ids.

use std::io;
use std::ops::ControlFlow;

use super::LocalStore;
use super::index::{Entry, Key};
use super::journal::Record;
use crate::basics::time::Moment;
use crate::event::{Event, Seq};
use crate::store::ids::{IdIndex, generated};
use crate::store::salt::Salt;

impl IdIndex for LocalStore {
    fn salt(&self) -> Salt {
        self.folder.salt
    }

    fn scan(&self, from: Key, last_rank: u64, visit: impl FnMut(Entry) -> ControlFlow<()>) -> io::Result<()> {
        self.ids.scan(from, last_rank, visit)
    }

    fn newest(&self, key: Key) -> io::Result<Option<Entry>> {
        self.ids.newest(key)
    }

    fn read_event<T>(&self, seq: Seq, visit: impl FnOnce(&Event, Moment) -> T) -> io::Result<Option<T>> {
        self.read_one(seq, |record| visit(&record.event, record.stamp.accepted.moment))
    }

    fn generated_seq(&self, id: &str) -> Option<Seq> {
        generated::seq_in(self.folder.salt, id).filter(|seq| *seq < self.inbox.end())
    }
}

impl LocalStore {
    /// `None` if the event is not kept.
    pub(super) fn read_one<T>(&self, seq: Seq, visit: impl FnOnce(&Record) -> T) -> io::Result<Option<T>> {
        let (mut visit, mut result) = (Some(visit), None);
        self.journal.read_all(std::slice::from_ref(&(seq..seq.saturating_add(1))), |record| {
            result = visit.take().map(|visit| visit(&record));
        })?;
        Ok(result)
    }
}
