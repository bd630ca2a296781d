//! Random operations on a real store, checked against plain maps.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;

use proptest::prelude::*;

use super::*;
use crate::basics::time::Moment;
use crate::event::Code;
use crate::store::runs::EVERYTHING;

const ENDPOINTS: usize = 3;
const TENANTS: [Option<&str>; 3] = [None, Some("a"), Some("b")];
const QUOTA: u64 = 12_000;

/// Segments of 16 KiB and no history, so that reclaiming has work at every turn.
const LIMITS: Limits = Limits {
    max_size: 128 << 10,
    min_free: 0,
    history_size: 4 << 10,
    keep_dead: Duration::MAX,
    dedupe_window: Duration::MAX,
};

#[derive(Clone, Debug)]
struct NewEvent {
    tenant: usize,
    /// A bit for each endpoint that wants it, if it may have it.
    wanted_by: u8,
    id: Option<(u8, bool)>,
    key: Option<u8>,
    size: usize,
    has_ttl: bool,
}

#[derive(Clone, Debug)]
enum Step {
    Accept(Vec<NewEvent>),
    /// A tenant past the end of `TENANTS` is `*`.
    Configure {
        endpoint: usize,
        tenant: usize,
        settings: QueueSettings,
    },
    Remove(usize),
    Attempt {
        endpoint: usize,
        events: u64,
        outcome: u8,
    },
    /// The same requests fail again and again, and are due at once each time.
    FailRepeatedly(usize),
    RetryNow(usize),
    Sweep(usize),
    ReplayDead(usize),
    ReplaySettled(usize),
    PurgeDead(usize),
    PurgePending(usize),
    Checkpoint,
    Reclaim,
    Restart(Restart),
}

fn step() -> impl Strategy<Value = Step> {
    let endpoint = || 0..ENDPOINTS;
    let event =
        (0..3usize, 0..8u8, prop::option::of((0..20u8, any::<bool>())), prop::option::weighted(0.8, 0..2u8))
            .prop_flat_map(|(tenant, wanted_by, id, key)| {
                (1..2000usize, prop::bool::weighted(0.3)).prop_map(move |(size, has_ttl)| NewEvent {
                    tenant,
                    wanted_by,
                    id,
                    key,
                    size,
                    has_ttl,
                })
            });
    let quota = prop::sample::select(&[WhenFull::Refuse, WhenFull::Skip][..])
        .prop_map(|when_full| Quota { max_bytes: QUOTA, when_full });
    let settings = (prop::option::weighted(0.3, quota), any::<bool>())
        .prop_map(|(quota, ordered_by_key)| QueueSettings { quota, ordered_by_key });
    prop_oneof![
        14 => prop::collection::vec(event, 1..10).prop_map(Step::Accept),
        4 => (endpoint(), 0..5usize, settings)
            .prop_map(|(endpoint, tenant, settings)| Step::Configure { endpoint, tenant, settings }),
        1 => endpoint().prop_map(Step::Remove),
        20 => (endpoint(), 1..9u64, 0..8u8)
            .prop_map(|(endpoint, events, outcome)| Step::Attempt { endpoint, events, outcome }),
        2 => endpoint().prop_map(Step::FailRepeatedly),
        2 => endpoint().prop_map(Step::RetryNow),
        1 => endpoint().prop_map(Step::Sweep),
        2 => endpoint().prop_map(Step::ReplayDead),
        1 => endpoint().prop_map(Step::ReplaySettled),
        1 => endpoint().prop_map(Step::PurgeDead),
        1 => endpoint().prop_map(Step::PurgePending),
        3 => Just(Step::Checkpoint),
        4 => Just(Step::Reclaim),
        1 => Just(Step::Restart(Restart::Clean)),
        1 => Just(Step::Restart(Restart::Killed)),
        1 => Just(Step::Restart(Restart::Rebuilt)),
    ]
}

struct Accepted {
    payload: String,
    tenant: Option<&'static str>,
    key: Option<u8>,
    went_to: Vec<QueueId>,
}

struct Model<S> {
    subject: S,
    endpoints: [Option<(QueueId, QueueSettings)>; ENDPOINTS],
    events: BTreeMap<Seq, Accepted>,
    ids: BTreeSet<(usize, (u8, bool))>,
    queues: Queues,
    /// Events that an endpoint's name has been done with at least once.
    once_settled: BTreeSet<(String, Seq)>,
    /// Queues where an event may have come back behind a later one of its key.
    reordered: BTreeSet<QueueId>,
    /// Retries that are due at once all get this time, so that many are booked in one millisecond.
    past: Moment,
}

/// Two of them make a list that is too long to be written into each event.
fn name(endpoint: usize) -> String {
    format!("{endpoint}{}", "e".repeat(50))
}

impl<S: Subject> Model<S> {
    fn new() -> Self {
        let subject = S::new(LIMITS);
        let mut model = Self {
            past: subject.store().clock().now() - Duration::from_secs(60),
            subject,
            endpoints: Default::default(),
            events: BTreeMap::new(),
            ids: BTreeSet::new(),
            queues: Queues::new(),
            once_settled: BTreeSet::new(),
            reordered: BTreeSet::new(),
        };
        for (endpoint, tenant) in [1, 3, 3].into_iter().enumerate() {
            model.configure(endpoint, tenant, QueueSettings { quota: None, ordered_by_key: endpoint < 2 });
        }
        model
    }

    fn apply(&mut self, step: Step) {
        let (store, before) = (self.subject.store(), names_and_events(&self.queues));
        match step {
            Step::Accept(events) => self.accept(&events),
            Step::Configure { endpoint, tenant, settings } => self.configure(endpoint, tenant, settings),
            Step::Remove(endpoint) => {
                self.endpoints[endpoint].take().iter().for_each(|(queue, _)| self.subject.detach(queue))
            }
            Step::Checkpoint => store.checkpoint().unwrap(),
            Step::Reclaim => self.subject.reclaim(),
            Step::Restart(Restart::Clean) => {
                self.subject.restart(Restart::Clean);
                (0..ENDPOINTS).for_each(|endpoint| self.attach(endpoint));
            }
            Step::Restart(how) => self.crash(how),
            Step::Attempt { endpoint, .. }
            | Step::FailRepeatedly(endpoint)
            | Step::RetryNow(endpoint)
            | Step::Sweep(endpoint)
            | Step::ReplayDead(endpoint)
            | Step::ReplaySettled(endpoint)
            | Step::PurgeDead(endpoint)
            | Step::PurgePending(endpoint) => {
                if let Some((queue, settings)) = self.endpoints[endpoint].clone() {
                    self.apply_to_queue(step, &queue, settings);
                }
            }
        }
        self.once_settled.extend(before.difference(&names_and_events(&self.queues)).cloned());
        self.queues.retain(|_, events| !events.is_empty());
        let has_pending = |events: &BTreeMap<_, _>| events.values().any(|state| *state != State::Dead);
        self.reordered.retain(|queue| self.queues.get(queue).is_some_and(has_pending));
    }

    fn apply_to_queue(&mut self, step: Step, queue: &QueueId, settings: QueueSettings) {
        let (store, events) = (self.subject.store(), self.queues.entry(queue.clone()).or_default());
        match step {
            Step::Attempt { events, outcome, .. } => self.attempt(queue, settings, events, outcome),
            Step::FailRepeatedly(_) => {
                [1, 0, 0].into_iter().for_each(|fresh| self.attempt(queue, settings, fresh, 3))
            }
            Step::Sweep(_) => {
                let died = store.sweep(queue, &|wait| wait.expires.map(|_| "ttl".into())).unwrap().events;
                let (before, after) =
                    (events.clone(), self.stored_queues().remove(queue).unwrap_or_default());
                let changed = Vec::from_iter(after.iter().filter(|(seq, state)| before[seq] != **state));
                assert!(changed.iter().all(|(_, state)| **state == State::Dead));
                assert_eq!((changed.len() as u64, after.len()), (died, before.len()));
                self.queues.insert(queue.clone(), after);
            }
            Step::ReplayDead(_) => {
                let dead = events.values_mut().filter(|state| **state == State::Dead);
                let expected = dead.map(|state| *state = State::Waiting).count() as u64;
                assert_eq!(store.replay_dead(queue, &DeadChoice::default()).unwrap(), expected);
                self.reordered.insert(queue.clone());
            }
            Step::ReplaySettled(_) => {
                let settled = store.settled_events(queue, &|_| true).unwrap();
                assert!(store.replay_settled(queue, &settled).unwrap() <= settled.count());
                let mut requeue = |event: &crate::event::Event| {
                    let went_here =
                        self.events[&event.seq].went_to.iter().any(|to| to.endpoint() == queue.endpoint());
                    if went_here && queue.tenant().admits(event.tenant) {
                        events.entry(event.seq).or_insert(State::Waiting);
                    }
                };
                store.read_events(&Runs::from_iter([EVERYTHING]), &mut requeue).unwrap();
                self.reordered.insert(queue.clone());
            }
            Step::PurgeDead(_) => {
                store.purge_dead(queue, &DeadChoice::default()).unwrap();
                events.retain(|_, state| *state != State::Dead);
            }
            Step::PurgePending(_) => {
                store.purge_pending(queue, "test").unwrap();
                events.retain(|_, state| *state == State::Dead);
            }
            _ => _ = store.retry_now(queue).unwrap(),
        }
    }

    fn configure(&mut self, endpoint: usize, tenant: usize, settings: QueueSettings) {
        let queue =
            queue(&name(endpoint), TENANTS.get(tenant).map_or(Tenant::Any, |tenant| Tenant::only(*tenant)));
        self.reordered.insert(queue.clone());
        self.endpoints[endpoint] = Some((queue, settings));
        self.attach(endpoint);
    }

    /// The endpoint gets those events of its name that it may have, from or for `*`.
    fn attach(&mut self, endpoint: usize) {
        let Some((heir, settings)) = self.endpoints[endpoint].clone() else {
            return;
        };
        self.subject.attach(&heir, settings);
        let mut held = self.queues.remove(&heir).unwrap_or_default();
        for (_, events) in self.queues.iter_mut().filter(|(source, _)| source.endpoint() == heir.endpoint()) {
            for (seq, state) in events.extract_if(.., |seq, _| heir.tenant().admits(self.events[seq].tenant))
            {
                held.entry(seq).or_insert(state);
            }
        }
        self.subject.store().claim(&heir, Want::default(), |_| ()).unwrap();
        // When order by key begins, only one event of each key goes on retrying.
        let stored = self.stored_queues().remove(&heir).unwrap_or_default();
        for (seq, state) in &mut held {
            if settings.ordered_by_key && matches!(state, State::Retrying(_)) && stored[seq] == State::Waiting
            {
                *state = State::Waiting;
            }
        }
        self.queues.insert(heir, held);
    }

    fn accept(&mut self, events: &[NewEvent]) {
        let (store, mut submission, mut drafted) = (self.subject.store(), Submission::default(), Vec::new());
        for event in events {
            let (tenant, payload) =
                (TENANTS[event.tenant], format!("\"{}{}\"", self.events.len(), "x".repeat(event.size)));
            let draft = Draft {
                kind: if event.id.is_some_and(|(_, other_type)| other_type) { "u" } else { "t" }.into(),
                payload: &payload,
                id: event.id.map(|(id, _)| id.to_string().into()),
                tenant: tenant.map(Into::into),
                key: event.key.map(|key| key.to_string().into()),
                ttl: event.has_ttl.then_some(Duration::from_secs(9999)),
                ..Draft::default()
            };
            // Endpoints of other tenants are among them, and must get nothing.
            let wanting = (0..ENDPOINTS).filter(|endpoint| event.wanted_by & (1 << endpoint) != 0);
            let mut queues =
                Vec::from_iter(wanting.filter_map(|endpoint| Some(&self.endpoints[endpoint].as_ref()?.0)));
            submission.push(&draft, &queues);
            queues.retain(|queue| queue.tenant().admits(tenant));
            drafted.push(Accepted {
                payload,
                tenant,
                key: event.key,
                went_to: queues.into_iter().cloned().collect(),
            });
        }
        let answers = match events.len() % 2 {
            0 => wait_for(store.submit_each(submission)),
            _ => wait_for(store.submit(submission))
                .map_or_else(|refusal| vec![Err(refusal)], |receipts| receipts.into_iter().map(Ok).collect()),
        };
        for ((answer, event), mut accepted) in answers.into_iter().zip(events).zip(drafted) {
            let Ok(receipt) = answer.inspect_err(|refusal| assert_eq!(refusal.code, Code::StorageFull))
            else {
                continue;
            };
            assert_eq!(receipt.duplicate, event.id.is_some_and(|id| !self.ids.insert((event.tenant, id))));
            if receipt.duplicate {
                continue;
            }
            let (seq, skipped) = (self.events.len() as Seq + 1, receipt.skipped.unwrap_or_default());
            assert!(store.events_with_id(&receipt.id).unwrap().contains(seq));
            for (queue, settings) in
                self.endpoints.iter().flatten().filter(|(queue, _)| accepted.went_to.contains(queue))
            {
                let (bytes, is_skipped) =
                    (store.queue_report(queue).unwrap().unwrap().bytes, skipped.contains(&queue.to_string()));
                match settings.quota.map(|quota| quota.when_full) {
                    Some(WhenFull::Skip) if is_skipped => assert!(bytes + event.size as u64 + 500 > QUOTA),
                    limit => assert!(!is_skipped && (limit.is_none() || bytes <= QUOTA)),
                }
            }
            accepted.went_to.retain(|queue| !skipped.contains(&queue.to_string()));
            assert_eq!(receipt.endpoints, accepted.went_to.len());
            for queue in &accepted.went_to {
                self.queues.entry(queue.clone()).or_default().insert(seq, State::Waiting);
            }
            self.events.insert(seq, accepted);
        }
    }

    fn attempt(&mut self, queue: &QueueId, settings: QueueSettings, events: u64, outcome: u8) {
        let store = self.subject.store();
        let began = store.clock().now();
        let claimed = store
            .claim(queue, Want { bytes: 6000, ..want(events) }, |event| event.payload.to_owned())
            .unwrap();
        self.check_no_retry_is_late(queue, &claimed, began);
        let (fresh, has_more) =
            (Vec::from_iter(claimed.fresh.iter().map(|item| item.seq)), claimed.hints.has_fresh);
        if settings.ordered_by_key {
            self.check_order_by_key(queue, &fresh, has_more);
        } else {
            let waiting =
                self.queues[queue].iter().filter(|(_, state)| **state == State::Waiting).map(|(seq, _)| *seq);
            assert_eq!(fresh, Vec::from_iter(waiting.clone().take(fresh.len())));
            assert_eq!(has_more, waiting.count() > fresh.len());
        }

        let held = self.queues.entry(queue.clone()).or_default();
        for (Tries { attempts, .. }, items) in
            claimed.retries.into_iter().chain([(Tries::default(), claimed.fresh)])
        {
            let before = if attempts == 0 { State::Waiting } else { State::Retrying(attempts) };
            let attempts = attempts + 1;
            let (outcome, after) = match outcome {
                0..=2 => (Outcome::Delivered, None),
                3 => (
                    Outcome::Retry { tries: Tries::of_attempts(attempts), due: self.past },
                    Some(State::Retrying(attempts)),
                ),
                4 => (retry_in(&*store, attempts, 3600), Some(State::Retrying(attempts))),
                5 => (Outcome::Dead { attempts, reason: "test".into() }, Some(State::Dead)),
                6 => (Outcome::Regroup, Some(State::Waiting)),
                _ => (Outcome::Released, Some(before)),
            };
            for item in &items {
                let event = &self.events[&item.seq];
                assert!(queue.tenant().admits(event.tenant));
                assert_eq!((&item.prepared, held.remove(&item.seq)), (&event.payload, Some(before)));
                held.extend(after.map(|state| (item.seq, state)));
            }
            settle(&*store, queue, items.iter().map(|item| item.seq), outcome);
        }
    }

    /// Each retry is either claimed, or due no sooner than the claim says, so a deliverer that sleeps until then
    /// misses none. A claim that has room takes one that is due.
    fn check_no_retry_is_late(&self, queue: &QueueId, claimed: &Claimed<String>, began: Moment) {
        let retried =
            BTreeSet::from_iter(claimed.retries.iter().flat_map(|(_, items)| items).map(|item| item.seq));
        let retrying = self.queues[queue].iter().filter(|(_, state)| matches!(state, State::Retrying(_)));
        for (seq, _) in retrying.filter(|(seq, _)| !retried.contains(seq)) {
            let deliveries = self.subject.store().deliveries(*seq).unwrap();
            let place = deliveries
                .into_iter()
                .find(|delivery| delivery.queue_name == queue.to_string())
                .and_then(|it| it.place);
            let Some(Place::Retrying { due, .. }) = place else { panic!("event {seq} is {place:?}") };
            let wakes_at = claimed.hints.next_due.unwrap_or_else(|| panic!("nothing wakes for event {seq}"));
            assert!(wakes_at <= due.max(self.subject.store().clock().now()), "event {seq} would be late");
            assert!(due > began || !retried.is_empty(), "event {seq} is due, and was not claimed");
        }
    }

    /// Of each key, one event is out at most, and it is the first. A key with none out is not passed over.
    fn check_order_by_key(&self, queue: &QueueId, fresh: &[Seq], has_more: bool) {
        let mut lines = BTreeMap::<_, Vec<(Seq, bool)>>::new();
        for (seq, state) in self.queues[queue].iter().filter(|(_, state)| **state != State::Dead) {
            let Accepted { tenant, key, .. } = self.events[seq];
            let is_out = *state != State::Waiting || fresh.contains(seq);
            lines.entry((tenant, key.ok_or(*seq))).or_default().push((*seq, is_out));
        }
        for line in lines.values() {
            let out = line.iter().filter(|(_, is_out)| *is_out).count();
            assert!(out == 1 || (out == 0 && has_more), "{line:?}");
            assert!(out == 0 || line[0].1 || self.reordered.contains(queue), "{line:?}");
        }
    }

    /// A crash may undo settlements, or a replay, but an event that was never settled stays queued.
    fn crash(&mut self, how: Restart) {
        self.subject.restart(how);
        let recovered = self.stored_queues();
        for event in names_and_events(&self.queues).difference(&names_and_events(&recovered)) {
            assert!(self.once_settled.contains(event), "{event:?} was lost");
        }
        self.reordered.extend(self.endpoints.iter().flatten().map(|(queue, _)| queue.clone()));
        self.queues = recovered;
        (0..ENDPOINTS).for_each(|endpoint| self.attach(endpoint));
    }

    fn stored_queues(&self) -> Queues {
        self.subject.stored_queues(self.events.len() as Seq)
    }

    fn check(&self) {
        assert_eq!(self.stored_queues(), self.queues);
        let store = self.subject.store();
        for report in store.queue_reports().unwrap() {
            let held = self.queues.get(&report.id).cloned().unwrap_or_default();
            let mut listed = BTreeSet::new();
            let mut list = |event: &crate::event::Event| {
                assert_eq!(event.payload, self.events[&event.seq].payload);
                assert!(
                    report.id.tenant().admits(self.events[&event.seq].tenant) && listed.insert(event.seq)
                );
                ControlFlow::<()>::Continue(())
            };
            assert!(store.pending_events(&report.id, 0, &mut list).unwrap().is_none());
            assert!(
                store
                    .dead_events(&report.id, &DeadChoice::default(), 0, &mut |event, _| list(event))
                    .unwrap()
                    .is_none()
            );
            assert!(listed.iter().eq(held.keys()));
            let dead = held.values().filter(|state| **state == State::Dead).count() as u64;
            assert_eq!((report.pending, report.dead), (held.len() as u64 - dead, dead));
        }
        self.subject.check_accounts(&self.queues);
    }

    /// Whatever has happened, no key is left stuck.
    fn drain(&mut self) {
        for (queue, settings) in self.endpoints.clone().into_iter().flatten() {
            let pending = |model: &Self| model.subject.store().queue_report(&queue).unwrap().unwrap().pending;
            self.subject.store().retry_now(&queue).unwrap();
            self.queues.entry(queue.clone()).or_default();
            for _ in 0..pending(self) {
                self.attempt(&queue, settings, 8, 0);
            }
            assert_eq!(pending(self), 0);
        }
    }
}

fn names_and_events(queues: &Queues) -> BTreeSet<(String, Seq)> {
    queues.iter().flat_map(|(queue, events)| events.keys().map(|seq| (queue.to_string(), *seq))).collect()
}

pub fn the_store_agrees_with_a_simple_model<S: Subject>() {
    proptest!(crate::basics::seeded(24), |(steps in prop::collection::vec(step(), 1..120))| {
        let mut model = Model::<S>::new();
        for step in steps {
            model.apply(step);
            model.check();
        }
        model.drain();
    });
}
