//! The portal's listener, where every request is one tenant's.

use std::future::poll_fn;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use http::header::{CACHE_CONTROL, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, Method, Request, Uri};
use tokio::task::block_in_place;
use tower::ServiceExt;

use super::Server;
use super::http::bearer_token;
use crate::api::{BULK_PATH, EVENTS_PATH, for_the_public};
use crate::dashboard::{self, ClientAddress};
use crate::event::{Code, Refusal};
use crate::operations::Caller;

impl Server {
    pub(super) async fn answer_tenant(&self, mut request: Request<Body>, client: ClientAddress) -> Response {
        let config = self.daemon.config();
        let base = config.portal.as_ref().map_or("", |portal| &portal.path);
        if let Some(uri) = without_base(request.uri(), base) {
            *request.uri_mut() = uri;
        }
        let (token, method) = (bearer_token(request.headers()), request.method());
        let admitted = self.service.admit_tenant(token, &client.0).await;
        if dashboard::serves(request.uri().path()) {
            // Pages explain a refusal in their own way, and their styles need no token.
            request.extensions_mut().insert(admitted.clone());
            return match admitted {
                Ok(caller) => self.route_for(caller, &self.portal_pages, request).await,
                Err(_) => self.route(&self.portal_pages, request).await,
            };
        }
        let mut response = for_the_public(match admitted {
            Err(refusal) => refusal.into_response(),
            Ok(_) if method == Method::POST && matches!(request.uri().path(), EVENTS_PATH | BULK_PATH) => {
                Code::Forbidden.because("a tenant cannot submit events").into_response()
            }
            Ok(caller) => {
                request.extensions_mut().insert(caller.clone());
                self.route_for(caller, &self.portal_api, request).await
            }
        });
        let headers = [(CACHE_CONTROL, "no-store"), (X_CONTENT_TYPE_OPTIONS, "nosniff")];
        response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
        response
    }

    /// As [`Self::route`]. A tenant decides how much there is to parse and to print, so all of its request runs
    /// off the async workers.
    async fn route_for(&self, caller: Caller, router: &axum::Router, request: Request<Body>) -> Response {
        let mut answer = Box::pin(router.clone().oneshot(request));
        let answer =
            poll_fn(move |context| block_in_place(|| caller.charged(|| answer.as_mut().poll(context))));
        match self.tasks.spawn(answer).await {
            Ok(Ok(response)) => response,
            Err(_) => Refusal::shutting_down().into_response(),
        }
    }
}

/// A proxy may pass the portal's path on, or take it off.
fn without_base(uri: &Uri, base: &str) -> Option<Uri> {
    let rest = uri.path_and_query()?.as_str().strip_prefix(base)?;
    match rest.chars().next() {
        Some('/') => rest.parse().ok(),
        None | Some('?') => format!("/{rest}").parse().ok(),
        Some(_) => None,
    }
}
