//! The table of ids. Their rules are in `store/ids`, which works on the few rows that are fetched here.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::ops::ControlFlow;

use super::columns::{bigint, salt_of, unsigned};
use super::connection::{Connection, Statement, sql};
use super::events;
use crate::basics::time::Moment;
use crate::event::{Event, ID_PREFIX, IdClash, Seq};
use crate::store::Runs;
use crate::store::ids::{IdIndex, Identity, Keys, generated, id_hash};
use crate::store::index_entry::{Entry, Key};
use crate::store::record::StoredEvent;
use crate::store::salt::Salt;

/// Where ids were hashed and generated: in the group, or in a data folder that was moved into it.
#[derive(Clone, Copy)]
pub struct Origin {
    salt: Salt,
    seq_offset: Seq,
    seq_start: Seq,
    seq_end: Seq,
}

impl Origin {
    pub fn group(salt: Salt, next_seq: Seq) -> Self {
        Self { salt, seq_offset: 0, seq_start: 0, seq_end: next_seq }
    }

    pub async fn of_imports(connection: &Connection) -> io::Result<Vec<Self>> {
        let rows = connection.query("SELECT salt, seq_offset, seq_start, seq_end FROM imports", &[]).await?;
        let origin = |row| {
            Ok(Self {
                salt: salt_of(tokio_postgres::Row::get(row, 0))?,
                seq_offset: unsigned(row, 1),
                seq_start: unsigned(row, 2),
                seq_end: unsigned(row, 3),
            })
        };
        rows.iter().map(origin).collect()
    }

    fn generated_seq(&self, id: &str) -> Option<Seq> {
        generated::seq_in(self.salt, id)
            .filter(|seq| (self.seq_start..self.seq_end).contains(seq))
            .map(|seq| seq + self.seq_offset)
    }
}

/// The part of the table that bears on some ids.
#[derive(Default)]
pub struct KnownIds {
    /// The group's comes first.
    origins: Vec<Origin>,
    entries: BTreeSet<Entry>,
    records: HashMap<Seq, Vec<u8>>,
}

/// What earlier events say about a new one's id.
pub struct Verdict {
    pub keys: Keys,
    /// When the newest event that it repeats was accepted.
    pub repeats: Option<Moment>,
    pub clash: IdClash,
}

struct View<'a> {
    known: &'a KnownIds,
    origin: Origin,
}

impl KnownIds {
    /// Events that were accepted before `let_in_before` no longer make a repeat a duplicate.
    pub async fn fetch(
        connection: &Connection,
        origins: Vec<Origin>,
        identities: &[Identity<'_>],
        let_in_before: Moment,
    ) -> io::Result<Self> {
        let (mut asked, mut own_keys, mut to_read) = (BTreeSet::new(), BTreeSet::new(), Vec::new());
        for (origin, identity) in
            origins.iter().flat_map(|origin| identities.iter().map(move |each| (origin, each)))
        {
            let (keys, (own, format_1_rank)) = (identity.keys(origin.salt), identity.key(origin.salt));
            asked.insert(Asked { own, format_1_rank, tenant_ranks: keys.tenant_ranks().into_inner() });
            asked.extend(keys.twin().map(Asked::only));
            own_keys.insert(own);
            let ids = [identity.id].into_iter().chain(identity.id.strip_prefix(ID_PREFIX));
            to_read.extend(ids.filter_map(|id| origin.generated_seq(id)));
        }
        let mut known = Self { origins, ..Self::default() };
        for row in connection.run(&[select_neighbours(&asked)]).await?.concat() {
            let key = Key { hash: row.get::<_, i64>(0) as u64, rank: rank_of(row.get(1)) };
            let entry = Entry { key, seq: unsigned(&row, 2), value: unsigned(&row, 3) };
            let is_plain_duplicate = own_keys.contains(&key) && entry.value >= let_in_before.as_micros();
            if row.get(4) && !is_plain_duplicate {
                to_read.push(entry.seq);
            }
            known.entries.insert(entry);
        }
        for page in
            Vec::from_iter(Runs::from_unsorted(to_read.into_iter().map(|seq| seq..seq + 1)).seqs()).chunks(64)
        {
            let rows = events::read_all(connection, &page.iter().copied().collect()).await?;
            known
                .records
                .extend(rows.iter().filter_map(|row| Some((unsigned(row, 0), without_payload(row)?))));
        }
        Ok(known)
    }

    pub fn judge(&self, identity: Identity) -> io::Result<Verdict> {
        let views: Vec<_> = self.origins.iter().map(|origin| View { known: self, origin: *origin }).collect();
        let Some((group, imported)) = views.split_first() else {
            return Err(io::Error::other("no ids were fetched"));
        };
        let mut found = group.precedents(identity)?;
        for view in imported {
            let more = view.precedents(identity)?;
            found.repeats = found.repeats.max(more.repeats);
            found.clash.in_tenant |= more.clash.in_tenant;
            found.clash.across_tenants |= more.clash.across_tenants;
            found.clash.by_prefix |= more.clash.by_prefix;
        }
        Ok(Verdict {
            keys: found.keys,
            repeats: found.repeats.map(|(_, at)| at),
            clash: group.clash_of(&found)?,
        })
    }

    pub fn insert(&mut self, entry: Entry) {
        self.entries.insert(entry);
    }

    pub fn remove(&mut self, entry: &Entry) {
        self.entries.remove(entry);
    }
}

impl IdIndex for View<'_> {
    fn salt(&self) -> Salt {
        self.origin.salt
    }

    fn scan(&self, from: Key, last_rank: u64, visit: impl FnMut(Entry) -> ControlFlow<()>) -> io::Result<()> {
        let later = self.known.entries.range(Entry { key: from, seq: 0, value: 0 }..).copied();
        let _ = later.take_while(|entry| entry.key <= Key { rank: last_rank, ..from }).try_for_each(visit);
        Ok(())
    }

    fn newest(&self, key: Key) -> io::Result<Option<Entry>> {
        let of_key = Entry { key, seq: 0, value: 0 }..=Entry { key, seq: Seq::MAX, value: u64::MAX };
        Ok(self.known.entries.range(of_key).next_back().copied())
    }

    fn read_event<T>(&self, seq: Seq, visit: impl FnOnce(&Event, Moment) -> T) -> io::Result<Option<T>> {
        let stored = self.known.records.get(&seq).and_then(|record| StoredEvent::decode(seq, record));
        Ok(stored.map(|stored| visit(&stored.event, stored.stamp.accepted.moment)))
    }

    fn generated_seq(&self, id: &str) -> Option<Seq> {
        self.origin.generated_seq(id)
    }
}

/// A bulk request may repeat thousands of large events.
fn without_payload(row: &tokio_postgres::Row) -> Option<Vec<u8>> {
    let mut stored = StoredEvent::decode(unsigned(row, 0), row.get(1))?;
    (stored.event.payload, stored.event.context) = ("", None);
    Some(stored.encode(&[]))
}

/// All events that have had this id, whether or not they are still kept.
pub async fn events_with_id(connection: &Connection, group: Origin, id: &str) -> io::Result<Runs> {
    let mut origins = Origin::of_imports(connection).await?;
    origins.push(group);
    let hashes: Vec<i64> = origins.iter().map(|origin| id_hash(origin.salt, id) as i64).collect();
    let select = "SELECT seq FROM ids WHERE hash = ANY ($1) AND rank > $2";
    let mut seqs: Vec<Seq> = connection
        .query(select, &[&hashes, &rank_column(0)])
        .await?
        .iter()
        .map(|row| unsigned(row, 0))
        .collect();
    for seq in origins.iter().filter_map(|origin| origin.generated_seq(id)) {
        let mut is_another = false;
        events::visit_all(connection, &Runs::one(seq), |stored, _| is_another = stored.event.id != id)
            .await?;
        seqs.extend((!is_another).then_some(seq));
    }
    Ok(Runs::from_unsorted(seqs.into_iter().map(|seq| seq..seq + 1)))
}

/// Keeps the order.
fn rank_column(rank: u64) -> i64 {
    (rank ^ 1 << 63) as i64
}

fn rank_of(column: i64) -> u64 {
    column as u64 ^ 1 << 63
}

/// The ranks of one hash that [`IdIndex::precedents`] asks about.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Asked {
    own: Key,
    format_1_rank: u64,
    /// The first and the last.
    tenant_ranks: (u64, u64),
}

impl Asked {
    fn only(own: Key) -> Self {
        Self { own, format_1_rank: own.rank, tenant_ranks: (own.rank, own.rank) }
    }
}

/// For each identity: its newest entry and those of format 1, marked, and one sample from each range of ranks
/// between and around them. An id that is new costs one look-up, and any other a few, however often it was used.
fn select_neighbours<'a>(asked: &BTreeSet<Asked>) -> Statement<'a> {
    let ranks = |rank: fn(&Asked) -> u64| Vec::from_iter(asked.iter().map(|asked| rank_column(rank(asked))));
    sql!(
        "SELECT asked.hash, near.* FROM unnest($1::int8[], $2::int8[], $3::int8[], $4::int8[], $5::int8[])
             asked (hash, own, untyped, low, high),
         LATERAL (SELECT FROM ids WHERE hash = asked.hash LIMIT 1) known,
         LATERAL (
             (SELECT rank, seq, accepted, true FROM ids WHERE hash = asked.hash AND rank = own ORDER BY seq DESC LIMIT 1)
             UNION ALL SELECT rank, seq, accepted, true FROM ids
                       WHERE hash = asked.hash AND rank = untyped AND untyped <> own
             UNION ALL (SELECT rank, seq, accepted, false FROM ids WHERE hash = asked.hash ORDER BY rank LIMIT 1)
             UNION ALL (SELECT rank, seq, accepted, false FROM ids
                        WHERE hash = asked.hash AND rank < low ORDER BY rank DESC LIMIT 1)
             UNION ALL SELECT sample.* FROM unnest(ARRAY[greatest(low, -9223372036854775807) - 1, own, untyped, high]) bound,
                       LATERAL (SELECT rank, seq, accepted, false FROM ids
                                WHERE hash = asked.hash AND rank > bound ORDER BY rank LIMIT 1) sample
         ) near",
        Vec::from_iter(asked.iter().map(|asked| asked.own.hash as i64)),
        ranks(|asked| asked.own.rank),
        ranks(|asked| asked.format_1_rank),
        ranks(|asked| asked.tenant_ranks.0),
        ranks(|asked| asked.tenant_ranks.1),
    )
}

pub fn insert<'a>(entries: &[Entry]) -> Option<Statement<'a>> {
    insert_with(
        "INSERT INTO ids SELECT * FROM unnest($1::int8[], $2::int8[], $3::int8[], $4::int8[])",
        entries,
    )
}

pub fn insert_missing<'a>(entries: &[Entry]) -> Option<Statement<'a>> {
    let insert = "INSERT INTO ids SELECT * FROM unnest($1::int8[], $2::int8[], $3::int8[], $4::int8[])
                  ON CONFLICT DO NOTHING";
    insert_with(insert, entries)
}

fn insert_with<'a>(text: &'static str, entries: &[Entry]) -> Option<Statement<'a>> {
    let column = |value: fn(&Entry) -> i64| Vec::from_iter(entries.iter().map(value));
    (!entries.is_empty()).then(|| {
        sql!(
            text,
            column(|entry| entry.key.hash as i64),
            column(|entry| rank_column(entry.key.rank)),
            column(|entry| bigint(entry.seq)),
            column(|entry| bigint(entry.value)),
        )
    })
}
