//! The routes of events, their attempts and their types. `server` takes `POST /v1/events` straight to the intake.

use axum::Json;
use axum::extract::Request;
use axum::response::Response;
use http::StatusCode;

use super::{Answer, Given, Named, Params, json_response};
use crate::event::Refusal;
use crate::format::EventType;
use crate::operations::attempts::{self, AttemptQuery, AttemptView};
use crate::operations::endpoints::Listing;
use crate::operations::event_list::{self, EventFilter, ListedEvent};
use crate::operations::event_types::{self, CatalogueQuery};
use crate::operations::events::{self, EventBody, EventView};
use crate::operations::exchange::{self, Exchange};
use crate::operations::lookup::EventQuery;
use crate::operations::paging::Page;
use crate::operations::resend::{self, Resend};
use crate::operations::{Caller, pending};
use crate::store::Receipt;

/// The events that are kept, routed or not, newest first. A page may be short and still have a `next`.
#[utoipa::path(
    get, path = "/v1/events", operation_id = "list_events", params(EventFilter),
    responses((status = OK, description = "Done", body = Page<ListedEvent>)),
)]
pub async fn list(caller: Caller, Params(filter): Params<EventFilter>) -> Answer<Page<ListedEvent>> {
    event_list::list(&caller, filter).await.map(Json)
}

/// An event, with its state and attempts for each recipient.
#[utoipa::path(
    get, path = "/v1/events/{id}", operation_id = "show_event",
    params(("id" = String, Path), EventQuery),
    responses((status = OK, description = "Done", body = EventView)),
)]
pub async fn show(caller: Caller, Named(id): Named, Params(query): Params<EventQuery>) -> Answer<EventView> {
    events::show(&caller, id, query).await.map(Json)
}

/// Queues a kept event again. The endpoint need not have wanted it, but must be allowed its tenant's events.
#[utoipa::path(
    post, path = "/v1/events/{id}/resend", params(("id" = String, Path)), request_body = Resend,
    responses((status = OK, description = "Done", body = Receipt)),
)]
pub async fn resend(caller: Caller, Named(id): Named, Given(asked): Given<Resend>) -> Answer<Receipt> {
    resend::resend(&caller, id, asked).await.map(Json)
}

/// Takes what `POST /v1/events` takes, and queues it for this endpoint alone, repeats too.
#[utoipa::path(
    post, path = "/v1/endpoints/{name}/events", operation_id = "submit_to_endpoint",
    params(("name" = String, Path)),
)]
pub async fn submit(caller: Caller, Named(name): Named, request: Request) -> Result<Response, Refusal> {
    Ok(json_response(StatusCode::ACCEPTED, resend::submit(&caller, name, request).await?))
}

/// The events that are neither delivered nor dead, oldest first.
#[utoipa::path(
    get, path = "/v1/endpoints/{name}/pending", operation_id = "list_pending",
    params(("name" = String, Path), Listing),
    responses((status = OK, description = "Done", body = Page<EventBody>)),
)]
pub async fn list_pending(
    caller: Caller,
    Named(name): Named,
    Params(listing): Params<Listing>,
) -> Answer<Page<EventBody>> {
    pending::list(&caller, name, listing).await.map(Json)
}

/// Attempts, newest first.
#[utoipa::path(
    get, path = "/v1/attempts", operation_id = "list_attempts", params(AttemptQuery),
    responses((status = OK, description = "Done", body = Page<AttemptView>)),
)]
pub async fn list_attempts(caller: Caller, Params(query): Params<AttemptQuery>) -> Answer<Page<AttemptView>> {
    attempts::list(&caller, query).await.map(Json)
}

/// One attempt, with its request and the headers of its answer.
#[utoipa::path(
    get, path = "/v1/attempts/{serial}", operation_id = "show_attempt", params(("serial" = String, Path)),
    responses((status = OK, description = "Done", body = Exchange)),
)]
pub async fn show_attempt(caller: Caller, Named(serial): Named) -> Answer<Exchange> {
    exchange::show(&caller, serial).await.map(Json)
}

/// The configured event types, and the built-in ones of one format or of all. A tenant's default is its format.
#[utoipa::path(
    get, path = "/v1/event-types", operation_id = "event_types", params(CatalogueQuery),
    responses((status = OK, description = "Done", body = Vec<EventType>)),
)]
pub async fn list_types(caller: Caller, Params(query): Params<CatalogueQuery>) -> Answer<Vec<EventType>> {
    event_types::list(&caller, query).map(Json)
}
