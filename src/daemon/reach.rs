//! Reaches endpoints' drivers, which in a group may be on other nodes.

use super::Daemon;
use crate::basics::name::QueueId;
use crate::delivery::{Check, Command, Handle, LiveStats, Span, Tally};
use crate::event::{Code, Refusal, Seq};
use crate::group::Observed;
use crate::store::{Attempt, QueueReport};

fn interrupted() -> Refusal {
    Code::Conflict.because("the endpoint was changed or stopped meanwhile; try again")
}

fn removed() -> Observed {
    Observed { stats: LiveStats::of_removed_endpoint(), owner: None }
}

impl Daemon {
    fn own_driver(&self, queue: &QueueId) -> Option<Handle> {
        self.drivers.get(&queue.qualified_name())
    }

    /// `None` if the endpoint has been removed.
    pub async fn obey(&self, queue: &QueueId, command: Command) -> Result<Option<()>, Refusal> {
        match (self.node(), self.own_driver(queue)) {
            (Some(node), _) => node.obey(queue, command).await,
            (None, Some(driver)) => driver.obey(command).await.ok_or_else(interrupted)?.map(Some),
            (None, None) => Ok(None),
        }
    }

    /// `None` if the endpoint has been removed.
    pub async fn check(&self, queue: &QueueId, check: Check) -> Result<Option<Attempt>, Refusal> {
        match (self.node(), self.own_driver(queue)) {
            (Some(node), _) => node.check(queue, check).await,
            (None, Some(driver)) => driver.check(check).await.ok_or_else(interrupted).map(Some),
            (None, None) => Ok(None),
        }
    }

    /// Tells those of these endpoints that have a driver that their queues were changed.
    pub async fn tell(&self, names: Vec<String>, command: Command) -> Result<(), Refusal> {
        if let Some(node) = self.node() {
            return node.tell(names, command).await;
        }
        for driver in names.iter().filter_map(|name| self.drivers.get(name)) {
            driver.obey(command).await.transpose()?;
        }
        Ok(())
    }

    pub async fn is_removed(&self, queue: &QueueId) -> Result<bool, Refusal> {
        match self.node() {
            Some(node) => node.is_removed(queue).await,
            None => Ok(self.own_driver(queue).is_none()),
        }
    }

    /// Those of these endpoints that are sending the event. The store then knows how the others have fared.
    pub async fn sending(&self, names: Vec<String>, seq: Seq) -> Vec<String> {
        match self.node() {
            Some(node) => node.sending(names, seq).await,
            None => self.drivers.sending(names, seq).await,
        }
    }

    pub async fn chart(&self, names: Vec<String>, span: Span) -> Vec<Tally> {
        match self.node() {
            Some(node) => node.chart(names, span).await,
            None => self.drivers.chart(&names, span),
        }
    }

    /// One for each queue, in order.
    pub async fn observe(&self, queues: &[QueueReport]) -> Result<Vec<Observed>, Refusal> {
        let mut observed = match self.node() {
            // Nodes whose configs disagree may give a name to different tenants.
            Some(_) => {
                self.observe_named(queues.iter().map(|queue| queue.id.qualified_name()).collect()).await?
            }
            None => queues.iter().map(|queue| self.observe_here(&queue.name)).collect(),
        };
        self.add_last_attempts(queues, &mut observed).await;
        Ok(observed)
    }

    /// One for each name, in order.
    pub async fn observe_named(&self, names: Vec<String>) -> Result<Vec<Observed>, Refusal> {
        let Some(node) = self.node() else {
            return Ok(names.iter().map(|name| self.observe_here(name)).collect());
        };
        let mut observed = node.observe(names.clone()).await?;
        Ok(names.iter().map(|name| observed.remove(name).unwrap_or_else(removed)).collect())
    }

    /// The queues that this daemon accounts for. In a group, each is some one node's.
    pub async fn observe_own(
        &self,
        queues: Vec<QueueReport>,
    ) -> Result<Vec<(QueueReport, Observed)>, Refusal> {
        let Some(node) = self.node() else {
            let observed = Vec::from_iter(queues.iter().map(|queue| self.observe_here(&queue.name)));
            return Ok(queues.into_iter().zip(observed).collect());
        };
        let mut own =
            node.observe_own(queues.iter().map(|queue| queue.id.qualified_name()).collect()).await?;
        let if_own = |queue: QueueReport| {
            let observed = own.remove(&queue.id.qualified_name())?;
            Some((queue, observed.unwrap_or_else(removed)))
        };
        Ok(queues.into_iter().filter_map(if_own).collect())
    }

    fn observe_here(&self, name: &str) -> Observed {
        self.drivers.known_stats(name).map_or_else(removed, |(_, stats)| Observed { stats, owner: None })
    }
}
