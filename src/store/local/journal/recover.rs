//! Opens the journal, and makes the end of its last segment safe to append to.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use super::appender::{self, Mark};
use super::padding::{Padding, is_padding};
use super::segment::{self, Layout, Segment};
use super::{Appender, Catalog, Journal, Quarantine, Usage};
use crate::basics::files::{self, WithPath};
use crate::event::Seq;
use crate::store::local::frame::{Kind, Piece, Scanner};

impl Journal {
    /// Events before `known_end` were once on disk. Also gives the next unused sequence number.
    pub fn open(
        dir: PathBuf,
        damaged_dir: PathBuf,
        known_end: Seq,
    ) -> io::Result<(Arc<Self>, Appender, Seq)> {
        let quarantine = Quarantine::open(dir.clone(), damaged_dir)?;
        let mark = Mark::open(&dir)?;
        let synced_end = known_end.max(mark.get().unwrap_or(1));
        let listed = files::list(&dir, segment::EXTENSION)?;
        let mut firsts: Vec<Seq> = listed.iter().filter_map(|(stem, _)| stem.parse().ok()).collect();
        let active = Arc::new(match firsts.pop() {
            Some(first) => open_last(&dir, first, synced_end, &quarantine)?,
            None => appender::create(&dir, synced_end)?,
        });

        let mut usage = BTreeMap::from([(active.first, Usage::new(active.first, &active.layout.read()))]);
        let next_seq = synced_end.max(usage[&active.first].seqs.end);
        let mut following = active.first;
        for first in firsts.into_iter().rev() {
            let mut sealed = Usage::new(first, &Segment::open_sealed(&dir, first)?.layout.read());
            // A merge that was interrupted leaves events in two files.
            sealed.seqs.end = sealed.seqs.end.min(following);
            usage.insert(first, sealed);
            following = first;
        }

        let catalog = Mutex::new(Catalog {
            usage,
            needed: 0,
            rewrites: 0,
            active: active.clone(),
            open: VecDeque::new(),
        });
        let journal = Arc::new(Self { dir, quarantine, catalog });
        Ok((
            journal.clone(),
            Appender { journal, active, mark, padding: Padding::default(), spoiled: false },
            next_seq,
        ))
    }
}

fn open_last(dir: &Path, first: Seq, synced_end: Seq, quarantine: &Quarantine) -> io::Result<Segment> {
    let path = segment::path(dir, first);
    let file = files::open_private(&path)?;
    let mut layout = Layout::default();
    let (mut unfinished_request, mut new_lists) = (Vec::new(), Vec::new());
    let mut scanner = Scanner::whole(&file).at(&path)?;
    while let Some(piece) = scanner.next_piece().at(&path)? {
        let Piece::Frame(frame) = piece else { continue };
        if frame.kind == Kind::Recipients && scanner.body(&frame).at(&path)?.is_some() {
            new_lists.push((frame.number, frame.bytes));
        } else if frame.is_event()
            && frame.number >= layout.end.max(first)
            && scanner.body(&frame).at(&path)?.is_some()
        {
            unfinished_request.push((frame.number, frame.bytes));
            if frame.kind == Kind::Event || frame.number < synced_end {
                unfinished_request.drain(..).for_each(|(seq, bytes)| layout.note(seq, bytes));
                new_lists.drain(..).for_each(|(number, bytes)| layout.lists.note(number, bytes));
            }
        }
    }

    let tail = layout.bytes..file.metadata().at(&path)?.len();
    if layout.end.max(first) < synced_end {
        quarantine.keep_end(first, &file, tail);
    } else if !is_padding(&file, &tail) {
        tracing::info!(bytes = tail.end - tail.start, "cut an unfinished write from the journal's end");
    }
    // After a mere kill, what was just read may still be only in the page cache.
    file.set_len(layout.bytes).and_then(|()| file.sync_data()).at(&path)?;
    files::sync_dir(dir)?;
    Ok(Segment { first, file, layout: RwLock::new(layout) })
}
