//! The one thread that writes the journal: it commits all that is waiting with a single sync, and
//! only then answers the producers.

use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering;
use std::sync::{Arc, mpsc};

use tokio::sync::oneshot;

use super::ids::{self, Key, generated};
use super::journal::{Appender, Commit, Stamp};
use super::ledger::Wait;
use super::submission::Entry;
use super::{Limits, RESERVE, Receipt, Store, Submission};
use crate::event::{Code, Refusal, Seq, uuid_text};
use crate::fault_log::FaultLog;
use crate::name::EndpointName;
use crate::time::{Moment, Reading};
use crate::units::show_size;

/// Keeps the wait for an acknowledgement short under a flood.
const MOST_BYTES_PER_COMMIT: usize = 4 << 20;

/// On a disk that is short of room, a segment is sealed at this size, so that it can be reclaimed.
const SEGMENT_SIZE_WHEN_SHORT: u64 = 64 << 10;

pub type Answer = Result<Vec<Receipt>, Refusal>;

pub enum Request {
    Store(Submission, oneshot::Sender<Answer>),
    Stop,
}

pub struct Writer {
    store: Arc<Store>,
    appender: Appender,
    next_seq: Seq,
    commit: Commit,
    /// The producers' ids in `commit`.
    new_ids: HashMap<Key, Seq>,
    faults: FaultLog,
}

/// Consecutive events that enter the same queues in the same way.
struct Arrival<'a> {
    events: Range<Seq>,
    recipients: &'a [EndpointName],
    wait: Wait,
}

impl Writer {
    pub fn new(store: Arc<Store>, appender: Appender, next_seq: Seq) -> Self {
        let faults = FaultLog::new("events are being refused", "events are accepted again");
        Self { store, appender, next_seq, commit: Commit::default(), new_ids: HashMap::new(), faults }
    }

    pub fn run(mut self, requests: &mpsc::Receiver<Request>) {
        let (mut submissions, mut producers) = (Vec::new(), Vec::new());
        let mut stopping = false;
        while !stopping {
            let mut bytes = 0;
            for request in requests.recv().into_iter().chain(requests.try_iter()) {
                let Request::Store(submission, producer) = request else {
                    stopping = true;
                    break;
                };
                bytes += submission.size();
                submissions.push(submission);
                producers.push(producer);
                if bytes >= MOST_BYTES_PER_COMMIT {
                    break;
                }
            }
            let answers = self
                .store_all(&submissions)
                .unwrap_or_else(|error| vec![Err(error.into()); submissions.len()]);
            self.note_trouble(&submissions, &answers);
            for (producer, answer) in producers.drain(..).zip(answers) {
                // A producer that has gone still gets its events delivered.
                let _ = producer.send(answer);
            }
            submissions.clear();
            self.commit.clear();
            self.new_ids = HashMap::new();
        }
    }

    fn note_trouble(&mut self, submissions: &[Submission], answers: &[Answer]) {
        match answers.iter().find_map(|answer| answer.as_ref().err()) {
            Some(refusal) => self.faults.began(refusal),
            None if submissions.iter().any(|submission| !submission.urgent) && self.commit.size() > 0 => {
                self.faults.ended()
            }
            None => {}
        }
    }

    fn store_all(&mut self, submissions: &[Submission]) -> io::Result<Vec<Answer>> {
        if submissions.iter().all(Submission::is_empty) {
            return Ok(vec![Ok(Vec::new()); submissions.len()]);
        }
        let (limits, now, free) =
            (self.store.limits(), self.store.clock.read(), self.store.folder.free_bytes()?);
        let wanted =
            limits.kept_free().saturating_add(submissions.iter().map(Submission::size).sum::<usize>() as u64);
        self.store.free_bytes_wanted.fetch_max(wanted, Ordering::Relaxed);
        let segment_size =
            if free < wanted { SEGMENT_SIZE_WHEN_SHORT } else { u64::MAX }.min(limits.segment_size());
        if self.appender.needs_new_segment(segment_size) && free > RESERVE / 2 {
            self.store.ids.spill(self.next_seq)?;
            self.appender.start_segment(self.next_seq)?;
        }

        let mut arrivals = Vec::new();
        let mut answers = Vec::with_capacity(submissions.len());
        for submission in submissions {
            answers.push(match self.check_room(submission, &limits, free) {
                Err(refusal) if !self.all_duplicates(submission, now.moment - limits.dedupe_window)? => {
                    Err(refusal)
                }
                _ => Ok(self.add(submission, now, &limits, &mut arrivals)?),
            });
        }
        if arrivals.is_empty() {
            return Ok(answers);
        }

        self.appender.append(&self.commit)?;
        self.store.needed_bytes.fetch_add(self.commit.size(), Ordering::Relaxed);
        self.store.ids.insert(self.new_ids.iter().map(|(&key, &seq)| ids::Entry {
            key,
            seq,
            accepted: now.moment,
        }));
        let mut ledger = self.store.ledger.lock();
        for Arrival { events, recipients, wait } in arrivals {
            recipients.iter().for_each(|name| ledger.enqueue(name, events.clone(), wait));
        }
        ledger.next_seq = self.next_seq;
        Ok(answers)
    }

    fn check_room(&self, submission: &Submission, limits: &Limits, free: u64) -> Result<(), Refusal> {
        let incoming = self.commit.size() + submission.size() as u64;
        let min_free = if submission.urgent { RESERVE } else { limits.kept_free() };
        if free < min_free.saturating_add(incoming) {
            let (free, min_free) = (show_size(free), show_size(min_free));
            return Err(Code::StorageFull.because(format!(
                "the disk has {free} free, and {min_free} must stay free (storage.min_free)"
            )));
        }
        // The running figure ignores recent deliveries, so it can only say yes.
        let fits = |needed: u64| needed + incoming <= limits.max_size;
        if submission.urgent
            || fits(self.store.needed_bytes.load(Ordering::Relaxed))
            || fits(self.store.measure_needed_bytes())
        {
            return Ok(());
        }
        let max_size = show_size(limits.max_size);
        Err(Code::StorageFull.because(format!(
            "undelivered and dead events would take more than {max_size} (storage.max_size)"
        )))
    }

    /// Adds what is new in `submission` to the commit.
    fn add<'a>(
        &mut self,
        submission: &'a Submission,
        now: Reading,
        limits: &Limits,
        arrivals: &mut Vec<Arrival<'a>>,
    ) -> io::Result<Vec<Receipt>> {
        let mut receipts = Vec::with_capacity(submission.entries.len());
        // Written one step late, because only then is it known which event ends the request.
        let mut held_back: Option<(Seq, Stamp, &[u8])> = None;
        for entry in &submission.entries {
            let (seq, recipients) = (self.next_seq, &*submission.audiences[entry.audience]);
            let mut stamp = Stamp { accepted: now, generated_id: None };
            let id = if let Some(id) = &entry.id {
                let key = Key::new(self.store.folder.salt, id, entry.tenant.as_deref());
                if self.is_duplicate(key, entry, now.moment - limits.dedupe_window)? {
                    receipts.push(Receipt { id: id.clone(), duplicate: true, endpoints: 0 });
                    continue;
                }
                self.new_ids.insert(key, seq);
                id.clone()
            } else {
                let id = generated::generate(self.store.folder.salt, seq, now.wall);
                stamp.generated_id = Some(id.into_bytes());
                uuid_text(id)
            };
            self.next_seq += 1;
            receipts.push(Receipt { id, duplicate: false, endpoints: recipients.len() });
            if let Some((seq, stamp, bytes)) =
                held_back.replace((seq, stamp, &submission.bytes[entry.bytes.clone()]))
            {
                self.commit.push(seq, &stamp, bytes, false);
            }
            let wait = Wait::new(now.moment, entry.ttl, entry.own);
            match arrivals.last_mut() {
                Some(last)
                    if last.wait == wait
                        && (std::ptr::eq(last.recipients, recipients) || last.recipients == recipients) =>
                {
                    last.events.end += 1
                }
                _ => arrivals.push(Arrival { events: seq..seq + 1, recipients, wait }),
            }
        }
        if let Some((seq, stamp, bytes)) = held_back {
            self.commit.push(seq, &stamp, bytes, true);
        }
        Ok(receipts)
    }

    fn all_duplicates(&self, submission: &Submission, since: Moment) -> io::Result<bool> {
        for entry in &submission.entries {
            let key =
                entry.id.as_ref().map(|id| Key::new(self.store.folder.salt, id, entry.tenant.as_deref()));
            if !key.map_or(Ok(false), |key| self.is_duplicate(key, entry, since))? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn is_duplicate(&self, key: Key, entry: &Entry, since: Moment) -> io::Result<bool> {
        if self.new_ids.contains_key(&key) || self.store.ids.seen_since(key, since)? {
            return Ok(true);
        }
        // A producer may send an id back that the daemon made up, and those are in no index.
        let seq = entry.id.as_ref().and_then(|id| generated::seq_in(self.store.folder.salt, id));
        let mut found = false;
        if let Some(seq) = seq.filter(|seq| *seq < self.next_seq) {
            self.store.journal.read_all(std::slice::from_ref(&(seq..seq + 1)), |record| {
                let same = Some(&record.event.id) == entry.id.as_ref()
                    && record.event.tenant == entry.tenant.as_deref();
                found = same && record.stamp.accepted.moment >= since;
            })?;
        }
        Ok(found)
    }
}
