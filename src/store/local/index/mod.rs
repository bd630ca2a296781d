//! A sorted index over the journal's events, in files of its own.
//!
//! The entries of the journal's last segment are in memory. Before that segment is sealed they go to a
//! table, and tables are merged so that their number grows with the logarithm of the entries'.

mod filter;
mod table;

use std::collections::BTreeSet;
use std::io;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use filter::Filter;
use parking_lot::RwLock;
use table::Table;

use crate::basics::files;
use crate::event::Seq;
pub use crate::store::index_entry::{Entry, Key};

/// About as many as a segment can hold.
const MOST_RECENT_ENTRIES: u64 = 200_000;

pub struct Index {
    dir: PathBuf,
    state: RwLock<State>,
}

#[derive(Default)]
struct State {
    recent: BTreeSet<Entry>,
    recent_filter: Option<Filter>,
    /// Oldest first.
    tables: Arc<Vec<Arc<Table>>>,
}

/// All of an index's entries at one time.
pub struct Snapshot {
    recent: Vec<Entry>,
    tables: Arc<Vec<Arc<Table>>>,
}

impl Snapshot {
    pub fn entries(&self) -> impl Iterator<Item = io::Result<Entry>> {
        merged(&self.tables).chain(self.recent.iter().copied().map(Ok))
    }
}

impl Index {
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
                Arc::make_mut(&mut state.tables).push(Arc::new(table));
            }
        }
        Ok(Self { dir, state: RwLock::new(state) })
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// The entries of events before this are in tables.
    pub fn tables_end(&self) -> Seq {
        self.state.read().tables_end()
    }

    pub fn insert(&self, entry: Entry) {
        let mut state = self.state.write();
        state
            .recent_filter
            .get_or_insert_with(|| Filter::for_entries(MOST_RECENT_ENTRIES))
            .insert(entry.key.hash);
        state.recent.insert(entry);
    }

    /// Does nothing once the entry is in a table.
    pub fn remove(&self, entry: &Entry) {
        self.state.write().recent.remove(entry);
    }

    /// Visits the entries of `from.hash` whose rank is from `from.rank` to `last_rank`: table by table, the
    /// newest first, and by rank within each.
    pub fn scan(
        &self,
        from: Key,
        last_rank: u64,
        mut visit: impl FnMut(Entry) -> ControlFlow<()>,
    ) -> io::Result<()> {
        let to = Key { rank: last_rank, ..from };
        let state = self.state.read();
        if state.recent_filter.as_ref().is_some_and(|filter| filter.may_hold(from.hash)) {
            let recent = state.recent.range(Entry { key: from, seq: 0, value: 0 }..);
            if recent.take_while(|entry| entry.key <= to).copied().try_for_each(&mut visit).is_break() {
                return Ok(());
            }
        }
        if !state.tables.iter().any(|table| table.may_hold(from.hash)) {
            return Ok(());
        }
        // A commit must not wait for another's reading.
        let tables = state.tables.clone();
        drop(state);
        for table in tables.iter().rev() {
            if table.scan(from, to, &mut visit)?.is_break() {
                break;
            }
        }
        Ok(())
    }

    /// The entry with this key that has the highest `seq`.
    pub fn newest(&self, key: Key) -> io::Result<Option<Entry>> {
        let state = self.state.read();
        let of_key = Entry { key, seq: 0, value: 0 }..=Entry { key, seq: Seq::MAX, value: u64::MAX };
        if let Some(entry) = state.recent.range(of_key).next_back() {
            return Ok(Some(*entry));
        }
        let tables = state.tables.clone();
        drop(state);
        tables.iter().rev().find_map(|table| table.last_with(key).transpose()).transpose()
    }

    /// Moves the entries in memory, all of events before `end`, to a table. Only the inserter may call it.
    pub fn spill(&self, end: Seq) -> io::Result<()> {
        let state = self.state.read();
        if state.recent.is_empty() {
            return Ok(());
        }
        let table = Table::write(&self.dir, state.tables_end()..end, state.recent.iter().copied().map(Ok))?;
        drop(state);
        let mut state = self.state.write();
        Arc::make_mut(&mut state.tables).push(Arc::new(table));
        state.recent.clear();
        state.recent_filter = None;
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
        Arc::make_mut(&mut self.state.write().tables).splice(places, [output.clone()]);
        inputs
            .iter()
            .filter(|input| input.path != output.path)
            .try_for_each(|input| files::remove(&input.path))
    }

    pub fn snapshot(&self) -> Snapshot {
        let state = self.state.read();
        Snapshot { recent: state.recent.iter().copied().collect(), tables: state.tables.clone() }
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
