//! The task that runs one endpoint's machine against the store and the network.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Instant;

use futures_util::future::{BoxFuture, OptionFuture};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::task::JoinSet;

use super::machine::{Action, FlightId, Machine, Report, Request};
use super::reporter::{self, Reporter};
use super::sender::{Delivery, Sender};
use super::{LiveStats, store_io};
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
    Reconfigure(Arc<Sender>, Fingerprint, oneshot::Sender<()>),
    /// What is still in flight at the deadline is aborted.
    Stop(Instant),
}

type Checked = (Check, Delivery, Option<oneshot::Sender<Attempt>>);

pub struct Driver {
    machine: Machine,
    sender: Arc<Sender>,
    store: Arc<Store>,
    stats: Arc<Mutex<LiveStats>>,
    flights: JoinSet<(FlightId, Delivery)>,
    checks: FuturesUnordered<BoxFuture<'static, Checked>>,
    errand: Option<BoxFuture<'static, (Report, io::Result<()>)>>,
    /// These two go with the next errand.
    attempts: Vec<Attempt>,
    waiters: Vec<Box<dyn FnOnce() + Send>>,
    waiting_on_errand: Vec<Box<dyn FnOnce() + Send>>,
    stop_by: Option<Instant>,
    prune_at: Option<Instant>,
    reporter: Reporter,
    faults: FaultLog,
}

impl Driver {
    pub fn new(machine: Machine, sender: Arc<Sender>, stats: Arc<Mutex<LiveStats>>) -> Self {
        let driver = Self {
            machine,
            store: sender.spool.store.clone(),
            sender,
            stats,
            flights: JoinSet::new(),
            checks: FuturesUnordered::new(),
            errand: None,
            attempts: Vec::new(),
            waiters: Vec::new(),
            waiting_on_errand: Vec::new(),
            stop_by: None,
            prune_at: None,
            reporter: Reporter::default(),
            faults: FaultLog::new("a queue cannot be read or updated", "the queue works again"),
        };
        driver.show_stats();
        driver
    }

    /// Boxed, because the task would otherwise keep room for the driver twice, and for 32 commands.
    pub async fn run(
        mut self: Box<Self>,
        mut commands: mpsc::UnboundedReceiver<Box<Instruction>>,
        arrivals: Arc<Notify>,
    ) {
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
                Some(command) = commands.recv() => self.obey(*command),
                Some((report, result)) = OptionFuture::from(self.errand.as_mut()) => {
                    self.finish_errand(report);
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
                Some(Ok(landed)) = self.flights.join_next() => {
                    self.land(landed);
                    while let Some(Ok(landed)) = self.flights.try_join_next() {
                        self.land(landed);
                    }
                }
            }
        }
    }

    fn act(&mut self, now: Moment) {
        while let Some(action) = self.machine.poll_action(now) {
            match action {
                Action::Send(request) => self.launch(request),
                Action::Handshake => self.start_check(Check::Handshake, None),
                Action::Tell(notice) => {
                    reporter::tell(&self.sender.spool, &self.sender.endpoint.name, notice)
                }
                Action::Run(errand) => {
                    let (endpoint, attempts) =
                        (self.sender.endpoint.clone(), std::mem::take(&mut self.attempts));
                    self.waiting_on_errand.append(&mut self.waiters);
                    self.errand = Some(store_io::run(self.store.clone(), endpoint, attempts, errand).boxed());
                }
            }
        }
        self.show_stats();
    }

    fn show_stats(&self) {
        let (mut stats, standing) = (self.stats.lock(), self.machine.standing());
        stats.state = self.machine.state();
        stats.in_flight = self.machine.in_flight();
        stats.failures_in_a_row = standing.failures_in_a_row;
        stats.disabled_because.clone_from(&standing.disabled);
        stats.resting_until = standing.resting_until;
    }

    fn launch(&mut self, request: Request) {
        let sender = self.sender.clone();
        self.flights.spawn(async move { (request.id, sender.deliver(request).await) });
    }

    fn land(&mut self, (id, delivery): (FlightId, Delivery)) {
        let now = self.store.clock.now();
        self.note(now, &delivery);
        self.attempts.push(delivery.attempt);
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
        if check == Check::Handshake {
            self.machine.handle_handshake(now, delivery.reply.is_ok());
        }
        self.attempts.push(delivery.attempt.clone());
        self.answer_after_errand(asker, delivery.attempt);
    }

    fn finish_errand(&mut self, report: Report) {
        self.errand = None;
        self.machine.handle_report(self.store.clock.now(), report);
        self.waiting_on_errand.drain(..).for_each(|answer| answer());
    }

    fn answer_after_errand<T: Send + 'static>(&mut self, asker: Option<oneshot::Sender<T>>, answer: T) {
        self.waiters.extend(asker.map(|asker| Box::new(move || _ = asker.send(answer)) as Box<_>));
        self.machine.handle_arrival();
    }

    fn obey(&mut self, command: Instruction) {
        let now = self.store.clock.now();
        match command {
            Instruction::Obey(order, asker) => {
                match order {
                    Command::Pause => self.machine.handle_pause(),
                    Command::Resume => self.machine.handle_resume(now),
                    Command::RetryNow => self.machine.handle_retry_now(),
                    Command::NotePurge => self.machine.handle_purge(),
                    Command::NoteReplay => self.machine.handle_replay(),
                }
                self.answer_after_errand(Some(asker), ());
            }
            Instruction::Check(check, asker) => self.start_check(check, Some(asker)),
            Instruction::Reconfigure(sender, fingerprint, asker) => {
                if self.machine.handle_config(now, sender.endpoint.policy.clone(), fingerprint) {
                    self.abort_requests();
                }
                self.sender = sender;
                self.show_stats();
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
            // Leaves time for the last errand without ringing again.
            self.stop_by = Some(now + std::time::Duration::from_secs(60));
        }
    }

    fn abort_requests(&mut self) {
        self.flights = JoinSet::new();
        self.checks.clear();
    }
}
