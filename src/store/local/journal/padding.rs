//! Zeros written ahead of the journal's end. A sync of bytes that overwrite them changes no metadata of the
//! filesystem, and so takes about a third less time.
//!
//! A power cut can keep any of an overwrite's sectors and lose the others, whereas it only shortens an append.
//! Frames behind such a hole would look like the survivors of damage. So only a commit of a single frame
//! goes into the zeros: it is whole or it is not, and nothing follows it.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

const SIZE: usize = 128 << 10;

/// Adding zeros and removing them each cost a sync, so only a steady lone producer gets them.
const SMALL_COMMITS_BEFORE_PADDING: u32 = 32;
const SMALL_COMMIT: u64 = SIZE as u64 / 8;

#[derive(Default)]
pub(super) struct Padding {
    /// Where the zeros end, or 0 if there are none.
    end: u64,
    small_commits_in_a_row: u32,
}

impl Padding {
    /// Call before a commit of that many frames is written at `place`.
    pub fn prepare(&mut self, file: &File, place: Range<u64>, frames: usize) -> io::Result<()> {
        if frames > 1 {
            return self.remove(file, place.start);
        }
        let is_small = place.end - place.start <= SMALL_COMMIT;
        self.small_commits_in_a_row =
            if is_small { self.small_commits_in_a_row.saturating_add(1) } else { 0 };
        if self.small_commits_in_a_row > SMALL_COMMITS_BEFORE_PADDING && place.end > self.end {
            self.end = place.end + SIZE as u64;
            file.write_all_at(&vec![0; SIZE], place.end)?;
        }
        Ok(())
    }

    /// Makes the file end with its frames, durably.
    pub fn remove(&mut self, file: &File, frames_end: u64) -> io::Result<()> {
        if std::mem::take(self).end <= frames_end {
            return Ok(());
        }
        file.set_len(frames_end).and_then(|()| file.sync_data())
    }
}

pub(super) fn is_padding(file: &File, place: &Range<u64>) -> bool {
    let mut bytes = vec![1; SIZE.min((place.end - place.start) as usize)];
    bytes.len() as u64 == place.end - place.start
        && file.read_exact_at(&mut bytes, place.start).is_ok()
        && bytes.iter().all(|byte| *byte == 0)
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::path::Path;
    use std::sync::Arc;

    use super::super::{Appender, Commit, Journal, NewEvent, segment};
    use super::*;
    use crate::basics::time::Clock;
    use crate::event::{Draft, Seq};
    use crate::store::recipients::Recipients;
    use crate::store::record::{Stamp, append_content};
    use crate::store::runs::EVERYTHING;

    const SECTOR: usize = 512;

    fn open(dir: &Path) -> (Arc<Journal>, Appender, Seq) {
        Journal::open(dir.into(), dir.into(), 0).unwrap()
    }

    fn append(appender: &mut Appender, seqs: Range<Seq>) {
        let (mut commit, mut content, payload) = (Commit::default(), Vec::new(), "1".repeat(1200));
        append_content(&Draft { kind: "a".into(), payload: &payload, ..Draft::default() }, &mut content);
        for seq in seqs {
            let stamp = Stamp { accepted: Clock::resume(None).read(), generated_id: Some([1; 16]) };
            let (clash, recipients) = (Default::default(), &Recipients::new(Vec::new()));
            commit.push(appender.segment(), NewEvent { seq, stamp, content: &content, clash, recipients });
        }
        commit.end_request();
        appender.append(&commit).unwrap();
    }

    fn append_singly(appender: &mut Appender, seqs: Range<Seq>) {
        seqs.for_each(|seq| append(appender, seq..seq + 1));
    }

    fn padding_of(appender: &Appender) -> u64 {
        appender.active.file.metadata().unwrap().len() - appender.active.layout.read().bytes
    }

    #[track_caller]
    fn assert_holds(dir: &Path, expected: Range<Seq>) {
        let ((journal, _, next), mut found) = (open(dir), Vec::new());
        journal.read_all(&[EVERYTHING], |record| found.push(record.event.seq)).unwrap();
        assert_eq!((next, journal.damaged_places()), (expected.end, 0));
        assert_eq!(found, Vec::from_iter(expected));
    }

    #[test]
    fn only_single_frames_go_into_padding_and_no_sealed_segment_keeps_it() {
        let dir = tempfile::tempdir().unwrap();
        let (_, mut appender, _) = open(dir.path());
        append_singly(&mut appender, 1..200);
        assert!(padding_of(&appender) > 0);
        append(&mut appender, 200..202);
        assert_eq!(padding_of(&appender), 0);
        append_singly(&mut appender, 202..210);
        assert_eq!(padding_of(&appender), 0);
        append_singly(&mut appender, 210..250);
        appender.start_segment(250).unwrap();
        append_singly(&mut appender, 250..300);
        assert!(padding_of(&appender) > 0);
        assert_holds(dir.path(), 1..300);
    }

    #[test]
    fn whichever_sectors_of_an_overwrite_survive_a_power_cut_nothing_passes_for_damage() {
        let dir = tempfile::tempdir().unwrap();
        let (path, mark) = (segment::path(dir.path(), 1), dir.path().join("synced"));
        let (_, mut appender, _) = open(dir.path());
        append_singly(&mut appender, 1..50);
        let (before, mark_before) = (fs::read(&path).unwrap(), fs::read(&mark).unwrap());
        append(&mut appender, 50..51);
        let after = fs::read(&path).unwrap();
        assert_eq!(before.len(), after.len());
        let sectors = (0..after.len() / SECTOR).map(|number| number * SECTOR..(number + 1) * SECTOR);
        let written: Vec<_> =
            sectors.filter(|sector| before[sector.clone()] != after[sector.clone()]).collect();
        assert!(written.len() >= 3);
        for survivors in 0..1 << written.len() {
            let mut torn = before.clone();
            for (_, sector) in written.iter().enumerate().filter(|(bit, _)| survivors >> bit & 1 == 1) {
                torn[sector.clone()].copy_from_slice(&after[sector.clone()]);
            }
            fs::write(&path, &torn).and_then(|()| fs::write(&mark, &mark_before)).unwrap();
            assert_holds(dir.path(), if torn == after { 1..51 } else { 1..50 });
        }
    }
}
