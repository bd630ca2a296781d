//! An immutable file of entries in order of key: four little-endian u64s each, nothing else.
//!
//! It needs no checksum: damage can hide an entry, but cannot forge a 128-bit match.

use std::fs::File;
use std::io::{self, Write};
use std::ops::{ControlFlow, Range};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use super::filter::Filter;
use super::{Entry, Key};
use crate::basics::files::{Replacement, WithPath};
use crate::event::Seq;

pub const EXTENSION: &str = "ids";
const ENTRY_SIZE: usize = 32;

/// How many entries one read of a search takes in.
const WINDOW: usize = 64;

pub struct Table {
    /// The stretch of the journal that it speaks for.
    pub seqs: Range<Seq>,
    pub entries: u64,
    pub path: PathBuf,
    file: File,
    /// Made after a start in the background, since that reads the whole file.
    filter: OnceLock<Filter>,
}

impl Table {
    pub fn open(stem: &str, path: PathBuf) -> io::Result<Option<Self>> {
        let seqs = stem.split_once('-').and_then(|(start, end)| Some(start.parse().ok()?..end.parse().ok()?));
        seqs.map(|seqs| Self::open_as(seqs, path)).transpose()
    }

    fn open_as(seqs: Range<Seq>, path: PathBuf) -> io::Result<Self> {
        let file = File::open(&path).at(&path)?;
        Ok(Self {
            seqs,
            entries: file.metadata().at(&path)?.len() / ENTRY_SIZE as u64,
            path,
            file,
            filter: OnceLock::new(),
        })
    }

    pub fn write(
        dir: &Path,
        seqs: Range<Seq>,
        entries: impl Iterator<Item = io::Result<Entry>>,
    ) -> io::Result<Self> {
        let path = dir.join(format!("{:020}-{:020}.{EXTENSION}", seqs.start, seqs.end));
        let mut file = Replacement::of(&path)?;
        for entry in entries {
            let Entry { key, seq, value } = entry?;
            let words = [key.hash, key.rank, seq, value].map(u64::to_le_bytes);
            file.write_all(words.as_flattened()).at(&path)?;
        }
        file.commit()?;
        let table = Self::open_as(seqs, path)?;
        table.make_filter().map(|()| table)
    }

    pub fn make_filter(&self) -> io::Result<()> {
        if self.filter.get().is_none() {
            let mut filter = Filter::for_entries(self.entries);
            self.entries_from(0, 2048)
                .try_for_each(|entry| entry.map(|entry| filter.insert(entry.key.hash)))?;
            let _ = self.filter.set(filter);
        }
        Ok(())
    }

    pub fn written_at(&self) -> Option<std::time::SystemTime> {
        self.file.metadata().and_then(|metadata| metadata.modified()).ok()
    }

    pub fn may_hold(&self, hash: u64) -> bool {
        self.filter.get().is_none_or(|filter| filter.may_hold(hash))
    }

    /// Visits the entries from one key to another of the same hash.
    pub fn scan(
        &self,
        from: Key,
        to: Key,
        visit: &mut impl FnMut(Entry) -> ControlFlow<()>,
    ) -> io::Result<ControlFlow<()>> {
        if let Some(start) = self.first_place(from)? {
            let mut entries = self.entries_from(start, WINDOW);
            while let Some(entry) =
                entries.next().transpose()?.filter(|entry| (from..=to).contains(&entry.key))
            {
                if visit(entry).is_break() {
                    return Ok(ControlFlow::Break(()));
                }
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    /// Entries of one key are in the order of their events, so this is the newest.
    pub fn last_with(&self, key: Key) -> io::Result<Option<Entry>> {
        let Some(mut place) = self.first_place(key)? else { return Ok(None) };
        let (mut last, mut step) = (None, 0);
        // Steps double until one passes the key's entries, and then start again from the last that did not.
        loop {
            let entry = self.entries_from(place + step, 1).next().transpose()?;
            match entry.filter(|entry| entry.key == key) {
                Some(entry) => (last, place, step) = (Some(entry), place + step, (2 * step).max(1)),
                None if step <= 1 => return Ok(last),
                None => step = 1,
            }
        }
    }

    /// Where the entries of `from.hash` reach `from`, if they do. Hashes are uniform, so interpolation
    /// finds that in two or three reads. Bisection takes over where many entries share one.
    fn first_place(&self, from: Key) -> io::Result<Option<u64>> {
        if !self.may_hold(from.hash) {
            return Ok(None);
        }
        let (mut places, mut hashes, mut reads) = (0..self.entries, 0..u64::MAX, 0);
        let mut window = [[0; ENTRY_SIZE]; WINDOW];
        let hash_of = |bytes: &[u8; ENTRY_SIZE]| decode(bytes).key.hash;
        while !places.is_empty() {
            let spread = hashes.end.saturating_sub(hashes.start) as f64 + 1.0;
            let fraction =
                if reads < 4 { from.hash.saturating_sub(hashes.start) as f64 / spread } else { 0.5 };
            let guess = places.start + (fraction.min(1.0) * (places.end - places.start) as f64) as u64;
            let start = guess
                .saturating_sub(WINDOW as u64 / 2)
                .min(places.end.saturating_sub(WINDOW as u64))
                .max(places.start);
            let window = &mut window[..WINDOW.min((places.end - start) as usize)];
            self.read(start, window)?;
            reads += 1;
            match window.partition_point(|entry| decode(entry).key < from) {
                0 if start > places.start => (places.end, hashes.end) = (start + 1, hash_of(&window[0])),
                at if at == window.len() => {
                    (places.start, hashes.start) = (start + at as u64, hash_of(&window[at - 1]))
                }
                at => return Ok((hash_of(&window[at]) == from.hash).then_some(start + at as u64)),
            }
        }
        Ok(None)
    }

    pub fn entries_from(&self, start: u64, per_read: usize) -> impl Iterator<Item = io::Result<Entry>> + '_ {
        let mut buffer = vec![[0; ENTRY_SIZE]; per_read];
        (start..self.entries).map(move |place| {
            let at = (place - start) as usize % per_read;
            if at == 0 {
                self.read(place, &mut buffer[..per_read.min((self.entries - place) as usize)])?;
            }
            Ok(decode(&buffer[at]))
        })
    }

    fn read(&self, place: u64, entries: &mut [[u8; ENTRY_SIZE]]) -> io::Result<()> {
        self.file.read_exact_at(entries.as_flattened_mut(), place * ENTRY_SIZE as u64).at(&self.path)
    }
}

fn decode(bytes: &[u8; ENTRY_SIZE]) -> Entry {
    let word = |at: usize| u64::from_le_bytes(bytes.as_chunks().0[at]);
    Entry { key: Key { hash: word(0), rank: word(1) }, seq: word(2), value: word(3) }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn the_last_entry_of_a_key_is_found_however_many_it_has() {
        let key = |rank| Key { hash: 7, rank };
        let of_rank = |rank| (0..rank).map(move |seq| Ok(Entry { key: key(rank), seq, value: 0 }));
        let dir = tempfile::tempdir().unwrap();
        let table = Table::write(dir.path(), 0..1, (0..70).flat_map(of_rank)).unwrap();
        for rank in 0..70u64 {
            assert_eq!(table.last_with(key(rank)).unwrap().map(|entry| entry.seq), rank.checked_sub(1));
        }
        assert!(table.last_with(key(70)).unwrap().is_none());
    }

    proptest! {
        #![proptest_config(crate::basics::seeded(32))]

        #[test]
        fn a_search_finds_exactly_what_a_scan_does(
            mut ids in prop::collection::vec(
                prop_oneof![8 => any::<u64>(), 1 => Just(7), 1 => Just(u64::MAX)],
                0..1500,
            ),
            absent: u64,
            rank in 0..200u64,
        ) {
            ids.sort();
            let entry = |(seq, &id)| Entry { key: Key { hash: id, rank: seq }, seq, value: 0 };
            let entries: Vec<Entry> = (0..).zip(&ids).map(entry).collect();
            let dir = tempfile::tempdir().unwrap();
            let table = Table::write(dir.path(), 0..1, entries.iter().copied().map(Ok)).unwrap();
            for id in ids.iter().copied().step_by(13).chain([0, 7, absent, u64::MAX]) {
                let mut found = Vec::new();
                let (from, to) = (Key { hash: id, rank }, Key { hash: id, rank: u64::MAX });
                let mut note = |entry| {
                    found.push(entry);
                    ControlFlow::Continue(())
                };
                prop_assert!(table.scan(from, to, &mut note).unwrap().is_continue());
                prop_assert_eq!(found, Vec::from_iter(entries.iter().copied().filter(|entry| (from..=to).contains(&entry.key))));
            }
        }
    }
}
