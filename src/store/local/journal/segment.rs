//! One journal file: event frames in ascending order, the lists of recipients that they share, and a
//! footer once it is sealed.
//!
//! The footer holds the [`Layout`] and, as its last four bytes, its own length. It only saves a scan.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use bincode::{Decode, Encode};
use parking_lot::RwLock;

use crate::basics::files::WithPath;
use crate::event::Seq;
use crate::store::codec;
use crate::store::local::frame::{self, Kind, Piece, Scanner};

pub const EXTENSION: &str = "seg";

/// Reading one event means reading up to this much before it.
const SIGNPOST_SPACING: u64 = 4 << 10;

pub fn path(dir: &Path, first: Seq) -> PathBuf {
    dir.join(format!("{first:020}.{EXTENSION}"))
}

/// What a segment holds, and roughly where.
#[derive(Debug, Default)]
pub struct Layout {
    pub events: u64,
    /// One past the last event.
    pub end: Seq,
    /// Where the last event's frame ends.
    pub bytes: u64,
    signposts: Vec<(Seq, u64)>,
    pub lists: Lists,
}

/// Where the frames of shared lists of recipients are, by number.
#[derive(Debug, Default, Encode, Decode)]
pub struct Lists {
    frames: BTreeMap<u64, Range<u64>>,
    pub bytes: u64,
}

impl Lists {
    pub fn note(&mut self, number: u64, frame: Range<u64>) {
        self.bytes += frame.end - frame.start;
        self.frames.insert(number, frame);
    }

    pub fn contains(&self, number: u64) -> bool {
        self.frames.contains_key(&number)
    }
}

impl Layout {
    pub fn note(&mut self, seq: Seq, frame: Range<u64>) {
        if self.signposts.last().is_none_or(|(_, offset)| frame.start >= offset + SIGNPOST_SPACING) {
            self.signposts.push((seq, frame.start));
        }
        self.events += 1;
        self.end = seq.saturating_add(1);
        self.bytes = frame.end;
    }

    /// A stretch of the file that holds all of `seqs`.
    pub fn locate(&self, seqs: &Range<Seq>) -> Range<u64> {
        let before = self.signposts.partition_point(|(seq, _)| *seq <= seqs.start).checked_sub(1);
        let after = self.signposts.get(self.signposts.partition_point(|(seq, _)| *seq < seqs.end));
        before.map_or(0, |at| self.signposts[at].1)..after.map_or(self.bytes, |(_, offset)| *offset)
    }

    pub fn footer(&self) -> Vec<u8> {
        let mut footer = Vec::new();
        frame::append(&mut footer, Kind::Footer, self.end, |bytes| {
            codec::append(&(self.events, self.end, self.bytes, &self.signposts, &self.lists), bytes);
            bytes.extend((bytes.len() as u32 + 4).to_le_bytes());
        });
        footer
    }

    fn decode(footer: &[u8]) -> Option<Self> {
        let (mut fields, _length) = footer.split_last_chunk::<4>()?;
        let (events, end, bytes, signposts) = codec::take_owned(&mut fields)?;
        // Format 1 had no lists.
        let lists = if fields.is_empty() { Lists::default() } else { codec::decode(fields)? };
        Some(Self { events, end, bytes, signposts, lists })
    }

    fn from_footer(file: &File, size: u64) -> io::Result<Option<Self>> {
        let mut length = [0; 4];
        let Some(trailer) = size.checked_sub(4) else { return Ok(None) };
        file.read_exact_at(&mut length, trailer)?;
        let Some(start) = size.checked_sub(u32::from_le_bytes(length).into()) else { return Ok(None) };
        let mut scanner = Scanner::new(file, start..size);
        Ok(match scanner.next_piece()? {
            // Bytes cut out of the middle leave a good footer whose offsets are wrong.
            Some(Piece::Frame(frame)) if frame.kind == Kind::Footer => {
                scanner.body(&frame)?.and_then(Self::decode).filter(|layout| layout.bytes == start)
            }
            _ => None,
        })
    }

    fn from_scan(file: &File, size: u64) -> io::Result<Self> {
        let mut layout = Self::default();
        let mut scanner = Scanner::new(file, 0..size);
        while let Some(piece) = scanner.next_piece()? {
            match piece {
                Piece::Frame(frame) if frame.is_event() && frame.number >= layout.end => {
                    layout.note(frame.number, frame.bytes)
                }
                Piece::Frame(frame) if frame.kind == Kind::Recipients => {
                    layout.lists.note(frame.number, frame.bytes)
                }
                Piece::Frame(_) => {}
                // Readers then come upon it, and report it.
                Piece::Garbage(bytes) => layout.bytes = bytes.end,
            }
        }
        Ok(layout)
    }
}

pub struct Segment {
    pub first: Seq,
    pub file: File,
    pub layout: RwLock<Layout>,
}

impl Segment {
    pub fn open_sealed(dir: &Path, first: Seq) -> io::Result<Self> {
        let path = path(dir, first);
        let open = || {
            let file = File::open(&path)?;
            let size = file.metadata()?.len();
            let layout =
                Layout::from_footer(&file, size)?.map_or_else(|| Layout::from_scan(&file, size), Ok)?;
            Ok(Self { first, file, layout: RwLock::new(layout) })
        };
        open().at(&path)
    }

    /// `None` if it is damaged.
    pub fn shared_list(&self, number: u64) -> io::Result<Option<Vec<u8>>> {
        let Some(bytes) = self.layout.read().lists.frames.get(&number).cloned() else { return Ok(None) };
        let mut scanner = Scanner::new(&self.file, bytes);
        Ok(match scanner.next_piece()? {
            Some(Piece::Frame(frame)) if frame.number == number => scanner.body(&frame)?.map(Vec::from),
            _ => None,
        })
    }
}
