//! The registry as one node sees it. Every node applies every change in the same way, its own included.

use std::collections::{BTreeMap, HashSet};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;
use tracing::error;

use super::reconcile::State;
use super::{Node, Term};
use crate::basics::name::{EndpointName, QueueId};
use crate::basics::text::quoted;
use crate::config::{Config, ConfigError, Endpoint, Origin, Registration};
use crate::event::{Code, Refusal};
use crate::store::postgres::group::{Changes, Edit, NodeId, Registered, RegistryLock};

/// Several leases, so only a node that is alive and stuck takes this long.
const APPLYING_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Registrations {
    pub applied: i64,
    /// What the database has been told of that, and in which term.
    acknowledged: (NodeId, i64),
    /// Changes may be forgotten while a node is away, so each term begins by reading all.
    read_in: NodeId,
    /// TOML, by name.
    texts: BTreeMap<String, Arc<str>>,
}

/// A registration that this node's config makes invalid. The node routes nothing to it.
#[derive(Clone)]
pub struct Unusable {
    pub tenant: Option<String>,
    pub error: String,
}

type Checked = Result<(Arc<Endpoint>, Vec<String>), ConfigError>;

fn check(text: &str, config: &Config) -> Checked {
    let (endpoint, warnings) = Registration::from_toml(text)?.check_beside_files(config)?;
    Ok((Arc::new(endpoint), warnings))
}

fn unusable(name: &str, text: &str, error: &ConfigError) -> Unusable {
    error!(endpoint = name, %error, "this node's config makes a registered endpoint invalid; it routes no event there");
    let tenant =
        Registration::from_toml(text).ok().and_then(|keys| Some(keys.0.get("tenant")?.as_str()?.into()));
    Unusable { tenant, error: error.to_string() }
}

/// The right to change the registry, on a node that has applied all earlier changes.
pub struct RegistryChange<'a> {
    node: &'a Node,
    term: Arc<Term>,
    lock: RegistryLock<'a>,
}

impl RegistryChange<'_> {
    pub async fn put(self, registration: &Registration, endpoint: &Endpoint) -> Result<(), Refusal> {
        let active = self.node.view().active();
        let lightest = self.node.state.lock().await.balance.loads.lightest(&active);
        let first_owner = Some(lightest.unwrap_or(self.term.id));
        let (name, keys) = (endpoint.name.to_string(), Some(registration.to_toml()?));
        self.commit(Edit::Endpoint(Registered { name, keys, first_owner })).await
    }

    pub async fn delete(self, name: &str) -> Result<(), Refusal> {
        let (node, term) = (self.node, self.term.clone());
        self.commit(Edit::Endpoint(Registered { name: name.into(), keys: None, first_owner: None })).await?;
        // Balancing would do this too, but only after the answer.
        let had_by_none = term.run(node.tables.had_by_none(name)).await?;
        Ok(term.run(node.store.retire(&had_by_none)).await?)
    }

    /// Returns once every live node has applied it.
    pub async fn commit(self, edit: Edit) -> Result<(), Refusal> {
        let Self { node, term, lock } = self;
        let version = term.run(lock.commit(&[edit])).await?;
        let (applied, awaited) =
            tokio::join!(node.apply_up_to(&term, version), node.await_others(&term, version));
        applied?;
        awaited
    }
}

impl Node {
    pub async fn begin_change(&self) -> Result<RegistryChange<'_>, Refusal> {
        let term = self.term()?;
        let lock = term.run(self.tables.lock_registry()).await?;
        self.apply_up_to(&term, lock.version).await?;
        Ok(RegistryChange { node: self, term, lock })
    }

    pub async fn registration(&self, name: &str) -> Result<Registration, Refusal> {
        let text = self.state.lock().await.registrations.texts.get(name).cloned();
        let text =
            text.ok_or_else(|| Code::NotFound.because(format!("{} has just been deleted", quoted(name))))?;
        Ok(Registration::from_toml(&text)?)
    }

    /// The names and tenants of the registrations that this node's config makes invalid.
    pub fn unusable_registrations(&self) -> Vec<(EndpointName, Option<String>)> {
        let unusable = &self.findings.lock().unusable;
        unusable.iter().filter_map(|(name, found)| Some((name.parse().ok()?, found.tenant.clone()))).collect()
    }

    async fn apply_up_to(&self, term: &Term, version: i64) -> io::Result<()> {
        let state = &mut *self.state.lock().await;
        if state.registrations.applied != version {
            self.catch_up(term, state).await?;
        }
        Ok(())
    }

    async fn await_others(&self, term: &Term, version: i64) -> Result<(), Refusal> {
        let mut views = self.view.subscribe();
        // A node that joins after this view was taken reads the change as it does.
        let mut view = Arc::new(term.run(self.tables.view(term.id)).await?);
        self.pace.hurry();
        let all_applied = async {
            while view.live_besides(term.id).any(|node| node.applied < version) {
                let _ = views.changed().await;
                view = Some(self.view())
                    .filter(|newer| newer.registry_version >= version)
                    .unwrap_or(view.clone());
            }
            Ok(())
        };
        let late =
            |_| Code::StorageFailed.because("the change is stored, but not every node has applied it yet");
        Ok(timeout(APPLYING_TIMEOUT, term.run(all_applied)).await.map_err(late)??)
    }

    pub(super) async fn acknowledge(&self, term: &Term, state: &mut State) -> io::Result<()> {
        let Registrations { applied, acknowledged, .. } = &mut state.registrations;
        if *acknowledged != (term.id, *applied) {
            term.run(self.tables.note_applied(term.id, *applied)).await?;
            *acknowledged = (term.id, *applied);
        }
        Ok(())
    }

    pub(super) async fn catch_up(&self, term: &Term, state: &mut State) -> io::Result<()> {
        let Registrations { applied, read_in, .. } = state.registrations;
        let mut changes = None;
        if read_in == term.id {
            // A failover to a standby that was behind takes changes back.
            changes = Some(term.run(self.tables.changes_since(applied)).await?)
                .filter(|new| new.version >= applied);
        }
        let is_whole = changes.is_none();
        let Changes { version, mut endpoints, portal } = match changes {
            Some(changes) => changes,
            None => term.run(self.tables.changes_since(0)).await?,
        };
        let texts = &state.registrations.texts;
        if is_whole {
            let listed: HashSet<_> = endpoints.iter().map(|listed| listed.name.clone()).collect();
            let missing = texts.keys().filter(|name| !listed.contains(*name));
            endpoints.extend(missing.map(|name| Registered {
                name: name.clone(),
                keys: None,
                first_owner: None,
            }));
        }
        endpoints.retain(|change| texts.get(&change.name).map(|text| &**text) != change.keys.as_deref());
        let own = self.apply(term, endpoints, state).await?;
        {
            let mut keys = self.portal_keys.write();
            keys.key = portal.key;
            keys.revocations.extend(portal.revocations);
        }
        (state.registrations.applied, state.registrations.read_in) = (version, term.id);
        self.take(term, &own).await.map(drop)
    }

    /// Gives the new queues that this node is to own.
    async fn apply(
        &self,
        term: &Term,
        changes: Vec<Registered>,
        state: &mut State,
    ) -> io::Result<Vec<QueueId>> {
        if changes.is_empty() {
            return Ok(Vec::new());
        }
        state.balance.expect_change();
        let config = self.config.get();
        let checked: Vec<(Registered, Option<Checked>)> = crate::basics::blocking({
            let config = config.clone();
            let with_endpoint = move |change: Registered| {
                let checked = change.keys.as_deref().map(|text| check(text, &config));
                (change, checked)
            };
            || changes.into_iter().map(with_endpoint).collect()
        })
        .await;

        let (mut usable, mut gone, mut new, mut own) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for (change, checked) in &checked {
            let former = config.endpoints.get(&*change.name).filter(|former| former.origin == Origin::Api);
            let endpoint = checked.as_ref().and_then(|checked| Some(&checked.as_ref().ok()?.0));
            usable.extend(endpoint.cloned());
            if former.map(|former| &former.queue) != endpoint.map(|endpoint| &endpoint.queue) {
                gone.extend(former.cloned());
                new.extend(endpoint.map(|endpoint| endpoint.queue.clone()));
                if let Some((endpoint, owner)) = endpoint.zip(change.first_owner) {
                    state.balance.loads.add(owner);
                    own.extend((owner == term.id).then(|| endpoint.queue.clone()));
                }
            }
        }
        self.drivers.remove(gone.iter().map(|endpoint| endpoint.name.clone())).await;
        // A node that is joining publishes all its endpoints next.
        if state.registrations.read_in == term.id {
            self.publish_difference(term, &gone, &new).await?;
        }

        self.configure(&usable);
        usable.iter().for_each(|endpoint| self.config.put(endpoint.clone()));
        for (Registered { name, keys, .. }, checked) in checked {
            let former = config.endpoints.get(&*name).filter(|former| former.origin == Origin::Api);
            if let Some(former) = former.filter(|_| !matches!(checked, Some(Ok(_)))) {
                self.config.remove(&former.name);
            }
            match keys.as_deref().zip(checked.and_then(Result::err)) {
                Some((text, error)) => {
                    _ = self.findings.lock().unusable.insert(name.clone(), unusable(&name, text, &error))
                }
                None => _ = self.findings.lock().unusable.remove(&name),
            }
            match keys {
                Some(text) => _ = state.registrations.texts.insert(name, text.into()),
                None => _ = state.registrations.texts.remove(&name),
            }
        }
        gone.iter().for_each(|endpoint| self.spool.store.unconfigure(&endpoint.queue));
        self.drivers.update(&usable, &config.network).await;
        Ok(own)
    }

    async fn publish_difference(
        &self,
        term: &Term,
        gone: &[Arc<Endpoint>],
        new: &[QueueId],
    ) -> io::Result<()> {
        if !gone.is_empty() {
            let queues: Vec<_> = gone.iter().map(|endpoint| endpoint.queue.clone()).collect();
            term.run(self.tables.remove_endpoints(term.id, &queues)).await?;
        }
        if !new.is_empty() {
            let endpoints: Vec<_> = new.iter().map(|queue| (queue.clone(), 0)).collect();
            term.run(self.tables.add_endpoints(term.id, &endpoints)).await?;
            term.run(self.store.declare(new)).await?;
        }
        Ok(())
    }

    /// For a reload, which is refused if it would make a registration unusable. Also gives warnings.
    pub(super) async fn add_registrations(
        &self,
        mut config: Config,
        state: &State,
    ) -> Result<(Config, Vec<String>), ConfigError> {
        let (texts, excused) = (state.registrations.texts.clone(), self.findings.lock().unusable.clone());
        let (config, warnings, still_unusable) = crate::basics::blocking(move || {
            let (mut warnings, mut still_unusable) = (Vec::new(), BTreeMap::new());
            for (name, text) in texts {
                match check(&text, &config) {
                    Ok((endpoint, own)) => {
                        config.endpoints.insert(endpoint);
                        warnings.extend(own.into_iter().map(|warning| (name.clone(), warning)));
                    }
                    Err(error) if excused.contains_key(&name) => {
                        still_unusable.insert(name.clone(), unusable(&name, &text, &error));
                    }
                    Err(error) => return Err(error.in_registration(&name)),
                }
            }
            Ok((config, warnings, still_unusable))
        })
        .await?;
        self.findings.lock().unusable = still_unusable;
        Ok((config, crate::config::registration_warnings(warnings)))
    }
}
