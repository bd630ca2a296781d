//! The events of one endpoint under one tenant.
//!
//! An unsettled event is in exactly one of `waiting`, `blocked`, `retrying` and `dead`. It stays there
//! while a request carries it: the claim is only in memory, so a crash sends it again.

use std::io;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use rangemap::RangeMap;
use tokio::sync::Notify;

use super::database::{Batch, Database};
use super::row_keys::{self, RowKind};
use super::rows::{Members, Profile, Retry, Turn};
use super::run_map::RunMap;
use crate::basics::name::QueueId;
use crate::basics::time::Moment;
use crate::event::Seq;
use crate::store::codec;
use crate::store::local::details::Details;
use crate::store::runs::{EVERYTHING, length};
use crate::store::{Death, EarliestTimes, Wait};

/// Saving this many runs holds the ledger for a few milliseconds.
const MANY_UNSAVED_RUNS: usize = 8192;

/// Shared by the events that were claimed together, and filled in once they have been read.
#[derive(Clone, Debug, Default)]
pub struct ClaimDetails(pub Arc<OnceLock<Details>>);

impl PartialEq for ClaimDetails {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Claim {
    pub wait: Wait,
    pub retrying: bool,
    pub details: ClaimDetails,
}

/// What a crash would undo.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Unsaved {
    Nothing,
    /// Counters, and new events, which the journal would give again.
    Deferrable,
    Urgent,
}

pub struct Queue {
    pub id: QueueId,
    pub profile: Profile,
    pub waiting: RunMap<Wait>,
    /// Events that wait for an earlier one of their key.
    pub blocked: RunMap<Wait>,
    pub retrying: RunMap<Retry>,
    /// `retrying` by due time. A slot whose events have moved on is dropped when it is next met.
    pub timetable: RunMap<Members>,
    pub dead: RunMap<Death>,
    /// By key, then by event. See `key_order.rs`.
    pub turns: RunMap<Turn, u128>,
    /// No waiting event before this still lacks its turn.
    pub turns_given_to: Seq,
    pub claims: RangeMap<Seq, Claim>,
    pub earliest: EarliestTimes,
    /// No dead event is older.
    pub oldest_death: Option<Moment>,
    pub slots_booked: u64,
    /// `None` while the endpoint is not configured.
    pub watcher: Option<Arc<Notify>>,
    /// The watcher was told that events wait, and will come back for them unasked.
    pub watcher_knows: bool,
    /// Another queue of its name may hold events that belong here now.
    pub may_adopt: bool,
    /// Grows with each reason for `may_adopt`, so that one that comes during an adoption is not lost.
    pub adoption_offers: u64,
    pub has_format_1_profile: bool,
    /// It is among the queues that the next checkpoint looks at.
    pub is_touched: bool,
    unsaved: Unsaved,
}

impl Queue {
    pub fn new(id: &QueueId) -> Self {
        let prefix = |kind| row_keys::prefix(kind, id);
        Self {
            id: id.clone(),
            profile: Profile::default(),
            waiting: RunMap::new(prefix(RowKind::Waiting)),
            blocked: RunMap::new(prefix(RowKind::Blocked)),
            retrying: RunMap::new(prefix(RowKind::Retrying)),
            timetable: RunMap::new(prefix(RowKind::Timetable)),
            dead: RunMap::new(prefix(RowKind::Dead)),
            turns: RunMap::new(prefix(RowKind::Turns)),
            turns_given_to: 0,
            claims: RangeMap::new(),
            earliest: EarliestTimes::default(),
            oldest_death: None,
            slots_booked: 0,
            watcher: None,
            watcher_knows: false,
            may_adopt: false,
            adoption_offers: 0,
            has_format_1_profile: false,
            is_touched: false,
            unsaved: Unsaved::Nothing,
        }
    }

    /// Takes account of a row found at start-up, and passes the events in it to `hold`.
    pub fn load(&mut self, kind: RowKind, row: &[u8], mut hold: impl FnMut(&Range<Seq>)) -> io::Result<()> {
        let unreadable = || io::Error::other("an endpoint's row cannot be read");
        let mut pending = |(run, wait)| {
            self.earliest.include(&wait);
            hold(&run);
        };
        match kind {
            RowKind::Waiting => self.waiting.load(row)?.into_iter().for_each(pending),
            RowKind::Blocked => self.blocked.load(row)?.into_iter().for_each(pending),
            RowKind::Retrying => {
                self.retrying.load(row)?.into_iter().for_each(|(run, retry)| pending((run, retry.wait)))
            }
            RowKind::Timetable => _ = self.timetable.load(row)?,
            RowKind::Turns => _ = self.turns.load(row)?,
            RowKind::Dead => {
                for (run, death) in self.dead.load(row)? {
                    self.oldest_death = Moment::earliest(self.oldest_death, Some(death.at.moment));
                    hold(&run);
                }
            }
            RowKind::Profile => self.profile = codec::decode(row).ok_or_else(unreadable)?,
            RowKind::Format1Profile => {
                self.profile = Profile::from_format_1(row).ok_or_else(unreadable)?;
                self.has_format_1_profile = true;
            }
        }
        Ok(())
    }

    pub fn pending(&self) -> u64 {
        self.waiting.count() + self.blocked.count() + self.retrying.count()
    }

    pub fn is_empty(&self) -> bool {
        self.pending() + self.dead.count() == 0
    }

    /// Nobody will ask for it, and it holds nothing.
    pub fn is_obsolete(&self) -> bool {
        self.profile.removed_at.is_some() && self.is_empty()
    }

    pub fn edit_profile(&mut self, unsaved: Unsaved) -> &mut Profile {
        self.unsaved = self.unsaved.max(unsaved);
        &mut self.profile
    }

    /// Takes in events that are new from the journal.
    pub fn receive(&mut self, run: Range<Seq>, wait: Wait, bytes: u64) {
        let profile = self.edit_profile(Unsaved::Deferrable);
        profile.totals.queued += length(&run);
        profile.bytes += bytes;
        profile.next_seq = run.end;
        self.announce(&wait);
        self.waiting.append(run, wait);
    }

    /// Makes events wait again.
    pub fn requeue(&mut self, run: Range<Seq>, wait: Wait) {
        self.announce(&wait);
        self.turns_given_to = self.turns_given_to.min(run.start);
        self.waiting.insert(run, wait);
    }

    /// Call before an event becomes pending.
    pub fn announce(&mut self, wait: &Wait) {
        if self.pending() == 0 {
            self.earliest = EarliestTimes::default();
        }
        let before = self.earliest;
        self.earliest.include(wait);
        if let Some(watcher) = &self.watcher
            && (!std::mem::replace(&mut self.watcher_knows, true) || self.earliest != before)
        {
            watcher.notify_one();
        }
    }

    pub fn add_dead(&mut self, run: Range<Seq>, death: Death) {
        self.oldest_death = Moment::earliest(self.oldest_death, Some(death.at.moment));
        self.dead.insert(run, death);
    }

    #[cfg(test)]
    pub fn place(&self, db: &Database, seq: Seq) -> io::Result<Option<crate::store::Place>> {
        use crate::store::Place;
        if self.waiting.get(db, seq)?.or(self.blocked.get(db, seq)?).is_some() {
            return Ok(Some(Place::Waiting));
        }
        if let Some(Retry { tries, slot, .. }) = self.retrying.get(db, seq)? {
            return Ok(Some(Place::Retrying { attempts: tries.attempts, due: slot.due() }));
        }
        Ok(self.dead.get(db, seq)?.map(Place::Dead))
    }

    /// When the event at the head of the queue entered it.
    pub fn waiting_since(&self, db: &Database) -> io::Result<Option<Moment>> {
        let waiting = self.waiting.first(db, EVERYTHING)?.map(|(_, wait)| wait.since);
        let retrying = self.retrying.first(db, EVERYTHING)?.map(|(_, retry)| retry.wait.since);
        Ok(Moment::earliest(waiting, retrying))
    }

    pub fn unsaved(&self) -> Unsaved {
        let edits = [
            self.waiting.is_edited(),
            self.blocked.is_edited(),
            self.retrying.is_edited(),
            self.timetable.is_edited(),
            self.dead.is_edited(),
            self.turns.is_edited(),
        ];
        if edits.contains(&true) || self.has_much_to_save() { Unsaved::Urgent } else { self.unsaved }
    }

    pub fn has_much_to_save(&self) -> bool {
        let pending =
            self.waiting.unsaved_runs() + self.blocked.unsaved_runs() + self.retrying.unsaved_runs();
        // Keys are scattered, so each changes a row of its own.
        pending + self.dead.unsaved_runs() + 16 * self.turns.unsaved_runs() >= MANY_UNSAVED_RUNS
    }

    /// Call [`Self::saved`] once the batch is written.
    pub fn stage(&mut self, db: &Database, batch: &mut Batch) -> io::Result<()> {
        if self.retrying.count() == 0 {
            self.timetable.clear();
        }
        if self.has_format_1_profile {
            batch.insert(row_keys::prefix(RowKind::Format1Profile, &self.id), None);
        }
        batch.insert(row_keys::prefix(RowKind::Profile, &self.id), Some(codec::encode(&self.profile)));
        self.waiting.stage(db, batch)?;
        self.blocked.stage(db, batch)?;
        self.retrying.stage(db, batch)?;
        self.timetable.stage(db, batch)?;
        self.dead.stage(db, batch)?;
        self.turns.stage(db, batch)
    }

    pub fn saved(&mut self) {
        self.waiting.saved();
        self.blocked.saved();
        self.retrying.saved();
        self.timetable.saved();
        self.dead.saved();
        self.turns.saved();
        (self.unsaved, self.has_format_1_profile) = (Unsaved::Nothing, false);
    }
}
