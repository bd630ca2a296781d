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
use tokio_util::task::AbortOnDropHandle;

use super::budget::Share;
use super::machine::{
    Action, Claim, Dispatch, Failure, Machine, RequestId, Slowdown, Stalled, StoreReply, Waiting,
};
use super::reporter::{self, Reporter};
use super::sender::{Check, Sender, Sent};
use super::{LiveStats, render, store_io};
use crate::basics::fault_log::FaultLog;
use crate::basics::text::quoted;
use crate::basics::time::{Moment, WallTime};
use crate::event::{Code, Refusal, Seq};
use crate::spool::Lease;
use crate::store::{Attempt, Fingerprint, Store};

/// Something that an operator wants.
#[derive(Clone, Copy, Debug, serde::Serialize, serde::Deserialize)]
pub enum Command {
    Pause,
    Resume,
    RetryNow,
    NotePurge,
    NoteReplay,
}

pub enum Instruction {
    /// Answered once it has taken effect in the store, or with the store's error.
    Command(Command, oneshot::Sender<Result<(), Refusal>>),
    Check(Check, oneshot::Sender<Attempt>),
    /// Answered once the store has the outcome of each request that has ended.
    IsSending(Seq, oneshot::Sender<bool>),
    Reconfigure(Arc<Sender>, Fingerprint, oneshot::Sender<()>),
    /// What is still in flight at the deadline is aborted.
    Stop(Instant),
}

type FinishedCheck = (Check, Sent, Option<oneshot::Sender<Attempt>>);

/// Answers an instruction, given how the next request to the store has ended.
type Waiter = Box<dyn FnOnce(Result<(), Refusal>) + Send>;

pub struct Driver {
    machine: Machine,
    sender: Arc<Sender>,
    store: Arc<dyn Store>,
    /// Only in a group.
    lease: Option<Arc<Lease>>,
    share: Share,
    stats: Arc<Mutex<LiveStats>>,
    requests: JoinSet<(RequestId, Sent)>,
    checks: FuturesUnordered<BoxFuture<'static, FinishedCheck>>,
    store_request: Option<BoxFuture<'static, (StoreReply, io::Result<()>)>>,
    /// A task of its own, since a slice holds up the task that runs it.
    rendering: Option<AbortOnDropHandle<Claim>>,
    /// These two go with the next request to the store.
    attempts: Vec<Attempt>,
    waiters: Vec<Waiter>,
    waiting_on_store: Vec<Waiter>,
    stop_by: Option<Instant>,
    is_past_stop_deadline: bool,
    prune_at: Option<Instant>,
    reporter: Reporter,
    faults: FaultLog,
}

impl Driver {
    pub fn new(
        machine: Machine,
        sender: Arc<Sender>,
        lease: Option<Arc<Lease>>,
        share: Share,
        stats: Arc<Mutex<LiveStats>>,
    ) -> Self {
        let driver = Self {
            machine,
            store: sender.spool.store.clone(),
            sender,
            lease,
            share,
            stats,
            requests: JoinSet::new(),
            checks: FuturesUnordered::new(),
            store_request: None,
            rendering: None,
            attempts: Vec::new(),
            waiters: Vec::new(),
            waiting_on_store: Vec::new(),
            stop_by: None,
            is_past_stop_deadline: false,
            prune_at: None,
            reporter: Reporter::default(),
            faults: FaultLog::new("a queue cannot be read or updated", "the queue works again"),
        };
        driver.stats.lock().driver_started_at = Some(WallTime::now());
        driver.publish_stats(driver.store.clock().now(), None);
        driver
    }

    /// Boxed, because the task would otherwise keep room for the driver twice, and for 32 instructions.
    pub async fn run(
        mut self: Box<Self>,
        mut instructions: mpsc::UnboundedReceiver<Box<Instruction>>,
        arrivals: Arc<Notify>,
    ) {
        let wakeup = self.share.wakeup.clone();
        let mut arrival = pin!(arrivals.notified());
        let mut timer = pin!(tokio::time::sleep_until(Instant::now().into()));
        let mut timer_at = None;
        loop {
            if self.lease.as_ref().is_some_and(|lease| !lease.is_held()) {
                drop(instructions);
                return self.abandon().await;
            }
            let now = self.store.clock().now();
            self.act(now);
            if self.machine.is_finished() {
                return;
            }
            // A timer that fires early does no harm, and is cheaper than moving it all the time.
            let timeout = self.machine.poll_timeout(now).map(|at| self.store.clock().instant(at));
            let wake_at = [timeout, self.stop_by, self.prune_at].into_iter().flatten().min();
            if let Some(at) = wake_at.filter(|at| timer_at.is_none_or(|set| *at < set)) {
                timer.as_mut().reset(at.into());
                timer_at = Some(at);
            }
            tokio::select! {
                biased;
                Some(instruction) = instructions.recv() => self.handle_instruction(*instruction),
                Some((reply, result)) = OptionFuture::from(self.store_request.as_mut()) => {
                    let gives_up = result.as_ref().is_err_and(|error| self.stops_despite(error, &reply));
                    self.finish_store_request(reply, result);
                    if gives_up {
                        return;
                    }
                }
                () = &mut arrival => {
                    arrival.set(arrivals.notified());
                    self.machine.handle_arrival();
                }
                () = &mut timer, if timer_at.is_some() => {
                    timer_at = None;
                    self.handle_timer();
                }
                Some(checked) = self.checks.next() => self.finish_check(checked),
                Some(Ok(finished)) = self.requests.join_next() => {
                    self.finish_request(finished);
                    while let Some(Ok(finished)) = self.requests.try_join_next() {
                        self.finish_request(finished);
                    }
                }
                Some(Ok(claim)) = OptionFuture::from(self.rendering.as_mut()) => {
                    self.rendering = None;
                    self.machine.handle_rendered(self.store.clock().now(), claim, &mut self.share);
                }
                () = wakeup.notified(), if self.share.expects_wakeup() => {}
            }
        }
    }

    /// Records nothing more, since a request may have failed only because this process stood still.
    async fn abandon(&mut self) {
        self.abort_requests();
        // It must not overlap with those of the queue's next driver.
        OptionFuture::from(self.store_request.take()).await;
    }

    fn act(&mut self, now: Moment) {
        self.share.begin_round(&self.machine, self.checks.len());
        while let Some(action) = self.machine.poll_action(now, &mut self.share) {
            match action {
                Action::Send(request) => self.start_request(request),
                Action::Render(request) => {
                    let task = tokio::spawn(render::run(self.sender.endpoint.clone(), request));
                    self.rendering = Some(AbortOnDropHandle::new(task));
                }
                Action::Handshake => self.start_check(Check::Handshake, None),
                Action::Notify(notice) => reporter::tell(&self.sender.spool, &self.sender.endpoint, notice),
                Action::AskStore(request) => {
                    let (endpoint, attempts) =
                        (self.sender.endpoint.clone(), std::mem::take(&mut self.attempts));
                    self.waiting_on_store.append(&mut self.waiters);
                    self.store_request =
                        Some(store_io::run(self.store.clone(), endpoint, attempts, request).boxed());
                }
            }
        }
        self.share.end_round(&self.machine, self.checks.len());
        let waiting = self.machine.waiting(now, self.share.shortage().map(Into::into));
        if waiting == Err(Stalled) {
            let endpoint = &self.sender.endpoint.name;
            tracing::error!(%endpoint, "delivery had stalled, which is a bug; the queue is read again");
            self.machine.handle_stall(now);
        }
        self.publish_stats(now, waiting.unwrap_or_default());
    }

    fn publish_stats(&self, now: Moment, waiting: Option<Waiting>) {
        let (mut stats, health) = (self.stats.lock(), self.machine.health());
        stats.waiting = waiting;
        stats.state = self.machine.state();
        stats.in_flight = self.machine.in_flight();
        stats.window = self.machine.window();
        stats.failures_in_a_row = health.failures_in_a_row;
        stats.disabled_because.clone_from(&health.disabled);
        stats.resting_until = health.resting_until;
        stats.slowdown = self.machine.slowdown().or_else(|| {
            let since = stats.slowdown.map_or(now, |slowdown| slowdown.since);
            let (window, gap) = (stats.in_flight, Duration::ZERO);
            self.share.shortage().map(|shortage| Slowdown { reason: shortage.into(), since, window, gap })
        });
    }

    fn start_request(&mut self, request: Dispatch) {
        let sender = self.sender.clone();
        let sending = async move { (request.id, sender.deliver(request).await) };
        match self.lease.clone() {
            Some(lease) => self.requests.spawn(async move { lease.confine(Box::pin(sending)).await }),
            None => self.requests.spawn(sending),
        };
    }

    fn finish_request(&mut self, (id, sent): (RequestId, Sent)) {
        let now = self.store.clock().now();
        self.stats.lock().note(now, &sent);
        self.note(now, &sent);
        if !sent.reply.as_ref().is_err_and(Failure::is_no_attempt) {
            self.attempts.push(sent.attempt);
        }
        self.machine.handle_late_start(id, sent.queued);
        self.machine.handle_reply(now, id, sent.reply);
    }

    fn note(&mut self, now: Moment, sent: &Sent) {
        self.reporter.log_attempt(now, &self.sender.endpoint.name, &sent.attempt);
        self.prune_at = self.prune_at.or_else(|| self.sender.client.prune(Instant::now()));
    }

    fn start_check(&mut self, check: Check, reply_to: Option<oneshot::Sender<Attempt>>) {
        let sender = self.sender.clone();
        let sending = async move {
            let sent = match &check {
                Check::Handshake => sender.handshake().await,
                Check::Test(event) => sender.test(event).await,
            };
            (check, sent, reply_to)
        }
        .boxed();
        self.checks.push(match self.lease.clone() {
            Some(lease) => async move { lease.confine(sending).await }.boxed(),
            None => sending,
        });
    }

    fn finish_check(&mut self, (check, sent, reply_to): FinishedCheck) {
        let now = self.store.clock().now();
        let is_attempt = !sent.reply.as_ref().is_err_and(Failure::is_no_attempt);
        // A test that was never sent says nothing of the receiver.
        if is_attempt || check == Check::Handshake {
            self.stats.lock().note_check(&check, &sent);
            self.note(now, &sent);
        }
        if is_attempt {
            self.attempts.push(sent.attempt.clone());
        }
        if check == Check::Handshake {
            self.machine.handle_handshake(now, sent.reply);
        }
        self.answer_once_stored(reply_to, sent.attempt);
    }

    /// Whether a driver that is stopping ends after this error. In a group the error may pass, so it tries
    /// until its deadline to store its outcomes, which spares the receiver their repeats.
    fn stops_despite(&self, error: &io::Error, reply: &StoreReply) -> bool {
        let has_outcomes = reply.result.as_ref().is_err_and(|left| !left.settlements.is_empty())
            || !self.attempts.is_empty()
            || self.machine.in_flight() > 0;
        let may_retry = self.lease.is_some() && !self.is_past_stop_deadline && !has_moved(error);
        self.stop_by.is_some() && !(has_outcomes && may_retry)
    }

    fn finish_store_request(&mut self, reply: StoreReply, result: io::Result<()>) {
        self.store_request = None;
        self.machine.handle_store_reply(self.store.clock().now(), reply, &mut self.share);
        let name = &self.sender.endpoint.name;
        self.faults.note(result.as_ref().map_err(|error| format!("the queue of {}: {error}", quoted(name))));
        let answer = match result.err().filter(|_| self.lease.is_some()) {
            None => Ok(()),
            // If the queue goes to another node, the waiters are dropped with this driver, and ask there.
            Some(error) if has_moved(&error) || is_unanswered(&error) => {
                return self.waiters.append(&mut self.waiting_on_store);
            }
            Some(error) => Err(Code::StorageFailed
                .because(format!("the queue of {} cannot be read or updated: {error}", quoted(name)))),
        };
        self.waiting_on_store.drain(..).for_each(|waiter| waiter(answer.clone()));
    }

    fn after_next_store_request(&mut self, waiter: impl FnOnce(Result<(), Refusal>) + Send + 'static) {
        self.waiters.push(Box::new(waiter));
        self.machine.handle_arrival();
    }

    /// For an answer that is true even if the store fails.
    fn answer_once_stored<T: Send + 'static>(&mut self, reply_to: Option<oneshot::Sender<T>>, answer: T) {
        self.after_next_store_request(move |_| _ = reply_to.map(|reply_to| reply_to.send(answer)));
    }

    fn handle_instruction(&mut self, instruction: Instruction) {
        let now = self.store.clock().now();
        match instruction {
            Instruction::Command(command, reply_to) => {
                match command {
                    Command::Pause => self.machine.handle_pause(),
                    Command::Resume => self.machine.handle_resume(now),
                    Command::RetryNow => self.machine.handle_retry_now(),
                    Command::NotePurge => self.machine.handle_purge(),
                    Command::NoteReplay => self.machine.handle_replay(),
                }
                self.after_next_store_request(move |stored| _ = reply_to.send(stored));
            }
            Instruction::Check(check, reply_to) => self.start_check(check, Some(reply_to)),
            Instruction::IsSending(seq, reply_to) => {
                let is_sending = self.machine.is_sending(seq);
                if self.attempts.is_empty() && self.store_request.is_none() {
                    let _ = reply_to.send(is_sending);
                } else {
                    self.answer_once_stored(Some(reply_to), is_sending);
                }
            }
            Instruction::Reconfigure(sender, fingerprint, reply_to) => {
                if self.machine.handle_config(now, sender.settings(fingerprint)) {
                    self.abort_requests();
                }
                self.sender = sender;
                let waiting = self.stats.lock().waiting;
                self.publish_stats(now, waiting);
                let _ = reply_to.send(());
            }
            Instruction::Stop(deadline) => {
                self.machine.handle_stop();
                self.stop_by = Some(self.stop_by.map_or(deadline, |earlier| earlier.min(deadline)));
            }
        }
    }

    fn handle_timer(&mut self) {
        let now = Instant::now();
        if self.prune_at.is_some_and(|at| at <= now) {
            self.prune_at = self.sender.client.prune(now);
        }
        if self.stop_by.is_some_and(|deadline| deadline <= now) {
            self.abort_requests();
            self.machine.handle_aborted();
            self.is_past_stop_deadline = true;
            // Leaves time for the last request to the store before the timer fires again.
            self.stop_by = Some(now + Duration::from_secs(60));
        }
    }

    fn abort_requests(&mut self) {
        self.requests = JoinSet::new();
        self.checks.clear();
    }
}

/// Whether the store says that another node owns the queue.
fn has_moved(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::NotFound
}

/// Whether the database was not reached. If that lasts, the lease ends.
fn is_unanswered(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::ConnectionAborted | io::ErrorKind::TimedOut)
}
