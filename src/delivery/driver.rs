//! The task that runs one endpoint's machine against the store and the network.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::{BoxFuture, OptionFuture};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::task::JoinSet;

use super::budget::Share;
use super::machine::{Action, Failure, Machine, Request, RequestId, Slowdown, StoreReply};
use super::reporter::{self, Reporter};
use super::sender::{Delivery, Sender};
use super::{LiveStats, store_io};
use crate::event::Seq;
use crate::fault_log::FaultLog;
use crate::store::{Attempt, Fingerprint, Store};
use crate::time::Moment;

/// Something that an operator wants.
#[derive(Clone, Copy, Debug)]
pub enum Command {
    Pause,
    Resume,
    RetryNow,
    NotePurge,
    NoteReplay,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Check {
    Handshake,
    Test,
}

pub enum Instruction {
    /// Answered once it has taken effect in the store.
    Obey(Command, oneshot::Sender<()>),
    Check(Check, oneshot::Sender<Attempt>),
    /// Answered once the store has the outcome of each request that has ended.
    IsSending(Seq, oneshot::Sender<bool>),
    Reconfigure(Arc<Sender>, Fingerprint, oneshot::Sender<()>),
    /// What is still in flight at the deadline is aborted.
    Stop(Instant),
}

type Checked = (Check, Delivery, Option<oneshot::Sender<Attempt>>);

pub struct Driver {
    machine: Machine,
    sender: Arc<Sender>,
    store: Arc<Store>,
    share: Share,
    stats: Arc<Mutex<LiveStats>>,
    requests: JoinSet<(RequestId, Delivery)>,
    checks: FuturesUnordered<BoxFuture<'static, Checked>>,
    store_request: Option<BoxFuture<'static, (StoreReply, io::Result<()>)>>,
    /// These two go with the next request to the store.
    attempts: Vec<Attempt>,
    waiters: Vec<Box<dyn FnOnce() + Send>>,
    waiting_on_store: Vec<Box<dyn FnOnce() + Send>>,
    /// Requests without an answer count against the budget until the store has them: those in `attempts`,
    /// and those on their way there. Else thousands of refusing endpoints would outrun the store.
    unanswered: (usize, usize),
    stop_by: Option<Instant>,
    prune_at: Option<Instant>,
    reporter: Reporter,
    faults: FaultLog,
}

impl Driver {
    pub fn new(machine: Machine, sender: Arc<Sender>, share: Share, stats: Arc<Mutex<LiveStats>>) -> Self {
        let driver = Self {
            machine,
            store: sender.spool.store.clone(),
            sender,
            share,
            stats,
            requests: JoinSet::new(),
            checks: FuturesUnordered::new(),
            store_request: None,
            attempts: Vec::new(),
            waiters: Vec::new(),
            waiting_on_store: Vec::new(),
            unanswered: (0, 0),
            stop_by: None,
            prune_at: None,
            reporter: Reporter::default(),
            faults: FaultLog::new("a queue cannot be read or updated", "the queue works again"),
        };
        driver.show_stats(driver.store.clock.now());
        driver
    }

    /// Boxed, because the task would otherwise keep room for the driver twice, and for 32 instructions.
    pub async fn run(
        mut self: Box<Self>,
        mut instructions: mpsc::UnboundedReceiver<Box<Instruction>>,
        arrivals: Arc<Notify>,
    ) {
        let turn = self.share.turn.clone();
        let mut arrival = pin!(arrivals.notified());
        let mut alarm = pin!(tokio::time::sleep_until(Instant::now().into()));
        let mut alarm_at = None;
        loop {
            let now = self.store.clock.now();
            self.act(now);
            if self.machine.is_finished() {
                return;
            }
            // An alarm that rings early does no harm, and is cheaper than moving it all the time.
            let timeout = self.machine.poll_timeout(now).map(|at| self.store.clock.instant(at));
            let wake_at = [timeout, self.stop_by, self.prune_at].into_iter().flatten().min();
            if let Some(at) = wake_at.filter(|at| alarm_at.is_none_or(|set| *at < set)) {
                alarm.as_mut().reset(at.into());
                alarm_at = Some(at);
            }
            tokio::select! {
                biased;
                Some(instruction) = instructions.recv() => self.obey(*instruction),
                Some((reply, result)) = OptionFuture::from(self.store_request.as_mut()) => {
                    self.finish_store_request(reply);
                    if self.faults.note(result).is_none() && self.stop_by.is_some() {
                        return;
                    }
                }
                () = &mut arrival => {
                    arrival.set(arrivals.notified());
                    self.machine.handle_arrival();
                }
                () = &mut alarm, if alarm_at.is_some() => {
                    alarm_at = None;
                    self.ring();
                }
                Some(checked) = self.checks.next() => self.finish_check(checked),
                Some(Ok(finished)) = self.requests.join_next() => {
                    self.finish_request(finished);
                    while let Some(Ok(finished)) = self.requests.try_join_next() {
                        self.finish_request(finished);
                    }
                }
                () = turn.notified(), if self.share.waits_for().is_some() => {}
            }
        }
    }

    fn act(&mut self, now: Moment) {
        // What has come free is given back first, so that those who wait for it have their turn.
        self.update_share();
        while let Some(action) = self.machine.poll_action(now, &mut self.share) {
            match action {
                Action::Send(request) => self.start_request(request),
                Action::Handshake => self.start_check(Check::Handshake, None),
                Action::Tell(notice) => {
                    reporter::tell(&self.sender.spool, &self.sender.endpoint.name, notice)
                }
                Action::AskStore(request) => {
                    let (endpoint, attempts) =
                        (self.sender.endpoint.clone(), std::mem::take(&mut self.attempts));
                    self.unanswered = (0, self.unanswered.0);
                    self.waiting_on_store.append(&mut self.waiters);
                    self.store_request =
                        Some(store_io::run(self.store.clone(), endpoint, attempts, request).boxed());
                }
            }
        }
        self.update_share();
        self.share.end_round();
        self.share.set_down(self.machine.is_down());
        self.show_stats(now);
    }

    fn update_share(&mut self) {
        let unstored = self.unanswered.0 + self.unanswered.1;
        self.share.set_used(self.machine.in_flight() + self.checks.len() + unstored, self.machine.memory());
    }

    fn show_stats(&self, now: Moment) {
        let (mut stats, health) = (self.stats.lock(), self.machine.health());
        stats.state = self.machine.state();
        stats.in_flight = self.machine.in_flight();
        stats.window = self.machine.window();
        stats.failures_in_a_row = health.failures_in_a_row;
        stats.disabled_because.clone_from(&health.disabled);
        stats.resting_until = health.resting_until;
        stats.slowdown = self.machine.slowdown().or_else(|| {
            let since = stats.slowdown.map_or(now, |slowdown| slowdown.since);
            let (window, gap) = (stats.in_flight, Duration::ZERO);
            self.share.waits_for().map(|reason| Slowdown { reason, since, window, gap })
        });
    }

    fn start_request(&mut self, request: Request) {
        let sender = self.sender.clone();
        self.requests.spawn(async move { (request.id, sender.deliver(request).await) });
    }

    fn finish_request(&mut self, (id, delivery): (RequestId, Delivery)) {
        let now = self.store.clock.now();
        self.note(now, &delivery);
        if !delivery.reply.as_ref().is_err_and(Failure::is_no_attempt) {
            self.unanswered.0 += usize::from(delivery.attempt.status.is_none());
            self.attempts.push(delivery.attempt);
        }
        self.machine.handle_reply(now, id, delivery.reply);
    }

    fn note(&mut self, now: Moment, delivery: &Delivery) {
        self.stats.lock().note(now, delivery);
        self.reporter.log_attempt(now, &self.sender.endpoint.name, &delivery.attempt);
        self.prune_at = self.prune_at.or_else(|| self.sender.client.prune(Instant::now()));
    }

    fn start_check(&mut self, check: Check, asker: Option<oneshot::Sender<Attempt>>) {
        let sender = self.sender.clone();
        self.checks.push(match check {
            Check::Handshake => async move { (check, sender.handshake().await, asker) }.boxed(),
            Check::Test => async move { (check, sender.test().await, asker) }.boxed(),
        });
    }

    fn finish_check(&mut self, (check, delivery, asker): Checked) {
        let now = self.store.clock.now();
        self.note(now, &delivery);
        if !delivery.reply.as_ref().is_err_and(Failure::is_no_attempt) {
            self.attempts.push(delivery.attempt.clone());
        }
        if check == Check::Handshake {
            self.machine.handle_handshake(now, delivery.reply);
        }
        self.answer_once_stored(asker, delivery.attempt);
    }

    fn finish_store_request(&mut self, reply: StoreReply) {
        (self.store_request, self.unanswered.1) = (None, 0);
        self.machine.handle_store_reply(self.store.clock.now(), reply, &mut self.share);
        self.waiting_on_store.drain(..).for_each(|answer| answer());
    }

    fn answer_once_stored<T: Send + 'static>(&mut self, asker: Option<oneshot::Sender<T>>, answer: T) {
        self.waiters.extend(asker.map(|asker| Box::new(move || _ = asker.send(answer)) as Box<_>));
        self.machine.handle_arrival();
    }

    fn obey(&mut self, instruction: Instruction) {
        let now = self.store.clock.now();
        match instruction {
            Instruction::Obey(command, asker) => {
                match command {
                    Command::Pause => self.machine.handle_pause(),
                    Command::Resume => self.machine.handle_resume(now),
                    Command::RetryNow => self.machine.handle_retry_now(),
                    Command::NotePurge => self.machine.handle_purge(),
                    Command::NoteReplay => self.machine.handle_replay(),
                }
                self.answer_once_stored(Some(asker), ());
            }
            Instruction::Check(check, asker) => self.start_check(check, Some(asker)),
            Instruction::IsSending(seq, asker) => {
                let is_sending = self.machine.is_sending(seq);
                if self.attempts.is_empty() && self.store_request.is_none() {
                    let _ = asker.send(is_sending);
                } else {
                    self.answer_once_stored(Some(asker), is_sending);
                }
            }
            Instruction::Reconfigure(sender, fingerprint, asker) => {
                if self.machine.handle_config(now, sender.settings(fingerprint)) {
                    self.abort_requests();
                }
                self.sender = sender;
                self.show_stats(now);
                let _ = asker.send(());
            }
            Instruction::Stop(deadline) => {
                self.machine.handle_stop();
                self.stop_by = Some(deadline);
            }
        }
    }

    fn ring(&mut self) {
        let now = Instant::now();
        if self.prune_at.is_some_and(|at| at <= now) {
            self.prune_at = self.sender.client.prune(now);
        }
        if self.stop_by.is_some_and(|deadline| deadline <= now) {
            self.abort_requests();
            self.machine.handle_aborted();
            // Leaves time for the last request to the store without ringing again.
            self.stop_by = Some(now + Duration::from_secs(60));
        }
    }

    fn abort_requests(&mut self) {
        self.requests = JoinSet::new();
        self.checks.clear();
    }
}
