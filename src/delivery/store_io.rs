//! Carries out a machine's errand at the store.

use std::cell::RefCell;
use std::io;
use std::sync::Arc;

use tokio::sync::Semaphore;

use super::machine::{Envelope, Errand, Report};
use crate::config::Endpoint;
use crate::event::Event;
use crate::store::{Attempt, DeadCount, Store};
use crate::text::clipped;

/// More threads than this would only queue for the store's locks.
static AT_THE_STORE: Semaphore = Semaphore::const_new(4);

/// Also gives the store's error, if it failed.
pub async fn run(
    store: Arc<Store>,
    endpoint: Arc<Endpoint>,
    attempts: Vec<Attempt>,
    mut errand: Errand,
) -> (Report, io::Result<()>) {
    let _turn = AT_THE_STORE.acquire().await;
    crate::blocking(move || {
        store.record_attempts(&endpoint.name, &attempts);
        let mut swept = None;
        let updated = update(&store, &endpoint, &mut errand, &mut swept);
        match updated
            .and_then(|()| store.claim(&endpoint.name, errand.want, |event| prepare(&endpoint, event)))
        {
            Ok(claimed) => (Report { swept, result: Ok(claimed) }, Ok(())),
            Err(error) => (Report { swept, result: Err(Box::new(errand)) }, Err(error)),
        }
    })
    .await
}

/// Takes from `errand` what it has done.
fn update(
    store: &Store,
    Endpoint { name, .. }: &Endpoint,
    errand: &mut Errand,
    swept: &mut Option<(DeadCount, Arc<str>)>,
) -> io::Result<()> {
    if let Some(standing) = errand.standing.take() {
        store.set_health(name, standing);
    }
    store.settle(name, &mut errand.settlements)?;
    if errand.retry_now {
        store.retry_now(name)?;
        errand.retry_now = false;
    }
    if let Some(sweep) = errand.sweep.take() {
        let last_reason = RefCell::new(None);
        let dead_count = store.sweep(name, &|wait| {
            sweep.verdict(wait).inspect(|reason| _ = last_reason.replace(Some(reason.clone())))
        })?;
        *swept = last_reason.take().filter(|_| dead_count.events > 0).map(|reason| (dead_count, reason));
    }
    Ok(())
}

fn prepare(endpoint: &Endpoint, event: &Event) -> Result<Envelope, Arc<str>> {
    endpoint.wire.envelope(event).map(|body| Envelope::new(event, body)).map_err(|why| clipped(&why))
}
