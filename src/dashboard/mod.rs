//! The dashboard: pages rendered on the server, with no script and nothing from another host.

mod add;
mod attempts;
mod chart;
mod dead;
mod endpoint;
mod event;
mod layout;
mod login;
mod overview;
mod session;
mod widgets;

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::response::Response;
use axum::routing::{get, post};
use http::HeaderValue;
use http::header::{self, CONTENT_TYPE};

use session::{Sessions, Visit};

use crate::admin::Running;
use crate::daemon::Daemon;
use crate::event::Code;

const POLICY: &str = "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; \
                      frame-ancestors 'none'; base-uri 'none'";

struct Dashboard {
    daemon: Arc<Daemon>,
    sessions: Sessions,
}

type Shared = Arc<Dashboard>;

impl Dashboard {
    /// The first argument of the admin API's handlers.
    fn running(&self) -> Running {
        State(self.daemon.clone())
    }
}

/// All that is not the API's.
pub fn serves(path: &str) -> bool {
    !(path.starts_with("/v1") || matches!(path, "/metrics" | "/openapi.json"))
}

pub fn router(daemon: Arc<Daemon>) -> Router {
    let asset = |kind: &'static str, text: &'static str| get(async move || ([(CONTENT_TYPE, kind)], text));
    Router::new()
        .route("/", get(overview::page))
        .route("/login", get(login::page).post(login::enter))
        .route("/logout", post(login::leave))
        .route("/add", get(add::page).post(add::submit))
        .route("/endpoints/{name}", get(endpoint::page).post(endpoint::act))
        .route("/attempts", get(attempts::page))
        .route("/find", get(event::find))
        .route("/events/{id}", get(event::page))
        .route("/dead", get(dead::page).post(dead::replay))
        .route("/style.css", asset("text/css", include_str!("style.css")))
        .route("/icon.svg", asset("image/svg+xml", include_str!("icon.svg")))
        .fallback(async |visit: Visit| {
            visit.page("Not found", Err(Code::NotFound.because("there is no such page")))
        })
        .layer(axum::middleware::map_response(harden))
        .with_state(Arc::new(Dashboard { daemon, sessions: Sessions::default() }))
}

async fn harden(mut response: Response) -> Response {
    let headers = [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "same-origin"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
