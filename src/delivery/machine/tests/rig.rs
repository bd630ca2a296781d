//! A machine in virtual time, between a queue in memory and a scripted receiver.

use std::collections::BTreeMap;

use super::super::*;
use crate::event::Seq;
use crate::store::{Claimed, DeadCount, EarliestTimes, QueueHints, Settlement, Wait, Want};
use crate::time::WallTime;

pub const START: Moment = Moment::from_micros(1_000_000_000);

pub fn seconds(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

#[derive(Clone, Debug, PartialEq)]
pub enum Fate {
    Waiting,
    Retrying { attempts: u32, due: Moment, group: Seq },
    Delivered,
    Dead(Arc<str>),
}

pub struct Stored {
    pub fate: Fate,
    wait: Wait,
    size: usize,
    claimed: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Sent {
    pub at: Duration,
    pub events: Vec<Seq>,
    pub attempt: u32,
    pub size: usize,
    /// Others in flight.
    pub beside: usize,
}

pub struct Answer {
    pub status: u16,
    pub after: Duration,
    pub retry_after: Option<Duration>,
}

pub fn status(status: u16) -> Answer {
    Answer { status, after: Duration::ZERO, retry_after: None }
}

pub struct Rig {
    pub machine: Machine,
    pub now: Moment,
    pub queue: BTreeMap<Seq, Stored>,
    pub receiver: Box<dyn FnMut(&Sent) -> Answer>,
    pub sent: Vec<Sent>,
    pub handshakes: Vec<Duration>,
    pub passes_handshake: bool,
    pub notices: Vec<Notice>,
    pub errand_takes: Duration,
    standing: StoredHealth,
    answers: BTreeMap<(Moment, FlightId), Answer>,
    report: Option<(Moment, Report)>,
}

impl Rig {
    pub fn new(policy: Policy, receiver: impl FnMut(&Sent) -> Answer + 'static) -> Self {
        Self {
            machine: Machine::new(START, policy, Fingerprint::default(), StoredHealth::default(), 1),
            now: START,
            queue: BTreeMap::new(),
            receiver: Box::new(receiver),
            sent: Vec::new(),
            handshakes: Vec::new(),
            passes_handshake: false,
            notices: Vec::new(),
            errand_takes: Duration::ZERO,
            standing: StoredHealth::default(),
            answers: BTreeMap::new(),
            report: None,
        }
    }

    pub fn submit(&mut self, events: usize) {
        (0..events).for_each(|_| self.submit_one(99, None, false));
    }

    /// An event of size 0 does not fit the format.
    pub fn submit_one(&mut self, size: usize, ttl: Option<Duration>, own: bool) {
        let stored =
            Stored { fate: Fate::Waiting, wait: Wait::new(self.now, ttl, own), size, claimed: false };
        self.queue.insert(self.queue.len() as Seq + 1, stored);
        self.machine.handle_arrival();
    }

    pub fn crash(&mut self) {
        self.answers.clear();
        self.report = None;
        self.queue.values_mut().for_each(|event| event.claimed = false);
        let standing = self.standing.clone();
        self.machine = Machine::new(self.now, self.machine.policy.clone(), standing.fingerprint, standing, 1);
    }

    pub fn change_url(&mut self) {
        let fingerprint =
            Fingerprint { url: self.now.as_micros() + self.machine.standing().fingerprint.url, request: 0 };
        assert!(self.machine.handle_config(self.now, self.machine.policy.clone(), fingerprint));
        self.answers.clear();
    }

    pub fn count(&self, wanted: impl Fn(&Fate) -> bool) -> usize {
        self.queue.values().filter(|event| wanted(&event.fate)).count()
    }

    pub fn delivered(&self) -> usize {
        self.count(|fate| *fate == Fate::Delivered)
    }

    pub fn dead(&self) -> usize {
        self.count(|fate| matches!(fate, Fate::Dead(_)))
    }

    pub fn times(&self) -> Vec<u64> {
        self.sent.iter().map(|sent| sent.at.as_secs()).collect()
    }

    /// Jumps from one deadline to the next.
    pub fn run(&mut self, duration: Duration) {
        let end = self.now + duration;
        loop {
            while let Some(action) = self.machine.poll_action(self.now) {
                self.carry_out(action);
            }
            let answer_at = self.answers.keys().next().map(|(at, _)| *at);
            let next =
                [self.report.as_ref().map(|(at, _)| *at), answer_at, self.machine.poll_timeout(self.now)];
            let Some(next) = next.into_iter().flatten().min().filter(|next| *next <= end) else { break };
            self.now = next;
            if let Some((_, report)) = self.report.take_if(|(at, _)| *at == next) {
                self.machine.handle_report(next, report);
            } else if answer_at == Some(next) {
                let ((_, id), Answer { status, retry_after, .. }) = self.answers.pop_first().unwrap();
                let failure =
                    Failure { status: Some(status), retry_after, error: format!("HTTP {status}").into() };
                self.machine.handle_reply(next, id, if status == 200 { Ok(()) } else { Err(failure) });
            }
        }
        self.now = end;
    }

    fn carry_out(&mut self, action: Action) {
        match action {
            Action::Tell(notice) => self.notices.push(notice),
            Action::Handshake => {
                self.handshakes.push(self.now.since(START));
                self.machine.handle_handshake(self.now, self.passes_handshake);
            }
            Action::Run(errand) => {
                let report = self.run_errand(errand);
                assert!(
                    self.report.replace((self.now + self.errand_takes, report)).is_none(),
                    "two errands at once"
                );
            }
            Action::Send(Request { id, items, attempt, .. }) => {
                for event in items.iter().map(|item| &self.queue[&item.seq]) {
                    assert!(event.claimed && event.wait.expires.is_none_or(|expires| self.now < expires));
                }
                let (size, events) = (
                    prefetch::bytes_of(&items) + items.len() + 1,
                    items.iter().map(|item| item.seq).collect(),
                );
                let sent =
                    Sent { at: self.now.since(START), events, attempt, size, beside: self.answers.len() };
                let answer = (self.receiver)(&sent);
                self.answers.insert((self.now + answer.after, id), answer);
                self.sent.push(sent);
            }
        }
    }

    fn run_errand(&mut self, Errand { standing, settlements, retry_now, sweep, want }: Errand) -> Report {
        self.standing = standing.unwrap_or(self.standing.clone());
        settlements.iter().for_each(|settlement| self.settle(settlement));
        let mut swept = None::<(DeadCount, _)>;
        for event in self.queue.values_mut() {
            if let (Fate::Retrying { due, .. }, true) = (&mut event.fate, retry_now) {
                *due = self.now.min(*due);
            }
            let verdict = sweep.as_ref().and_then(|sweep| sweep.verdict(&event.wait));
            if let Some(reason) = verdict.filter(|_| event.is_pending() && !event.claimed) {
                swept.get_or_insert((DeadCount::default(), reason.clone())).0.add(1, event.wait.own);
                event.fate = Fate::Dead(reason);
            }
        }
        Report { swept, result: Ok(self.claim(want)) }
    }

    fn settle(&mut self, Settlement { events, outcome }: &Settlement) {
        for seq in events.seqs() {
            let event = self.queue.get_mut(&seq).unwrap();
            assert!(std::mem::take(&mut event.claimed), "event {seq} is settled without a claim");
            event.fate = match outcome.clone() {
                Outcome::Delivered => Fate::Delivered,
                Outcome::Retry { tries: crate::store::Tries { attempts, .. }, due } => {
                    Fate::Retrying { attempts, due, group: events.span().start }
                }
                Outcome::Dead { reason, .. } => Fate::Dead(reason),
                Outcome::Regroup => Fate::Waiting,
                Outcome::Released | Outcome::Lost => continue,
            };
        }
    }

    fn claim(&mut self, want: Want) -> Claimed<store_requests::Prepared> {
        let (mut groups, mut waiting, mut earliest) =
            (BTreeMap::<_, Vec<Seq>>::new(), Vec::new(), EarliestTimes::default());
        for (seq, event) in self.queue.iter().filter(|(_, event)| event.is_pending()) {
            earliest.include(&event.wait);
            match event.fate {
                Fate::Retrying { attempts, due, group } => {
                    groups.entry((due, group, attempts)).or_default().push(*seq)
                }
                _ => waiting.extend((!event.claimed).then_some(*seq)),
            }
        }
        if let Some(head) = groups.values().map(|members| members[0]).min().filter(|_| want.ordered) {
            waiting.clear();
            groups.retain(|_, members| members[0] == head);
        }
        groups.retain(|_, members| members.iter().all(|seq| !self.queue[seq].claimed));
        let mut retries = Vec::new();
        while let Some(first) =
            groups.first_entry().filter(|first| first.key().0 <= self.now && retries.len() < want.retries)
        {
            retries.push((crate::store::Tries::of_attempts(first.key().2), self.items(&first.remove())));
        }
        let (fresh, rest) = waiting.split_at(waiting.len().min(want.fresh_events as usize));
        let hints = QueueHints {
            has_fresh: !rest.is_empty(),
            next_due: groups.keys().next().map(|key| key.0),
            earliest,
        };
        Claimed { fresh: self.items(fresh), retries, hints }
    }

    fn items(&mut self, seqs: &[Seq]) -> Vec<Item<store_requests::Prepared>> {
        let item = |seq: &Seq| {
            let event = self.queue.get_mut(seq).unwrap();
            event.claimed = true;
            let envelope = Envelope {
                id: "".into(),
                kind: "".into(),
                tenant: None,
                accepted_at: WallTime::from_millis(0),
                body: vec![0; event.size],
            };
            Item {
                seq: *seq,
                wait: event.wait,
                prepared: if event.size > 0 { Ok(envelope) } else { Err("unfit".into()) },
            }
        };
        seqs.iter().map(item).collect()
    }
}

impl Stored {
    fn is_pending(&self) -> bool {
        matches!(self.fate, Fate::Waiting | Fate::Retrying { .. })
    }
}
