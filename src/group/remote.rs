//! Reaches an endpoint's driver on whichever node it is.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::Node;
use super::messages::{Reply, Request};
use crate::basics::name::{QueueId, plain_name};
use crate::basics::text::quoted;
use crate::delivery::{Check, Command, LiveStats, Span, Tally};
use crate::event::{Code, Refusal, Seq};
use crate::store::Attempt;

/// Long enough for a node that has just died to be replaced.
const COMMAND_PATIENCE: Duration = Duration::from_secs(15);
/// Figures from the database are better than a page that waits for a frozen node.
const FIGURES_PATIENCE: Duration = Duration::from_secs(2);
/// Stands in for the `timeout` of an endpoint that only other nodes have.
const UNKNOWN_TIMEOUT: Duration = Duration::from_secs(60);
const SEARCH_INTERVAL: Duration = Duration::from_millis(50);

/// An endpoint's driver, as seen from any node.
pub struct Observed {
    pub stats: LiveStats,
    pub owner: Option<String>,
}

impl Node {
    /// `None` if the endpoint has been removed.
    pub async fn obey(&self, queue: &QueueId, command: Command) -> Result<Option<()>, Refusal> {
        let request = Request::Obey(vec![queue.qualified_name()], command);
        let has_obeyed = |reply| matches!(reply, Reply::Names(names) if !names.is_empty()).then_some(());
        self.ask_owner(queue, request, COMMAND_PATIENCE, has_obeyed).await
    }

    /// `None` if the endpoint has been removed.
    pub async fn check(&self, queue: &QueueId, check: Check) -> Result<Option<Attempt>, Refusal> {
        let config = self.config.get();
        let timeout =
            config.endpoints.get(queue.endpoint()).map_or(UNKNOWN_TIMEOUT, |own| own.target.timeout);
        let attempt = |reply| if let Reply::Checked(result) = reply { result.map(Into::into) } else { None };
        let request = Request::Check(queue.qualified_name(), check);
        // It may have to fetch a token first.
        self.ask_owner(queue, request, COMMAND_PATIENCE + 2 * timeout, attempt).await
    }

    async fn ask_own(&self, request: Request) -> Result<Reply, Refusal> {
        self.unless_cut_off(self.carry_out(request)).await
    }

    /// Asks again while the queue is between owners.
    async fn ask_owner<T>(
        &self,
        queue: &QueueId,
        request: Request,
        patience: Duration,
        of_owner: impl Fn(Reply) -> Option<T>,
    ) -> Result<Option<T>, Refusal> {
        let deadline = Instant::now() + COMMAND_PATIENCE;
        while Instant::now() < deadline {
            self.check_membership()?;
            if let Some(answer) = of_owner(self.ask_own(request.clone()).await?) {
                return Ok(Some(answer));
            }
            let mut inquiry = self.ask_others(&request, patience).await?;
            while let Some((_, reply)) = inquiry.next().await? {
                if let Some(answer) = of_owner(reply) {
                    return Ok(Some(answer));
                }
            }
            if self.is_removed(queue).await? {
                return Ok(None);
            }
            tokio::time::sleep(SEARCH_INTERVAL).await;
        }
        Err(Code::StorageFailed.because(format!("no node has answered for {}; try again", quoted(queue))))
    }

    pub async fn is_removed(&self, queue: &QueueId) -> Result<bool, Refusal> {
        let configured = self.unless_cut_off(self.tables.ownership(&[queue.endpoint()])).await?;
        Ok(configured.iter().all(|found| found.queue != *queue))
    }

    /// For news of their queues, which a driver that starts later does not need.
    pub async fn tell(&self, mut names: Vec<String>, command: Command) -> Result<(), Refusal> {
        let strike = |names: &mut Vec<String>, reply| {
            if let Reply::Names(obeyed) = reply {
                let obeyed = std::collections::HashSet::<String>::from_iter(obeyed);
                names.retain(|name| !obeyed.contains(name));
            }
        };
        let own = self.ask_own(Request::Obey(names.clone(), command)).await?;
        strike(&mut names, own);
        if names.is_empty() {
            return Ok(());
        }
        let mut inquiry = self.ask_others(&Request::Obey(names.clone(), command), COMMAND_PATIENCE).await?;
        while !names.is_empty()
            && let Some((_, reply)) = inquiry.next().await?
        {
            strike(&mut names, reply);
        }
        Ok(())
    }

    /// Those of these endpoints that are sending the event.
    pub async fn sending(&self, names: Vec<String>, seq: Seq) -> Vec<String> {
        let (own, others): (Vec<_>, Vec<_>) =
            names.into_iter().partition(|name| self.drivers.get(name).is_some());
        let ask = async {
            if others.is_empty() { Vec::new() } else { self.gather(&Request::Sending(others, seq)).await }
        };
        let (mut sending, replies) = tokio::join!(self.drivers.sending(own, seq), ask);
        for (_, reply) in replies {
            if let Reply::Names(names) = reply {
                sending.extend(names);
            }
        }
        sending
    }

    /// What all nodes have sent to these endpoints.
    pub async fn chart(&self, names: Vec<String>, span: Span) -> Vec<Tally> {
        let mut chart = self.drivers.chart(&names, span);
        for (_, reply) in self.gather(&Request::Chart(names, span)).await {
            if let Reply::Chart(part) = reply {
                chart.iter_mut().zip(part).for_each(|(sum, tally)| *sum += tally);
            }
        }
        chart
    }

    /// By name. Removed endpoints are left out.
    pub async fn observe(&self, names: Vec<String>) -> Result<HashMap<String, Observed>, Refusal> {
        let request = Request::Stats(names.clone());
        let mut replies = self.gather(&request).await;
        replies.push((self.name.clone(), self.carry_out(request).await?));
        let (mut observed, mut former) = (HashMap::new(), Vec::new());
        for (node, reply) in replies {
            let Reply::Stats(entries) = reply else { continue };
            for (name, is_owner, stats) in entries {
                if is_owner {
                    observed.insert(name, Observed { stats, owner: Some(node.clone()) });
                } else {
                    former.push((name, stats));
                }
            }
        }
        let unanswered: Vec<_> = names.into_iter().filter(|name| !observed.contains_key(name)).collect();
        observed.extend(self.observe_stored(&unanswered).await?);
        for (name, stats) in former {
            if let Some(present) = observed.get_mut(&name) {
                present.stats.include_latest_of(stats);
            }
        }
        Ok(observed)
    }

    /// As [`Self::observe`], for the part that this node accounts for: its own endpoints, and if it is the
    /// eldest, those of nobody. `None` stands for a removed one.
    pub async fn observe_own(
        &self,
        names: Vec<String>,
    ) -> Result<HashMap<String, Option<Observed>>, Refusal> {
        let (mut observed, mut others) = (HashMap::new(), Vec::new());
        for name in names {
            match self.drivers.known_stats(&name) {
                Some((true, stats)) => {
                    _ = observed.insert(name, Some(Observed { stats, owner: Some(self.name.clone()) }))
                }
                _ => others.push(name),
            }
        }
        if self.term().is_ok_and(|term| self.view().is_eldest(term.id)) {
            let mut stored = self.observe_stored(&others).await?;
            let found = others.into_iter().map(|name| (stored.remove(&name), name));
            let of_nobody =
                found.filter(|(found, _)| found.as_ref().is_none_or(|found| found.owner.is_none()));
            observed.extend(of_nobody.map(|(found, name)| (name, found)));
        }
        Ok(observed)
    }

    /// What the database knows of endpoints whose drivers cannot be asked.
    async fn observe_stored(&self, names: &[String]) -> Result<HashMap<String, Observed>, Refusal> {
        if names.is_empty() {
            return Ok(HashMap::new());
        }
        let plain: Vec<_> = names.iter().map(|name| plain_name(name)).collect();
        let configured = self.unless_cut_off(self.tables.ownership(&plain)).await?;
        let configured: HashMap<_, _> =
            configured.iter().map(|found| (&**found.queue.endpoint(), found)).collect();
        let config = self.config.get();
        let observe = |name: &String| {
            let found = configured.get(plain_name(name)).filter(|found| found.queue.is_called(name))?;
            let policy = config.endpoints.get(plain_name(name)).map(|endpoint| &endpoint.policy);
            let stats = LiveStats::of_stored(found.health.clone(), policy);
            Some((name.clone(), Observed { stats, owner: found.owner.clone() }))
        };
        Ok(names.iter().filter_map(observe).collect())
    }

    /// The replies that come in time, with their nodes' names.
    async fn gather(&self, request: &Request) -> Vec<(String, Reply)> {
        let (view, mut replies) = (self.view(), Vec::new());
        if let Ok(mut inquiry) = self.ask_others(request, FIGURES_PATIENCE).await {
            while let Ok(Some((node, reply))) = inquiry.next().await {
                replies.extend(view.node(node).map(|node| (node.name.clone(), reply)));
            }
        }
        replies
    }
}
