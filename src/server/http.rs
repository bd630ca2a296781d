//! Serves HTTP on any listener, and decides who may reach which route.

use std::convert::Infallible;
use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use http::header::{ALLOW, AUTHORIZATION};
use http::{HeaderMap, HeaderValue, Method, Request, StatusCode};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tower::ServiceExt;

use super::Server;
use super::forwarded::client_address;
use super::stream::ClientStream;
use crate::api::{
    BULK_PATH, CONFIG_HEADER, EVENTS_PATH, HEALTH_PATH, LIVENESS_PATH, for_the_public, json_response,
};
use crate::config::Token;
use crate::dashboard::{self, ClientAddress};
use crate::event::{Code, Refusal};

/// Bounds a request's head, and what a connection holds besides its body.
const MOST_BUFFERED: usize = 64 << 10;

/// The listener that a client came in by.
#[derive(Clone, Copy, PartialEq)]
pub enum ListenerKind {
    Events,
    Admin,
    Tcp,
    Portal,
}

#[derive(PartialEq)]
enum Role {
    Anonymous,
    Producer,
    Admin,
}

impl Server {
    pub(super) async fn serve_http(
        self: Arc<Self>,
        stream: impl AsyncRead + AsyncWrite + Unpin,
        first_bytes: Vec<u8>,
        via: ListenerKind,
        peer: Option<IpAddr>,
    ) {
        let idle_timeout = self.daemon.intake.limits().idle_timeout;
        let service =
            service_fn(|request| async { Ok::<_, Infallible>(self.answer(request, via, peer).await) });
        let mut builder = http1::Builder::new();
        // A producer may close its side without waiting for the answer.
        builder
            .half_close(true)
            .max_buf_size(MOST_BUFFERED)
            .timer(TokioTimer::new())
            .header_read_timeout(idle_timeout);
        let mut connection =
            pin!(builder.serve_connection(
                TokioIo::new(ClientStream::new(stream, first_bytes, idle_timeout)),
                service
            ));
        let stopping = self.stopping.child_token();
        tokio::select! {
            biased;
            ended = connection.as_mut() => {
                // hyper has answered 400 or 431 by itself.
                let is_for_producers = matches!(via, ListenerKind::Events | ListenerKind::Tcp);
                if is_for_producers && ended.is_err_and(|error| error.is_parse()) {
                    let refusal = Code::Malformed.because("the request's head is not valid HTTP");
                    self.daemon.intake.note_refusal(&refusal);
                }
                return;
            }
            () = stopping.cancelled() => connection.as_mut().graceful_shutdown(),
        }
        let _ = connection.await;
    }

    async fn answer(
        &self,
        mut request: Request<Incoming>,
        via: ListenerKind,
        peer: Option<IpAddr>,
    ) -> Response {
        if via == ListenerKind::Portal {
            let client = self.client(peer, request.headers());
            return Box::pin(self.answer_tenant(request.map(Body::new), client)).await;
        }
        let router = match (request.uri().path(), self.role(via, request.headers())) {
            (HEALTH_PATH, Role::Anonymous) => {
                return for_the_public(self.route(&self.api, request.map(Body::new)).await);
            }
            (HEALTH_PATH | LIVENESS_PATH, _) => &self.api,
            (path, _) if via == ListenerKind::Tcp && dashboard::serves(path) => {
                let client = self.client(peer, request.headers());
                request.extensions_mut().insert(client);
                &self.dashboard
            }
            (_, Role::Anonymous) => {
                return self.refuse(
                    &request,
                    Code::Unauthorized.because("give a token, as `Authorization: Bearer TOKEN`"),
                );
            }
            (EVENTS_PATH | BULK_PATH, _) if request.method() == Method::POST => {
                return self.accept_events(request).await;
            }
            (BULK_PATH, _) => {
                return (
                    [(ALLOW, "POST")],
                    self.refuse(&request, Code::MethodNotAllowed.because("use POST")),
                )
                    .into_response();
            }
            (EVENTS_PATH, role) if role == Role::Producer || request.method() != Method::GET => {
                return (
                    [(ALLOW, if role == Role::Admin { "GET, POST" } else { "POST" })],
                    self.refuse(&request, Code::MethodNotAllowed.because("use POST")),
                )
                    .into_response();
            }
            (_, Role::Producer) => {
                let message =
                    "producers can only POST to /v1/events; other routes need the admin's socket or token";
                return self.refuse(&request, Code::Forbidden.because(message));
            }
            (_, Role::Admin) => &self.api,
        };
        self.route(router, request.map(Body::new)).await
    }

    /// A task of its own finishes a change even if the client hangs up halfway.
    pub(super) async fn route(&self, router: &axum::Router, request: Request<Body>) -> Response {
        match self.tasks.spawn(router.clone().oneshot(request)).await {
            Ok(Ok(response)) => response,
            Err(_) => Refusal::shutting_down().into_response(),
        }
    }

    async fn accept_events(&self, request: Request<Incoming>) -> Response {
        let asks_about_config = request.headers().contains_key(&CONFIG_HEADER);
        let receipts = self.daemon.intake.post(request).await;
        let mut response =
            receipts.map(|receipts| json_response(StatusCode::ACCEPTED, receipts)).into_response();
        if asks_about_config {
            let snapshot = self.daemon.config().snapshot.clone();
            let has_changed = crate::basics::blocking(move || snapshot.changed_file().is_some()).await;
            let state = HeaderValue::from_static(if has_changed { "changed" } else { "current" });
            response.headers_mut().insert(&CONFIG_HEADER, state);
        }
        response
    }

    /// Counts a request that was meant to submit events, even if its path or method is a little off.
    fn refuse(&self, request: &Request<Incoming>, refusal: Refusal) -> Response {
        let path = request.uri().path().trim_end_matches('/');
        let is_producers = refusal.code == Code::Forbidden || path.ends_with("/events") || path == BULK_PATH;
        if !request.method().is_safe() && is_producers {
            self.daemon.intake.note_refusal(&refusal);
        }
        refusal.into_response()
    }

    fn client(&self, peer: Option<IpAddr>, headers: &HeaderMap) -> ClientAddress {
        let trusted = &self.daemon.config().listen.trusted_proxies;
        ClientAddress(peer.map(|peer| client_address(peer, headers, trusted).to_string()).unwrap_or_default())
    }

    fn role(&self, via: ListenerKind, headers: &HeaderMap) -> Role {
        match via {
            ListenerKind::Events => Role::Producer,
            ListenerKind::Admin => Role::Admin,
            ListenerKind::Portal => Role::Anonymous,
            ListenerKind::Tcp => {
                let (given, listen) = (bearer_token(headers), &self.daemon.config().listen);
                let is_given = |token: &Option<Token>| {
                    token.as_ref().zip(given).is_some_and(|(token, given)| token.is(given))
                };
                if is_given(&listen.token) {
                    Role::Admin
                } else if is_given(&listen.producer_token) {
                    Role::Producer
                } else {
                    Role::Anonymous
                }
            }
        }
    }
}

pub(super) fn bearer_token(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}
