//! The HTTP API. Each route only parses its request, calls an operation, and prints the result.
//!
//! The portal serves some of the same routes to tenants.

mod commands;
mod daemon;
mod dead;
mod endpoints;
mod events;
mod extract;
mod key_schemas;
mod openapi;
mod tenants;

use axum::body::Body;
use axum::middleware::map_request;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Extension, Router};
use bytes::Bytes;
use http::header::{CONNECTION, CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderName, HeaderValue, StatusCode};
use serde::Serialize;
use utoipa::{OpenApi, ToSchema};
use utoipa_axum::router::{OpenApiRouter, UtoipaMethodRouterExt};
use utoipa_axum::routes;

pub use extract::{Given, Named, Params, read_body};
use openapi::Intake;

use crate::event::{Code, Refusal};
use crate::operations::{Caller, rate_limit};

pub const EVENTS_PATH: &str = "/v1/events";
/// Takes the same as [`EVENTS_PATH`].
pub const BULK_PATH: &str = "/v1/bulk";
pub const HEALTH_PATH: &str = "/healthz";
pub const LIVENESS_PATH: &str = "/livez";
pub const METRICS_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// A producer that sends this header gets it back, as `changed` or `current`.
pub static CONFIG_HEADER: HeaderName = HeaderName::from_static("hookspool-config");

type Answer<T> = Result<axum::Json<T>, Refusal>;

#[derive(Serialize, serde::Deserialize, ToSchema)]
pub struct ErrorBody {
    pub error: Refusal,
}

/// What a tenant may reach too.
fn shared_routes() -> OpenApiRouter {
    OpenApiRouter::with_openapi(openapi::Description::openapi())
        .routes(routes!(events::list))
        .routes(routes!(events::show))
        .routes(routes!(events::resend))
        .routes(routes!(events::list_pending))
        .routes(routes!(events::list_attempts))
        .routes(routes!(events::show_attempt))
        .routes(routes!(events::list_types))
        .routes(routes!(endpoints::list, endpoints::create))
        .routes(routes!(endpoints::show, endpoints::put, endpoints::update, endpoints::delete))
        .routes(routes!(endpoints::secret))
        .routes(routes!(endpoints::url))
        .routes(routes!(endpoints::rotate_secret))
        .routes(routes!(commands::pause))
        .routes(routes!(commands::resume))
        .routes(routes!(commands::verify))
        .routes(routes!(commands::test))
        .routes(routes!(commands::preview))
        .routes(routes!(commands::retry_now))
        .routes(routes!(commands::replay))
        .routes(routes!(commands::purge).layer(map_request(extract::refuse_query)))
        .routes(routes!(dead::list))
        .routes(routes!(dead::replay))
        .routes(routes!(dead::purge).layer(map_request(extract::refuse_query)))
}

pub fn router(operator: Caller) -> Router {
    let routes = shared_routes()
        .routes(routes!(daemon::health))
        .routes(routes!(daemon::liveness))
        .routes(routes!(daemon::status))
        .routes(routes!(daemon::reload))
        .routes(routes!(daemon::metrics))
        .routes(routes!(events::submit))
        .routes(routes!(tenants::link, tenants::revoke));
    described(routes, Intake::Served).layer(Extension(operator))
}

/// Each request must carry its [`Caller`].
pub fn portal_router() -> Router {
    described(shared_routes(), Intake::Absent)
}

fn described(routes: OpenApiRouter, intake: Intake) -> Router {
    let (router, description) = routes.split_for_parts();
    let description = Bytes::from(openapi::completed(&description, intake).to_string());
    router
        .route_layer(map_request(extract::read_conditions))
        .route(openapi::PATH, get(async move || json_response(StatusCode::OK, description)))
        .fallback(async || Code::NotFound.because("there is no such route; /openapi.json lists them"))
        .method_not_allowed_fallback(async || Code::MethodNotAllowed.because("the route takes other methods"))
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
            Code::RateLimited => Some((RETRY_AFTER, rate_limit::RETRY_AFTER_SECONDS.into())),
            _ => None,
        });
        response.extensions_mut().insert(self);
        response
    }
}

/// Gives a refusal its [`Refusal::public_message`], and leaves other responses as they are.
pub fn for_the_public(mut response: Response) -> Response {
    match response.extensions_mut().remove::<Refusal>() {
        Some(refusal) if refusal.public_message() != refusal.message => {
            refusal.code.because(refusal.public_message()).into_response()
        }
        _ => response,
    }
}
