//! An endpoint's pending events, whole, so that a backlog that nobody will receive can be saved.

use std::ops::ControlFlow;

use axum::Json;
use axum::extract::State;

use super::endpoints::{Listing, queue_named};
use super::events::EventBody;
use super::paging::{MOST_PAGE_BYTES, Page, bad_cursor, page_size};
use super::{Answer, Named, Params, Running, at_store};

/// The events that are neither delivered nor dead, oldest first.
#[utoipa::path(
    get, path = "/v1/endpoints/{name}/pending", operation_id = "list_pending",
    params(("name" = String, Path), Listing),
    responses((status = OK, description = "Done", body = Page<EventBody>)),
)]
pub async fn list(
    State(daemon): Running,
    Named(name): Named,
    Params(listing): Params<Listing>,
) -> Answer<Page<EventBody>> {
    let size = page_size(listing.limit)?;
    let from = listing.cursor.map_or(Ok(0), |cursor| cursor.parse().map_err(|_| bad_cursor()))?;
    at_store(&daemon, move |store| {
        let (mut items, mut bytes) = (Vec::new(), 0);
        let listed = store.pending_events(&queue_named(store, &name)?.id, from, |event| {
            if items.len() == size || bytes >= MOST_PAGE_BYTES {
                return ControlFlow::Break(event.seq);
            }
            bytes += event.payload.len();
            items.push(EventBody::of(event));
            ControlFlow::Continue(())
        })?;
        Ok(Json(Page { items, next: listed.break_value().map(|seq| seq.to_string()) }))
    })
    .await
}
