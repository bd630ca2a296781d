//! Posts to one endpoint.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_LENGTH, CONTENT_TYPE, HOST, PROXY_AUTHORIZATION};
use http::{Extensions, HeaderMap, HeaderName, HeaderValue, Method, Request, StatusCode, Uri};
use http_body_util::{BodyExt, Full};
use hyper::body::{Body, Incoming};
use tokio::sync::OnceCell;
use tokio::time::timeout_at;

use super::dial::Dialer;
use super::failure::{Cause, Error, describe};
use super::pool::{Connection, Pool};
use super::{Network, Target, TlsConfigs, spelling};
use crate::units::show_duration;

/// The rest of a longer answer is not read, and its connection is closed.
const MOST_BODY_BYTES: usize = 64 << 10;

const BRIEF_WAIT: Duration = Duration::from_secs(1);
const OWN_HEADERS: [&str; 5] =
    ["Host", "Content-Type", "Content-Length", "Authorization", "Proxy-Authorization"];

/// How long to wait for the body of an answer, once its status is known.
#[derive(Clone, Copy, PartialEq)]
pub enum Patience {
    Brief,
    UntilTimeout,
}

pub struct Response {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
    pub body_is_whole: bool,
}

pub struct Client {
    dialer: Dialer,
    pool: Pool,
    /// Headers that each request adds, in their customary case.
    varying_names: Vec<String>,
    template: OnceCell<Box<Template>>,
}

/// What all requests have in common.
struct Template {
    absolute: Uri,
    path: Uri,
    host: HeaderValue,
    headers: Vec<(HeaderName, HeaderValue)>,
    spelling: Extensions,
}

impl Client {
    pub fn new(
        target: Arc<Target>,
        varying_names: Vec<String>,
        network: Arc<Network>,
        tls: Arc<TlsConfigs>,
    ) -> Self {
        Self {
            dialer: Dialer::new(target, network, tls),
            pool: Pool::default(),
            varying_names,
            template: OnceCell::new(),
        }
    }

    /// Closes old connections, and says when to do so again.
    pub fn prune(&self, now: Instant) -> Option<Instant> {
        self.pool.prune(now)
    }

    pub async fn post(
        &self,
        headers: &[(HeaderName, HeaderValue)],
        body: Bytes,
        patience: impl FnOnce(&HeaderMap) -> Patience,
    ) -> Result<Response, Error> {
        let (started, limit) = (Instant::now(), self.dialer.target.timeout);
        let mut held = self.pool.reuse(started);
        let answered = timeout_at((started + limit).into(), self.send(&mut held, headers, &body)).await;
        let (head, incoming) = match (answered, &held) {
            (Ok(response), _) => response?.into_parts(),
            (Err(_), None) => {
                return Err(Cause::Unreachable
                    .because(format!("timed out after {} while connecting", show_duration(limit))));
            }
            (Err(_), Some(connection)) => {
                self.pool.distrust(connection);
                return Err(Cause::TimedOut
                    .because(format!("timed out after {} without an answer", show_duration(limit))));
            }
        };
        let mut connection = held.expect("an answer comes over a connection");
        let (mut body, mut body_is_whole) = (Vec::new(), incoming.is_end_stream());
        if !body_is_whole {
            let deadline = match patience(&head.headers) {
                Patience::Brief => (started + limit).min(Instant::now() + BRIEF_WAIT),
                Patience::UntilTimeout => started + limit,
            };
            body_is_whole =
                timeout_at(deadline.into(), connection.driving(read(incoming, &mut body))).await == Ok(true);
        }
        // After a 413 the receiver may never read the rest of the request.
        if body_is_whole && head.status != StatusCode::PAYLOAD_TOO_LARGE {
            self.pool.put_back(connection).await;
        }
        Ok(Response { status: head.status, headers: head.headers, body, body_is_whole })
    }

    async fn send(
        &self,
        held: &mut Option<Connection>,
        headers: &[(HeaderName, HeaderValue)],
        body: &Bytes,
    ) -> Result<http::Response<Incoming>, Error> {
        let unreachable = |why| Cause::Unreachable.because(why);
        // Boxing what is rare keeps every request's future small.
        let template =
            self.template.get_or_try_init(|| Box::pin(self.make_template())).await.map_err(unreachable)?;
        loop {
            let connection = match held {
                Some(connection) => connection,
                None => held.insert(Box::pin(self.pool.open(&self.dialer)).await.map_err(unreachable)?),
            };
            let request = self.request(template, connection.is_http2(), headers, body.clone());
            let error = match connection.send(request).await {
                Ok(response) => return Ok(response),
                Err(error) => error,
            };
            self.pool.distrust(connection);
            // The receiver may have closed a kept connection just as the request left.
            if !connection.is_reused || error.is_parse() {
                return Err(Cause::Broken.because(describe(&error)));
            }
            *held = None;
        }
    }

    fn request(
        &self,
        template: &Template,
        http2: bool,
        varying: &[(HeaderName, HeaderValue)],
        body: Bytes,
    ) -> Request<Full<Bytes>> {
        let mut headers = HeaderMap::with_capacity(template.headers.len() + varying.len() + 2);
        headers.extend((!http2).then(|| (HOST, template.host.clone())));
        headers.extend(template.headers.iter().cloned());
        headers.insert(CONTENT_LENGTH, body.len().into());
        headers.extend(varying.iter().cloned());
        let is_absolute = http2 || self.dialer.forwarding_proxy().is_some();
        let mut request = Request::new(Full::new(body));
        *request.method_mut() = Method::POST;
        *request.uri_mut() = if is_absolute { &template.absolute } else { &template.path }.clone();
        *request.headers_mut() = headers;
        *request.extensions_mut() = template.spelling.clone();
        request
    }

    async fn make_template(&self) -> Result<Box<Template>, String> {
        let Target { url, headers: configured, .. } = &*self.dialer.target;
        let mut headers = vec![(CONTENT_TYPE, HeaderValue::from_static("application/json"))];
        headers.extend(url.basic_credentials().map(|credentials| (AUTHORIZATION, credentials)));
        let for_proxy = self.dialer.forwarding_proxy().and_then(|proxy| proxy.basic_credentials());
        headers.extend(for_proxy.map(|credentials| (PROXY_AUTHORIZATION, credentials)));
        for (name, value) in configured {
            let name: HeaderName = name.parse().map_err(|error| describe(&error))?;
            headers.retain(|(other, _)| *other != name);
            headers.push((name, value.clone()));
        }
        let names = configured.iter().map(|(name, _)| name).chain(&self.varying_names).cloned();
        let names: Vec<_> = names.chain(OWN_HEADERS.map(String::from)).collect();
        Ok(Box::new(Template {
            absolute: url.absolute().map_err(|error| describe(&error))?,
            path: url.path_and_query().parse().map_err(|error| describe(&error))?,
            host: url.authority().parse().map_err(|error| describe(&error))?,
            headers,
            spelling: spelling::extensions_for(&names).await.unwrap_or_default(),
        }))
    }
}

/// Says whether it reached the end.
async fn read(mut incoming: Incoming, body: &mut Vec<u8>) -> bool {
    while let Some(frame) = incoming.frame().await {
        let Ok(frame) = frame else { return false };
        let (data, room) = (frame.into_data().unwrap_or_default(), MOST_BODY_BYTES - body.len());
        body.extend_from_slice(&data[..data.len().min(room)]);
        if data.len() > room {
            return false;
        }
    }
    true
}
