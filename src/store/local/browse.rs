//! Finds events newest first, or oldest first.

use std::io;

use super::LocalStore;
use super::ledger::Part;
use crate::basics::name::QueueId;
use crate::event::Seq;
use crate::store::Among;
use crate::store::runs::{Runs, overlap};

impl LocalStore {
    pub(super) fn newest_events(&self, among: &Among, before: Seq, most: u64) -> io::Result<Runs> {
        self.catch_up()?;
        let before = before.min(self.inbox.end());
        match among {
            Among::All => {
                let segments = self.journal.segments();
                let mut stretches = segments.iter().map(|segment| overlap(&segment.seqs, &(0..before)));
                Ok(Runs::from_iter(stretches.rfind(|stretch| !stretch.is_empty())).last(most))
            }
            Among::OfTenant(tenant) => self.tenant_events(tenant, 0..before, most),
            Among::PendingIn(queues) => self.held_before(queues, Part::Pending, before, most),
            Among::DeadIn(queues) => self.held_before(queues, Part::Dead, before, most),
        }
    }

    pub(super) fn oldest_events(&self, tenant: Option<&str>, mut from: Seq, most: u64) -> io::Result<Runs> {
        let end = self.inbox.end();
        let Some(tenant) = tenant else {
            let segments = self.journal.segments();
            let mut stretches = segments.iter().map(|segment| overlap(&segment.seqs, &(from..end)));
            return Ok(Runs::from_iter(stretches.find(|stretch| !stretch.is_empty())).first(most));
        };
        // The timeline is read backwards, so it steps on by ever longer stretches.
        let (mut found, mut stride) = (Runs::default(), most.max(1));
        while from < end && found.count() < most {
            let stretch = from..from.saturating_add(stride).min(end);
            self.tenant_events(tenant, stretch.clone(), u64::MAX)?
                .runs()
                .iter()
                .for_each(|run| found.push(run.clone()));
            (from, stride) = (stretch.end, stride.saturating_mul(8));
        }
        Ok(found.first(most))
    }

    /// Queues are read forwards, so it steps back by ever longer stretches.
    fn held_before(&self, queues: &[QueueId], part: Part, mut before: Seq, most: u64) -> io::Result<Runs> {
        let (mut found, mut stride) = (Runs::default(), most.max(1));
        while before > 0 && found.count() < most {
            let (from, mut runs) = (before.saturating_sub(stride), found.runs().to_vec());
            for queue in queues {
                let mut within = from..before;
                while !within.is_empty() {
                    runs.extend_from_slice(self.next_page(queue, part, &mut within)?.1.events().runs());
                    // A stretch may hold a whole backlog, of which only the end is wanted.
                    runs = Runs::from_unsorted(runs).last(most).runs().to_vec();
                }
            }
            (found, before, stride) = (Runs::from_unsorted(runs), from, stride.saturating_mul(8));
        }
        Ok(found.last(most))
    }
}
