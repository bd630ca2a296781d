//! One endpoint's events.
//!
//! An unsettled event is in exactly one of `waiting`, `retrying` and `dead`. It stays there while a
//! request carries it: the claim is only in memory, so a crash sends it again.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use rangemap::RangeMap;
use tokio::sync::Notify;

use super::run_map::RunMap;
use super::table::{Batch, Table};
use super::tags::{Death, Members, Profile, Retry, Slot, Wait};
use crate::event::Seq;
use crate::name::EndpointName;
use crate::store::codec;
use crate::store::runs::EVERYTHING;
use crate::time::Moment;

const PROFILE: u8 = b'p';
const WAITING: u8 = b'w';
const RETRYING: u8 = b'r';
const TIMETABLE: u8 = b't';
const DEAD: u8 = b'd';

/// Nothing pending is older, or expires sooner, than this. It may be earlier than the truth.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct EarliestTimes {
    pub oldest: Option<Moment>,
    pub first_expiry: Option<Moment>,
}

impl EarliestTimes {
    pub fn include(&mut self, wait: &Wait) {
        self.oldest = Moment::earliest(self.oldest, Some(wait.since));
        self.first_expiry = Moment::earliest(self.first_expiry, wait.expires);
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Claim {
    pub wait: Wait,
    pub retrying: bool,
}

/// Where one unsettled event is.
#[derive(Clone, Debug, PartialEq)]
pub enum Place {
    Waiting,
    Retrying { attempts: u32, due: Moment },
    Dead(Death),
}

pub struct Queue {
    profile_key: Vec<u8>,
    pub profile: Profile,
    pub waiting: RunMap<Wait>,
    pub retrying: RunMap<Retry>,
    /// `retrying` by due time. A slot whose events have moved on is dropped when it is next met.
    pub timetable: RunMap<Members>,
    pub dead: RunMap<Death>,
    pub claims: RangeMap<Seq, Claim>,
    pub earliest: EarliestTimes,
    /// No dead event is older.
    pub oldest_death: Option<Moment>,
    /// `None` while the endpoint is not configured.
    pub watcher: Option<Arc<Notify>>,
    /// The watcher was told that events wait, and will come back for them unasked.
    pub watcher_knows: bool,
    pub changed: bool,
}

/// A row's key is its kind, the endpoint's name and a zero byte, then the [`RunMap`]'s part.
pub fn split_key(key: &[u8]) -> Option<(u8, EndpointName)> {
    let (kind, rest) = key.split_first()?;
    Some((*kind, str::from_utf8(&rest[..memchr::memchr(0, rest)?]).ok()?.parse().ok()?))
}

impl Queue {
    pub fn new(name: &EndpointName) -> Self {
        let prefix = |kind: u8| [&[kind], name.as_bytes(), &[0]].concat();
        Self {
            profile_key: prefix(PROFILE),
            profile: Profile::default(),
            waiting: RunMap::new(prefix(WAITING)),
            retrying: RunMap::new(prefix(RETRYING)),
            timetable: RunMap::new(prefix(TIMETABLE)),
            dead: RunMap::new(prefix(DEAD)),
            claims: RangeMap::new(),
            earliest: EarliestTimes::default(),
            oldest_death: None,
            watcher: None,
            watcher_knows: false,
            changed: false,
        }
    }

    /// Takes account of a row found at start-up, and passes the events in it to `hold`.
    pub fn load(&mut self, kind: u8, row: &[u8], hold: impl Fn(&Range<Seq>)) -> io::Result<()> {
        let mut pending = |run, wait| {
            self.earliest.include(&wait);
            hold(&run);
        };
        match kind {
            WAITING => self.waiting.load(row)?.into_iter().for_each(|(run, wait)| pending(run, wait)),
            RETRYING => {
                self.retrying.load(row)?.into_iter().for_each(|(run, retry)| pending(run, retry.wait))
            }
            TIMETABLE => _ = self.timetable.load(row)?,
            DEAD => {
                for (run, death) in self.dead.load(row)? {
                    self.oldest_death = Moment::earliest(self.oldest_death, Some(death.at.moment));
                    hold(&run);
                }
            }
            _ => {
                self.profile =
                    codec::decode(row).ok_or_else(|| io::Error::other("an endpoint's row cannot be read"))?
            }
        }
        Ok(())
    }

    pub fn pending(&self) -> u64 {
        self.waiting.count() + self.retrying.count()
    }

    /// Nobody will ask for it, and it holds nothing.
    pub fn is_obsolete(&self) -> bool {
        self.profile.removed_at.is_some() && self.pending() + self.dead.count() == 0
    }

    pub fn enqueue(&mut self, run: Range<Seq>, wait: Wait) {
        if self.pending() == 0 {
            self.earliest = EarliestTimes::default();
        }
        let before = self.earliest;
        self.earliest.include(&wait);
        self.waiting.insert(run, wait);
        if let Some(watcher) = &self.watcher
            && (!std::mem::replace(&mut self.watcher_knows, true) || self.earliest != before)
        {
            watcher.notify_one();
        }
    }

    pub fn move_to_dead(&mut self, run: Range<Seq>, death: Death) {
        self.profile.totals.died += run.end - run.start;
        self.oldest_death = Moment::earliest(self.oldest_death, Some(death.at.moment));
        self.dead.insert(run, death);
    }

    pub fn place(&self, table: &Table, seq: Seq) -> io::Result<Option<Place>> {
        let waiting = self.waiting.get(table, seq)?.map(|_| Place::Waiting);
        let retrying = self.retrying.get(table, seq)?.map(|Retry { tries, slot, .. }| Place::Retrying {
            attempts: tries.attempts,
            due: Slot::due(slot),
        });
        Ok(waiting.or(retrying).or(self.dead.get(table, seq)?.map(Place::Dead)))
    }

    /// When the event at the head of the queue entered it.
    pub fn waiting_since(&self, table: &Table) -> io::Result<Option<Moment>> {
        let waiting = self.waiting.first(table, EVERYTHING)?.map(|(_, wait)| wait.since);
        Ok(Moment::earliest(
            waiting,
            self.retrying.first(table, EVERYTHING)?.map(|(_, retry)| retry.wait.since),
        ))
    }

    pub fn unsettled<'a>(
        &'a self,
        table: &'a Table,
        within: &Range<Seq>,
    ) -> impl Iterator<Item = io::Result<Range<Seq>>> + 'a {
        let waiting = self.waiting.scan(table, within.clone()).map(|run| Ok(run?.0));
        let retrying = self.retrying.scan(table, within.clone()).map(|run| Ok(run?.0));
        waiting.chain(retrying).chain(self.dead.scan(table, within.clone()).map(|run| Ok(run?.0)))
    }

    pub fn stage(&mut self, table: &Table, batch: &mut Batch) -> io::Result<()> {
        if self.retrying.count() == 0 {
            self.timetable.clear();
        }
        batch.insert(self.profile_key.clone(), (!self.is_obsolete()).then(|| codec::encode(&self.profile)));
        self.waiting.stage(table, batch)?;
        self.retrying.stage(table, batch)?;
        self.timetable.stage(table, batch)?;
        self.dead.stage(table, batch)
    }

    pub fn staged(&mut self) {
        self.waiting.staged();
        self.retrying.staged();
        self.timetable.staged();
        self.dead.staged();
        self.changed = false;
    }
}
