//! Answers while a node waits for its database at a start, so that an orchestrator does not take it for dead,
//! and the operator learns the cause.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use axum::response::{IntoResponse, Response};
use http::header::CONTENT_TYPE;
use http::{Request, StatusCode};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, UnixListener};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::http::{ListenerKind, bearer_token};
use crate::api::{LIVENESS_PATH, METRICS_TYPE, for_the_public, json_response};
use crate::basics::text::printable;
use crate::config::{Listen, Token};
use crate::event::Code;
use crate::store::postgres::{FaultKind, OpenError, PostgresStore};

/// A start that goes well is over by then, and its first clients are served in earnest.
const GRACE: Duration = Duration::from_millis(500);
const MOST_CONNECTIONS: usize = 256;
const CONNECTION_LIFETIME: Duration = Duration::from_secs(2);

pub struct Waiting {
    admin_token: Option<Token>,
    stage: Mutex<Stage>,
}

enum Stage {
    /// With the error of the last try.
    Opening(Option<String>),
    Joining(Arc<PostgresStore>),
}

impl Waiting {
    pub fn new(listen: &Listen) -> Self {
        Self { admin_token: listen.token.clone(), stage: Stage::Opening(None).into() }
    }

    pub fn note_error(&self, error: &OpenError) {
        *self.stage.lock() = Stage::Opening(Some(error.to_string()));
    }

    pub fn note_opened(&self, store: &Arc<PostgresStore>) {
        *self.stage.lock() = Stage::Joining(store.clone());
    }

    fn cause(&self) -> Option<String> {
        match &*self.stage.lock() {
            Stage::Opening(error) => error.clone(),
            Stage::Joining(store) => store.faults.first_cause(),
        }
    }

    pub async fn answer_over_tcp(self: &Arc<Self>, listener: Option<TcpListener>) -> Infallible {
        let Some(listener) = listener else { return std::future::pending().await };
        sleep(GRACE).await;
        self.serve_all(ListenerKind::Tcp, || listener.accept()).await
    }

    /// While a start is merely slow, a command waits for its end.
    pub async fn answer_admin(self: &Arc<Self>, listener: UnixListener) -> Infallible {
        while self.cause().is_none() {
            sleep(GRACE).await;
        }
        self.serve_all(ListenerKind::Admin, || listener.accept()).await
    }

    async fn serve_all<Stream, Peer, Accepting>(
        self: &Arc<Self>,
        via: ListenerKind,
        accept: impl Fn() -> Accepting,
    ) -> Infallible
    where
        Stream: AsyncRead + AsyncWrite + Unpin + Send + 'static,
        Accepting: Future<Output = io::Result<(Stream, Peer)>>,
    {
        let mut connections = JoinSet::new();
        loop {
            while connections.try_join_next().is_some() {}
            if connections.len() >= MOST_CONNECTIONS {
                connections.join_next().await;
            }
            match accept().await {
                Ok((stream, _)) => {
                    _ = connections.spawn(timeout(CONNECTION_LIFETIME, self.clone().serve(stream, via)))
                }
                Err(_) => sleep(GRACE).await,
            }
        }
    }

    async fn serve(self: Arc<Self>, stream: impl AsyncRead + AsyncWrite + Unpin, via: ListenerKind) {
        let service =
            service_fn(|request| std::future::ready(Ok::<_, Infallible>(self.answer(&request, via))));
        let _ = http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(stream), service).await;
    }

    fn answer(&self, request: &Request<Incoming>, via: ListenerKind) -> Response {
        let tokens = self.admin_token.as_ref().zip(bearer_token(request.headers()));
        let is_operator = via == ListenerKind::Admin || tokens.is_some_and(|(token, given)| token.is(given));
        let cause = self.cause().map(|cause| format!(": {cause}")).unwrap_or_default();
        let refusal = Code::StorageFailed.because(format!("waiting for the database{cause}"));
        match request.uri().path() {
            LIVENESS_PATH => json_response(StatusCode::OK, r#"{"status":"ok"}"#.into()),
            _ if !is_operator => for_the_public(refusal.into_response()),
            "/metrics" => metrics(&refusal.message),
            _ => refusal.into_response(),
        }
    }
}

/// What a node without a lease says of itself, with the cause as a comment.
fn metrics(cause: &str) -> Response {
    let mut text = format!(
        "# {}\n\
         # HELP hookspool_group_member 1 while this node holds its lease.\n\
         # TYPE hookspool_group_member gauge\n\
         hookspool_group_member 0\n\
         # HELP hookspool_group_fault 1 while this node cannot accept or cannot deliver, by the kind of fault.\n\
         # TYPE hookspool_group_fault gauge\n",
        printable(cause),
    );
    for kind in FaultKind::ALL {
        text += &format!(
            "hookspool_group_fault{{kind=\"{}\"}} {}\n",
            kind.name(),
            u8::from(kind == FaultKind::Lease)
        );
    }
    ([(CONTENT_TYPE, METRICS_TYPE)], text).into_response()
}
