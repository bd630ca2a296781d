//! A local receiver for any format, as `listen` and `demo` use it.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use http::{HeaderMap, Request, Response, StatusCode};
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;

use crate::api::read_body;
use crate::basics::time::WallTime;
use crate::format::{self, FORMATS, Format, Key, Received};

const LARGEST_BODY: usize = 64 << 20;

pub struct Receiver {
    /// The formats to accept, and the secret as each reads it. Empty to check nothing.
    keys: Vec<(&'static dyn Format, Key)>,
}

pub struct Webhook {
    pub path: String,
    pub headers: HeaderMap,
    pub body: String,
    /// The format whose signature holds. `None` if nothing is checked.
    pub signature: Option<Result<&'static str, &'static str>>,
    pub challenge: Option<String>,
}

impl Receiver {
    /// The error says what is wrong with the secret.
    pub fn new(secret: Option<&str>, only: Option<&'static dyn Format>) -> Result<Self, &'static str> {
        let Some(secret) = secret else { return Ok(Self { keys: Vec::new() }) };
        let key = |format: &'static dyn Format| {
            Key::for_receiver(secret.into(), format.conventions().secret).map(|key| (format, key))
        };
        let any = || FORMATS.into_iter().filter_map(|format| key(format).ok()).collect();
        let keys: Vec<_> = only.map(key).transpose()?.map_or_else(any, |only| vec![only]);
        if keys.is_empty() { Err("it is empty") } else { Ok(Self { keys }) }
    }

    /// `decide` sees each request, and gives its status.
    pub async fn serve(
        self,
        listener: TcpListener,
        decide: impl Fn(&Webhook) -> StatusCode + Send + Sync + 'static,
    ) -> Infallible {
        let shared = Arc::new((self, decide));
        loop {
            let Ok((stream, _)) = listener.accept().await else {
                tokio::time::sleep(Duration::from_millis(50)).await;
                continue;
            };
            let shared = shared.clone();
            tokio::spawn(async move {
                let (receiver, decide) = &*shared;
                let service = service_fn(async |request| {
                    let webhook = receiver.examine(request).await?;
                    let status = decide(&webhook);
                    let mut response = Response::new(Body::from(
                        webhook.challenge.filter(|_| status.is_success()).unwrap_or_default(),
                    ));
                    *response.status_mut() = status;
                    Ok::<_, crate::event::Refusal>(response)
                });
                hyper::server::conn::http1::Builder::new()
                    .serve_connection(TokioIo::new(stream), service)
                    .await
            });
        }
    }

    async fn examine(&self, request: Request<Incoming>) -> Result<Webhook, crate::event::Refusal> {
        let (head, body) = request.into_parts();
        let body = read_body(Body::new(body), LARGEST_BODY).await?;
        let received = Received {
            headers: &head.headers,
            query: head.uri.query().unwrap_or_default(),
            body: &body,
            at: WallTime::now(),
        };
        let verdict = self
            .keys
            .iter()
            .find_map(|(format, key)| Some(format.verify(&received, key)?.map(|()| format.name())));
        let signature = (!self.keys.is_empty())
            .then(|| verdict.unwrap_or(Err("the request is not signed in this format")));
        let body = String::from_utf8_lossy(&body).into_owned();
        Ok(Webhook {
            path: head.uri.path().into(),
            headers: head.headers,
            challenge: format::challenge_in(&body),
            body,
            signature,
        })
    }
}
