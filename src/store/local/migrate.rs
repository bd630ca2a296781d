//! What a folder of format 1 lacks. Its journal, ids and history are read as they are.
//!
//! The folder is marked as format 2 first. Each step here then sees for itself whether it is done, and
//! changes nothing but in one atomic write, so a start that is cut short is simply made again. The
//! queues of format 1 know no tenant, and are sorted out by `adopt.rs`.

use std::io;

use super::LocalStore;
use super::ledger::{Part, Unsaved};
use super::timeline::TimelineWriter;
use crate::basics::files;
use crate::store::runs::EVERYTHING;

impl LocalStore {
    /// Counts the bytes of the queues that have no count.
    pub(super) fn measure_format_1_queues(&self) -> io::Result<()> {
        let unmeasured = self.ledger.lock().select(|queue| queue.has_format_1_profile);
        for queue in unmeasured {
            let (mut within, mut bytes) = (EVERYTHING, 0);
            while !within.is_empty() {
                let (stretch, page) = self.next_page(&queue, Part::All, &mut within)?;
                bytes += self.details(&page.events())?.bytes(&stretch);
            }
            self.step(&queue, |editor| editor.queue.edit_profile(Unsaved::Urgent).bytes = bytes);
        }
        Ok(())
    }

    /// Enters the sealed segments in the tenants' index, unless a marker says that this was done. So it
    /// also brings back an index that was deleted.
    pub(super) fn complete_timeline(&self) -> io::Result<()> {
        let marker = self.timeline.dir().join("complete");
        if marker.exists() {
            return Ok(());
        }
        let segments = self.journal.segments();
        for segment in &segments[..segments.len() - 1] {
            let missing = segment.seqs.start.max(self.timeline.tables_end())..segment.seqs.end;
            let mut writer = TimelineWriter::default();
            self.journal.read_all(std::slice::from_ref(&missing), |record| {
                if let Some(tenant) = record.event.tenant {
                    writer.add(self, tenant, record.event.seq..record.event.seq + 1);
                }
            })?;
            self.timeline.spill(segment.seqs.end)?;
        }
        files::write_atomically(&marker, b"")
    }
}
