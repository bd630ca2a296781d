//! Finds events newest first.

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
                Ok(last(stretches.rfind(|stretch| !stretch.is_empty()).into_iter().collect(), most))
            }
            Among::OfTenant(tenant) => self.tenant_events(tenant, before, most),
            Among::PendingIn(queues) => self.held_before(queues, Part::Pending, before, most),
            Among::DeadIn(queues) => self.held_before(queues, Part::Dead, before, most),
        }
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
                    runs = last(Runs::from_unsorted(runs), most).runs().to_vec();
                }
            }
            (found, before, stride) = (Runs::from_unsorted(runs), from, stride.saturating_mul(8));
        }
        Ok(last(found, most))
    }
}

fn last(events: Runs, most: u64) -> Runs {
    let newest_first = events.runs().iter().rev().flat_map(|run| run.clone().rev());
    let from = newest_first.take(most as usize).last().unwrap_or(Seq::MAX);
    events.within(&(from..Seq::MAX)).collect()
}
