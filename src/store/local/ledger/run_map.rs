//! A stored map from runs of numbers to a tag, many runs to a row.
//!
//! A row's key is the map's prefix and the end of its last run, big-endian. Changes gather in memory
//! until the map is saved, so an event that is delivered before then never reaches sled.

use std::io;
use std::ops::Range;

use rangemap::RangeMap;

use super::database::{Batch, Database};
use super::run_rows::{Number, Rows, Run, Tag, decode_row, encode_rows, row_end};
use crate::store::runs::{length, overlap};

/// With this many changes in memory, further appends are packed.
const FEW_CHANGES: usize = 4;

pub struct RunMap<T, N = u64> {
    prefix: Box<[u8]>,
    /// They override all rows. `None` hides what the rows hold there.
    changes: RangeMap<N, Option<T>>,
    /// Unsaved rows that follow the stored ones. A run takes a few bytes here, and a hundred in `changes`.
    appended: Option<Box<Rows<T, N>>>,
    /// No row and no change reaches beyond this.
    end: N,
    count: u64,
    may_have_rows: bool,
    is_edited: bool,
}

impl<T: Tag, N: Number> RunMap<T, N> {
    pub fn new(prefix: Vec<u8>) -> Self {
        Self {
            prefix: prefix.into(),
            changes: RangeMap::new(),
            appended: None,
            end: N::ZERO,
            count: 0,
            may_have_rows: false,
            is_edited: false,
        }
    }

    /// Takes account of a row found at start-up, and gives its runs.
    pub fn load(&mut self, row: &[u8]) -> io::Result<Vec<Run<T, N>>> {
        let runs = decode_row(row)?;
        self.count += runs.iter().map(|(run, _)| N::length(run)).sum::<u64>();
        self.end = self.end.max(row_end(&runs));
        self.may_have_rows = true;
        Ok(runs)
    }

    pub fn count(&self) -> u64 {
        self.count
    }

    /// Whether anything but [`Self::append`] has changed it since it was saved.
    pub fn is_edited(&self) -> bool {
        self.is_edited
    }

    /// A measure of the work that saving it would be.
    pub fn unsaved_runs(&self) -> usize {
        self.changes.len() + self.appended.as_ref().map_or(0, |rows| rows.runs)
    }

    /// As [`Self::insert`], for a run that usually lies beyond all others.
    pub fn append(&mut self, run: Range<N>, tag: T) {
        self.count += N::length(&run);
        let is_beyond = run.start >= self.end;
        self.end = self.end.max(run.end);
        if is_beyond && self.unsaved_runs() >= FEW_CHANGES {
            self.appended.get_or_insert_with(|| Box::new(Rows::new())).push(run, tag);
        } else {
            self.changes.insert(run, Some(tag));
        }
    }

    /// None of `run` may be in the map.
    pub fn insert(&mut self, run: Range<N>, tag: T) {
        self.count += N::length(&run);
        self.end = self.end.max(run.end);
        self.is_edited = true;
        self.changes.insert(run, Some(tag));
    }

    /// All of `run` must be in the map.
    pub fn remove(&mut self, run: Range<N>) {
        self.count -= N::length(&run);
        self.is_edited = true;
        if self.may_have_rows || self.appended.is_some() {
            self.changes.insert(run, None)
        } else {
            self.changes.remove(run)
        }
    }

    pub fn clear(&mut self) {
        if self.count > 0 {
            (self.count, self.is_edited) = (0, true);
            self.changes.insert(N::ZERO..self.end, None);
        }
    }

    pub fn get(&self, db: &Database, number: N) -> io::Result<Option<T>> {
        Ok(self.first(db, number..number + N::ONE)?.map(|(_, tag)| tag))
    }

    pub fn first(&self, db: &Database, within: Range<N>) -> io::Result<Option<Run<T, N>>> {
        self.scan(db, within).next().transpose()
    }

    pub fn list(&self, db: &Database, within: &Range<N>) -> io::Result<Vec<Run<T, N>>> {
        self.scan(db, within.clone()).collect()
    }

    /// The runs in `within`, in order, reading one row at a time.
    pub fn scan<'a>(
        &'a self,
        db: &'a Database,
        mut within: Range<N>,
    ) -> impl Iterator<Item = io::Result<Run<T, N>>> + 'a {
        within.end = within.end.min(self.end);
        let mut page = Vec::new().into_iter();
        std::iter::from_fn(move || {
            while page.len() == 0 && !within.is_empty() && self.count > 0 {
                match self.next_page(db, &mut within) {
                    Ok(runs) => page = runs.into_iter(),
                    Err(error) => {
                        within.start = within.end;
                        return Some(Err(error));
                    }
                }
            }
            page.next().map(Ok)
        })
    }

    fn next_page(&self, db: &Database, within: &mut Range<N>) -> io::Result<Vec<Run<T, N>>> {
        const MOST_CHANGES: usize = 256;
        if let Some((hidden, None)) = self.changes.get_key_value(&within.start) {
            within.start = hidden.end;
            return Ok(Vec::new());
        }
        let row = match (self.row_after(db, within.start)?, &self.appended) {
            (None, Some(appended)) => appended.row_after(within.start)?,
            (stored, _) => stored.unwrap_or_default(),
        };
        let mut window = within.start..row.last().map_or(within.end, |(run, _)| run.end.min(within.end));
        if let Some((beyond, _)) = self.changes.overlapping(&window).nth(MOST_CHANGES) {
            window.end = beyond.start;
        }
        within.start = window.end;
        Ok(self.with_changes(row, &window))
    }

    fn with_changes(&self, stored: Vec<Run<T, N>>, window: &Range<N>) -> Vec<Run<T, N>> {
        let mut runs = Vec::new();
        for (run, tag) in stored {
            let run = overlap(&run, window);
            if !run.is_empty() {
                runs.extend(self.changes.gaps(&run).map(|unchanged| (unchanged, tag.clone())));
            }
        }
        runs.extend(
            self.changes
                .overlapping(window)
                .filter_map(|(run, tag)| Some((overlap(run, window), tag.clone()?))),
        );
        runs.sort_by_key(|(run, _)| run.start);
        runs
    }

    /// Adds the rewriting of every changed row to `batch`. Call [`Self::saved`] once it is written.
    pub fn stage(&self, db: &Database, batch: &mut Batch) -> io::Result<()> {
        let mut from = N::ZERO;
        loop {
            let change = self.changes.overlapping(from..N::MAX).next().map(|(run, _)| run.start.max(from));
            if change.is_none() && self.appended.is_none() {
                return Ok(());
            }
            let changed_row = change.map(|at| self.row_after(db, at)).transpose()?.flatten();
            let is_last = changed_row.is_none();
            // What lies beyond the last row joins it, so that rows fill up.
            let mut runs = match changed_row {
                Some(row) => row,
                None => self.last_row(db)?.filter(|row| row_end(row) > from).unwrap_or_default(),
            };
            let end = if is_last { N::MAX } else { row_end(&runs) };
            if !runs.is_empty() {
                batch.insert(self.key(row_end(&runs)), None);
            }
            if let Some(appended) = self.appended.as_ref().filter(|_| is_last) {
                runs.extend(appended.decode()?);
            }
            for (end, row) in encode_rows(self.with_changes(runs, &(from..end))) {
                batch.insert(self.key(end), Some(row));
            }
            if is_last {
                return Ok(());
            }
            from = end;
        }
    }

    pub fn saved(&mut self) {
        (self.changes, self.appended) = (RangeMap::new(), None);
        (self.may_have_rows, self.is_edited) = (self.count > 0, false);
    }

    /// The first stored row with anything at or after `number`.
    fn row_after(&self, db: &Database, number: N) -> io::Result<Option<Vec<Run<T, N>>>> {
        if !self.may_have_rows {
            return Ok(None);
        }
        let row = db.rows(self.key(number + N::ONE)..=self.key(N::MAX))?.next().transpose()?;
        row.map(|(_, row)| decode_row(&row)).transpose()
    }

    fn last_row(&self, db: &Database) -> io::Result<Option<Vec<Run<T, N>>>> {
        if !self.may_have_rows {
            return Ok(None);
        }
        let row = db.rows(self.key(N::ZERO)..=self.key(N::MAX))?.next_back().transpose()?;
        row.map(|(_, row)| decode_row(&row)).transpose()
    }

    fn key(&self, end: N) -> Vec<u8> {
        [&self.prefix, end.big_endian().as_ref()].concat()
    }
}

impl<T: Tag> RunMap<T> {
    /// From the first number to just past the last, which is found by bisection.
    pub fn span(&self, db: &Database) -> io::Result<Option<Range<u64>>> {
        let Some((mut span, _)) = self.first(db, 0..u64::MAX)? else { return Ok(None) };
        let mut nothing_from = self.end;
        while span.end < nothing_from {
            let middle = span.end.midpoint(nothing_from);
            match self.first(db, middle..nothing_from)? {
                Some((run, _)) => span.end = run.end,
                None => nothing_from = middle,
            }
        }
        Ok(Some(span))
    }

    /// Where the first `most` numbers in `within` end.
    pub fn page_end(&self, db: &Database, within: &Range<u64>, mut most: u64) -> io::Result<u64> {
        for run in self.scan(db, within.clone()) {
            let (run, _) = run?;
            if length(&run) >= most {
                return Ok(run.start + most);
            }
            most -= length(&run);
        }
        Ok(within.end)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;
    use crate::store::local::ledger::database::MAX_VALUE_SIZE;

    proptest! {
        #![proptest_config(crate::basics::seeded(24))]

        #[test]
        fn it_behaves_as_a_plain_map(
            steps in prop::collection::vec((0..3000u64, 1..40u64, 0..5usize, 0..12u8), 1..300),
        ) {
            let dir = tempfile::tempdir().unwrap();
            let mut db = Database::open(dir.path().join("db"), &dir.path().join("aside")).unwrap();
            let (mut map, mut model) = (RunMap::new(b"m".to_vec()), BTreeMap::new());
            for (start, count, tag, roll) in steps {
                // Long tags make for many rows.
                let tag = "x".repeat(tag * 60);
                let appends = roll >= 8;
                let start = if appends { model.keys().next_back().map_or(0, |last| last + start % 3) } else { start };
                for number in start..start + count {
                    if model.remove(&number).is_some() {
                        map.remove(number..number + 1);
                    } else if appends {
                        model.insert(number, tag.clone());
                        map.append(number..number + 1, tag.clone());
                    } else {
                        model.insert(number, tag.clone());
                        map.insert(number..number + 1, tag.clone());
                    }
                }
                if roll == 0 {
                    let mut batch = Batch::new();
                    map.stage(&db, &mut batch).unwrap();
                    prop_assert!(batch.values().flatten().all(|row| row.len() <= MAX_VALUE_SIZE));
                    db.write(batch).unwrap();
                    map.saved();
                }
                let within = if roll < 2 { 0..u64::MAX } else { start / 2..start + 20 };
                let runs = map.scan(&db, within.clone()).map(Result::unwrap);
                let found: Vec<_> = runs.flat_map(|(run, tag)| run.map(move |number| (number, tag.clone()))).collect();
                prop_assert_eq!(found, Vec::from_iter(model.range(within).map(|(number, tag)| (*number, tag.clone()))));
                let ends = model.keys().next().zip(model.keys().next_back());
                prop_assert_eq!(map.span(&db).unwrap(), ends.map(|(first, last)| *first..last + 1));
                prop_assert_eq!(map.count(), model.len() as u64);
            }
        }
    }
}
