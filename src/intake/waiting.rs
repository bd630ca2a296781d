//! Memory for large requests that wait for processor time.
//!
//! A dear tenant's requests can wait for long, and would meanwhile hold all of the [budget](super::budget).
//! So they exchange their room there for a place here, where each tenant has a share.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use crate::basics::text::quoted;
use crate::event::{Code, Refusal};
use crate::spool::Routing;

const BYTES_IN_ALL: usize = 96 << 20;
const BYTES_PER_TENANT: usize = 32 << 20;
/// What an event takes in memory besides its text.
const BYTES_PER_EVENT: usize = 200;
/// A tenant whose share is full is refused once its oldest request has waited this long.
const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Waiting {
    state: Mutex<State>,
    released: Notify,
}

#[derive(Default)]
struct State {
    bytes: usize,
    by_tenant: HashMap<Option<String>, Share>,
}

#[derive(Default)]
struct Share {
    bytes: usize,
    /// When each of the tenant's places was taken, oldest first.
    taken_at: Vec<Instant>,
}

pub struct Place {
    waiting: Arc<Waiting>,
    tenant: Option<String>,
    bytes: usize,
    taken_at: Instant,
}

enum NoPlace {
    AllFull,
    ShareFull { oldest: Instant },
}

/// The place that a request needs.
pub struct Need {
    tenant: Option<String>,
    bytes: usize,
}

impl Need {
    pub fn of(routing: &Routing) -> Self {
        let bytes = routing.size() + BYTES_PER_EVENT * routing.events();
        Self { tenant: routing.dearest_tenant().map(Into::into), bytes }
    }
}

impl Waiting {
    /// Lines call only this. They are never refused, since their producer may read no reply.
    pub fn try_enter(self: &Arc<Self>, need: &Need) -> Option<Place> {
        self.take_place(need.tenant.as_deref(), need.bytes).ok()
    }

    /// `None` if the request must keep its room in the budget.
    pub async fn enter(self: &Arc<Self>, need: &Need) -> Result<Option<Place>, Refusal> {
        let (tenant, bytes) = (need.tenant.as_deref(), need.bytes);
        loop {
            let released = self.released.notified();
            match (self.take_place(tenant, bytes), tenant) {
                (Ok(place), _) => return Ok(Some(place)),
                (Err(NoPlace::AllFull), _) | (Err(_), None) => return Ok(None),
                (Err(NoPlace::ShareFull { oldest }), Some(tenant)) => {
                    timeout_at(oldest + PATIENCE, released).await.map_err(|_| too_many(tenant))?
                }
            }
        }
    }

    /// A request that is alone fits whatever its size.
    fn take_place(self: &Arc<Self>, tenant: Option<&str>, bytes: usize) -> Result<Place, NoPlace> {
        let (state, tenant) = (&mut *self.state.lock(), tenant.map(String::from));
        let full_share = state.by_tenant.get(&tenant).filter(|share| share.bytes + bytes > BYTES_PER_TENANT);
        if let Some(&oldest) = full_share.and_then(|share| share.taken_at.first()) {
            return Err(NoPlace::ShareFull { oldest });
        }
        if state.bytes > 0 && state.bytes + bytes > BYTES_IN_ALL {
            return Err(NoPlace::AllFull);
        }
        let (share, taken_at) = (state.by_tenant.entry(tenant.clone()).or_default(), Instant::now());
        share.taken_at.push(taken_at);
        share.bytes += bytes;
        state.bytes += bytes;
        Ok(Place { waiting: self.clone(), tenant, bytes, taken_at })
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let state = &mut *self.waiting.state.lock();
        state.bytes -= self.bytes;
        if let Some(share) = state.by_tenant.get_mut(&self.tenant) {
            share.bytes -= self.bytes;
            if let Ok(at) = share.taken_at.binary_search(&self.taken_at) {
                share.taken_at.remove(at);
            }
            if share.taken_at.is_empty() {
                state.by_tenant.remove(&self.tenant);
            }
        }
        self.waiting.released.notify_waiters();
    }
}

fn too_many(tenant: &str) -> Refusal {
    Code::TooManyConnections.because(format!(
        "too many requests of the tenant {} are waiting for its endpoints' filters and conditions; \
         send fewer at once, and this one again later",
        quoted(tenant)
    ))
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_full_share_holds_up_only_its_tenant_and_is_refused_in_the_end() {
        let waiting = Arc::new(Waiting::default());
        let enter = async |tenant: Option<&str>, bytes| {
            waiting.enter(&Need { tenant: tenant.map(Into::into), bytes }).await
        };
        let first = enter(Some("a"), BYTES_PER_TENANT + 1).await.unwrap().unwrap();
        let mut second = Box::pin(enter(Some("a"), BYTES_PER_TENANT));
        assert!((&mut second).now_or_never().is_none());
        assert!(enter(Some("b"), 1).now_or_never().unwrap().unwrap().is_some());
        drop(first);
        let second = second.await.unwrap().unwrap();
        assert_eq!(enter(Some("a"), 1).await.err().unwrap().code, Code::TooManyConnections);

        // Events without a tenant, and those that find all places taken, keep their room in the budget.
        let operators = enter(None, 2 * BYTES_PER_TENANT).await.unwrap().unwrap();
        assert!(enter(None, 1).await.unwrap().is_none() && enter(Some("b"), 1).await.unwrap().is_none());
        drop((second, operators));
        let state = waiting.state.lock();
        assert!(state.bytes == 0 && state.by_tenant.is_empty());
    }
}
