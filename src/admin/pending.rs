//! An endpoint's pending events, whole, so that a backlog that nobody will receive can be saved.

use std::ops::ControlFlow;

use axum::Json;

use super::endpoints::Listing;
use super::events::EventBody;
use super::paging::{MOST_PAGE_BYTES, Page, bad_cursor, page_size};
use super::{Answer, Caller, Named, Params};

/// The events that are neither delivered nor dead, oldest first.
#[utoipa::path(
    get, path = "/v1/endpoints/{name}/pending", operation_id = "list_pending",
    params(("name" = String, Path), Listing),
    responses((status = OK, description = "Done", body = Page<EventBody>)),
)]
pub async fn list(
    caller: Caller,
    Named(name): Named,
    Params(listing): Params<Listing>,
) -> Answer<Page<EventBody>> {
    let size = page_size(listing.limit)?;
    let from = listing.cursor.map_or(Ok(0), |cursor| cursor.parse().map_err(|_| bad_cursor()))?;
    caller
        .blocking(move |caller| {
            let tenant = caller.narrow(listing.tenant)?;
            let (mut items, mut bytes) = (Vec::new(), 0);
            let listed =
                caller.daemon.store.pending_events(&caller.queue(&name)?.id, from, &mut |event| {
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
            Ok(Json(Page { items, next: listed.map(|seq| seq.to_string()) }))
        })
        .await
}
