//! The writing end of the journal.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use parking_lot::RwLock;

use super::padding::Padding;
use super::segment::{self, Layout, Segment};
use super::{Commit, Journal, Usage};
use crate::basics::files::{self, WithPath};
use crate::event::Seq;

pub struct Appender {
    pub(super) journal: Arc<Journal>,
    pub(super) active: Arc<Segment>,
    pub(super) mark: Mark,
    pub(super) padding: Padding,
    /// After a failed write or sync nobody knows what the file holds, so it is never written again.
    pub(super) spoiled: bool,
}

impl Appender {
    /// The one that the next commit goes to.
    pub fn segment(&self) -> &Segment {
        &self.active
    }

    pub fn needs_new_segment(&self, segment_size: u64) -> bool {
        self.spoiled || self.active.layout.read().bytes >= segment_size
    }

    /// Seals the active segment and starts one at `first`.
    pub fn start_segment(&mut self, first: Seq) -> io::Result<()> {
        // In a sealed segment, zeros would look like damage.
        self.remove_padding()?;
        let segment = Arc::new(create(&self.journal.dir, first)?);
        let sealed = std::mem::replace(&mut self.active, segment.clone());
        let layout = sealed.layout.read();
        if !std::mem::take(&mut self.spoiled)
            && sealed.file.write_all_at(&layout.footer(), layout.bytes).is_err()
        {
            // Without a footer the segment is scanned; half of one would look like damage.
            let _ = sealed.file.set_len(layout.bytes);
        }
        drop(layout);
        let mut catalog = self.journal.catalog.lock();
        catalog.usage.insert(first, Usage::new(first, &Layout::default()));
        catalog.active = segment;
        Ok(())
    }

    pub fn remove_padding(&mut self) -> io::Result<()> {
        let Segment { first, file, layout } = &*self.active;
        let frames_end = layout.read().bytes;
        let removed = self.padding.remove(file, frames_end);
        self.spoiled |= removed.is_err();
        removed.at(&segment::path(&self.journal.dir, *first))
    }

    /// When this returns `Ok`, the events are on stable storage and can be read.
    pub fn append(&mut self, commit: &Commit) -> io::Result<()> {
        let Segment { first, file, layout } = &*self.active;
        let start = layout.read().bytes;
        let frames = commit.events.len() + commit.lists.len();
        let written = (self.padding.prepare(file, start..start + commit.size(), frames))
            .and_then(|()| file.write_all_at(&commit.bytes, start))
            .and_then(|()| file.sync_data());
        if let Err(error) = written {
            (self.spoiled, self.padding) = (true, Padding::default());
            // The producers are told "no", so the events had best not turn up after a restart.
            let _ = file.set_len(start).and_then(|()| file.sync_data());
            return Err(error).at(&segment::path(&self.journal.dir, *first));
        }
        let mut layout = layout.write();
        let in_file = |frame: &Range<usize>| start + frame.start as u64..start + frame.end as u64;
        commit.events.iter().for_each(|(seq, frame)| layout.note(*seq, in_file(frame)));
        commit.lists.iter().for_each(|(number, frame)| layout.lists.note(*number, in_file(frame)));
        self.mark.set(layout.end);
        let catalog = &mut *self.journal.catalog.lock();
        if let Some(usage) = catalog.usage.get_mut(first) {
            let needed = usage.needed + commit.needed_bytes as i64;
            *usage = Usage { needed, is_estimate: usage.is_estimate, ..Usage::new(*first, &layout) };
            catalog.needed += commit.needed_bytes as i64;
        }
        Ok(())
    }
}

pub(super) fn create(dir: &Path, first: Seq) -> io::Result<Segment> {
    let path = segment::path(dir, first);
    let file = files::open_private(&path)?;
    if let Err(error) = files::sync_dir(dir) {
        // Left in place, it would pass for the last segment at the next start.
        files::remove(&path)?;
        return Err(error);
    }
    Ok(Segment { first, file, layout: RwLock::default() })
}

/// How far the journal is known to have been synced, written after each sync and never waited for.
///
/// It tells a journal that was cut short, which is damage, from a write that was never finished.
pub(super) struct Mark(File);

impl Mark {
    pub fn open(dir: &Path) -> io::Result<Self> {
        files::open_private(&dir.join("synced")).map(Self)
    }

    pub fn get(&self) -> Option<Seq> {
        let (mut seq, mut checksum) = ([0; 8], [0; 4]);
        self.0.read_exact_at(&mut seq, 0).and_then(|()| self.0.read_exact_at(&mut checksum, 8)).ok()?;
        (crc32fast::hash(&seq).to_le_bytes() == checksum).then_some(Seq::from_le_bytes(seq))
    }

    /// A mark that lags is still true, so a failure here is harmless.
    pub fn set(&self, end: Seq) {
        let mut bytes = [0; 12];
        bytes[..8].copy_from_slice(&end.to_le_bytes());
        bytes[8..].copy_from_slice(&crc32fast::hash(&end.to_le_bytes()).to_le_bytes());
        let _ = self.0.write_all_at(&bytes, 0);
    }
}
