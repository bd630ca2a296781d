//! The config that the daemon runs by, and the routing that follows from it. Changes must not overlap.

use std::sync::Arc;

use arc_swap::ArcSwap;
use tokio::task::block_in_place;

use crate::basics::name::EndpointName;
use crate::config::{Config, Endpoint};
use crate::routing::Router;
use crate::spool::Spool;

pub struct ConfigInUse {
    config: ArcSwap<Config>,
    spool: Arc<Spool>,
}

impl ConfigInUse {
    pub fn new(config: Config, spool: Arc<Spool>) -> Self {
        spool.set_router(router(&config));
        Self { config: ArcSwap::from_pointee(config), spool }
    }

    pub fn get(&self) -> Arc<Config> {
        self.config.load_full()
    }

    pub fn put(&self, endpoint: Arc<Endpoint>) {
        let mut config = Config::clone(&self.get());
        self.spool.change_router(|router| router.put(endpoint.name.clone(), endpoint.interest.clone()));
        config.endpoints.insert(endpoint);
        self.config.store(Arc::new(config));
    }

    pub fn remove(&self, name: &EndpointName) {
        let mut config = Config::clone(&self.get());
        self.spool.change_router(|router| router.remove(name));
        config.endpoints.remove(name);
        self.config.store(Arc::new(config));
    }

    /// Gives the former one.
    pub fn replace(&self, config: Arc<Config>) -> Arc<Config> {
        // Building a router, and freeing the old one, takes as long as all endpoints have entries.
        block_in_place(|| self.spool.set_router(router(&config)));
        self.config.swap(config)
    }
}

fn router(config: &Config) -> Router {
    let interests =
        config.endpoints.values().map(|endpoint| (endpoint.name.clone(), endpoint.interest.clone()));
    Router::new(interests.collect(), &config.catalogue)
}
