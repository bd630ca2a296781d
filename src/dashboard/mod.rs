//! The pages of the admin's dashboard and of the tenants' portal, which are the same pages. They are
//! rendered on the server, get their data from the operations, and load nothing from another host.
//!
//! Links are relative to the document's base, so that the portal can be served under a path.

mod actions;
mod assets;
mod attempt;
mod attempts;
mod catalogue;
mod chart;
mod cookie;
mod dead;
mod endpoint;
mod event;
mod events;
mod form;
mod layout;
mod login;
mod nodes;
mod overview;
mod posted;
mod tenant;
mod visit;
mod widgets;

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::response::Response;
use axum::routing::{get, post};
use http::{HeaderValue, header};

use visit::Visit;

use crate::config::Portal;
use crate::event::Code;
use crate::operations::Service;

const POLICY: &str = "default-src 'none'; style-src 'self'; img-src 'self'; script-src 'self'; \
                      connect-src 'self'; form-action 'self'; base-uri 'self'";

/// Where a request came from, for rate limits.
#[derive(Clone, Default)]
pub struct ClientAddress(pub String);

struct Site {
    service: Arc<Service>,
    is_portal: bool,
}

type Shared = Arc<Site>;

impl Site {
    /// The portal's settings, if this is the portal.
    fn portal(&self) -> Option<Arc<Portal>> {
        self.service.portal_settings().filter(|_| self.is_portal)
    }

    /// What all paths start with.
    fn base(&self) -> String {
        format!("{}/", self.portal().as_ref().map_or("", |portal| &portal.path))
    }
}

/// All that is not the API's.
pub fn serves(path: &str) -> bool {
    !(path.starts_with("/v1") || matches!(path, "/metrics" | "/openapi.json"))
}

/// What tenants have too.
fn shared_pages() -> Router<Shared> {
    Router::new()
        .route("/", get(overview::page))
        .route("/add", get(form::add_page).post(form::add))
        .route("/endpoints/{name}", get(endpoint::page).post(actions::act))
        .route("/endpoints/{name}/edit", get(form::edit_page).post(form::edit))
        .route("/events", get(events::page))
        .route("/events/{id}", get(event::page))
        .route("/find", get(event::find))
        .route("/resend", post(event::resend))
        .route("/attempts", get(attempts::page))
        .route("/attempts/{serial}", get(attempt::page))
        .route("/dead", get(dead::page).post(dead::act))
        .route("/event-types", get(catalogue::page))
}

pub fn router(service: Arc<Service>) -> Router {
    let pages = shared_pages()
        .route("/login", get(login::page).post(login::enter))
        .route("/logout", post(login::leave))
        .route("/tenant", post(tenant::act));
    serve(pages, Site { service, is_portal: false })
}

/// Each request must carry what came of `Service::admit_tenant`.
pub fn portal_router(service: Arc<Service>) -> Router {
    serve(shared_pages(), Site { service, is_portal: true })
}

fn serve(pages: Router<Shared>, site: Site) -> Router {
    let site = Arc::new(site);
    pages
        .merge(assets::router())
        .fallback(async |visit: Visit| {
            visit.page("Not found", Err(Code::NotFound.because("there is no such page")))
        })
        .layer(axum::middleware::map_response_with_state(site.clone(), visit::keep_flash))
        .layer(axum::middleware::map_response_with_state(site.clone(), harden))
        .with_state(site)
}

async fn harden(State(site): State<Shared>, mut response: Response) -> Response {
    let ancestors = site.portal().map(|portal| portal.frame_ancestors.join(" "));
    let ancestors = ancestors.filter(|ancestors| !ancestors.is_empty()).unwrap_or_else(|| "'none'".into());
    let policy = HeaderValue::from_str(&format!("{POLICY}; frame-ancestors {ancestors}"));
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_SECURITY_POLICY, policy.expect("the config checks each ancestor"));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.insert(header::REFERRER_POLICY, HeaderValue::from_static("same-origin"));
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}
