//! The rows that a commit of new events adds.

use std::io;

use foldhash::HashMap;

use super::PostgresStore;
use super::arrivals::{self, Arrival};
use super::columns::unreadable;
use super::connection::Statement;
use super::entries::{self, Entry, Run, State};
use super::events::{self, NewEvents, SIZE_OVERHEAD};
use super::reclaim::{self, Released};
use crate::basics::name::QueueId;
use crate::event::{IdClash, Seq};
use crate::store::Wait;
use crate::store::admission::Route;
use crate::store::record::{self, Stamp, StoredEvent};

/// Each statement must end within its deadline.
const MOST_ROWS_PER_INSERT: usize = 50_000;

pub struct NewEvent<'a> {
    pub seq: Seq,
    pub stamp: Stamp,
    pub content: &'a [u8],
    pub clash: IdClash,
    pub wait: Wait,
}

#[derive(Default)]
pub struct Additions {
    events: NewEvents,
    queues: HashMap<QueueId, (Vec<Run>, Arrival)>,
    /// Events with several recipients, and how many.
    holders: Vec<(Seq, usize)>,
    unrouted: Released,
    pub bytes: u64,
}

impl Additions {
    /// Gives the event's size.
    pub fn add(&mut self, store: &PostgresStore, event: NewEvent, route: &Route) -> io::Result<u64> {
        let (NewEvent { seq, stamp, content, clash, wait }, recipients) = (event, &route.recipients);
        let size = (content.len() + recipients.in_record().len()) as u32 + SIZE_OVERHEAD;
        let mut record = Vec::with_capacity(size as usize);
        record::append(&stamp, content, clash, &mut record);
        recipients.append_inline(&mut record);
        let event = StoredEvent::decode(seq, &record).ok_or_else(unreadable)?.event;
        let (key, tenant) = (events::key_hash(store.salt, &event), event.tenant.map(String::from));
        drop(event);
        self.events.push(seq, size, tenant.as_deref(), record);

        let is_shared = recipients.queues.len() > 1;
        let entry = Entry { seq, size, wait, key, is_shared, state: State::Waiting };
        for queue in recipients.queues.iter() {
            let (runs, arrival) = self.queues.entry(queue.clone()).or_default();
            entries::push(runs, &entry);
            arrival.events += 1;
            arrival.bytes += u64::from(size);
            // A driver must know when its next event expires, however many are waiting.
            arrival.is_urgent |= wait.expires.is_some();
        }
        for queue in &route.skipped {
            self.queues.entry(queue.clone()).or_default().1.skipped += 1;
        }
        match recipients.queues.len() {
            0 => self.unrouted.add_unrouted(seq, size),
            1 => self.bytes += u64::from(size),
            several => {
                self.bytes += u64::from(size);
                self.holders.push((seq, several));
            }
        }
        Ok(size.into())
    }

    /// Each part is for one round trip. The last must follow the update of `head`.
    pub fn statements(&mut self, store: &PostgresStore) -> Vec<Vec<Statement<'_>>> {
        let mut last = Vec::from_iter(std::mem::take(&mut self.events).insert());
        last.extend(reclaim::insert_holders(&self.holders));
        last.extend(std::mem::take(&mut self.unrouted).insert());
        if self.queues.is_empty() {
            return vec![last];
        }
        let (queues, runs, arrivals): (Vec<&QueueId>, Vec<&Vec<Run>>, Vec<Arrival>) =
            self.queues.iter().map(|(queue, (runs, arrival))| (queue, runs, *arrival)).collect();
        let numbers = store.queue_numbers(queues.iter().copied());
        let rows = numbers.iter().zip(runs).flat_map(|(queue, runs)| runs.iter().map(|run| (*queue, run)));
        let mut parts = Vec::from_iter(
            Vec::from_iter(rows).chunks(MOST_ROWS_PER_INSERT).map(|rows| vec![entries::insert(rows)]),
        );
        last.extend(parts.pop().into_iter().flatten());
        // A node whose config is behind may still route to a queue that has been forgotten.
        last.push(store.insert_queues(&queues, Some(store.clock.now())));
        last.push(arrivals::add(numbers, &arrivals));
        parts.push(last);
        parts
    }

    /// Call it after the commit.
    pub fn wake_drivers(&self, store: &PostgresStore, version: i64) {
        for (queue, (_, arrival)) in &self.queues {
            store.wake(store.queue_number(queue), version, if arrival.is_urgent { version } else { 0 });
        }
    }
}
