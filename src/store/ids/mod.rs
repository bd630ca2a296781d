//! Finds events by the ids their producers gave them, for dedupe and for look-ups.
//!
//! The ids of the journal's last segment are in memory. Before that segment is sealed they go to a
//! sorted table, and tables are merged so that their number grows with the logarithm of the ids'.
//! Only events that are on stable storage are ever entered.

mod filter;
pub mod generated;
mod table;

use std::collections::BTreeMap;
use std::hash::Hasher;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use siphasher::sip::SipHasher13;
use table::Table;

use super::folder::Salt;
use crate::event::Seq;
use crate::files;
use crate::time::Moment;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key {
    /// Of the id alone, so that a look-up needs no tenant.
    id: u64,
    /// Of the id and the tenant.
    scope: u64,
}

impl Key {
    pub fn new(salt: Salt, id: &str, tenant: Option<&str>) -> Self {
        let mut hasher = SipHasher13::new_with_key(&salt.0);
        hasher.write(id.as_bytes());
        let id = hasher.finish();
        hasher.write(b"\0");
        hasher.write(tenant.unwrap_or_default().as_bytes());
        Self { id, scope: hasher.finish() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Entry {
    pub key: Key,
    pub seq: Seq,
    pub accepted: Moment,
}

pub struct Ids {
    dir: PathBuf,
    state: RwLock<State>,
}

#[derive(Default)]
struct State {
    recent: BTreeMap<Key, (Seq, Moment)>,
    /// Oldest first.
    tables: Vec<Arc<Table>>,
}

impl Ids {
    pub fn open(dir: PathBuf) -> io::Result<Self> {
        let listed = files::list(&dir, table::EXTENSION)?.into_iter();
        let mut found: Vec<Table> = listed
            .filter_map(|(stem, path)| Table::open(&stem, path).transpose())
            .collect::<Result<_, _>>()?;
        found.sort_by_key(|table| (table.seqs.start, std::cmp::Reverse(table.seqs.end)));
        let mut state = State::default();
        for table in found {
            if table.seqs.end <= state.tables_end() {
                // The input of a merge that was interrupted just before its end.
                files::remove(&table.path)?;
            } else {
                state.tables.push(Arc::new(table));
            }
        }
        Ok(Self { dir, state: RwLock::new(state) })
    }

    /// The ids of events before this are in tables.
    pub fn tables_end(&self) -> Seq {
        self.state.read().tables_end()
    }

    pub fn insert(&self, entries: impl IntoIterator<Item = Entry>) {
        self.state
            .write()
            .recent
            .extend(entries.into_iter().map(|entry| (entry.key, (entry.seq, entry.accepted))));
    }

    pub fn seen_since(&self, key: Key, since: Moment) -> io::Result<bool> {
        let mut seen = false;
        self.find(key, |entry| seen |= entry.key == key && entry.accepted >= since)?;
        Ok(seen)
    }

    /// Visits the entries with `key`'s id, in any tenant.
    pub fn find(&self, key: Key, mut visit: impl FnMut(Entry)) -> io::Result<()> {
        let state = self.state.read();
        let recent =
            state.recent.range(Key { scope: 0, ..key }..).take_while(|(other, _)| other.id == key.id);
        recent.map(recent_entry).for_each(&mut visit);
        state.tables.iter().try_for_each(|table| table.find(key.id, &mut visit))
    }

    /// Moves the ids in memory, all of events before `end`, to a table. Only the inserter may call it.
    pub fn spill(&self, end: Seq) -> io::Result<()> {
        let state = self.state.read();
        if state.recent.is_empty() {
            return Ok(());
        }
        let table =
            Table::write(&self.dir, state.tables_end()..end, state.recent.iter().map(recent_entry).map(Ok))?;
        drop(state);
        let mut state = self.state.write();
        state.tables.push(Arc::new(table));
        state.recent.clear();
        Ok(())
    }

    /// Merges tables of like size, and rewrites any older than `max_age`, with what `keep` accepts.
    pub fn tidy(&self, max_age: Duration, keep: impl Fn(&Entry) -> bool) -> io::Result<()> {
        let tables = self.state.read().tables.clone();
        tables.iter().try_for_each(|table| table.make_filter())?;
        let mut newer = 0;
        let outgrown = (0..tables.len()).rev().filter(|&at| {
            let outgrown = tables[at].entries <= newer + newer / 2 && at + 1 < tables.len();
            newer += tables[at].entries;
            outgrown
        });
        let is_old = |table: &Arc<Table>| {
            table.written_at().and_then(|at| at.elapsed().ok()).is_some_and(|age| age > max_age)
        };
        let places = match (outgrown.min(), tables.iter().position(is_old)) {
            (Some(at), _) => at..tables.len(),
            (None, Some(at)) => at..at + 1,
            (None, None) => return Ok(()),
        };

        let inputs = &tables[places.clone()];
        let seqs = inputs[0].seqs.start..inputs[inputs.len() - 1].seqs.end;
        let entries = merged(inputs).filter(|entry| entry.as_ref().map_or(true, &keep));
        let output = Arc::new(Table::write(&self.dir, seqs, entries)?);
        self.state.write().tables.splice(places, [output.clone()]);
        inputs
            .iter()
            .filter(|input| input.path != output.path)
            .try_for_each(|input| files::remove(&input.path))
    }

    pub fn bytes(&self) -> u64 {
        self.state.read().tables.iter().map(|table| table.entries * size_of::<Entry>() as u64).sum()
    }
}

impl State {
    fn tables_end(&self) -> Seq {
        self.tables.last().map_or(0, |table| table.seqs.end)
    }
}

fn recent_entry((&key, &(seq, accepted)): (&Key, &(Seq, Moment))) -> Entry {
    Entry { key, seq, accepted }
}

fn merged(tables: &[Arc<Table>]) -> impl Iterator<Item = io::Result<Entry>> + '_ {
    let mut sources: Vec<_> = tables.iter().map(|table| table.entries_from(0, 2048).peekable()).collect();
    std::iter::from_fn(move || {
        // An error has no key, so it sorts first and ends the merge.
        let heads = sources
            .iter_mut()
            .enumerate()
            .filter_map(|(at, source)| Some((source.peek()?.as_ref().ok().map(|entry| entry.key), at)));
        let (_, at) = heads.min()?;
        sources[at].next()
    })
}
