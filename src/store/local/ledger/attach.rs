//! Endpoints that come, go, and change their tenant.

use std::sync::Arc;

use tokio::sync::Notify;

use super::rows::Profile;
use super::{Ledger, Queue, Unsaved};
use crate::basics::name::QueueId;
use crate::basics::time::Moment;
use crate::store::StoredHealth;

impl Ledger {
    /// Makes `id` the queue that its name stands for.
    pub fn attach(&mut self, id: &QueueId, now: Moment) -> (StoredHealth, Arc<Notify>) {
        let queue = self.edit(id).queue;
        if queue.is_obsolete() {
            queue.profile = Profile { next_seq: queue.profile.next_seq, ..Profile::default() };
        }
        if queue.profile.removed_at.is_some() || queue.profile.health == StoredHealth::default() {
            queue.edit_profile(Unsaved::Urgent).removed_at = None;
        }
        queue.claims.clear();
        let watcher = queue.watcher.insert(Arc::default()).clone();

        let is_replaced = |queue: &&Queue| queue.id != *id && queue.profile.removed_at.is_none();
        for replaced in Vec::from_iter(self.named(id).filter(is_replaced).map(|queue| queue.id.clone())) {
            self.inherit(id, &replaced);
            self.detach(&replaced, now);
        }
        let may_adopt = !self.adoption_sources(id).is_empty();
        let queue = self.edit(id).queue;
        queue.may_adopt = may_adopt;
        queue.adoption_offers += 1;
        queue.watcher_knows = may_adopt || queue.pending() > 0;
        if queue.watcher_knows {
            watcher.notify_one();
        }
        (queue.profile.health.clone(), watcher)
    }

    /// An endpoint whose tenant was edited stays paused. The rest of its past is the former tenant's.
    fn inherit(&mut self, heir: &QueueId, replaced: &QueueId) {
        let Profile { health, totals, .. } = self.edit(replaced).queue.profile.clone();
        let profile = &mut self.edit(heir).queue.profile;
        if profile.health != StoredHealth::default() {
            return;
        }
        if heir.overlaps(replaced) {
            (profile.health, profile.totals) = (health, totals);
        } else {
            profile.health.paused = health.paused;
            profile.health.configured_paused = health.configured_paused;
        }
    }

    pub fn detach(&mut self, id: &QueueId, now: Moment) {
        self.backlogs.configure(id, None);
        let queue = self.edit(id).queue;
        queue.edit_profile(Unsaved::Urgent).removed_at = Some(now);
        (queue.watcher, queue.may_adopt) = (None, false);
        queue.claims.clear();
    }

    /// The former queues of this name that may hold events which `id` admits.
    pub fn adoption_sources(&self, id: &QueueId) -> Vec<QueueId> {
        let sources = self.named(id).filter(|queue| queue.id.overlaps(id) && !queue.is_empty());
        sources.map(|queue| queue.id.clone()).collect()
    }

    /// An event may be routed to a queue just before it is replaced, and arrive just after.
    pub(super) fn offer_for_adoption(&mut self, source: &QueueId) {
        for queue in self.queues.get_mut(source.endpoint()).into_iter().flatten() {
            if queue.watcher.is_some() && queue.id.overlaps(source) {
                queue.may_adopt = true;
                queue.adoption_offers += 1;
            }
        }
    }
}
