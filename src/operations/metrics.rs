//! Prometheus metrics, gathered at each scrape.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric, prometheus_text};
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;

use super::status::{EndpointStatus, Storage};
use super::{Caller, Right, Scope};
use crate::basics::time::WallTime;
use crate::daemon::{Daemon, log_queue};
use crate::delivery::{self, LiveStats};
use crate::event::{Code, Refusal};
use crate::group::{FaultKind, GroupStatus};
use crate::store::QueueReport;

/// Metrics in the Prometheus text format.
pub async fn metrics(caller: &Caller) -> Result<String, Refusal> {
    let scope = caller.admit(Right::Operate)?;
    let stored = match Stored::read(scope).await {
        // A node that cannot reach its database still has figures of its own.
        Err(_) if scope.daemon.group_faults().is_some() => None,
        stored => Some(stored?),
    };
    let daemon = scope.daemon.clone();
    crate::basics::blocking(move || {
        let (mut registry, mut text) = (Registry::with_prefix("hookspool"), String::new());
        registry.register_collector(Box::new(Scrape { daemon, stored }));
        prometheus_text::encode(&mut text, &registry)
            .map_err(|_| Code::StorageFailed.because("the metrics cannot be written"))?;
        Ok(text)
    })
    .await
}

struct Scrape {
    daemon: Arc<Daemon>,
    stored: Option<Stored>,
}

/// The figures that need the store.
struct Stored {
    storage: Storage,
    /// In a group, only this node's, so that a sum over the nodes counts each once.
    endpoints: Vec<Figures>,
    group: Option<GroupStatus>,
}

struct Figures {
    status: EndpointStatus,
    queue: QueueReport,
    stats: LiveStats,
}

impl fmt::Debug for Scrape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Scrape")
    }
}

fn gauge(value: u64) -> ConstGauge {
    ConstGauge::new(i64::try_from(value).unwrap_or(i64::MAX))
}

fn single(out: &mut DescriptorEncoder, name: &str, help: &str, metric: impl EncodeMetric) -> fmt::Result {
    metric.encode(out.encode_descriptor(name, help, None, metric.metric_type())?)
}

fn labelled<'a, M: EncodeMetric>(
    out: &mut DescriptorEncoder,
    (name, help): (&str, &str),
    series: impl Iterator<Item = (Vec<(&'a str, String)>, M)>,
) -> fmt::Result {
    let mut series = series.peekable();
    let Some((_, first)) = series.peek() else { return Ok(()) };
    let mut family = out.encode_descriptor(name, help, None, first.metric_type())?;
    series.try_for_each(|(labels, metric)| metric.encode(family.encode_family(&labels)?))
}

impl Scrape {
    fn encode_daemon(&self, out: &mut DescriptorEncoder) -> fmt::Result {
        let (daemon, counts) = (&self.daemon, &self.daemon.intake.counts);
        for (name, help, count) in [
            ("events_accepted", "Events stored and acknowledged", &counts.accepted),
            ("events_duplicate", "Events acknowledged as repeats of an id", &counts.duplicates),
            ("events_unrouted", "Accepted events that no endpoint wanted", &counts.unrouted),
            (
                "intake_refused",
                "Producers' connections, requests and lines that were refused",
                &counts.refused,
            ),
        ] {
            single(out, name, help, ConstCounter::new(count.load(Ordering::Relaxed)))?;
        }
        let dropped = ConstCounter::new(log_queue::dropped_lines());
        single(out, "log_lines_dropped", "Lines of the log that standard error did not take", dropped)?;
        single(
            out,
            "commit_duration_seconds",
            "Time to put a producer's events on stable storage",
            counts.commit_seconds.clone(),
        )?;
        let usage = self.daemon.drivers.budgets.usage();
        for (name, help, value) in [
            ("delivery_requests", "Requests in flight, over all endpoints", usage.requests as u64),
            (
                "delivery_max_requests",
                "limits.max_requests, or what the limit on open files allows",
                usage.max_requests as u64,
            ),
            ("delivery_memory_bytes", "Bodies that are read ahead or in flight", usage.memory as u64),
            ("delivery_max_memory_bytes", "limits.max_delivery_memory", usage.max_memory as u64),
            (
                "config_reload_failed",
                "1 if the last reload was refused",
                daemon.reload_error.lock().is_some().into(),
            ),
            (
                "config_changed",
                "1 if the config has changed on disk since it was loaded",
                daemon.config().snapshot.changed_file().is_some().into(),
            ),
            (
                "start_time_seconds",
                "When the daemon started, in Unix time",
                daemon.started_at.as_seconds() as u64,
            ),
        ] {
            single(out, name, help, gauge(value))?;
        }
        if let Some(faults) = daemon.group_faults() {
            let is_member = daemon.current_config().is_ok();
            single(out, "group_member", "1 while this node holds its lease", gauge(is_member.into()))?;
            let series = FaultKind::ALL.into_iter().map(|kind| {
                let has_it = faults.iter().any(|fault| fault.kind == kind);
                (vec![("kind", kind.name().into())], gauge(has_it.into()))
            });
            let help = "1 while this node cannot accept or cannot deliver, by the kind of fault";
            labelled(out, ("group_fault", help), series)?;
        }
        Ok(())
    }
}

fn encode_group(out: &mut DescriptorEncoder, group: &GroupStatus) -> fmt::Result {
    let live_nodes = group.nodes.iter().filter(|node| node.state.is_live()).count();
    for (name, help, value) in [
        ("group_nodes", "Nodes that hold a lease", live_nodes as u64),
        ("group_unowned_endpoints", "Endpoints that no node delivers to", group.unowned_endpoints),
        ("group_configs_disagree", "1 if the nodes' configs disagree", group.configs_disagree.into()),
        (
            "group_replicated",
            "1 if acknowledged events survive the loss of the primary",
            (group.replication.is_synchronous || group.replication.is_storage_replicated).into(),
        ),
        (
            "group_old_transaction_seconds",
            "The age of a transaction that keeps the database from removing deleted rows, or 0",
            group.old_transaction.as_ref().map_or(0, |old| old.seconds),
        ),
        ("outbox_waiting", "Rows of the outbox that are not accepted yet", group.outbox.waiting),
        ("outbox_rejected", "Rows of the outbox that were refused", group.outbox.rejected),
    ] {
        single(out, name, help, gauge(value))?;
    }
    Ok(())
}

impl Stored {
    async fn read(scope: &Scope) -> Result<Self, Refusal> {
        let queues = scope.blocking(|scope| scope.queues(None)).await?;
        let own = scope.daemon.observe_own(queues).await?;
        let group = scope.daemon.group_status().await?;
        let read = |scope: &Scope| {
            let figures = own.into_iter().map(|(queue, observed)| Figures {
                status: EndpointStatus::of(scope, &queue, &observed),
                queue,
                stats: observed.stats,
            });
            Ok(Self { storage: Storage::of(&scope.daemon)?, endpoints: figures.collect(), group })
        };
        scope.blocking(read).await
    }

    fn per_endpoint<M: EncodeMetric>(
        &self,
        out: &mut DescriptorEncoder,
        name_and_help: (&str, &str),
        metric: impl Fn(&Figures) -> Option<M>,
    ) -> fmt::Result {
        let series =
            |figures: &Figures| Some((vec![("endpoint", figures.status.name.clone())], metric(figures)?));
        labelled(out, name_and_help, self.endpoints.iter().filter_map(series))
    }

    fn encode_storage(&self, out: &mut DescriptorEncoder) -> fmt::Result {
        let storage = &self.storage;
        let lost = ConstCounter::new(storage.lost_events);
        single(out, "events_lost", "Deliveries that damage to the journal made impossible", lost)?;
        for (name, help, value) in [
            ("storage_used_bytes", "Undelivered and dead events", storage.used_bytes),
            ("storage_max_bytes", "storage.max_size", storage.max_size),
            ("storage_history_bytes", "Delivered events and attempts", storage.history_bytes),
            ("storage_index_bytes", "The queues and the ids", storage.index_bytes),
            ("storage_min_free_bytes", "storage.min_free", storage.min_free),
            (
                "storage_damaged_places",
                "Places in the journal that were found damaged",
                storage.damaged_places,
            ),
        ] {
            single(out, name, help, gauge(value))?;
        }
        if let Some(free) = storage.free_bytes {
            single(out, "storage_free_bytes", "Free space on the data folder's disk", gauge(free))?;
        }
        Ok(())
    }

    fn encode_endpoints(&self, out: &mut DescriptorEncoder) -> fmt::Result {
        type Reading = fn(&EndpointStatus, &QueueReport) -> u64;
        let counters: [(_, _, Reading); 4] = [
            ("events_delivered", "Events that the receiver took", |status, _| status.delivered),
            ("requests_failed", "Requests that failed", |status, _| status.failed_requests),
            ("events_died", "Events that went to the dead queue", |_, queue| queue.totals.died),
            ("events_skipped", "Events left out because the backlog was full", |status, _| status.skipped),
        ];
        for (name, help, read) in counters {
            self.per_endpoint(out, (name, help), |Figures { status, queue, .. }| {
                Some(ConstCounter::new(read(status, queue)))
            })?;
        }
        let gauges: [(_, _, Reading); 5] = [
            ("pending_events", "Events that are neither delivered nor dead", |status, _| status.pending),
            ("dead_events", "Events in the dead queue", |status, _| status.dead),
            ("backlog_bytes", "Pending and dead events, which max_backlog limits", |status, _| {
                status.backlog_bytes
            }),
            ("requests_in_flight", "Requests that await an answer", |status, _| status.in_flight as u64),
            ("oldest_pending_age_seconds", "How long the oldest pending event has waited", |status, _| {
                status.oldest_pending_at.map_or(0, |since| WallTime::now().since(since).as_secs())
            }),
        ];
        for (name, help, read) in gauges {
            self.per_endpoint(out, (name, help), |Figures { status, queue, .. }| {
                Some(gauge(read(status, queue)))
            })?;
        }
        let states = self.endpoints.iter().flat_map(|Figures { status, .. }| {
            delivery::State::ALL.map(|state| {
                (
                    vec![("endpoint", status.name.clone()), ("state", state.to_string())],
                    gauge((state == status.state).into()),
                )
            })
        });
        labelled(out, ("endpoint_state", "1 for the state that the endpoint is in"), states)?;
        let slowed = self.endpoints.iter().filter_map(|Figures { status, .. }| {
            let reason = status.slowed.as_ref()?.reason.to_string();
            Some((vec![("endpoint", status.name.clone()), ("reason", reason)], gauge(1)))
        });
        labelled(out, ("endpoint_slowed", "1 while the endpoint gets less than its config allows"), slowed)?;
        self.per_endpoint(out, ("endpoint_window", "Requests that may be in flight"), |figures| {
            Some(gauge(figures.stats.window as u64))
        })?;
        self.per_endpoint(out, ("request_duration_seconds", "Time that requests took"), |figures| {
            figures.stats.request_seconds.clone()
        })?;
        self.per_endpoint(out, ("delivery_latency_seconds", "Time from acceptance to delivery"), |figures| {
            figures.stats.delivery_seconds.clone()
        })
    }
}

impl Collector for Scrape {
    fn encode(&self, mut out: DescriptorEncoder) -> fmt::Result {
        self.encode_daemon(&mut out)?;
        let Some(stored) = &self.stored else { return Ok(()) };
        stored.encode_storage(&mut out)?;
        stored.group.iter().try_for_each(|group| encode_group(&mut out, group))?;
        stored.encode_endpoints(&mut out)
    }
}
