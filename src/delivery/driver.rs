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

use super::courier::{Courier, Delivery};
use super::machine::{Action, FlightId, Machine, Report, Request};
use super::reporter::{self, Reporter};
use super::{Vitals, errand};
use crate::store::{Attempt, Fingerprint, Store};
use crate::time::Moment;
use crate::trouble::Trouble;

/// Something that an operator wants.
#[derive(Clone, Copy, Debug)]
pub enum Order {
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

pub enum Command {
    /// Answered once it has taken effect in the store.
    Obey(Order, oneshot::Sender<()>),
    Check(Check, oneshot::Sender<Attempt>),
    Reconfigure(Arc<Courier>, Fingerprint, oneshot::Sender<()>),
    /// What is still in flight at the deadline is aborted.
    Stop(Instant),
}

type Checked = (Check, Delivery, Option<oneshot::Sender<Attempt>>);

pub struct Driver {
    machine: Machine,
    courier: Arc<Courier>,
    store: Arc<Store>,
    vitals: Arc<Mutex<Vitals>>,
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
    trouble: Trouble,
}

impl Driver {
    pub fn new(machine: Machine, courier: Arc<Courier>, vitals: Arc<Mutex<Vitals>>) -> Self {
        let driver = Self {
            machine,
            store: courier.spool.store.clone(),
            courier,
            vitals,
            flights: JoinSet::new(),
            checks: FuturesUnordered::new(),
            errand: None,
            attempts: Vec::new(),
            waiters: Vec::new(),
            waiting_on_errand: Vec::new(),
            stop_by: None,
            prune_at: None,
            reporter: Reporter::default(),
            trouble: Trouble::new("a queue cannot be read or updated", "the queue works again"),
        };
        driver.show_vitals();
        driver
    }

    /// Boxed, because the task would otherwise keep room for the driver twice, and for 32 commands.
    pub async fn run(
        mut self: Box<Self>,
        mut commands: mpsc::UnboundedReceiver<Box<Command>>,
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
                    if self.trouble.note(result).is_none() && self.stop_by.is_some() {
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
                    reporter::tell(&self.courier.spool, &self.courier.endpoint.name, notice)
                }
                Action::Run(errand) => {
                    let (endpoint, attempts) =
                        (self.courier.endpoint.clone(), std::mem::take(&mut self.attempts));
                    self.waiting_on_errand.append(&mut self.waiters);
                    self.errand = Some(errand::run(self.store.clone(), endpoint, attempts, errand).boxed());
                }
            }
        }
        self.show_vitals();
    }

    fn show_vitals(&self) {
        let (mut vitals, standing) = (self.vitals.lock(), self.machine.standing());
        vitals.state = self.machine.state();
        vitals.in_flight = self.machine.in_flight();
        vitals.failures_in_a_row = standing.failures_in_a_row;
        vitals.disabled_because.clone_from(&standing.disabled);
        vitals.resting_until = standing.resting_until;
    }

    fn launch(&mut self, request: Request) {
        let courier = self.courier.clone();
        self.flights.spawn(async move { (request.id, courier.deliver(request).await) });
    }

    fn land(&mut self, (id, delivery): (FlightId, Delivery)) {
        let now = self.store.clock.now();
        self.note(now, &delivery);
        self.attempts.push(delivery.attempt);
        self.machine.handle_reply(now, id, delivery.reply);
    }

    fn note(&mut self, now: Moment, delivery: &Delivery) {
        self.vitals.lock().note(now, delivery);
        self.reporter.log_attempt(now, &self.courier.endpoint.name, &delivery.attempt);
        self.prune_at = self.prune_at.or_else(|| self.courier.client.prune(Instant::now()));
    }

    fn start_check(&mut self, check: Check, asker: Option<oneshot::Sender<Attempt>>) {
        let courier = self.courier.clone();
        self.checks.push(match check {
            Check::Handshake => async move { (check, courier.handshake().await, asker) }.boxed(),
            Check::Test => async move { (check, courier.test().await, asker) }.boxed(),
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

    fn obey(&mut self, command: Command) {
        let now = self.store.clock.now();
        match command {
            Command::Obey(order, asker) => {
                match order {
                    Order::Pause => self.machine.handle_pause(),
                    Order::Resume => self.machine.handle_resume(now),
                    Order::RetryNow => self.machine.handle_retry_now(),
                    Order::NotePurge => self.machine.handle_purge(),
                    Order::NoteReplay => self.machine.handle_replay(),
                }
                self.answer_after_errand(Some(asker), ());
            }
            Command::Check(check, asker) => self.start_check(check, Some(asker)),
            Command::Reconfigure(courier, fingerprint, asker) => {
                if self.machine.handle_config(now, courier.endpoint.policy.clone(), fingerprint) {
                    self.abort_requests();
                }
                self.courier = courier;
                self.show_vitals();
                let _ = asker.send(());
            }
            Command::Stop(deadline) => {
                self.machine.handle_stop();
                self.stop_by = Some(deadline);
            }
        }
    }

    fn ring(&mut self) {
        let now = Instant::now();
        if self.prune_at.is_some_and(|at| at <= now) {
            self.prune_at = self.courier.client.prune(now);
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
