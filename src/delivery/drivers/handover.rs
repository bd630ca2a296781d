//! Drivers that come and go with a node's ownership of their queues. Nothing here waits for one, so a
//! slow receiver holds up no other endpoint's move.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{Drivers, Instruction, LiveStats};
use crate::basics::name::{EndpointName, QueueId, plain_name};
use crate::config::Endpoint;
use crate::spool::Lease;
use crate::transport::Network;

const STOP_POLL_INTERVAL: Duration = Duration::from_millis(10);

#[derive(Default)]
pub struct Handovers {
    stopping: BTreeSet<EndpointName>,
    /// Of endpoints that other nodes now have, so that a move empties no chart.
    former_stats: BTreeMap<EndpointName, (QueueId, Arc<Mutex<LiveStats>>)>,
}

impl Handovers {
    pub fn forget(&mut self, name: &EndpointName) {
        self.stopping.remove(name);
        self.former_stats.remove(name);
    }

    pub fn stats(&self, name: &str) -> Option<Arc<Mutex<LiveStats>>> {
        let found = self.former_stats.get(plain_name(name));
        found.filter(|(queue, _)| queue.is_called(name)).map(|(_, stats)| stats.clone())
    }

    pub fn take_stats(&mut self, queue: &QueueId) -> Option<Arc<Mutex<LiveStats>>> {
        self.former_stats
            .remove(queue.endpoint())
            .filter(|(former, _)| former == queue)
            .map(|(_, stats)| stats)
    }
}

impl Drivers {
    /// The endpoints must have no driver. Theirs end with the lease.
    pub fn start_under<'a>(
        &self,
        lease: &Arc<Lease>,
        endpoints: impl Iterator<Item = &'a Arc<Endpoint>>,
        network: &Arc<Network>,
    ) {
        for endpoint in endpoints {
            self.start(endpoint, network, Some(lease.clone()));
        }
    }

    pub fn queues(&self) -> Vec<QueueId> {
        self.members.read().values().map(|member| member.queue.clone()).collect()
    }

    /// Requests in flight have until `deadline`. Gives the number of drivers that were not stopping already.
    pub fn begin_stopping(&self, queues: &[QueueId], deadline: Instant) -> usize {
        let mut handovers = self.handovers.lock();
        let (members, before) = (self.members.read(), handovers.stopping.len());
        for queue in queues {
            if let Some(member) = members.get(queue.endpoint()).filter(|member| member.queue == *queue) {
                let _ = member.handle.instructions.send(Instruction::Stop(deadline).into());
                handovers.stopping.insert(queue.endpoint().clone());
            }
        }
        handovers.stopping.len() - before
    }

    pub fn begin_stopping_all(&self, deadline: Instant) {
        self.begin_stopping(&self.queues(), deadline);
    }

    /// As [`Self::begin_stopping_all`], and no driver starts after it.
    pub fn begin_shutting_down(&self, deadline: Instant) {
        self.is_shut_down.store(true, Ordering::SeqCst);
        self.begin_stopping_all(deadline);
    }

    /// The queues whose drivers have ended since they were told to stop.
    pub fn take_stopped(&self) -> Vec<QueueId> {
        let (Handovers { stopping, former_stats }, mut stopped) = (&mut *self.handovers.lock(), Vec::new());
        stopping.retain(|name| {
            let mut members = self.members.write();
            if members.get(name).is_some_and(|member| !member.task.is_finished()) {
                return true;
            }
            if let Some(member) = members.remove(name) {
                self.spool.store.detach(&member.queue);
                former_stats.insert(name.clone(), (member.queue.clone(), member.handle.stats));
                stopped.push(member.queue);
            }
            false
        });
        stopped
    }

    pub async fn all_stopped(&self) {
        while !self.members.read().values().all(|member| member.task.is_finished()) {
            tokio::time::sleep(STOP_POLL_INTERVAL).await;
        }
    }
}
