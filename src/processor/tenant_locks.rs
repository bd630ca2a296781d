//! A lock for each tenant, which takes memory only while it is in use.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use tokio::sync::{Mutex, OwnedMutexGuard};

#[derive(Default)]
pub struct TenantLocks(parking_lot::Mutex<HashMap<String, Weak<Mutex<()>>>>);

impl TenantLocks {
    /// A tenant's callers get the lock in the order in which they asked.
    pub async fn lock(&self, tenant: Option<&str>) -> OwnedMutexGuard<()> {
        self.lock_of(tenant.unwrap_or_default()).lock_owned().await
    }

    fn lock_of(&self, tenant: &str) -> Arc<Mutex<()>> {
        let mut locks = self.0.lock();
        locks.get(tenant).and_then(Weak::upgrade).unwrap_or_else(|| {
            let lock = Arc::default();
            locks.retain(|_, other| other.strong_count() > 0);
            locks.insert(tenant.into(), Arc::downgrade(&lock));
            lock
        })
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_lock_holds_up_only_its_tenant_and_is_then_forgotten() {
        let locks = TenantLocks::default();
        let held = locks.lock(Some("a")).await;
        assert!(locks.lock(Some("a")).now_or_never().is_none());
        assert!(locks.lock(Some("b")).now_or_never().is_some());
        drop(held);
        let _held = locks.lock(None).await;
        assert_eq!(locks.0.lock().len(), 1);
    }
}
