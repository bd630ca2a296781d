//! A stored map from runs of numbers to a tag, many runs to a row.
//!
//! A row's key is the map's prefix and the end of its last run, big-endian. Its value is a list of
//! `(gap since the previous run, length, tag unless it repeats)`. Changes gather in memory until a
//! checkpoint, so an event that is delivered before the next one never reaches sled.

use std::io;
use std::ops::Range;

use bincode::{Decode, Encode};
use rangemap::RangeMap;

use super::table::{Batch, MAX_VALUE_SIZE, Table};
use crate::store::codec;
use crate::store::runs::{length, overlap};

pub trait Tag: Clone + PartialEq + Encode + Decode<()> {}

impl<T: Clone + PartialEq + Encode + Decode<()>> Tag for T {}

pub type Run<T> = (Range<u64>, T);

pub struct RunMap<T> {
    prefix: Vec<u8>,
    /// `None` hides what the rows hold there.
    changes: RangeMap<u64, Option<T>>,
    count: u64,
    may_have_rows: bool,
}

impl<T: Tag> RunMap<T> {
    pub fn new(prefix: Vec<u8>) -> Self {
        Self { prefix, changes: RangeMap::new(), count: 0, may_have_rows: false }
    }

    /// Takes account of a row found at start-up, and gives its runs.
    pub fn load(&mut self, row: &[u8]) -> io::Result<Vec<Run<T>>> {
        let runs = decode_row(row)?;
        self.count += runs.iter().map(|(run, _)| length(run)).sum::<u64>();
        self.may_have_rows = true;
        Ok(runs)
    }

    pub fn count(&self) -> u64 {
        self.count
    }

    /// None of `run` may be in the map.
    pub fn insert(&mut self, run: Range<u64>, tag: T) {
        self.count += length(&run);
        self.changes.insert(run, Some(tag));
    }

    /// All of `run` must be in the map.
    pub fn remove(&mut self, run: Range<u64>) {
        self.count -= length(&run);
        if self.may_have_rows { self.changes.insert(run, None) } else { self.changes.remove(run) }
    }

    pub fn clear(&mut self) {
        if self.count > 0 {
            self.count = 0;
            self.changes.insert(0..u64::MAX, None);
        }
    }

    pub fn get(&self, table: &Table, number: u64) -> io::Result<Option<T>> {
        Ok(self.first(table, number..number + 1)?.map(|(_, tag)| tag))
    }

    pub fn first(&self, table: &Table, within: Range<u64>) -> io::Result<Option<Run<T>>> {
        self.scan(table, within).next().transpose()
    }

    /// From the first number to just past the last, which is found by bisection.
    pub fn span(&self, table: &Table) -> io::Result<Option<Range<u64>>> {
        let Some((mut span, _)) = self.first(table, 0..u64::MAX)? else { return Ok(None) };
        let mut nothing_from = u64::MAX;
        while span.end < nothing_from {
            let middle = span.end.midpoint(nothing_from);
            match self.first(table, middle..nothing_from)? {
                Some((run, _)) => span.end = run.end,
                None => nothing_from = middle,
            }
        }
        Ok(Some(span))
    }

    /// Up to `limit` runs from the front of `within`, which shrinks to what is left to look at.
    pub fn take_page(&self, table: &Table, within: &mut Range<u64>, limit: usize) -> io::Result<Vec<Run<T>>> {
        let runs: Vec<_> = self.scan(table, within.clone()).take(limit).collect::<Result<_, _>>()?;
        within.start = runs.last().filter(|_| runs.len() == limit).map_or(within.end, |(run, _)| run.end);
        Ok(runs)
    }

    /// The runs in `within`, in order, reading one row at a time.
    pub fn scan<'a>(
        &'a self,
        table: &'a Table,
        mut within: Range<u64>,
    ) -> impl Iterator<Item = io::Result<Run<T>>> + 'a {
        let mut page = Vec::new().into_iter();
        std::iter::from_fn(move || {
            while page.len() == 0 && !within.is_empty() && self.count > 0 {
                match self.next_page(table, &mut within) {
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

    fn next_page(&self, table: &Table, within: &mut Range<u64>) -> io::Result<Vec<Run<T>>> {
        const MOST_CHANGES: usize = 256;
        if let Some((hidden, None)) = self.changes.get_key_value(&within.start) {
            within.start = hidden.end;
            return Ok(Vec::new());
        }
        let stored = self.row_after(table, within.start)?.unwrap_or_default();
        let mut window = within.start..stored.last().map_or(within.end, |(run, _)| run.end.min(within.end));
        if let Some((beyond, _)) = self.changes.overlapping(&window).nth(MOST_CHANGES) {
            window.end = beyond.start;
        }
        within.start = window.end;
        Ok(self.with_changes(stored, &window))
    }

    fn with_changes(&self, stored: Vec<Run<T>>, window: &Range<u64>) -> Vec<Run<T>> {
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

    /// Adds the rewriting of every changed row to `batch`. Call [`Self::staged`] once it is written.
    pub fn stage(&self, table: &Table, batch: &mut Batch) -> io::Result<()> {
        let mut from = 0;
        while let Some((change, _)) = self.changes.overlapping(from..u64::MAX).next() {
            // What lies beyond the last row joins it, so that rows fill up.
            let (stored, is_last) = match self.row_after(table, change.start.max(from))? {
                Some(row) => (row, false),
                None => (self.last_row(table)?.filter(|row| row_end(row) > from).unwrap_or_default(), true),
            };
            let start = stored.first().map_or(change.start, |(run, _)| run.start.min(change.start)).max(from);
            let end = if is_last { u64::MAX } else { row_end(&stored) };
            if !stored.is_empty() {
                batch.insert(self.key(row_end(&stored)), None);
            }
            for (end, row) in encode_rows(self.with_changes(stored, &(start..end))) {
                batch.insert(self.key(end), Some(row));
            }
            if is_last {
                break;
            }
            from = end;
        }
        Ok(())
    }

    pub fn staged(&mut self) {
        self.changes.clear();
        self.may_have_rows = self.count > 0;
    }

    /// The first row with anything at or after `number`.
    fn row_after(&self, table: &Table, number: u64) -> io::Result<Option<Vec<Run<T>>>> {
        if !self.may_have_rows {
            return Ok(None);
        }
        let row = table.rows(self.key(number + 1)..=self.key(u64::MAX))?.next().transpose()?;
        row.map(|(_, row)| decode_row(&row)).transpose()
    }

    fn last_row(&self, table: &Table) -> io::Result<Option<Vec<Run<T>>>> {
        if !self.may_have_rows {
            return Ok(None);
        }
        let row = table.rows(self.key(0)..=self.key(u64::MAX))?.next_back().transpose()?;
        row.map(|(_, row)| decode_row(&row)).transpose()
    }

    fn key(&self, end: u64) -> Vec<u8> {
        [&self.prefix[..], &end.to_be_bytes()].concat()
    }
}

fn row_end<T>(runs: &[Run<T>]) -> u64 {
    runs.last().map_or(0, |(run, _)| run.end)
}

fn encode_rows<T: Tag>(mut runs: Vec<Run<T>>) -> Vec<(u64, Vec<u8>)> {
    runs.dedup_by(|(next, next_tag), (run, tag)| {
        let joins = run.end == next.start && tag == next_tag;
        run.end = if joins { next.end } else { run.end };
        joins
    });
    let mut rows: Vec<(u64, Vec<u8>)> = Vec::new();
    let mut previous_tag = None;
    for (run, tag) in &runs {
        let entry = |after: u64, tag: Option<&T>| codec::encode(&(run.start - after, length(run), tag));
        let continued = rows
            .last_mut()
            .map(|(end, row)| (entry(*end, Some(tag).filter(|_| previous_tag != Some(tag))), end, row));
        match continued {
            Some((entry, end, row)) if row.len() + entry.len() <= MAX_VALUE_SIZE => {
                row.extend(entry);
                *end = run.end;
            }
            _ => rows.push((run.end, entry(0, Some(tag)))),
        }
        previous_tag = Some(tag);
    }
    rows
}

fn decode_row<T: Tag>(mut row: &[u8]) -> io::Result<Vec<Run<T>>> {
    let mut runs: Vec<Run<T>> = Vec::new();
    while !row.is_empty() {
        let entry = codec::take_owned::<(u64, u64, Option<T>)>(&mut row).and_then(|(gap, length, tag)| {
            let start = row_end(&runs) + gap;
            Some((start..start + length, tag.or_else(|| Some(runs.last()?.1.clone()))?))
        });
        runs.push(entry.ok_or_else(|| io::Error::other("a row of the queue database cannot be read"))?);
    }
    Ok(runs)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;

    #[test]
    fn the_layout_is_fixed() {
        let rows = encode_rows(vec![(3..5, 7u8), (5..6, 7), (8..9, 7), (300..301, 9)]);
        assert_eq!(rows, [(301, hex::decode("03030107020100fb2301010109").unwrap())]);
    }

    proptest! {
        #![proptest_config(crate::seeded(24))]

        #[test]
        fn it_behaves_as_a_plain_map(
            steps in prop::collection::vec((0..3000u64, 1..40u64, 0..5usize, 0..12u8), 1..300),
        ) {
            let dir = tempfile::tempdir().unwrap();
            let mut table = Table::open(dir.path().join("db"), &dir.path().join("aside")).unwrap();
            let (mut map, mut model) = (RunMap::new(b"m".to_vec()), BTreeMap::new());
            for (start, count, tag, roll) in steps {
                // Long tags make for many rows.
                let tag = "x".repeat(tag * 60);
                for number in start..start + count {
                    if model.remove(&number).is_some() {
                        map.remove(number..number + 1);
                    } else {
                        model.insert(number, tag.clone());
                        map.insert(number..number + 1, tag.clone());
                    }
                }
                if roll == 0 {
                    let mut batch = Batch::new();
                    map.stage(&table, &mut batch).unwrap();
                    prop_assert!(batch.values().flatten().all(|row| row.len() <= MAX_VALUE_SIZE));
                    table.write(batch).unwrap();
                    map.staged();
                }
                let within = if roll < 2 { 0..u64::MAX } else { start / 2..start + 20 };
                let runs = map.scan(&table, within.clone()).map(Result::unwrap);
                let found: Vec<_> = runs.flat_map(|(run, tag)| run.map(move |number| (number, tag.clone()))).collect();
                prop_assert_eq!(found, Vec::from_iter(model.range(within).map(|(number, tag)| (*number, tag.clone()))));
                let ends = model.keys().next().zip(model.keys().next_back());
                prop_assert_eq!(map.span(&table).unwrap(), ends.map(|(first, last)| *first..last + 1));
                prop_assert_eq!(map.count(), model.len() as u64);
            }
        }
    }
}
