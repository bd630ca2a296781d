//! What both stores must do. Each runs these through [`shared_tests`].

pub mod model;
pub mod scenarios;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::*;
use crate::basics::name::Tenant;
use crate::event::{Draft, Seq};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Restart {
    Clean,
    Killed,
    /// Killed, and with all gone that the store can make anew.
    Rebuilt,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum State {
    Waiting,
    Retrying(u32),
    Dead,
}

impl From<Place> for State {
    fn from(place: Place) -> Self {
        match place {
            Place::Waiting => Self::Waiting,
            Place::Retrying { attempts, .. } => Self::Retrying(attempts),
            Place::Dead(_) => Self::Dead,
        }
    }
}

pub type Queues = BTreeMap<QueueId, BTreeMap<Seq, State>>;

/// A store under test, with what the daemon does for it in its own way.
pub trait Subject {
    fn new(limits: Limits) -> Self;

    fn store(&self) -> Arc<dyn Store>;

    fn attach(&self, queue: &QueueId, settings: QueueSettings);

    fn detach(&self, queue: &QueueId);

    fn reclaim(&self);

    /// Leaves no queue attached.
    fn restart(&mut self, how: Restart);

    /// Those that are not empty, read past the store's interface. No event has a number beyond `last`.
    fn stored_queues(&self, last: Seq) -> Queues;

    /// Checks the store's own counts against what the queues should hold.
    fn check_accounts(&self, queues: &Queues);
}

macro_rules! shared_tests {
    ($subject:ty $(, #[$attribute:meta])?) => {
        shared_tests!(@each $subject, [$(#[$attribute])?],
            model::the_store_agrees_with_a_simple_model,
            scenarios::a_stuck_key_holds_up_no_other_also_after_a_restart_and_then_drains_in_order,
            scenarios::a_probe_from_anywhere_in_a_backlog_gets_only_the_first_event_of_a_key,
            scenarios::a_repeat_has_the_same_tenant_id_and_type_and_other_events_with_the_id_are_marked,
            scenarios::a_tenants_events_are_listed_in_either_order,
            scenarios::a_tenant_may_have_any_character,
        );
    };
    (@each $subject:ty, $attributes:tt, $($module:ident::$name:ident,)*) => {
        $(shared_tests!(@one $subject, $attributes, $module::$name);)*
    };
    (@one $subject:ty, [$($attribute:tt)*], $module:ident::$name:ident) => {
        #[test]
        $($attribute)*
        fn $name() {
            crate::store::tests::$module::$name::<$subject>();
        }
    };
}
pub(super) use shared_tests;

pub fn roomy<S: Subject>() -> S {
    S::new(Limits { min_free: 0, ..Limits::default() })
}

pub fn queue(name: &str, tenant: Tenant) -> QueueId {
    QueueId::new(name.parse().unwrap(), tenant)
}

pub fn wait_for<T>(answer: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(answer)
}

pub fn of_tenant(tenant: &str) -> Draft<'static> {
    Draft { kind: "t".into(), payload: "1", tenant: Some(tenant.to_owned().into()), ..Draft::default() }
}

pub fn submit<'a>(
    store: &dyn Store,
    events: impl IntoIterator<Item = (Draft<'a>, Vec<&'a QueueId>)>,
) -> Vec<Receipt> {
    let mut submission = Submission::default();
    events.into_iter().for_each(|(draft, queues)| submission.push(&draft, &queues));
    wait_for(store.submit(submission)).unwrap()
}

pub fn want(events: u64) -> Want {
    Want { fresh_events: events, retries: 2, bytes: usize::MAX, ..Want::default() }
}

pub fn claim(store: &dyn Store, queue: &QueueId, events: u64) -> Vec<Seq> {
    // A report waits until the queues have all that was acknowledged.
    store.queue_report(queue).unwrap();
    store.claim(queue, want(events), |_| ()).unwrap().fresh.iter().map(|item| item.seq).collect()
}

pub fn settle(store: &dyn Store, queue: &QueueId, events: impl IntoIterator<Item = Seq>, outcome: Outcome) {
    store.settle(queue, &mut vec![Settlement { events: events.into_iter().collect(), outcome }]).unwrap();
}

pub fn retry_in(store: &dyn Store, attempts: u32, seconds: u64) -> Outcome {
    let due = store.clock().now() + Duration::from_secs(seconds) - Duration::from_secs(1);
    Outcome::Retry { tries: Tries::of_attempts(attempts), due }
}
