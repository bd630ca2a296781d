//! Keeps a copy of damaged journal bytes, so that reclaiming their segment destroys no evidence.
//!
//! An empty file beside the segment remembers each place. So one whose copy an operator has deleted is
//! not reported anew when it is read again.

use std::fs::{self, File};
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use crate::basics::files::{self, Replacement};
use crate::event::Seq;
use crate::store::runs::overlap;

const COPY: &str = "bytes";
const MARKER: &str = "reported";

pub struct Quarantine {
    journal_dir: PathBuf,
    copies_dir: PathBuf,
    reported: Mutex<Vec<Damage>>,
}

struct Damage {
    segment: Seq,
    /// Empty where the segment was cut short.
    bytes: Range<u64>,
    /// Then it counts until a restart, since there is no copy to delete.
    copy_failed: bool,
}

impl Damage {
    fn parse(stem: &str) -> Option<Self> {
        let mut numbers = stem.split('-').map(|number| number.parse().ok());
        Some(Self {
            segment: numbers.next()??,
            bytes: numbers.next()??..numbers.next()??,
            copy_failed: false,
        })
    }

    fn marker(&self, dir: &Path) -> PathBuf {
        dir.join(format!("{:020}-{}-{}.{MARKER}", self.segment, self.bytes.start, self.bytes.end))
    }
}

impl Quarantine {
    pub fn open(journal_dir: PathBuf, copies_dir: PathBuf) -> io::Result<Self> {
        files::list(&copies_dir, COPY)?;
        let reported =
            files::list(&journal_dir, MARKER)?.iter().filter_map(|(stem, _)| Damage::parse(stem)).collect();
        Ok(Self { journal_dir, copies_dir, reported: Mutex::new(reported) })
    }

    /// Damaged places found so far, less those whose copies have been deleted.
    pub fn count(&self) -> u64 {
        let entries = fs::read_dir(&self.copies_dir).into_iter().flatten().flatten();
        let copies = entries.filter(|entry| entry.path().extension().is_some_and(|ending| ending == COPY));
        (copies.count() + self.reported.lock().iter().filter(|damage| damage.copy_failed).count()) as u64
    }

    /// Reports each place once, however often it is read.
    pub fn keep(&self, segment: Seq, file: &File, bytes: Range<u64>) {
        self.report(segment, bytes.clone(), file, bytes);
    }

    /// For a segment that ends too soon. `rest` is what follows its last whole event.
    pub fn keep_end(&self, segment: Seq, file: &File, rest: Range<u64>) {
        self.report(segment, rest.start..rest.start, file, rest);
    }

    fn report(&self, segment: Seq, place: Range<u64>, file: &File, bytes: Range<u64>) {
        let mut reported = self.reported.lock();
        let mut in_segment = reported.iter().filter(|known| known.segment == segment);
        if in_segment.any(|known| known.bytes == place || !overlap(&known.bytes, &place).is_empty()) {
            return;
        }
        let (offset, length) = (bytes.start, bytes.end - bytes.start);
        let path = self.copies_dir.join(format!("{segment:020}-at-{offset}.{COPY}"));
        let copied = copy(file, bytes, &path);
        let damage = Damage { segment, bytes: place, copy_failed: copied.is_err() };
        const DAMAGED: &str = "the journal is damaged; skipping that part";
        match copied {
            Ok(()) => {
                tracing::error!(segment, offset, length, copy = %path.display(), "{DAMAGED}");
                // Without its marker, the place is only reported once more.
                let _ = files::open_private(&damage.marker(&self.journal_dir));
            }
            Err(error) => {
                tracing::error!(segment, offset, length, %error, "{DAMAGED}, which could not be copied")
            }
        }
        reported.push(damage);
    }

    /// Call when a segment has been deleted or written anew.
    pub fn forget(&self, segment: Seq) -> io::Result<()> {
        let mut reported = self.reported.lock();
        let mut gone = reported.extract_if(.., |damage| damage.segment == segment && !damage.copy_failed);
        gone.try_for_each(|damage| files::remove(&damage.marker(&self.journal_dir)))
    }
}

fn copy(file: &File, bytes: Range<u64>, path: &Path) -> io::Result<()> {
    files::ensure_dir(files::parent(path))?;
    let mut copy = Replacement::of(path)?;
    let mut buffer = vec![0; 64 << 10];
    for start in bytes.clone().step_by(buffer.len()) {
        let wanted = buffer.len().min((bytes.end - start) as usize);
        let count = file.read_at(&mut buffer[..wanted], start)?;
        copy.write_all(&buffer[..count])?;
    }
    copy.commit()
}
