//! The way in for every event: routed, then stored.

mod config_in_use;
mod lease;
mod own_events;

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use arc_swap::ArcSwapOption;
use compact_str::CompactString;
use parking_lot::RwLock;

pub use config_in_use::ConfigInUse;
pub use lease::Lease;
pub use own_events::about_endpoint;

use crate::basics::name::QueueId;
use crate::event::{Draft, Refusal};
use crate::processor::{self, TenantLocks};
use crate::routing::{Allowance, Decision, Router, TooDear};
use crate::store::{Store, Submission};
use crate::telemetry::Tracer;

/// Bounds the lists of recipients that are held before equal ones are merged.
const DEAR_EVENTS_AT_A_TIME: usize = 256;

/// A tenant's events of this size are routed one at a time, so that each can stay parsed between its slices.
const LARGE_EVENT: usize = 64 << 10;

/// Dear events are routed again if a recipient has gone meanwhile. A limit keeps a stream of deletions from
/// holding them for ever.
const MOST_ROUTINGS: usize = 3;

/// Events in the order in which they will be stored. The dear ones have no recipients until [`Spool::finish`].
#[derive(Default)]
pub struct Routing {
    submission: Submission,
    allowance: Allowance,
    /// The places of the dear events, by tenant.
    dear: BTreeMap<Option<CompactString>, Vec<usize>>,
}

impl Routing {
    pub fn with_capacity(bytes: usize) -> Self {
        Self { submission: Submission::with_capacity(bytes), ..Self::default() }
    }

    /// For adding events whose recipients are known.
    pub fn submission_mut(&mut self) -> &mut Submission {
        &mut self.submission
    }

    /// The submission, unless it has dear events.
    #[expect(clippy::result_large_err, reason = "both hold the same submission")]
    pub fn try_finish(self) -> Result<Submission, Self> {
        if self.is_dear() { Err(self) } else { Ok(self.submission) }
    }

    pub fn is_dear(&self) -> bool {
        !self.dear.is_empty()
    }

    pub fn events(&self) -> usize {
        self.submission.events()
    }

    /// The bytes of the events.
    pub fn size(&self) -> usize {
        self.submission.size()
    }

    /// The tenant with the most dear events.
    pub fn dearest_tenant(&self) -> Option<&str> {
        self.dear.iter().max_by_key(|(_, places)| places.len())?.0.as_deref()
    }
}

pub struct Spool {
    pub store: Arc<dyn Store>,
    pub tracer: Tracer,
    router: RwLock<Router>,
    routing_large: TenantLocks,
    /// Only in a group.
    lease: ArcSwapOption<Lease>,
}

impl Spool {
    pub fn new(store: Arc<dyn Store>) -> Self {
        Self {
            store,
            tracer: Tracer::default(),
            router: RwLock::default(),
            routing_large: TenantLocks::default(),
            lease: ArcSwapOption::empty(),
        }
    }

    pub fn require(&self, lease: Arc<Lease>) {
        self.lease.store(Some(lease));
    }

    /// A node without a lease may have missed a change of the endpoints, so its routing must not be stored.
    pub fn check_lease(&self) -> Result<(), Refusal> {
        if self.lease.load().as_ref().is_none_or(|lease| lease.is_held()) {
            Ok(())
        } else {
            Err(Lease::refusal())
        }
    }

    pub fn set_router(&self, router: Router) {
        // The old one is dropped once the lock is free.
        let _old = std::mem::replace(&mut *self.router.write(), router);
    }

    /// Adds an event to `routing`, and fixes its recipients at once unless that is dear.
    pub fn add(&self, event: &Draft, routing: &mut Routing) {
        let router = self.router.read();
        let recipients = router.recipients(event, &mut routing.allowance).unwrap_or_else(|TooDear| {
            let tenant = event.tenant.as_deref().map(Into::into);
            routing.dear.entry(tenant).or_default().push(routing.submission.events());
            Default::default()
        });
        routing.submission.push(event, &recipients);
    }

    /// Fixes the recipients of the dear events, each in its own tenant's time.
    pub async fn finish(&self, routing: Routing) -> Result<Submission, Refusal> {
        match routing.try_finish() {
            Ok(submission) => Ok(submission),
            Err(routing) => Box::pin(self.route_dear(routing)).await,
        }
    }

    async fn route_dear(&self, Routing { mut submission, dear, .. }: Routing) -> Result<Submission, Refusal> {
        // A lease that has lapsed now may be back by the commit, with a change that these events would miss.
        self.check_lease()?;
        for _ in 0..MOST_ROUTINGS {
            let mut all_recipients = HashSet::new();
            for (tenant, places) in &dear {
                for places in places.chunks(DEAR_EVENTS_AT_A_TIME) {
                    let events = Vec::from_iter(places.iter().map(|place| submission.draft(*place)));
                    let recipients = self.decide(tenant.as_deref(), &events).await;
                    for (place, recipients) in places.iter().zip(recipients) {
                        submission.set_recipients(*place, &recipients);
                        all_recipients.extend(recipients);
                    }
                }
            }
            let router = self.router.read();
            if all_recipients.iter().all(|queue| router.has(queue)) {
                break;
            }
        }
        Ok(submission)
    }

    /// Gives each event's recipients. A slice can end between any two endpoints.
    async fn decide(&self, tenant: Option<&str>, events: &[Draft<'_>]) -> Vec<Vec<QueueId>> {
        let has_large = events.iter().any(|event| event.payload.len() >= LARGE_EVENT);
        let _guard = if has_large { Some(self.routing_large.lock(tenant).await) } else { None };
        let (mut decided, mut unfinished) = (Vec::with_capacity(events.len()), None);
        while decided.len() < events.len() {
            processor::slice(tenant, |slice| {
                while let Some(event) = events.get(decided.len()) {
                    let decision = unfinished.get_or_insert_with(|| self.router.read().decision(event));
                    if decision.ask_next_endpoint().is_break() {
                        decided.extend(unfinished.take().map(Decision::finish));
                    }
                    if slice.is_spent() {
                        unfinished.iter_mut().for_each(Decision::pause);
                        break;
                    }
                }
            })
            .await;
            // A permit may be free at once, and then only this lets a producer's hanging up end the work.
            tokio::task::yield_now().await;
        }
        decided
    }
}
