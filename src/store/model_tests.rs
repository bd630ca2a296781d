//! Random operations on a real store in a real folder, checked against plain maps.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use proptest::prelude::*;

use super::journal::Record;
use super::*;
use crate::event::{Draft, Seq};
use crate::name::EndpointName;
use crate::time::WallTime;

const ENDPOINTS: usize = 3;

/// Segments of 16 KiB and no history, so that reclaiming has work at every turn.
const LIMITS: Limits = Limits {
    max_size: 128 << 10,
    min_free: 0,
    history_size: 4 << 10,
    keep_dead: Duration::MAX,
    dedupe_window: Duration::MAX,
};

#[derive(Clone, Debug)]
enum Step {
    Accept { events: usize, size: usize, audience: u8, first_id: Option<u8> },
    Attempt { endpoint: usize, events: u64, outcome: u8 },
    Hasten(usize),
    ReplayDead(usize),
    ReplaySettled(usize),
    PurgeDead(usize),
    PurgePending(usize),
    Checkpoint,
    Reclaim,
    Reopen,
    Kill,
    LoseQueues,
}

fn step() -> impl Strategy<Value = Step> {
    let endpoint = || 0..ENDPOINTS;
    prop_oneof![
        12 => (1..8usize, 1..2000usize, 0..8u8, any::<Option<u8>>())
            .prop_map(|(events, size, audience, first_id)| Step::Accept { events, size, audience, first_id }),
        20 => (endpoint(), 1..9u64, 0..8u8)
            .prop_map(|(endpoint, events, outcome)| Step::Attempt { endpoint, events, outcome }),
        2 => endpoint().prop_map(Step::Hasten),
        2 => endpoint().prop_map(Step::ReplayDead),
        1 => endpoint().prop_map(Step::ReplaySettled),
        1 => endpoint().prop_map(Step::PurgeDead),
        1 => endpoint().prop_map(Step::PurgePending),
        3 => Just(Step::Checkpoint),
        4 => Just(Step::Reclaim),
        1 => Just(Step::Reopen),
        1 => Just(Step::Kill),
        1 => Just(Step::LoseQueues),
    ]
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum State {
    Waiting,
    Retrying(u32),
    Dead,
}

type Queues = [BTreeMap<Seq, State>; ENDPOINTS];

struct Run {
    root: tempfile::TempDir,
    store: Arc<Store>,
    copies: usize,
    /// Each accepted event's payload and audience.
    events: BTreeMap<Seq, (String, u8)>,
    ids: BTreeSet<u8>,
    /// Events that an endpoint has been done with at least once.
    once_settled: BTreeSet<(usize, Seq)>,
    queues: Queues,
}

fn name(endpoint: usize) -> EndpointName {
    format!("e{endpoint}").parse().unwrap()
}

fn open(dir: &Path) -> Arc<Store> {
    let store = Store::open(dir, LIMITS).unwrap();
    (0..ENDPOINTS).for_each(|endpoint| _ = store.attach(&name(endpoint)));
    store
}

fn copy_tree(from: &Path, to: &Path) {
    std::fs::create_dir(to).unwrap();
    for entry in std::fs::read_dir(from).unwrap().map(Result::unwrap) {
        let target = to.join(entry.file_name());
        if entry.path().is_dir() {
            copy_tree(&entry.path(), &target)
        } else {
            _ = std::fs::copy(entry.path(), target).unwrap()
        }
    }
}

impl Run {
    fn new() -> Self {
        let root = tempfile::tempdir().unwrap();
        let store = open(&root.path().join("0"));
        Self {
            root,
            store,
            copies: 0,
            events: BTreeMap::new(),
            ids: BTreeSet::new(),
            once_settled: BTreeSet::new(),
            queues: Queues::default(),
        }
    }

    fn apply(&mut self, step: Step) {
        let (store, before) = (self.store.clone(), self.queues.clone());
        match step {
            Step::Accept { events, size, audience, first_id } => {
                self.accept(events, size, audience, first_id)
            }
            Step::Attempt { endpoint, events, outcome } => self.attempt(endpoint, events, outcome),
            Step::Hasten(endpoint) => _ = store.retry_now(&name(endpoint)).unwrap(),
            Step::ReplayDead(endpoint) => {
                let dead = self.queues[endpoint].values_mut().filter(|state| **state == State::Dead);
                let expected = dead.map(|state| *state = State::Waiting).count() as u64;
                assert_eq!(store.replay_dead(&name(endpoint), &DeadChoice::default()).unwrap(), expected);
            }
            Step::ReplaySettled(endpoint) => {
                let everything = Runs::from_iter([runs::EVERYTHING]);
                store
                    .replay_settled(
                        &name(endpoint),
                        &(WallTime::from_millis(0)..WallTime::from_millis(i64::MAX)),
                    )
                    .unwrap();
                let requeue = |record: Record| {
                    if self.events[&record.event.seq].1 & (1 << endpoint) != 0 {
                        self.queues[endpoint].entry(record.event.seq).or_insert(State::Waiting);
                    }
                };
                store.read_events(&everything, requeue).unwrap();
            }
            Step::PurgeDead(endpoint) => {
                store.purge_dead(&name(endpoint), &DeadChoice::default()).unwrap();
                self.queues[endpoint].retain(|_, state| *state != State::Dead);
            }
            Step::PurgePending(endpoint) => {
                store.purge_pending(&name(endpoint), "test").unwrap();
                self.queues[endpoint].retain(|_, state| *state == State::Dead);
            }
            Step::Checkpoint => store.checkpoint().unwrap(),
            Step::Reclaim => store.tidy().unwrap(),
            Step::Reopen => {
                store.close().unwrap();
                self.store = open(&self.copy_folder());
            }
            Step::Kill | Step::LoseQueues => self.crash(matches!(step, Step::LoseQueues)),
        }
        for (endpoint, queue) in before.iter().enumerate() {
            let settled = queue.keys().filter(|seq| !self.queues[endpoint].contains_key(seq));
            self.once_settled.extend(settled.map(|seq| (endpoint, *seq)));
        }
    }

    fn accept(&mut self, events: usize, size: usize, audience: u8, first_id: Option<u8>) {
        let recipients: Vec<_> =
            (0..ENDPOINTS).filter(|endpoint| audience & (1 << endpoint) != 0).map(name).collect();
        let payload = format!("\"{}{}\"", self.events.len(), "x".repeat(size));
        let ids: Vec<_> =
            (0..events as u8).map(|offset| first_id.map(|first| first.wrapping_add(offset))).collect();
        let mut submission = Submission::default();
        for id in &ids {
            let id = id.map(|id| id.to_string().into());
            submission
                .push(&Draft { kind: "t".into(), payload: &payload, id, ..Draft::default() }, &recipients);
        }
        let answer = tokio::runtime::Builder::new_current_thread()
            .build()
            .unwrap()
            .block_on(self.store.submit(submission));
        let Ok(receipts) = answer else {
            return assert_eq!(answer.unwrap_err().code, crate::event::Code::StorageFull);
        };
        for (receipt, id) in receipts.iter().zip(ids) {
            assert_eq!(receipt.duplicate, id.is_some_and(|id| !self.ids.insert(id)));
            if !receipt.duplicate {
                let seq = self.events.len() as Seq + 1;
                assert_eq!(self.store.events_with_id(&receipt.id).unwrap(), Runs::one(seq));
                self.events.insert(seq, (payload.clone(), audience));
                (0..ENDPOINTS)
                    .filter(|at| audience & (1 << at) != 0)
                    .for_each(|at| _ = self.queues[at].insert(seq, State::Waiting));
            }
        }
    }

    fn attempt(&mut self, endpoint: usize, events: u64, outcome: u8) {
        let want =
            Want { fresh_events: events, start: Start::Oldest, retries: 2, bytes: 6000, ordered: false };
        let claimed = self.store.claim(&name(endpoint), want, |event| event.payload.to_owned()).unwrap();
        let queue = &mut self.queues[endpoint];
        let oldest_waiting = queue.iter().filter(|(_, state)| **state == State::Waiting).map(|(seq, _)| *seq);
        assert!(
            claimed.fresh.iter().map(|item| item.seq).eq(oldest_waiting.clone().take(claimed.fresh.len()))
        );
        assert_eq!(claimed.hints.has_fresh, oldest_waiting.count() > claimed.fresh.len());

        for (Tries { attempts, .. }, items) in
            claimed.retries.into_iter().chain([(Tries::default(), claimed.fresh)])
        {
            let before = if attempts == 0 { State::Waiting } else { State::Retrying(attempts) };
            let (attempts, now) = (attempts + 1, self.store.clock.now());
            let (outcome, after) = match outcome {
                0..=2 => (Outcome::Delivered, None),
                3 => (
                    Outcome::Retry { tries: Tries::of_attempts(attempts), due: now - Duration::from_secs(1) },
                    Some(State::Retrying(attempts)),
                ),
                4 => (
                    Outcome::Retry {
                        tries: Tries::of_attempts(attempts),
                        due: now + Duration::from_secs(3600),
                    },
                    Some(State::Retrying(attempts)),
                ),
                5 => (Outcome::Dead { attempts, reason: "test".into() }, Some(State::Dead)),
                6 => (Outcome::Regroup, Some(State::Waiting)),
                _ => (Outcome::Released, Some(before)),
            };
            for item in &items {
                assert_eq!(
                    (&item.prepared, queue.remove(&item.seq)),
                    (&self.events[&item.seq].0, Some(before))
                );
                queue.extend(after.map(|state| (item.seq, state)));
            }
            let events = items.iter().map(|item| item.seq).collect();
            self.store.settle(&name(endpoint), &mut vec![Settlement { events, outcome }]).unwrap();
        }
    }

    /// A crash may undo settlements, or a replay, but an event that was never settled stays queued.
    fn crash(&mut self, lose_queues: bool) {
        self.store.stop_threads();
        let dir = self.copy_folder();
        if lose_queues {
            std::fs::remove_dir_all(dir.join("queues")).unwrap();
        }
        self.store = open(&dir);
        let recovered = self.stored_queues();
        for (endpoint, queue) in self.queues.iter().enumerate() {
            for seq in queue.keys().filter(|seq| !recovered[endpoint].contains_key(seq)) {
                assert!(
                    self.once_settled.contains(&(endpoint, *seq)),
                    "endpoint {endpoint} lost event {seq}"
                );
            }
        }
        self.queues = recovered;
    }

    /// sled lets go of its lock only some time after it is dropped, so each life gets its own copy.
    fn copy_folder(&mut self) -> PathBuf {
        self.copies += 1;
        let dir = self.root.path().join(self.copies.to_string());
        copy_tree(self.store.dir(), &dir);
        dir
    }

    fn stored_queues(&self) -> Queues {
        std::array::from_fn(|endpoint| {
            let places = self
                .events
                .keys()
                .filter_map(|seq| Some((*seq, self.store.place(&name(endpoint), *seq).unwrap()?)));
            let state = |place| match place {
                Place::Waiting => State::Waiting,
                Place::Retrying { attempts, .. } => State::Retrying(attempts),
                Place::Dead(_) => State::Dead,
            };
            places.map(|(seq, place)| (seq, state(place))).collect()
        })
    }

    fn check(&self) {
        assert_eq!(self.stored_queues(), self.queues);
        for (endpoint, queue) in self.queues.iter().enumerate() {
            let report = self.store.queue_report(&name(endpoint)).unwrap();
            let dead = queue.values().filter(|state| **state == State::Dead).count() as u64;
            assert_eq!((report.pending, report.dead), (queue.len() as u64 - dead, dead));
            let mut intact = 0;
            let count_intact = |record: Record| {
                intact += usize::from(record.event.payload == self.events[&record.event.seq].0)
            };
            self.store.read_events(&queue.keys().copied().collect(), count_intact).unwrap();
            assert_eq!(intact, queue.len());
        }
        let holds: u64 = self.store.journal.segments().iter().map(|segment| segment.holds).sum();
        assert_eq!(holds, self.queues.iter().map(|queue| queue.len() as u64).sum::<u64>());
        assert_eq!(self.store.journal.damaged_places(), 0);
    }
}

proptest! {
    #![proptest_config(crate::seeded(24))]

    #[test]
    fn the_store_agrees_with_a_simple_model(steps in prop::collection::vec(step(), 1..150)) {
        let mut run = Run::new();
        for step in steps {
            run.apply(step);
            run.check();
        }
        run.store.close().unwrap();
    }
}
