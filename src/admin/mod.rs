//! The admin API. Each handler is a plain function that the dashboard calls as well.

pub mod attempts;
mod comapi;
pub mod commands;
pub mod dead;
pub mod endpoints;
mod event_types;
pub mod events;
mod extract;
pub mod lookup;
mod metrics;
mod openapi;
pub mod paging;
mod pending;
pub mod preview;
pub mod registration;
pub mod resend;
mod severity;
pub mod slowdown;
pub mod status;

use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use bytes::Bytes;
use http::header::{CONNECTION, CONTENT_TYPE, WWW_AUTHENTICATE};
use http::{HeaderName, HeaderValue, StatusCode};
use serde::Serialize;
use utoipa::{OpenApi, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

pub use extract::{Given, Named, Params, read_body};
pub use severity::{HasSeverity, Severity};

use crate::daemon::Daemon;
use crate::event::{Code, Refusal};
use crate::store::Store;

pub const EVENTS_PATH: &str = "/v1/events";
pub const HEALTH_PATH: &str = "/healthz";

/// A producer that sends this header gets it back, as `changed` or `current`.
pub static CONFIG_HEADER: HeaderName = HeaderName::from_static("hookspool-config");

pub type Running = axum::extract::State<Arc<Daemon>>;
pub type Answer<T> = Result<axum::Json<T>, Refusal>;

#[derive(Serialize, serde::Deserialize, ToSchema)]
pub struct ErrorBody {
    pub error: Refusal,
}

pub fn router(daemon: Arc<Daemon>) -> Router {
    let (router, description) = OpenApiRouter::with_openapi(openapi::Description::openapi())
        .routes(routes!(status::health))
        .routes(routes!(status::status))
        .routes(routes!(status::reload))
        .routes(routes!(metrics::metrics))
        .routes(routes!(event_types::list))
        .routes(routes!(events::show))
        .routes(routes!(resend::resend))
        .routes(routes!(resend::submit))
        .routes(routes!(attempts::list))
        .routes(routes!(endpoints::list, registration::create))
        .routes(routes!(endpoints::show, registration::update, registration::delete))
        .routes(routes!(registration::rotate_secret))
        .routes(routes!(commands::pause))
        .routes(routes!(commands::resume))
        .routes(routes!(commands::verify))
        .routes(routes!(commands::test))
        .routes(routes!(preview::preview))
        .routes(routes!(commands::retry_now))
        .routes(routes!(commands::replay))
        .routes(routes!(commands::purge))
        .routes(routes!(pending::list))
        .routes(routes!(dead::list))
        .routes(routes!(dead::replay))
        .routes(routes!(dead::purge))
        .split_for_parts();
    let description = Bytes::from(openapi::completed(&description).to_string());
    router
        .route(openapi::PATH, get(async move || json_response(StatusCode::OK, description)))
        .fallback(async || Code::NotFound.because("there is no such route; /openapi.json lists them"))
        .method_not_allowed_fallback(async || Code::MethodNotAllowed.because("the route takes other methods"))
        .with_state(daemon)
}

pub fn json_response(status: StatusCode, json: Bytes) -> Response {
    let mut response = Response::new(Body::from(json));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    response
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let mut response = json_response(self.code.status(), [self.to_json(), vec![b'\n']].concat().into());
        response.headers_mut().extend(match self.code {
            Code::Unauthorized => Some((WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"))),
            Code::Timeout => Some((CONNECTION, HeaderValue::from_static("close"))),
            _ => None,
        });
        response
    }
}

/// Asks the store something on a thread that may wait for the disk.
async fn at_store<T: Send + 'static>(
    daemon: &Daemon,
    ask: impl FnOnce(&Store) -> Result<T, Refusal> + Send + 'static,
) -> Result<T, Refusal> {
    let store = daemon.store.clone();
    crate::blocking(move || ask(&store)).await
}

/// An operator's change is answered only once it would survive a power cut.
async fn make_durable(daemon: &Daemon) -> Result<(), Refusal> {
    at_store(daemon, |store| Ok(store.checkpoint()?)).await
}
