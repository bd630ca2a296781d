//! The config that the daemon runs by, and the routing that follows from it. Updates must not overlap.

use std::sync::Arc;

use arc_swap::ArcSwap;
use tokio::task::block_in_place;

use super::Spool;
use crate::config::{Config, Endpoint, Update};
use crate::routing::Router;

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

    /// The store must know a queue's settings before any event is routed to it.
    pub fn configure_queues<'a>(&self, endpoints: impl IntoIterator<Item = &'a Arc<Endpoint>>) {
        for endpoint in endpoints {
            self.spool.store.configure(&endpoint.queue, endpoint.queue_settings);
        }
    }

    /// Events follow the update from now on.
    pub fn switch_to(&self, Update { config, changed, gone, is_reload, .. }: &Update) {
        if *is_reload {
            // Building a router, and freeing the old one, takes as long as all endpoints have entries.
            block_in_place(|| self.spool.set_router(router(config)));
        } else {
            // An event is routed before an endpoint's change or after it, and never misses that endpoint in between.
            for endpoint in changed {
                self.spool.router.write().put(endpoint.name.clone(), endpoint.interest.clone());
            }
            for endpoint in gone.iter().filter(|endpoint| !config.endpoints.contains_key(&endpoint.name)) {
                self.spool.router.write().remove(&endpoint.name);
            }
        }
        self.config.store(config.clone());
    }
}

fn router(config: &Config) -> Router {
    let interests =
        config.endpoints.values().map(|endpoint| (endpoint.name.clone(), endpoint.interest.clone()));
    Router::new(interests.collect(), &config.catalogue)
}
