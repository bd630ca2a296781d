//! Keeps a copy of damaged journal bytes, so that reclaiming their segment destroys no evidence.

use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use crate::event::Seq;
use crate::files::{self, Replacement};

const EXTENSION: &str = "bytes";

pub struct Quarantine {
    dir: PathBuf,
    known: Mutex<Vec<PathBuf>>,
}

impl Quarantine {
    pub fn open(dir: PathBuf) -> io::Result<Self> {
        let known = files::list(&dir, EXTENSION)?.into_iter().map(|(_, path)| path).collect();
        Ok(Self { dir, known: Mutex::new(known) })
    }

    /// Damaged places found so far, less those whose copies were deleted before this start.
    pub fn count(&self) -> u64 {
        self.known.lock().len() as u64
    }

    /// Reports each place once, however often it is read.
    pub fn keep(&self, segment: Seq, file: &File, bytes: Range<u64>) {
        let path = self.dir.join(format!("{segment:020}-at-{}.{EXTENSION}", bytes.start));
        let mut known = self.known.lock();
        if known.contains(&path) {
            return;
        }
        let (offset, length) = (bytes.start, bytes.end - bytes.start);
        const DAMAGED: &str = "the journal is damaged; skipping that part";
        match copy(file, bytes, &path) {
            Ok(()) => {
                tracing::error!(segment, offset, length, copy = %path.display(), "{DAMAGED}")
            }
            Err(error) => {
                tracing::error!(segment, offset, length, %error, "{DAMAGED}, which could not be copied")
            }
        }
        known.push(path);
    }
}

fn copy(file: &File, bytes: Range<u64>, path: &Path) -> io::Result<()> {
    let mut copy = Replacement::of(path)?;
    let mut buffer = vec![0; 64 << 10];
    for start in bytes.clone().step_by(buffer.len()) {
        let wanted = buffer.len().min((bytes.end - start) as usize);
        let count = file.read_at(&mut buffer[..wanted], start)?;
        copy.write_all(&buffer[..count])?;
    }
    copy.commit()
}
