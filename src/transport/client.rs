//! Posts to one endpoint, and at once again where the receiver cannot have taken the request.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Request, StatusCode};
use tokio::sync::OnceCell;

use super::deadline::Deadline;
use super::dial::Dialer;
use super::exchange::Unanswered;
use super::head::Head;
use super::oauth2::Tokens;
use super::pool::{Connection, Pool};
use super::target::Spellings;
use super::{
    BodyWait, Cause, Error, HttpVersion, Network, OAuth2, Post, Response, Target, TlsConfigs, proxy,
};
use crate::processor;

/// Before each resend of a request that the receiver has refused to process.
const RESEND_PAUSES: [Duration; 5] = [
    Duration::ZERO,
    Duration::ZERO,
    Duration::from_millis(10),
    Duration::from_millis(40),
    Duration::from_millis(150),
];

/// Connections that a request may find ended before it was written. Some receivers take only a few
/// requests on each, so one that waits behind many others sees many.
const MOST_ENDED_CONNECTIONS: usize = 100;

/// A request with more headers is put together in a slice of its tenant's processor time. A tenant can set 10,000.
const MOST_INLINE_HEADERS: usize = 128;

pub struct Client {
    dialer: Dialer,
    pool: Pool,
    /// Headers that each request adds, in their customary case.
    varying_names: Vec<String>,
    /// Made only once there is a connection.
    head: OnceCell<Result<Box<Head>, Error>>,
    tokens: Option<Box<Tokens>>,
}

/// What came of a request.
pub struct Posted {
    pub result: Result<Response, Error>,
    /// The time that was not the receiver's: waits for a token, a stream or a thread, and pauses before a resend.
    pub queued: Duration,
}

impl Client {
    pub fn new(
        target: Arc<Target>,
        varying_names: Vec<String>,
        network: Arc<Network>,
        tls: Arc<TlsConfigs>,
    ) -> Self {
        Self {
            tokens: target.oauth2.is_some().then(Box::default),
            dialer: Dialer::new(target, network, tls),
            pool: Pool::default(),
            varying_names,
            head: OnceCell::new(),
        }
    }

    /// Whether [`Self::new`] would make a client that does just the same, so that this one's connections and token can stay.
    pub fn is_made_from(
        &self,
        target: &Target,
        varying_names: &[String],
        network: &Network,
        tls: &Arc<TlsConfigs>,
    ) -> bool {
        let dialer = &self.dialer;
        *dialer.target == *target
            && self.varying_names == varying_names
            && *dialer.network == *network
            && Arc::ptr_eq(&dialer.tls, tls)
    }

    /// Closes old connections, and says when to do so again.
    pub fn prune(&self, now: Instant) -> Option<Instant> {
        self.pool.prune(now)
    }

    /// [`Self::send`] for a caller to whom only 2xx is a success, and who does not time it.
    pub async fn post(
        &self,
        headers: &[(HeaderName, HeaderValue)],
        body: Bytes,
        body_wait: impl Fn(&HeaderMap) -> BodyWait + Sync,
    ) -> Result<Response, Error> {
        self.send(&Post { tenant: None, headers, body, success_on: &[], body_wait: &body_wait }).await.result
    }

    pub async fn send(&self, post: &Post<'_>) -> Posted {
        match self.dialer.target.oauth2.as_ref().zip(self.tokens.as_ref()) {
            Some((oauth2, tokens)) => Box::pin(self.send_with_token(post, oauth2, tokens)).await,
            None => self.send_without_token(post).await,
        }
    }

    /// Sends once more if the receiver rejects the token.
    async fn send_with_token(&self, post: &Post<'_>, oauth2: &OAuth2, tokens: &Tokens) -> Posted {
        let (started, mut is_second_try) = (Instant::now(), false);
        loop {
            let token = match tokens.get(oauth2, &self.dialer).await {
                Ok(token) => token,
                Err(error) => return Posted { result: Err(error), queued: Duration::ZERO },
            };
            let headers = &[post.headers, std::slice::from_ref(&token.header)].concat();
            let (until_token, post) = (started.elapsed(), Post { headers, body: post.body.clone(), ..*post });
            let Posted { mut result, queued } = self.send_without_token(&post).await;
            if let Ok(response) = &mut result {
                response.redact(&token.spellings);
                if token.is_rejected_by(response) && !std::mem::replace(&mut is_second_try, true) {
                    continue;
                }
            }
            return Posted { result, queued: until_token + queued };
        }
    }

    pub(super) async fn send_without_token(&self, post: &Post<'_>) -> Posted {
        let mut deadline = Deadline::after(self.dialer.target.timeout);
        let result = self.send_until_processed(post, &mut deadline).await;
        Posted { result, queued: deadline.queued() }
    }

    async fn send_until_processed(
        &self,
        post: &Post<'_>,
        deadline: &mut Deadline,
    ) -> Result<Response, Error> {
        let (mut pauses, mut ended_connections, mut was_stale) = (RESEND_PAUSES.iter(), 0, false);
        loop {
            let unanswered = match self.send_once(post, was_stale, deadline).await {
                Ok(response) => return self.check_proxy_answer(response),
                Err(unanswered) => unanswered,
            };
            match unanswered {
                Unanswered::Failed(error) => return Err(error),
                Unanswered::Stale(error) | Unanswered::Surplus(error) if was_stale => return Err(error),
                Unanswered::Surplus(_) => {
                    self.pool.suspend_reuse();
                    was_stale = true;
                }
                Unanswered::Stale(_) => was_stale = true,
                Unanswered::Refused(error) => {
                    let pause = *pauses.next().ok_or(error)?;
                    if !pause.is_zero() {
                        Box::pin(deadline.queueing(tokio::time::sleep(pause))).await;
                    }
                }
                Unanswered::Unsent if ended_connections < MOST_ENDED_CONNECTIONS => ended_connections += 1,
                Unanswered::Unsent => {
                    let message = "not sent: the receiver closed each connection before this request's turn";
                    return Err(Cause::Unprocessed.because(message));
                }
                Unanswered::Http1Required if self.dialer.target.http_version == HttpVersion::Auto => {
                    self.pool.require_http1()
                }
                Unanswered::Http1Required => {
                    return Err(
                        Cause::Unreachable.because("the receiver requires HTTP/1.1; remove http_version")
                    );
                }
            }
        }
    }

    async fn send_once(
        &self,
        post: &Post<'_>,
        needs_new_connection: bool,
        deadline: &mut Deadline,
    ) -> Result<Response, Unanswered> {
        // Boxing what is rare keeps every request's future small.
        let kept = if needs_new_connection { None } else { self.pool.reuse() };
        let mut connection = match kept {
            Some(connection) => connection,
            None => Box::pin(self.pool.open(&self.dialer, deadline)).await?,
        };
        let request = self.request(post, &connection, deadline).await.map_err(Unanswered::Failed)?;
        let result = match &mut connection {
            Connection::Http1(http1) => http1.exchange(request, post, deadline).await,
            Connection::Http2(http2) => {
                let result = Box::pin(http2.exchange(request, post, deadline)).await;
                if matches!(result, Err(Unanswered::Http1Required)) {
                    http2.retire();
                }
                result
            }
        };
        self.pool.put_back(connection);
        result
    }

    async fn request(
        &self,
        post: &Post<'_>,
        connection: &Connection,
        deadline: &mut Deadline,
    ) -> Result<Request<Bytes>, Error> {
        let make_head = || async { Head::new(&self.dialer, &self.varying_names).await.map(Box::new) };
        let head = match self.head.get() {
            Some(head) => head,
            None => Box::pin(self.head.get_or_init(make_head)).await,
        };
        let head = head.as_ref().map_err(Error::clone)?;
        let make = if matches!(connection, Connection::Http1(_)) { Head::for_http1 } else { Head::for_http2 };
        if self.dialer.target.headers.len() <= MOST_INLINE_HEADERS {
            return make(head, post);
        }
        let made = Box::pin(deadline.queueing(processor::slice(post.tenant, |_| make(head, post)))).await;
        made.unwrap_or_else(|| {
            Err(Cause::Local.because("not sent: no processor time was free for so many headers"))
        })
    }

    /// Where a proxy forwards the request, the answer may be its own.
    fn check_proxy_answer(&self, mut response: Response) -> Result<Response, Error> {
        let Some(proxy) = self.dialer.forwarding_proxy() else { return Ok(response) };
        // The proxy has not asked the receiver.
        if response.status == StatusCode::PROXY_AUTHENTICATION_REQUIRED {
            let why = proxy::refusal(response.status, proxy);
            return Err(Cause::Unreachable.because(format!("the proxy refused the request: {why}")));
        }
        if let Some(header) = proxy.basic_credentials()
            && let Some(credentials) = header.to_str().ok().and_then(|header| header.strip_prefix("Basic "))
        {
            response.redact(&Spellings::of(credentials));
        }
        Ok(response)
    }
}
