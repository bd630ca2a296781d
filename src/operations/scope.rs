//! The daemon as one caller sees it. Operations reach queues and events through this, so that to a tenant,
//! what is another's looks like what does not exist.

use std::collections::HashSet;
use std::io;
use std::sync::Arc;
use std::time::Instant;

use tokio::sync::OwnedSemaphorePermit;

use super::rate_limit::Activity;
use super::tokens::{Access, Grant};
use super::{Conditions, Service};
use crate::basics::name::{QueueId, Tenant};
use crate::basics::text::{nearest, quoted};
use crate::config::Endpoint;
use crate::daemon::{Change, Daemon};
use crate::event::{Code, Refusal, Seq};
use crate::registry::Kind;
use crate::store::{Delivery, QueueReport, Runs, Search};

#[derive(Clone)]
pub struct Scope {
    pub daemon: Arc<Daemon>,
    pub service: Arc<Service>,
    pub conditions: Conditions,
    /// `None` for the operator.
    pub grant: Option<Arc<Grant>>,
    /// One of the tenant's few running requests. It is held until the request is done, even if its client hangs up.
    pub _permit: Option<Arc<OwnedSemaphorePermit>>,
}

impl Scope {
    /// `None` for the operator.
    pub fn tenant(&self) -> Option<&str> {
        self.grant.as_ref().map(|grant| &*grant.tenant)
    }

    pub fn is_operator(&self) -> bool {
        self.grant.is_none()
    }

    pub fn may_manage(&self) -> bool {
        self.grant.as_ref().is_none_or(|grant| grant.access == Access::Manage)
    }

    /// Waits until no other change is under way. `endpoint` is the one that `If-Match` is about.
    pub async fn begin_change(&self, endpoint: Option<&str>) -> Result<Change<'_>, Refusal> {
        let change = self.daemon.begin_change().await?;
        endpoint.map_or(Ok(()), |name| self.check_version(name)).map(|()| change)
    }

    /// An endpoint that is not there passes, so that the operation can say so.
    pub fn check_version(&self, endpoint: &str) -> Result<(), Refusal> {
        let config = self.daemon.config();
        if self.find_endpoint(endpoint).is_none()
            && !(self.is_operator() && config.unusable.contains_key(endpoint))
        {
            return Ok(());
        }
        self.conditions.check_version(config.records.get(Kind::Endpoint, endpoint))
    }

    /// A change to the queues is answered only once it would survive a power cut.
    pub async fn make_durable(&self) -> Result<(), Refusal> {
        self.blocking(|scope| Ok(scope.daemon.store.checkpoint()?)).await
    }

    /// The operator has no limits.
    pub fn spend(&self, activity: Activity) -> Result<(), Refusal> {
        self.tenant()
            .map_or(Ok(()), |tenant| self.service.rate_limits.spend(activity, tenant, Instant::now()))
    }

    /// The tenant that a request is about, given the one that it names.
    pub fn narrow(&self, named: Option<String>) -> Result<Option<String>, Refusal> {
        match (self.tenant(), named) {
            (None, named) => Ok(named),
            (Some(own), Some(named)) if named != own => {
                Err(Code::NotFound.because(format!("there is no tenant {}", quoted(&named))))
            }
            (Some(own), _) => Ok(Some(own.into())),
        }
    }

    /// Whether an endpoint with this setting of `tenant` is there for the caller.
    pub fn sees(&self, owner: &Tenant) -> bool {
        self.tenant().is_none_or(|own| matches!(owner, Tenant::One(tenant) if tenant == own))
    }

    /// Does work that may wait for the store on a thread of its own.
    pub async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        let scope = self.clone();
        let permit = match self.tenant() {
            Some(tenant) => self.service.rate_limits.thread(tenant).await,
            None => None,
        };
        self.daemon
            .blocking(move || {
                let _permit = permit;
                scope.charged(|| work(&scope))
            })
            .await
    }

    /// Counts the time that `work` takes against the tenant's allowance of requests.
    pub fn charged<T>(&self, work: impl FnOnce() -> T) -> T {
        let began = Instant::now();
        let result = work();
        if let Some(tenant) = self.tenant() {
            self.service.rate_limits.charge_work(tenant, began.elapsed());
        }
        result
    }

    /// For the operator it also finds an endpoint that has been removed, while that has events.
    pub fn queue(&self, name: &str) -> Result<QueueReport, Refusal> {
        let (config, store) = (self.daemon.config(), &self.daemon.store);
        let is_there = |queue: &QueueReport| {
            self.sees(queue.id.tenant()) && (self.is_operator() || config.endpoints.contains_key(name))
        };
        if let Some(queue) = store.queue_report(name)?.filter(is_there) {
            return Ok(queue);
        }
        let (names, lister) = match self.tenant() {
            Some(tenant) => (self.endpoint_names(tenant), "the list of endpoints has them all"),
            None => (store.queue_names()?, "`hookspool status` lists them"),
        };
        let advice = nearest(name, names.iter().map(|name| &**name));
        let advice = advice.map_or(lister.into(), |name| format!("did you mean `{name}`?"));
        Err(Code::NotFound.because(format!("there is no endpoint {}; {advice}", quoted(name))))
    }

    /// As [`Self::queue`], from async code.
    pub async fn report(&self, name: &str) -> Result<QueueReport, Refusal> {
        let name = name.to_owned();
        self.blocking(move |scope| scope.queue(&name)).await
    }

    /// In order of name: those of the tenant that is named, or all that the caller has.
    pub fn queues(&self, named: Option<String>) -> Result<Vec<QueueReport>, Refusal> {
        let store = &self.daemon.store;
        let Some(tenant) = self.narrow(named)? else { return Ok(store.queue_reports()?) };
        let mut queues = match self.tenant() {
            Some(own) => {
                let names = self.endpoint_names(own);
                names
                    .iter()
                    .filter_map(|name| store.queue_report(name).transpose())
                    .collect::<Result<_, _>>()?
            }
            None => store.queue_reports()?,
        };
        queues.retain(|queue| queue.id.tenant().name() == Some(&tenant));
        Ok(queues)
    }

    pub fn find_endpoint(&self, name: &str) -> Option<Arc<Endpoint>> {
        self.daemon
            .config()
            .endpoints
            .get(name)
            .filter(|endpoint| self.sees(endpoint.queue.tenant()))
            .cloned()
    }

    /// One that has not been removed.
    pub async fn endpoint(&self, name: &str) -> Result<Arc<Endpoint>, Refusal> {
        if let Some(endpoint) = self.find_endpoint(name) {
            return Ok(endpoint);
        }
        self.configured_queue(name).await?;
        Err(Code::Conflict.because(format!("only other nodes have {}; ask one of them", quoted(name))))
    }

    /// The queue of an endpoint that has not been removed. In a group, it may be in other nodes' configs alone.
    pub async fn configured_queue(&self, name: &str) -> Result<QueueId, Refusal> {
        if let Some(endpoint) = self.find_endpoint(name) {
            return Ok(endpoint.queue.clone());
        }
        let queue = self.report(name).await?.id;
        if self.daemon.is_removed(&queue).await? { Err(removed(name)) } else { Ok(queue) }
    }

    /// In order.
    pub fn endpoint_names(&self, tenant: &str) -> Vec<String> {
        let config = self.daemon.config();
        let seen = config.endpoints.of_tenant(tenant).filter(|endpoint| self.sees(endpoint.queue.tenant()));
        seen.map(|endpoint| endpoint.name.to_string()).collect()
    }

    pub fn all_deliveries(&self, events: &Runs) -> io::Result<Vec<(Seq, Vec<Delivery>)>> {
        let mut deliveries = self.daemon.store.all_deliveries(events)?;
        self.keep_own(deliveries.iter_mut().map(|(_, all)| all));
        Ok(deliveries)
    }

    /// A tenant is not told that the operator's endpoints get its events too. It keeps the history of its former
    /// endpoints, but does not learn who has their names or their backlogs now.
    fn keep_own<'a>(&self, lists: impl IntoIterator<Item = &'a mut Vec<Delivery>>) {
        let Some(tenant) = self.tenant() else { return };
        let own = HashSet::<String>::from_iter(self.endpoint_names(tenant));
        for list in lists {
            list.retain(|to| own.contains(&to.queue_name) || self.sees(to.routed_to.tenant()));
            for former in list.iter_mut().filter(|to| !own.contains(&to.queue_name)) {
                former.queue_name = former.routed_to.endpoint().to_string();
                former.place.take_if(|_| former.has_moved);
            }
        }
    }

    /// What to search the history for. To a tenant a name means its own endpoint, whoever has the name now.
    pub fn name_in_history(&self, name: &str) -> Result<String, Refusal> {
        match (self.tenant(), name.parse()) {
            (None, _) => Ok(name.into()),
            (Some(own), Ok(name)) => Ok(QueueId::new(name, Tenant::One(own.into())).qualified_name()),
            (Some(_), Err(_)) => self.queue(name).map(|queue| queue.name),
        }
    }

    /// A tenant learns nothing of the events that are no longer kept, since they might be another's.
    pub fn events_with_id(&self, id: &str) -> io::Result<Runs> {
        let (store, mut own) = (&self.daemon.store, Vec::new());
        let events = store.events_with_id(id)?;
        let Some(tenant) = self.tenant() else { return Ok(events) };
        store.read_events(&events, &mut |event| {
            own.extend((event.tenant == Some(tenant)).then_some(event.seq))
        })?;
        Ok(own.into_iter().collect())
    }

    /// What every search of the history starts from.
    pub fn search(&self) -> Search {
        Search { tenant: self.tenant().map(Into::into), ..Search::default() }
    }
}

pub fn removed(name: &str) -> Refusal {
    Code::Conflict.because(format!("{} has been removed; bring it back, or purge its events", quoted(name)))
}
