//! The one thread that writes the journal: it commits all that is waiting with a single sync, and
//! only then answers the producers. It never waits for the ledger.

use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use compact_str::CompactString;

use super::arrival::Arrival;
use super::journal::{Appender, Commit, NewEvent};
use super::timeline::TimelineWriter;
use super::{LocalStore, index};
use crate::basics::fault_log::FaultLog;
use crate::basics::time::Reading;
use crate::event::{Code, Id, IdClash, Refusal, Seq, uuid_text};
use crate::store::admission::{Admission, Route, Space};
use crate::store::ids::{IdIndex, Keys, generated};
use crate::store::job::{Answer, Job, MOST_BYTES_PER_COMMIT, Stored};
use crate::store::record::Stamp;
use crate::store::submission::Entry;
use crate::store::{Limits, MIN_FREE_BYTES, Overflow, Receipt, Store, Wait};

/// On a disk that is short of room, a segment is sealed at this size, so that it can be reclaimed.
const SEGMENT_SIZE_WHEN_SHORT: u64 = 64 << 10;

/// For this long, an empty submission gets the error of a commit that none has succeeded since.
const FAILURE_MEMORY: Duration = Duration::from_secs(5);

pub enum Message {
    Store(Job),
    Stop,
}

pub struct Writer {
    store: Arc<LocalStore>,
    appender: Appender,
    next_seq: Seq,
    commit: Commit,
    effects: Effects,
    timeline: TimelineWriter,
    /// Wakes the thread that takes arrivals to the ledger when this one cannot.
    enqueuer: mpsc::SyncSender<()>,
    last_failure: Option<(Instant, Refusal)>,
    faults: FaultLog,
}

/// What follows from the events in a commit, in their order.
#[derive(Default)]
struct Effects {
    /// Already in the index, so that the commit's own events are found. Undone if it fails.
    ids: Vec<index::Entry>,
    /// Already counted in the backlogs. Undone likewise.
    routes: Vec<Route>,
    arrivals: Vec<Arrival>,
    tenants: Vec<(CompactString, Range<Seq>)>,
}

/// The same for all of a commit.
struct Conditions {
    limits: Limits,
    now: Reading,
    free_bytes: u64,
}

impl Writer {
    pub fn new(
        store: Arc<LocalStore>,
        appender: Appender,
        next_seq: Seq,
        enqueuer: mpsc::SyncSender<()>,
    ) -> Self {
        Self {
            store,
            appender,
            next_seq,
            commit: Commit::default(),
            effects: Effects::default(),
            timeline: TimelineWriter::default(),
            enqueuer,
            last_failure: None,
            faults: FaultLog::new("events are being refused", "events are accepted again"),
        }
    }

    pub fn run(mut self, messages: &mpsc::Receiver<Message>) {
        let (mut jobs, mut stopping) = (Vec::new(), false);
        while !stopping {
            let mut bytes = 0;
            for message in messages.recv().into_iter().chain(messages.try_iter()) {
                let Message::Store(job) = message else {
                    stopping = true;
                    break;
                };
                bytes += job.submission.size();
                jobs.push(job);
                if bytes >= MOST_BYTES_PER_COMMIT {
                    break;
                }
            }
            let answers = self.answer_all(&jobs);
            for (job, answer) in jobs.drain(..).zip(answers) {
                // A producer that has gone still gets its events delivered.
                let _ = job.producer.send(answer);
            }
            if !self.store.catch_up_if_easy() {
                let _ = self.enqueuer.try_send(());
            }
            self.commit.clear();
        }
        // If this fails, the next start does it.
        let _ = self.appender.remove_padding();
    }

    fn answer_all(&mut self, jobs: &[Job]) -> Vec<Answer> {
        if jobs.iter().all(|job| job.submission.is_empty()) {
            let failure = self.last_failure.clone().filter(|(at, _)| at.elapsed() < FAILURE_MEMORY);
            return vec![failure.map_or(Ok(Stored::default()), |(_, refusal)| Err(refusal)); jobs.len()];
        }
        let answers = self.store_all(jobs).unwrap_or_else(|error| {
            self.undo_effects();
            let refusal = Refusal::from(error);
            self.last_failure =
                (refusal.code == Code::StorageFailed).then(|| (Instant::now(), refusal.clone()));
            vec![Err(refusal); jobs.len()]
        });
        let refusal = answers.iter().find_map(|answer| match answer {
            Ok(stored) => stored.refusals.first().map(|(_, refusal)| refusal),
            Err(refusal) => Some(refusal),
        });
        match refusal {
            Some(refusal) => self.faults.began(refusal),
            None if jobs.iter().any(|job| !job.submission.urgent) && self.commit.size() > 0 => {
                self.faults.ended()
            }
            None => {}
        }
        answers
    }

    fn store_all(&mut self, jobs: &[Job]) -> io::Result<Vec<Answer>> {
        let store = self.store.clone();
        let conditions = Conditions {
            limits: store.limits(),
            now: store.clock.read(),
            free_bytes: store.folder.free_bytes()?,
        };
        self.prepare_segment(&conditions, jobs.iter().map(|job| job.submission.size() as u64).sum())?;
        let answers = jobs
            .iter()
            .map(|job| self.add_submission(&store, job, &conditions))
            .collect::<io::Result<_>>()?;
        if self.commit.size() > 0 {
            self.appender.append(&self.commit)?;
            self.last_failure = None;
            self.publish_effects();
        }
        Ok(answers)
    }

    fn prepare_segment(
        &mut self,
        Conditions { limits, free_bytes, .. }: &Conditions,
        incoming: u64,
    ) -> io::Result<()> {
        let wanted = limits.kept_free().saturating_add(incoming);
        self.store.free_bytes_wanted.fetch_max(wanted, Ordering::Relaxed);
        let segment_size =
            if *free_bytes < wanted { SEGMENT_SIZE_WHEN_SHORT } else { u64::MAX }.min(limits.segment_size());
        if self.appender.needs_new_segment(segment_size) && *free_bytes > MIN_FREE_BYTES / 2 {
            self.timeline = TimelineWriter::default();
            self.store.ids.spill(self.next_seq)?;
            self.store.timeline.spill(self.next_seq)?;
            self.appender.start_segment(self.next_seq)?;
        }
        Ok(())
    }

    /// Adds to the commit what is new in a submission and has room.
    fn add_submission(
        &mut self,
        store: &LocalStore,
        job: &Job,
        conditions: &Conditions,
    ) -> io::Result<Answer> {
        let (submission, first_seq, now) = (&job.submission, self.next_seq, conditions.now);
        let space = Space {
            free_bytes: conditions.free_bytes.saturating_sub(self.commit.size()),
            needed_bytes: store.journal.needed_bytes() + self.commit.needed_bytes(),
        };
        let mut admission = Admission::new(submission, &store.backlogs, &conditions.limits, space);
        let mut stored =
            Stored { receipts: Vec::with_capacity(submission.entries.len()), refusals: Vec::new() };
        let dedupe_since = now.moment - conditions.limits.dedupe_window;
        for (index, entry) in submission.entries.iter().enumerate() {
            let mut given = None;
            if let Some(identity) = entry.identity() {
                let (id, precedents) = (Id::from_str(identity.id), store.precedents(identity)?);
                if precedents.repeats.is_some_and(|(_, at)| at >= dedupe_since) && !submission.allows_repeats
                {
                    stored.receipts.push(Receipt { id, duplicate: true, endpoints: 0, skipped: None });
                    continue;
                }
                given = Some((id, precedents.keys, store.clash_of(&precedents)?));
            }
            match admission.admit(entry) {
                Ok(route) => {
                    let content = &submission.bytes[entry.bytes.clone()];
                    let route = &mut admission.routes[route];
                    stored.receipts.push(self.add_event(entry, content, given, route, (first_seq, now)));
                }
                Err(refusal) if job.is_atomic => {
                    self.take_back(first_seq);
                    return Ok(Err(Refusal {
                        index: (submission.entries.len() > 1).then_some(index),
                        ..refusal
                    }));
                }
                Err(refusal) => stored.refusals.push((index, refusal)),
            }
        }
        self.commit.end_request();
        for route in admission.routes.into_iter().filter(|route| route.events > 0) {
            route.recipients.queues.iter().for_each(|queue| store.backlogs.add(queue, route.bytes));
            self.effects.routes.push(route);
        }
        Ok(Ok(stored))
    }

    fn add_event(
        &mut self,
        entry: &Entry,
        content: &[u8],
        given: Option<(Id, Keys, IdClash)>,
        route: &mut Route,
        (first_of_request, now): (Seq, Reading),
    ) -> Receipt {
        let (seq, mut stamp) = (self.next_seq, Stamp { accepted: now, generated_id: None });
        self.next_seq += 1;
        let (id, clash) = match given {
            Some((id, keys, clash)) => {
                for entry in keys.entries(seq, now.moment) {
                    self.store.ids.insert(entry);
                    self.effects.ids.push(entry);
                }
                (id, clash)
            }
            None => {
                let id = generated::generate(self.store.folder.salt, seq, now.wall);
                stamp.generated_id = Some(id.into_bytes());
                (uuid_text(id), IdClash::default())
            }
        };
        let recipients = &*route.recipients;
        let bytes =
            self.commit.push(self.appender.segment(), NewEvent { seq, stamp, content, clash, recipients });
        route.events += 1;
        route.bytes += bytes;

        // Runs stay within a request, so that it can be taken back.
        let (follows, wait) = (seq > first_of_request, Wait::new(now.moment, entry.ttl, entry.own));
        match self.effects.arrivals.last_mut() {
            Some(last) if follows && last.wait == wait && Arc::ptr_eq(&last.queues, &recipients.queues) => {
                last.events.end += 1;
                last.bytes += bytes;
            }
            _ => self.effects.arrivals.push(Arrival {
                events: seq..seq + 1,
                queues: recipients.queues.clone(),
                wait,
                bytes,
            }),
        }
        match (&entry.tenant, self.effects.tenants.last_mut()) {
            (Some(tenant), Some((last, events))) if follows && last == tenant && events.end == seq => {
                events.end += 1
            }
            (Some(tenant), _) => self.effects.tenants.push((tenant.clone(), seq..seq + 1)),
            (None, _) => {}
        }
        route.receipt(id)
    }

    /// Undoes the request whose first event is `first_seq`.
    fn take_back(&mut self, first_seq: Seq) {
        let Effects { ids, arrivals, tenants, .. } = &mut self.effects;
        ids.drain(ids.partition_point(|entry| entry.seq < first_seq)..)
            .for_each(|entry| self.store.ids.remove(&entry));
        arrivals.truncate(arrivals.partition_point(|arrival| arrival.events.start < first_seq));
        tenants.truncate(tenants.partition_point(|(_, events)| events.start < first_seq));
        self.commit.cancel_request();
        self.next_seq = first_seq;
    }

    fn undo_effects(&mut self) {
        let Effects { ids, routes, .. } = std::mem::take(&mut self.effects);
        ids.iter().for_each(|entry| self.store.ids.remove(entry));
        for route in routes {
            route.recipients.queues.iter().for_each(|queue| self.store.backlogs.subtract(queue, route.bytes));
        }
    }

    fn publish_effects(&mut self) {
        let Effects { routes, arrivals, tenants, .. } = std::mem::take(&mut self.effects);
        for (tenant, events) in tenants {
            self.timeline.add(&self.store, &tenant, events);
        }
        for Route { skipped, events, .. } in routes {
            for queue in skipped {
                self.store.backlogs.note_overflow(&queue, Overflow { skipped: events, refused: 0 });
                self.store.inbox.note_skipped(queue, events);
            }
        }
        self.store.inbox.push(arrivals, self.next_seq);
    }
}
