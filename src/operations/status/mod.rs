//! The daemon as a whole.

mod full_backlog;

use std::sync::atomic::Ordering;

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use self::full_backlog::{describe_full_backlog, is_backlog_full};
use super::slowdown::Slowed;
use super::waiting::WaitingFor;
use super::{Action, Caller, HasSeverity, Right, Scope, Severity};
use crate::basics::time::WallTime;
use crate::config::Origin;
use crate::daemon::{Daemon, shortage};
use crate::delivery::{self, Span, Tally};
use crate::event::{Code, Refusal};
use crate::group::{GroupStatus, Observed};
use crate::store::QueueReport;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Status {
    pub endpoints: Vec<EndpointStatus>,
    pub storage: Storage,
    /// Events accepted since the daemon started.
    pub accepted: u64,
    pub version: String,
    pub started_at: WallTime,
    /// The address of the TCP listener.
    pub http: Option<String>,
    /// Where tenants reach the portal.
    #[serde(default)]
    pub portal: Option<String>,
    /// Why the config file was not loaded, if the last reload failed.
    pub reload_error: Option<String>,
    /// A file of the config that has changed since it was loaded.
    pub changed_file: Option<String>,
    /// Only with PostgreSQL.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub group: Option<GroupStatus>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct EndpointStatus {
    /// `NAME/TENANT` for the backlog of a tenant whose endpoint's name has gone to another.
    pub name: String,
    /// `*` for all. A removed endpoint gets its backlog again only with this tenant.
    #[serde(default)]
    pub tenant: Option<String>,
    #[serde(default)]
    pub description: Option<String>,
    pub state: delivery::State,
    /// Events that are neither delivered nor dead.
    pub pending: u64,
    pub dead: u64,
    pub delivered: u64,
    /// The pending events that have failed before.
    pub retrying: u64,
    /// The pending events that are known to wait for an earlier one of their key.
    #[serde(default)]
    pub blocked: u64,
    /// What the pending and dead events take, which `max_backlog` limits.
    #[serde(default)]
    pub backlog_bytes: u64,
    /// Events that it did not get because its backlog was full.
    #[serde(default)]
    pub skipped: u64,
    /// Events that were refused because its backlog was full, since the daemon started.
    #[serde(default)]
    pub refused: u64,
    /// Set while its backlog turns events away, with how many.
    #[serde(default)]
    pub backlog_full: Option<String>,
    /// Requests.
    pub in_flight: usize,
    pub failed_requests: u64,
    pub failures_in_a_row: u32,
    /// Without its user, path and query.
    pub url: Option<String>,
    pub format: Option<String>,
    pub source: Option<Origin>,
    pub oldest_pending_at: Option<WallTime>,
    pub last_success_at: Option<WallTime>,
    pub last_failure_at: Option<WallTime>,
    pub last_error: Option<String>,
    pub disabled_because: Option<String>,
    /// Set while the endpoint obeys a `Retry-After`.
    pub resting_until: Option<WallTime>,
    /// Set while it gets less than `concurrency` and `rate_limit` allow.
    pub slowed: Option<Slowed>,
    /// Why a tenant's endpoint no longer fits the operator's config, and what follows from that.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub config_error: Option<String>,
    /// Whether `config_error` keeps it from sending anything.
    #[serde(skip)]
    pub is_held: bool,
    /// Whether it has `verify`.
    #[serde(skip)]
    pub uses_handshake: bool,
    /// What its pending events wait for. Null if it has none, or no driver.
    #[serde(default)]
    pub waiting_for: Option<WaitingFor>,
    /// The node of a group that delivers to it. Missing while none does, and for a tenant.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub owner: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Storage {
    /// Undelivered and dead events, which `max_size` limits.
    pub used_bytes: u64,
    pub max_size: u64,
    pub history_bytes: u64,
    pub history_size: u64,
    /// The queues and the ids.
    pub index_bytes: u64,
    /// Null with PostgreSQL, whose disk the daemon cannot see.
    pub free_bytes: Option<u64>,
    pub min_free: u64,
    /// Places in the journal that were found damaged.
    pub damaged_places: u64,
    /// Deliveries that damage has made impossible since the daemon started.
    pub lost_events: u64,
    /// Set when intake is close to being refused.
    pub warning: Option<String>,
}

impl EndpointStatus {
    pub(super) fn of(scope: &Scope, queue: &QueueReport, Observed { stats, owner }: &Observed) -> Self {
        let (config, clock) = (scope.daemon.config(), scope.daemon.store.clock());
        let endpoint = config.endpoints.get(&*queue.name).filter(|endpoint| endpoint.queue == queue.id);
        let (last_success, last_failure) = stats.latest();
        let refused = stats.turned_away.map_or(0, |turned_away| turned_away.refused);
        let quota = endpoint.and_then(|endpoint| endpoint.queue_settings.quota);
        let is_full = quota.is_some_and(|quota| is_backlog_full(queue, quota, stats.turned_away));
        Self {
            name: queue.name.clone(),
            tenant: queue.id.tenant().name().map(Into::into),
            description: endpoint.and_then(|endpoint| endpoint.description.clone()),
            state: stats.state,
            pending: queue.pending,
            dead: queue.dead,
            delivered: queue.totals.delivered,
            retrying: queue.retrying,
            blocked: queue.blocked,
            backlog_bytes: queue.bytes,
            skipped: queue.totals.skipped,
            refused,
            backlog_full: is_full.then(|| describe_full_backlog(queue.totals.skipped, refused)),
            in_flight: stats.in_flight,
            failed_requests: queue.totals.failed_requests,
            failures_in_a_row: stats.failures_in_a_row,
            url: endpoint.map(|endpoint| endpoint.target.url.to_string()),
            format: endpoint.map(|endpoint| endpoint.wire.format.name().into()),
            source: endpoint.map(|endpoint| endpoint.origin),
            oldest_pending_at: queue.waiting_since.map(|since| clock.wall(since.min(clock.now()))),
            last_success_at: last_success,
            last_failure_at: last_failure.map(|(at, _)| *at),
            last_error: last_failure.map(|(_, error)| error.to_string()),
            disabled_because: stats.disabled_because.as_ref().map(|reason| reason.to_string()),
            slowed: stats.slowdown.map(|slowdown| Slowed::of(slowdown, clock)),
            config_error: endpoint.and_then(|endpoint| endpoint.fault.clone()),
            is_held: endpoint.is_some_and(|endpoint| endpoint.policy.is_held),
            uses_handshake: endpoint.is_some_and(|endpoint| endpoint.policy.verify),
            waiting_for: stats
                .waiting
                .filter(|_| queue.pending > 0)
                .map(|waiting| WaitingFor::of(waiting, clock)),
            resting_until: stats
                .resting_until
                .filter(|until| *until > clock.now())
                .map(|until| clock.wall(until)),
            owner: owner.clone().filter(|_| scope.is_operator()),
        }
    }

    /// How it is slowed, unless there is worse to tell.
    pub fn slowdown(&self) -> Option<String> {
        let is_worst = self.state == delivery::State::Active && self.backlog_full.is_none();
        self.slowed.as_ref().filter(|_| is_worst).map(Slowed::describe)
    }

    pub fn is_in_trouble(&self) -> bool {
        self.state.severity() == Severity::Bad || self.trouble().is_some()
    }

    /// Sorts what most needs looking at first.
    pub fn urgency(&self) -> impl Ord + use<> {
        let is_bad = self.state.severity() == Severity::Bad;
        (!is_bad, !self.is_in_trouble(), self.slowed.is_none(), self.dead == 0, self.state.severity())
    }

    /// What is wrong at present, if anything is.
    pub fn trouble(&self) -> Option<&str> {
        self.config_error.as_deref().or(self.backlog_full.as_deref()).or(self.failure())
    }

    /// Why requests fail at present, if they do.
    pub fn failure(&self) -> Option<&str> {
        let latest = self.last_error.as_ref().filter(|_| self.last_failure_at > self.last_success_at);
        self.disabled_because.as_ref().or(latest).map(|text| &**text)
    }
}

impl Storage {
    /// May block on the store.
    pub(super) fn of(daemon: &Daemon) -> Result<Self, Refusal> {
        let (report, limits) = (daemon.store.storage_report()?, daemon.store.limits());
        Ok(Self {
            used_bytes: report.needed_bytes,
            max_size: limits.max_size,
            history_bytes: report.history_bytes,
            history_size: limits.history_size,
            index_bytes: report.index_bytes,
            free_bytes: report.free_bytes,
            min_free: limits.min_free,
            damaged_places: report.damaged_places,
            lost_events: report.lost_events,
            warning: shortage(&report, &limits),
        })
    }
}

impl Status {
    /// What an operator should know before anything else.
    pub fn alarms(&self) -> Vec<String> {
        let Storage { warning, damaged_places, .. } = &self.storage;
        let alarms = [
            self.reload_error.as_ref().map(|error| format!("the last reload failed: {error}")),
            self.changed_file.as_deref().filter(|_| self.reload_error.is_none()).map(not_reloaded),
            warning.as_ref().map(|warning| format!("storage is running low: {warning}")),
            (*damaged_places > 0).then(|| {
                let places = crate::basics::text::count(*damaged_places, "place");
                format!(
                    "the journal is damaged in {places}; the bytes are kept under damaged/ in the data folder"
                )
            }),
        ];
        let of_group = self.group.iter().flat_map(|group| group.warnings.iter().cloned());
        alarms.into_iter().flatten().chain(of_group).collect()
    }
}

pub fn not_reloaded(file: &str) -> String {
    format!("{file} has changed, but events follow the old config until `hookspool reload`")
}

#[derive(Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct StatusQuery {
    /// Only this tenant's endpoints.
    pub tenant: Option<String>,
}

/// Every endpoint's state and counts, and the storage.
pub async fn status(caller: &Caller, query: StatusQuery) -> Result<Status, Refusal> {
    let scope = caller.admit(Right::Operate)?;
    let (daemon, endpoints) = (&scope.daemon, of_endpoints(caller, query.tenant).await?);
    let group = daemon.group_status().await?;
    let (storage, changed_file) = scope
        .blocking(|Scope { daemon, .. }| Ok((Storage::of(daemon)?, daemon.config().snapshot.changed_file())))
        .await?;
    Ok(Status {
        endpoints,
        storage,
        accepted: daemon.intake.counts.accepted.load(Ordering::Relaxed),
        version: env!("CARGO_PKG_VERSION").into(),
        started_at: daemon.started_at,
        http: daemon.http.map(|address| address.to_string()),
        portal: scope.service.portal_url(),
        reload_error: daemon.reload_error.lock().as_ref().map(ToString::to_string),
        changed_file: changed_file.map(|path| path.display().to_string()),
        group,
    })
}

/// The part of the status that a tenant may have.
pub async fn of_endpoints(caller: &Caller, tenant: Option<String>) -> Result<Vec<EndpointStatus>, Refusal> {
    let scope = caller.admit(Right::Read)?;
    let queues = scope.blocking(|scope| scope.queues(tenant)).await?;
    let observed = scope.daemon.observe(&queues).await?;
    let statuses = move |scope: &Scope| {
        Ok(queues
            .iter()
            .zip(&observed)
            .map(|(queue, observed)| EndpointStatus::of(scope, queue, observed))
            .collect())
    };
    scope.blocking(statuses).await
}

/// What has been sent to these endpoints, over time.
pub async fn chart(caller: &Caller, mut names: Vec<String>, span: Span) -> Result<Vec<Tally>, Refusal> {
    let scope = caller.admit(Right::Read)?;
    names.retain(|name| scope.is_operator() || scope.find_endpoint(name).is_some());
    Ok(scope.daemon.chart(names, span).await)
}

/// Whether the store answers, and a node of a group can accept and deliver.
pub async fn health(caller: &Caller) -> Result<(), Refusal> {
    caller.admit(Right::Operate)?.daemon.check_health().await
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Reload {
    pub endpoints: usize,
    pub warnings: Vec<String>,
    /// Keys that have changed, and keep their old value until a restart.
    pub restart_needed: Vec<String>,
}

/// Reads the config again, as SIGHUP does.
pub async fn reload(caller: &Caller) -> Result<Reload, Refusal> {
    caller.perform(Action::new("config.reload").for_the_operator(), reload_config).await
}

async fn reload_config(Scope { daemon, .. }: &Scope) -> Result<Reload, Refusal> {
    let reloaded = daemon.reload().await?;
    Ok(Reload {
        endpoints: daemon.config().endpoints.len(),
        warnings: reloaded.warnings,
        restart_needed: reloaded.need_restart.into_iter().map(String::from).collect(),
    })
}

impl From<crate::config::ConfigError> for Refusal {
    fn from(error: crate::config::ConfigError) -> Self {
        Code::InvalidConfig.because(error.to_string())
    }
}
