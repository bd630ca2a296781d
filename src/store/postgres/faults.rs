//! What keeps this node from accepting or delivering, as its work and its probes (`monitor.rs`) have found.

use std::collections::BTreeMap;
use std::io;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::PostgresStore;
use crate::basics::text::{count, quoted};

/// A probe cannot repeat every failure, so one that has not come again is believed for this long.
const MEMORY: Duration = Duration::from_secs(10);
/// After a write has found the disk full, the next is not tried for this long.
const PAUSE_WHEN_FULL: Duration = Duration::from_secs(1);
const MOST_NAMED: usize = 3;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Activity {
    Leasing,
    Accepting,
    DrainingOutbox,
    DrainingHeldRows,
    ProbingIntake,
    Claiming,
    GivingTurns,
    Settling,
    MovingEndpoints,
    ProbingDelivery,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum FaultKind {
    /// The node has no lease, and so neither accepts nor delivers.
    Lease,
    DiskFull,
    /// The database does not take events.
    Intake,
    /// The queues cannot be read or updated.
    Delivery,
    /// Some endpoints' queues are damaged or locked. The node is healthy for the others.
    Queue,
}

#[derive(Clone, Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Fault {
    pub kind: FaultKind,
    /// With the cause.
    pub message: String,
}

#[derive(Default)]
pub struct Faults(Mutex<Known>);

#[derive(Default)]
struct Known {
    failures: BTreeMap<Activity, Failure>,
    disk_full: Option<Failure>,
}

struct Failure {
    at: Instant,
    kind: io::ErrorKind,
    cause: String,
}

impl Activity {
    fn fault_kind(self) -> FaultKind {
        match self {
            Self::Leasing => FaultKind::Lease,
            Self::Accepting | Self::DrainingOutbox | Self::DrainingHeldRows | Self::ProbingIntake => {
                FaultKind::Intake
            }
            Self::Claiming
            | Self::GivingTurns
            | Self::Settling
            | Self::MovingEndpoints
            | Self::ProbingDelivery => FaultKind::Delivery,
        }
    }
}

impl FaultKind {
    pub const ALL: [Self; 5] = [Self::Lease, Self::DiskFull, Self::Intake, Self::Delivery, Self::Queue];

    pub fn name(self) -> &'static str {
        match self {
            Self::Lease => "lease",
            Self::DiskFull => "disk_full",
            Self::Intake => "intake",
            Self::Delivery => "delivery",
            Self::Queue => "queue",
        }
    }
}

impl Faults {
    pub fn note<T>(&self, activity: Activity, result: &io::Result<T>) {
        match result {
            Ok(_) => self.note_success(activity),
            Err(error) => self.note_failure(activity, error),
        }
    }

    pub(super) fn note_success(&self, activity: Activity) {
        self.0.lock().failures.remove(&activity);
    }

    pub(super) fn note_failure(&self, activity: Activity, error: &io::Error) {
        let (mut known, failure) =
            (self.0.lock(), Failure { at: Instant::now(), kind: error.kind(), cause: error.to_string() });
        match failure.kind {
            io::ErrorKind::StorageFull => known.disk_full = Some(failure),
            _ => _ = known.failures.insert(activity, failure),
        }
    }

    /// A node that is called unhealthy may get no more events, so a probe must be able to end a fault.
    pub(super) fn note_probe(&self, probe: Activity, result: &io::Result<()>) {
        self.note(probe, result);
        if result.is_ok() {
            self.0.lock().failures.retain(|activity, failure| {
                let is_over =
                    failure.kind == io::ErrorKind::ConnectionAborted || failure.at.elapsed() >= MEMORY;
                activity.fault_kind() != probe.fault_kind() || !is_over
            });
        }
    }

    /// For when the node has joined again, perhaps on another server.
    pub fn forget_failures(&self) {
        self.0.lock().failures.clear();
    }

    pub(super) fn note_room(&self) {
        self.0.lock().disk_full = None;
    }

    pub(super) fn is_disk_full(&self) -> bool {
        self.0.lock().disk_full.is_some()
    }

    /// Fails if a write has just found the disk full. Each try costs a connection, and leaves dead rows.
    pub(super) fn check_room(&self) -> io::Result<()> {
        match self.0.lock().disk_full.as_ref().filter(|failure| failure.at.elapsed() < PAUSE_WHEN_FULL) {
            Some(failure) => Err(io::Error::new(failure.kind, failure.cause.clone())),
            None => Ok(()),
        }
    }

    /// What keeps a starting node from joining, as far as it knows.
    pub fn first_cause(&self) -> Option<String> {
        let known = self.0.lock();
        known.disk_full.iter().chain(known.failures.values()).next().map(|failure| failure.cause.clone())
    }

    /// At most one of each kind.
    pub fn current(&self) -> Vec<Fault> {
        let known = self.0.lock();
        let first = |kind| {
            known
                .failures
                .iter()
                .find(|(activity, _)| activity.fault_kind() == kind)
                .map(|(_, failure)| failure)
        };
        let full =
            "the database's disk is full, so events are refused, and deliveries may not be recorded yet";
        let found = [
            (FaultKind::DiskFull, full, known.disk_full.as_ref()),
            (FaultKind::Intake, "the database does not take new events", first(FaultKind::Intake)),
            (FaultKind::Delivery, "events cannot be delivered", first(FaultKind::Delivery)),
        ];
        let fault = |(kind, what, failure): (_, _, Option<&Failure>)| {
            Some(Fault { kind, message: format!("{what}: {}", failure?.cause) })
        };
        found.into_iter().filter_map(fault).collect()
    }
}

impl PostgresStore {
    /// Names this node's endpoints whose queues are damaged or locked.
    pub fn queue_fault(&self) -> Option<Fault> {
        let mut causes = Vec::new();
        for own in self.owned.read().values() {
            causes.extend(
                own.progress.lock().fault.iter().map(|cause| format!("{} ({cause})", quoted(&own.id))),
            );
        }
        causes.sort_unstable();
        if causes.len() > MOST_NAMED {
            let more = causes.split_off(MOST_NAMED).len();
            causes.push(count(more as u64, "further endpoint"));
        }
        let message = format!("events cannot be delivered to {}", causes.join(", "));
        (!causes.is_empty()).then_some(Fault { kind: FaultKind::Queue, message })
    }
}
