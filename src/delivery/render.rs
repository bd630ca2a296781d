//! Makes of a claimed event the body that its receiver gets.
//!
//! A plain envelope is little more than a copy, and is made while the store reads. Anything dearer is only
//! copied then. It is rendered after the claim, in slices that are charged to the endpoint's tenant.

use std::sync::Arc;

use super::machine::{Claim, Envelope, Prepared, RenderRequest};
use super::owned_event::OwnedEvent;
use super::shared_bodies;
use crate::basics::text::clipped;
use crate::config::Endpoint;
use crate::event::Event;
use crate::format::Wire;
use crate::processor;

/// `json_style` and `context` cost time in proportion to size. This much of a claim is not worth a slice.
const MOST_RESTYLED_INLINE: usize = 64 << 10;

/// A retried batch is read whole, and a template may have made it of events that are far larger than it is.
/// It is sent in parts if they take more than this, and more than twice `batch.max_size`.
const MOST_COPIED: usize = 16 << 20;

/// Gives the function that the store calls for each event of one claim. That function is always quick.
pub fn preparer(endpoint: &Arc<Endpoint>) -> impl FnMut(&Event) -> Prepared + Send + use<> {
    let Endpoint { wire, policy, .. } = &**endpoint;
    let runs_code = wire.template.is_some() || wire.when.is_some();
    let is_plain = !runs_code && wire.json_style.is_none() && wire.context.is_none();
    let most_copied = MOST_COPIED.max(policy.batch.map_or(0, |batch| 2 * batch.max_size));
    let (mut restyled, mut copied) = (0, 0);
    let endpoint = endpoint.clone();
    move |event| {
        let wire = &endpoint.wire;
        if is_plain {
            return render(wire, event);
        }
        restyled += event.size() + wire.context.as_deref().map_or(0, str::len);
        if !runs_code && restyled <= MOST_RESTYLED_INLINE {
            render(wire, event)
        } else if copied < most_copied {
            let copy = OwnedEvent::new(event);
            copied += copy.bytes();
            Prepared::Unrendered(Box::new(copy))
        } else {
            Prepared::LeftOut
        }
    }
}

/// Renders as much of a claim as one slice and the request's room allow.
pub async fn run(endpoint: Arc<Endpoint>, mut request: RenderRequest) -> Claim {
    processor::slice(endpoint.queue.tenant().name(), |slice| {
        request.render(|event| render(&endpoint.wire, event), || slice.is_spent());
    })
    .await;
    request.claim
}

fn render(wire: &Wire, event: &Event) -> Prepared {
    match wire.envelope(event) {
        Ok(mut body) => {
            // Only a body's length is charged, so it must not keep much more than that.
            if body.capacity() > body.len() + 1024 {
                body.shrink_to_fit();
            }
            Prepared::Ready(Envelope::new(wire.id_of(event), event, shared_bodies::share(event.seq, body)))
        }
        Err(why) => Prepared::Unfit(clipped(&why)),
    }
}
