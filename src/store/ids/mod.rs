//! Finds events by the ids that their producers gave them, for dedupe and for look-ups.
//!
//! An entry's hash is of the id alone, so that a look-up needs nothing else. Its rank is 24 bits of a
//! hash of the id and the tenant, then 40 of a hash of all that makes a repeat. So one tenant's entries lie
//! together, however many tenants use the id. In format 1 the rank was all of the first hash.
//!
//! An id that starts with [`ID_PREFIX`] has a second entry, of rank 0, under the hash of the rest. So the
//! usual id learns of such a twin from the one look-up that it needs anyway.

pub mod generated;

use std::hash::Hasher;
use std::io;
use std::ops::{ControlFlow, RangeInclusive};

use siphasher::sip::SipHasher13;

use super::index_entry::{Entry, Key};
use super::runs::Runs;
use super::salt::Salt;
use crate::basics::time::Moment;
use crate::event::{Event, ID_PREFIX, IdClash, Seq};

const TENANT_BITS: u64 = u64::MAX << 40;
const TWIN_RANK: u64 = 0;

/// What a repeat has in common with the first event.
#[derive(Clone, Copy, PartialEq)]
pub struct Identity<'a> {
    pub id: &'a str,
    pub tenant: Option<&'a str>,
    pub kind: &'a str,
    pub source: Option<&'a str>,
}

impl<'a> Identity<'a> {
    pub fn of(event: &'a Event) -> Self {
        Self { id: &event.id, tenant: event.tenant, kind: event.kind, source: event.source }
    }

    /// Also gives the rank that format 1 gave it.
    pub fn key(&self, salt: Salt) -> (Key, u64) {
        let mut hasher = id_hasher(salt, self.id);
        let hash = hasher.finish();
        hasher.write(b"\0");
        hasher.write(self.tenant.unwrap_or_default().as_bytes());
        let with_tenant = hasher.finish();
        for part in [self.kind, self.source.unwrap_or_default()] {
            hasher.write(b"\xff");
            hasher.write(part.as_bytes());
        }
        (Key { hash, rank: with_tenant & TENANT_BITS | hasher.finish() & !TENANT_BITS }, with_tenant)
    }

    pub fn keys(&self, salt: Salt) -> Keys {
        self.keys_with(salt, self.key(salt).0)
    }

    fn keys_with(&self, salt: Salt, own: Key) -> Keys {
        let twin = self.id.strip_prefix(ID_PREFIX);
        Keys { own, twin: twin.map(|twin| Key { hash: id_hasher(salt, twin).finish(), rank: TWIN_RANK }) }
    }
}

/// Where one event is entered.
#[derive(Clone, Copy)]
pub struct Keys {
    own: Key,
    twin: Option<Key>,
}

impl Keys {
    /// The ranks of the events that have the same id and tenant.
    pub fn tenant_ranks(self) -> RangeInclusive<u64> {
        (self.own.rank & TENANT_BITS).max(TWIN_RANK + 1)..=self.own.rank | !TENANT_BITS
    }

    pub fn twin(self) -> Option<Key> {
        self.twin
    }

    pub fn entries(self, seq: Seq, accepted: Moment) -> impl Iterator<Item = Entry> {
        [self.own].into_iter().chain(self.twin).map(move |key| Entry {
            key,
            seq,
            value: accepted.as_micros(),
        })
    }
}

fn id_hasher(salt: Salt, id: &str) -> SipHasher13 {
    let mut hasher = SipHasher13::new_with_key(&salt.0);
    hasher.write(id.as_bytes());
    hasher
}

pub fn id_hash(salt: Salt, id: &str) -> u64 {
    id_hasher(salt, id).finish()
}

pub fn accepted(entry: &Entry) -> Moment {
    Moment::from_micros(entry.value)
}

/// What earlier events say about a new one's id.
pub struct Precedents {
    pub keys: Keys,
    /// The newest event that it repeats, and when that was accepted.
    pub repeats: Option<(Seq, Moment)>,
    pub clash: IdClash,
}

impl Precedents {
    fn note_repeat(&mut self, seq: Seq, accepted: Moment) {
        self.repeats = self.repeats.max(Some((seq, accepted)));
    }
}

/// The entries that were made with one salt, and the events that they lead to.
pub trait IdIndex {
    fn salt(&self) -> Salt;

    /// Visits in order the entries of `from`'s hash, from its rank to `last_rank`.
    fn scan(&self, from: Key, last_rank: u64, visit: impl FnMut(Entry) -> ControlFlow<()>) -> io::Result<()>;

    /// The entry of the last event that has this key.
    fn newest(&self, key: Key) -> io::Result<Option<Entry>>;

    /// Visits an event, with the moment of its acceptance. `None` if it is not kept.
    fn read_event<T>(&self, seq: Seq, visit: impl FnOnce(&Event, Moment) -> T) -> io::Result<Option<T>>;

    /// The event that `id` names if it was generated with this salt. Else it may be any, or none.
    fn generated_seq(&self, id: &str) -> Option<Seq>;

    fn precedents(&self, identity: Identity) -> io::Result<Precedents> {
        let (key, format_1_rank) = identity.key(self.salt());
        let mut found = Precedents {
            keys: identity.keys_with(self.salt(), key),
            repeats: None,
            clash: IdClash::default(),
        };
        let mut untyped = Vec::new();
        // Each question reads an entry or two, however many events have had the id.
        if self.has_entry(key.hash, 0..=u64::MAX)? {
            let tenant_ranks = found.keys.tenant_ranks();
            found.clash.by_prefix = self.has_entry(key.hash, TWIN_RANK..=TWIN_RANK)?;
            found.clash.across_tenants =
                self.has_entry_besides(key.hash, TWIN_RANK + 1..=u64::MAX, [tenant_ranks.clone()])?;
            let own_ranks = [key.rank, format_1_rank].map(|rank| rank..=rank);
            found.clash.in_tenant = self.has_entry_besides(key.hash, tenant_ranks, own_ranks)?;
            if let Some(entry) = self.newest(key)? {
                found.note_repeat(entry.seq, accepted(&entry));
            }
            self.scan(Key { rank: format_1_rank, ..key }, format_1_rank, |entry| {
                untyped.push(entry);
                ControlFlow::Continue(())
            })?;
        }
        for entry in untyped {
            // If the event has gone, it counts for every type, as it did when it was accepted.
            match self.read_event(entry.seq, |event, _| Identity::of(event) == identity)? {
                Some(false) => found.clash.in_tenant = true,
                _ => found.note_repeat(entry.seq, accepted(&entry)),
            }
        }
        // A producer may send an id back that the daemon made up, and those are in no index.
        self.read_generated(identity.id, |event, accepted| match Identity::of(event) {
            earlier if earlier == identity => found.note_repeat(event.seq, accepted),
            earlier if earlier.tenant == identity.tenant => found.clash.in_tenant = true,
            _ => found.clash.across_tenants = true,
        })?;
        if let (Some(twin), Some(text)) = (found.keys.twin, identity.id.strip_prefix(ID_PREFIX)) {
            found.clash.by_prefix |= self.has_entry(twin.hash, TWIN_RANK + 1..=u64::MAX)?;
            self.read_generated(text, |_, _| found.clash.by_prefix = true)?;
        }
        Ok(found)
    }

    /// A repeat that is let in clashes as the first did, so that it goes out under the same id.
    fn clash_of(&self, precedents: &Precedents) -> io::Result<IdClash> {
        let first = precedents.repeats.map(|(seq, _)| self.read_event(seq, |event, _| event.clash));
        Ok(first.transpose()?.flatten().unwrap_or(precedents.clash))
    }

    fn has_entry(&self, hash: u64, ranks: RangeInclusive<u64>) -> io::Result<bool> {
        let mut is_found = false;
        self.scan(Key { hash, rank: *ranks.start() }, *ranks.end(), |_| {
            is_found = true;
            ControlFlow::Break(())
        })?;
        Ok(is_found)
    }

    /// Whether there is an entry in `ranks` that is in none of `excluded`, which lie within them.
    fn has_entry_besides<const N: usize>(
        &self,
        hash: u64,
        ranks: RangeInclusive<u64>,
        mut excluded: [RangeInclusive<u64>; N],
    ) -> io::Result<bool> {
        excluded.sort_by_key(|ranks| *ranks.start());
        let mut from = *ranks.start();
        for skipped in excluded {
            if from < *skipped.start() && self.has_entry(hash, from..=skipped.start() - 1)? {
                return Ok(true);
            }
            let Some(next) = skipped.end().checked_add(1) else { return Ok(false) };
            from = from.max(next);
        }
        Ok(from <= *ranks.end() && self.has_entry(hash, from..=*ranks.end())?)
    }

    /// All events that have had this id, whatever their tenant and type, and whether or not they are still kept.
    fn find_id(&self, id: &str) -> io::Result<Runs> {
        let mut seqs = Vec::new();
        let first = Key { hash: id_hash(self.salt(), id), rank: TWIN_RANK + 1 };
        self.scan(first, u64::MAX, |entry| {
            seqs.push(entry.seq);
            ControlFlow::Continue(())
        })?;
        if let Some(seq) = self.generated_seq(id)
            && self.read_event(seq, |event, _| event.id == id)? != Some(false)
        {
            seqs.push(seq);
        }
        Ok(Runs::from_unsorted(seqs.into_iter().map(|seq| seq..seq.saturating_add(1))))
    }

    /// Visits the event that was given this id here, if it is kept.
    fn read_generated(&self, id: &str, visit: impl FnOnce(&Event, Moment)) -> io::Result<()> {
        let Some(seq) = self.generated_seq(id) else { return Ok(()) };
        self.read_event(seq, |event, accepted| (event.id == id).then(|| visit(event, accepted))).map(drop)
    }
}
