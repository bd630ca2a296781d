//! Gives the space of settled events back, by deleting sealed segments or writing them anew.

use std::io::{self, Write};
use std::ops::ControlFlow;

use super::segment::{self, Layout, Segment};
use super::{Journal, Record, Usage};
use crate::basics::files::{self, Replacement};
use crate::event::Seq;
use crate::store::local::frame::{self, Kind};
use crate::store::recipients::Listed;
use crate::store::runs::Runs;

impl Journal {
    /// Replaces neighbouring sealed segments with one that holds only the `needed` events, if any.
    pub fn rewrite(&self, firsts: &[Seq], needed: &Runs) -> io::Result<()> {
        let mut kept = match firsts.first() {
            Some(&first) if !needed.is_empty() => Some(self.write_segment(first, needed)?),
            _ => None,
        };
        let gone = &firsts[usize::from(kept.is_some())..];
        let mut catalog = self.catalog.lock();
        catalog.rewrites += 1;
        let closed: Vec<_> = firsts.iter().map(|first| catalog.close(*first)).collect();
        for first in firsts {
            match (catalog.usage.remove(first), &mut kept) {
                (Some(old), Some(kept)) => {
                    kept.needed += old.needed;
                    // What could not be copied is still held, and must not make it seem worth another go.
                    kept.is_estimate |= old.is_estimate || kept.events < needed.count();
                }
                (old, _) => catalog.needed -= old.map_or(0, |old| old.needed),
            }
        }
        catalog.usage.extend(kept.map(|usage| (usage.seqs.start, usage)));
        // Freeing a file's blocks is slow, and commits need the catalog.
        drop((catalog, closed));
        gone.iter().try_for_each(|first| files::remove(&segment::path(&self.dir, *first)))?;
        firsts.iter().try_for_each(|first| self.quarantine.forget(*first))
    }

    /// Readers that open the new file early find every event that they can still ask for.
    fn write_segment(&self, first: Seq, needed: &Runs) -> io::Result<Usage> {
        let file = Replacement::of(&segment::path(&self.dir, first))?;
        let mut copy = SegmentCopy { file, layout: Layout::default(), frames: Vec::new() };
        let mut written = Ok(());
        self.read_bodies(needed.runs(), |from, seq, body| {
            written = copy.add(from, seq, body);
            if written.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        written?;
        copy.file.write_all(&copy.layout.footer())?;
        copy.file.commit()?;
        Ok(Usage::new(first, &copy.layout))
    }
}

struct SegmentCopy {
    file: Replacement,
    layout: Layout,
    frames: Vec<u8>,
}

impl SegmentCopy {
    fn add(&mut self, from: &Segment, seq: Seq, body: &[u8]) -> io::Result<()> {
        let Self { layout, frames, .. } = self;
        frames.clear();
        if let Some(Listed::Shared(number)) = Record::decode(from, seq, body).map(|record| record.listed)
            && !layout.lists.contains(number)
            && let Some(list) = from.shared_list(number)?
        {
            frame::append(frames, Kind::Recipients, number, |bytes| bytes.extend(list));
            layout.lists.note(number, layout.bytes..layout.bytes + frames.len() as u64);
        }
        let event_start = layout.bytes + frames.len() as u64;
        frame::append(frames, Kind::Event, seq, |bytes| bytes.extend_from_slice(body));
        layout.note(seq, event_start..layout.bytes + frames.len() as u64);
        self.file.write_all(&self.frames)
    }
}
