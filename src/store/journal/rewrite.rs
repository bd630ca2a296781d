//! Gives the space of settled events back, by deleting sealed segments or writing them anew.

use std::io::{self, Write};
use std::ops::ControlFlow;

use super::segment::{self, Layout};
use super::usage::Survey;
use super::{Journal, Usage};
use crate::event::Seq;
use crate::files::{self, Replacement};
use crate::store::frame::{self, HEADER_SIZE, Kind};
use crate::store::runs::Runs;

impl Journal {
    /// Measures the bytes that the `needed` events take up in a segment.
    pub fn survey(&self, segment: &Usage, needed: &Runs) -> io::Result<()> {
        let mut survey = Survey { holds: segment.holds, events: needed.count(), bytes: segment.bytes };
        if survey.events < segment.events {
            survey.bytes = 0;
            self.read_bodies(needed.runs(), |_, body| {
                survey.bytes += (HEADER_SIZE + body.len()) as u64;
                ControlFlow::Continue(())
            })?;
        }
        if let Some(usage) = self.catalog.lock().usage.get_mut(&segment.seqs.start) {
            usage.survey = Some(survey);
        }
        Ok(())
    }

    /// Call when settled events are queued again, which no survey foresees.
    pub fn forget_surveys(&self) {
        self.catalog.lock().usage.values_mut().for_each(|usage| usage.survey = None);
    }

    /// Replaces neighbouring sealed segments with one that holds only the `needed` events, if any.
    pub fn rewrite(&self, firsts: &[Seq], needed: &Runs) -> io::Result<()> {
        let kept = match firsts.first() {
            Some(&first) if !needed.is_empty() => Some(self.write_segment(first, needed)?),
            _ => None,
        };
        let gone = &firsts[usize::from(kept.is_some())..];
        let mut catalog = self.catalog.lock();
        let closed: Vec<_> = firsts.iter().map(|first| catalog.close(*first)).collect();
        let holds =
            firsts.iter().filter_map(|first| catalog.usage.remove(first)).map(|usage| usage.holds).sum();
        catalog.usage.extend(kept.map(|usage| (usage.seqs.start, Usage { holds, ..usage })));
        // Freeing a file's blocks is slow, and commits need the catalog.
        drop((catalog, closed));
        gone.iter().try_for_each(|first| files::remove(&segment::path(&self.dir, *first)))
    }

    /// Readers that open the new file early find every event that they can still ask for.
    fn write_segment(&self, first: Seq, needed: &Runs) -> io::Result<Usage> {
        let mut file = Replacement::of(&segment::path(&self.dir, first))?;
        let (mut layout, mut bytes, mut written) = (Layout::default(), Vec::new(), Ok(()));
        self.read_bodies(needed.runs(), |seq, body| {
            bytes.clear();
            frame::append(&mut bytes, Kind::Event, seq, |bytes| bytes.extend_from_slice(body));
            layout.note(seq, layout.bytes..layout.bytes + bytes.len() as u64);
            written = file.write_all(&bytes);
            if written.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        written?;
        file.write_all(&layout.footer())?;
        file.commit()?;
        Ok(Usage::new(first, &layout))
    }
}
