//! An endpoint's pending events, whole, so that a backlog that nobody will receive can be saved.

use std::ops::ControlFlow;

use super::endpoints::Listing;
use super::events::EventBody;
use super::paging::{MOST_PAGE_BYTES, Page, bad_cursor, page_size};
use super::{Caller, Right};
use crate::event::Refusal;

/// The events that are neither delivered nor dead, oldest first.
pub async fn list(caller: &Caller, name: String, listing: Listing) -> Result<Page<EventBody>, Refusal> {
    let scope = caller.admit(Right::Read)?;
    let size = page_size(listing.limit)?;
    let from = listing.cursor.map_or(Ok(0), |cursor| cursor.parse().map_err(|_| bad_cursor()))?;
    scope
        .blocking(move |scope| {
            let tenant = scope.narrow(listing.tenant)?;
            let (mut items, mut bytes) = (Vec::new(), 0);
            let listed = scope.daemon.store.pending_events(&scope.queue(&name)?.id, from, &mut |event| {
                if tenant.is_some() && event.tenant != tenant.as_deref() {
                    return ControlFlow::Continue(());
                }
                if items.len() == size || bytes >= MOST_PAGE_BYTES {
                    return ControlFlow::Break(());
                }
                bytes += event.size();
                items.push(EventBody::of(event));
                ControlFlow::Continue(())
            })?;
            Ok(Page { items, next: listed.map(|seq| seq.to_string()) })
        })
        .await
}
