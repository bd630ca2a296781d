//! All endpoints, by name and by tenant. A copy shares its memory with the original, so that changing
//! one endpoint costs the same among thousands.

use std::borrow::Borrow;
use std::ops::Index;
use std::sync::Arc;

use rpds::RedBlackTreeMapSync as Map;

use super::Endpoint;
use crate::basics::name::{EndpointName, Tenant};

#[derive(Clone, Default)]
pub struct Endpoints {
    by_name: Map<EndpointName, Arc<Endpoint>>,
    by_tenant: Map<(String, Option<EndpointName>), Arc<Endpoint>>,
}

fn tenant_key(endpoint: &Endpoint) -> Option<(String, Option<EndpointName>)> {
    match &endpoint.interest.tenant {
        Tenant::One(tenant) => Some((tenant.to_string(), Some(endpoint.name.clone()))),
        Tenant::None | Tenant::Any => None,
    }
}

impl Endpoints {
    pub fn get<Name: Ord + ?Sized>(&self, name: &Name) -> Option<&Arc<Endpoint>>
    where
        EndpointName: Borrow<Name>,
    {
        self.by_name.get(name)
    }

    pub fn contains_key(&self, name: &str) -> bool {
        self.by_name.contains_key(name)
    }

    pub fn len(&self) -> usize {
        self.by_name.size()
    }

    pub fn is_empty(&self) -> bool {
        self.by_name.is_empty()
    }

    /// In order of name, as are the other lists.
    pub fn keys(&self) -> impl Iterator<Item = &EndpointName> {
        self.by_name.keys()
    }

    pub fn values(&self) -> impl Iterator<Item = &Arc<Endpoint>> {
        self.by_name.values()
    }

    /// Those that have exactly this tenant.
    pub fn of_tenant<'a>(&'a self, tenant: &'a str) -> impl Iterator<Item = &'a Arc<Endpoint>> {
        let from_first = self.by_tenant.range((tenant.to_owned(), None)..);
        from_first.take_while(move |((owner, _), _)| owner == tenant).map(|(_, endpoint)| endpoint)
    }

    /// Gives the one that had the name until now.
    pub fn insert(&mut self, endpoint: Arc<Endpoint>) -> Option<Arc<Endpoint>> {
        let former = self.remove(&endpoint.name);
        if let Some(key) = tenant_key(&endpoint) {
            self.by_tenant.insert_mut(key, endpoint.clone());
        }
        self.by_name.insert_mut(endpoint.name.clone(), endpoint);
        former
    }

    pub fn remove(&mut self, name: &str) -> Option<Arc<Endpoint>> {
        let endpoint = self.by_name.get(name)?.clone();
        self.by_name.remove_mut(name);
        if let Some(key) = tenant_key(&endpoint) {
            self.by_tenant.remove_mut(&key);
        }
        Some(endpoint)
    }
}

impl Index<&str> for Endpoints {
    type Output = Arc<Endpoint>;

    fn index(&self, name: &str) -> &Arc<Endpoint> {
        &self.by_name[name]
    }
}
