//! All endpoints' drivers, kept in step with the config.

mod handover;
mod observe;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use parking_lot::{Mutex, RwLock};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;

use super::budget::Budgets;
use super::driver::{Command, Driver, Instruction};
use super::machine::Machine;
use super::sender::{Check, Sender};
use super::{LiveStats, TurnedAway, fingerprint_with};
use crate::basics::name::{EndpointName, QueueId, Tenant, plain_name};
use crate::config::Endpoint;
use crate::event::{Refusal, Seq};
use crate::spool::{Lease, Spool};
use crate::store::{Attempt, Fingerprint};
use crate::transport::{self, Client, Network, TlsConfigs};

pub struct Drivers {
    pub budgets: Arc<Budgets>,
    spool: Arc<Spool>,
    members: RwLock<BTreeMap<EndpointName, Member>>,
    /// Locked before `members`, where both are.
    handovers: Mutex<handover::Handovers>,
    /// Also for endpoints whose drivers are on other nodes.
    turned_away: Mutex<BTreeMap<EndpointName, (QueueId, TurnedAway)>>,
    tls: Mutex<Arc<TlsConfigs>>,
    /// A reload that overlaps a stop must start no driver.
    is_shut_down: AtomicBool,
}

struct Member {
    queue: QueueId,
    handle: Handle,
    /// Kept over a reload that leaves its settings alone, with its connections and its token.
    client: Arc<Client>,
    task: JoinHandle<()>,
}

/// The way to one endpoint's driver. Its requests give `None` if the driver has gone meanwhile.
#[derive(Clone)]
pub struct Handle {
    instructions: mpsc::UnboundedSender<Box<Instruction>>,
    stats: Arc<Mutex<LiveStats>>,
}

impl Handle {
    pub async fn obey(&self, command: Command) -> Option<Result<(), Refusal>> {
        self.ask(|asker| Instruction::Command(command, asker)).await.ok()
    }

    pub async fn check(&self, check: Check) -> Option<Attempt> {
        self.ask(|asker| Instruction::Check(check, asker)).await.ok()
    }

    /// Whether a request with this event awaits its answer. If none does, the store has the latest on it.
    pub async fn is_sending(&self, seq: Seq) -> Option<bool> {
        self.ask(|asker| Instruction::IsSending(seq, asker)).await.ok()
    }

    fn ask<T>(&self, instruction: impl FnOnce(oneshot::Sender<T>) -> Instruction) -> oneshot::Receiver<T> {
        let (asker, answer) = oneshot::channel();
        let _ = self.instructions.send(instruction(asker).into());
        answer
    }
}

impl Drivers {
    pub fn new(spool: Arc<Spool>) -> Self {
        Self {
            budgets: Arc::default(),
            spool,
            members: RwLock::default(),
            handovers: Mutex::default(),
            turned_away: Mutex::default(),
            tls: Mutex::default(),
            is_shut_down: false.into(),
        }
    }

    /// `name` is an endpoint's, or `NAME/TENANT`.
    pub fn get(&self, name: &str) -> Option<Handle> {
        let members = self.members.read();
        members
            .get(plain_name(name))
            .filter(|member| member.queue.is_called(name))
            .map(|member| member.handle.clone())
    }

    /// Also while it stops.
    pub fn has(&self, name: &EndpointName) -> bool {
        self.members.read().contains_key(name)
    }

    pub fn set_limits(&self, max_requests: usize, max_memory: usize) {
        // Address races and lookups need sockets too.
        self.budgets.set_limits(max_requests.min(transport::max_sockets() / 4 * 3).max(1), max_memory);
    }

    /// Reads the system's certificate authorities again. If they have changed, updated endpoints connect anew.
    pub fn refresh_trust(&self) {
        let tls = self.tls.lock().clone();
        if !tls.is_trust_current() {
            *self.tls.lock() = Arc::default();
        }
    }

    /// Starts and updates drivers, and leaves others alone. Calls must not overlap.
    pub async fn start_or_update(&self, endpoints: &[Arc<Endpoint>], network: &Arc<Network>) {
        let mut running = Vec::new();
        for endpoint in endpoints {
            // Under another tenant the name stands for another queue.
            if self.members.read().get(&endpoint.name).is_some_and(|member| member.queue != endpoint.queue) {
                let former = self.members.write().remove(&endpoint.name);
                stop(former.into_iter().collect(), Instant::now()).await;
            }
            if self.has(&endpoint.name) {
                running.push(endpoint.clone());
            } else {
                self.start(endpoint, network, None);
            }
        }
        self.update(&running, network).await;
    }

    /// Updates those that have a driver.
    pub async fn update(&self, endpoints: &[Arc<Endpoint>], network: &Arc<Network>) {
        let mut updates = Vec::new();
        for endpoint in endpoints {
            if let Some(handle) = self.get(&endpoint.name) {
                let (sender, fingerprint) = self.sender(endpoint, network);
                if let Some(member) = self.members.write().get_mut(&endpoint.name) {
                    member.client = sender.client.clone();
                }
                updates.push(handle.ask(|asker| Instruction::Reconfigure(sender, fingerprint, asker)));
            }
        }
        for update in updates {
            let _ = update.await;
        }
    }

    /// Stops these endpoints' drivers. Their backlogs stay.
    pub async fn remove(&self, names: impl IntoIterator<Item = EndpointName>) {
        let mut leaving = Vec::new();
        for name in names {
            leaving.extend(self.members.write().remove(&name));
            self.handovers.lock().forget(&name);
        }
        for queue in stop(leaving, Instant::now()).await {
            self.spool.store.detach(&queue);
        }
    }

    pub async fn shut_down(&self, deadline: Instant) {
        self.is_shut_down.store(true, Ordering::SeqCst);
        let all = std::mem::take(&mut *self.members.write());
        stop(all.into_values().collect(), deadline).await;
    }

    fn start(&self, endpoint: &Arc<Endpoint>, network: &Arc<Network>, lease: Option<Arc<Lease>>) {
        let (sender, fingerprint) = self.sender(endpoint, network);
        let (store, queue) = (&self.spool.store, endpoint.queue.clone());
        let stats = self.handovers.lock().take_stats(&queue).unwrap_or_default();
        let mut members = self.members.write();
        if self.is_shut_down.load(Ordering::SeqCst) {
            return;
        }
        let (health, arrivals) = store.attach(&queue);
        let machine = Machine::new(store.clock().now(), sender.settings(fingerprint), health, rand::random());
        let share = self.budgets.share(match &endpoint.interest.tenant {
            Tenant::One(tenant) => Some(tenant),
            Tenant::None | Tenant::Any => None,
        });
        let (instructions, inbox) = mpsc::unbounded_channel();
        let client = sender.client.clone();
        let driver = Box::new(Driver::new(machine, sender, lease, share, stats.clone()));
        let task = tokio::spawn(driver.run(inbox, arrivals));
        members.insert(
            endpoint.name.clone(),
            Member { queue, handle: Handle { instructions, stats }, client, task },
        );
    }

    fn sender(&self, endpoint: &Arc<Endpoint>, network: &Arc<Network>) -> (Arc<Sender>, Fingerprint) {
        let (target, header_names) = (endpoint.target.clone(), endpoint.wire.header_names());
        let tls = self.tls.lock().clone();
        let former = self.members.read().get(&endpoint.name).map(|member| member.client.clone());
        let client = former
            .filter(|client| client.is_made_from(&target, &header_names, network, &tls))
            .unwrap_or_else(|| Arc::new(Client::new(target, header_names, network.clone(), tls)));
        let hash =
            |parts: &mut dyn Iterator<Item = &[u8]>| self.spool.store.fingerprint(&endpoint.queue, parts);
        let sender = Sender { endpoint: endpoint.clone(), client, spool: self.spool.clone() };
        (Arc::new(sender), fingerprint_with(endpoint, network, hash))
    }
}

async fn stop(members: Vec<Member>, deadline: Instant) -> Vec<QueueId> {
    for member in &members {
        let _ = member.handle.instructions.send(Instruction::Stop(deadline).into());
    }
    let mut queues = Vec::new();
    for member in members {
        let _ = member.task.await;
        queues.push(member.queue);
    }
    queues
}
