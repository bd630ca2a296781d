//! One endpoint's open connections.
//!
//! An HTTP/1 connection has no task of its own. The request that holds it drives it, which saves two
//! wake-ups of another task for each request.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::Poll;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::Either;
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::client::conn::{http1, http2};
use hyper_util::client::legacy::connect::Connection as _;
use hyper_util::rt::TokioExecutor;
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

use super::dial::{Dialer, Stream};
use super::failure::describe;

/// No request starts on an older connection, so traffic follows a name that has moved.
const LIFETIME: Duration = Duration::from_secs(60);

/// Bounds what a receiver can make the daemon hold for one answer.
const MOST_BUFFERED: u32 = 128 << 10;

type Body = Full<Bytes>;

pub struct Connection {
    protocol: Protocol,
    opened: Instant,
    pub is_reused: bool,
}

enum Protocol {
    Http1(http1::SendRequest<Body>, Option<Box<http1::Connection<Stream, Body>>>),
    Http2(http2::SendRequest<Body>, Arc<AbortOnDropHandle<hyper::Result<()>>>),
}

impl Connection {
    async fn open(dialer: &Dialer) -> Result<Self, String> {
        let stream = dialer.dial().await?;
        let protocol = if stream.connected().is_negotiated_h2() {
            let mut builder = http2::Builder::new(TokioExecutor::new());
            builder.initial_stream_window_size(MOST_BUFFERED);
            let (sender, driver) = builder.handshake(stream).await.map_err(|error| describe(&error))?;
            Protocol::Http2(sender, Arc::new(AbortOnDropHandle::new(tokio::spawn(driver))))
        } else {
            let mut builder = http1::Builder::new();
            builder.max_buf_size(MOST_BUFFERED as usize).ignore_invalid_headers_in_responses(true);
            let (sender, driver) = builder.handshake(stream).await.map_err(|error| describe(&error))?;
            Protocol::Http1(sender, Some(Box::new(driver)))
        };
        Ok(Self { protocol, opened: Instant::now(), is_reused: false })
    }

    pub fn is_http2(&self) -> bool {
        matches!(self.protocol, Protocol::Http2(..))
    }

    pub async fn send(&mut self, request: http::Request<Body>) -> hyper::Result<http::Response<Incoming>> {
        let response = match &mut self.protocol {
            Protocol::Http1(sender, _) => Either::Left(sender.send_request(request)),
            Protocol::Http2(sender, _) => Either::Right(sender.send_request(request)),
        };
        self.driving(response).await
    }

    /// Moves the connection's bytes for as long as `work` waits for them.
    pub async fn driving<T>(&mut self, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        poll_fn(|cx| {
            if let Protocol::Http1(_, driver) = &mut self.protocol {
                driver.take_if(|driver| Pin::new(driver).poll(cx).is_ready());
            }
            work.as_mut().poll(cx)
        })
        .await
    }

    async fn is_ready(&mut self) -> bool {
        let ready = |protocol: &Protocol| match protocol {
            Protocol::Http1(sender, _) => sender.is_ready(),
            Protocol::Http2(sender, _) => !sender.is_closed(),
        };
        if !ready(&self.protocol) {
            self.driving(poll_fn(|_| Poll::Ready(()))).await;
        }
        ready(&self.protocol)
    }

    fn share(&self) -> Option<Self> {
        let Protocol::Http2(sender, driver) = &self.protocol else { return None };
        Some(Self {
            protocol: Protocol::Http2(sender.clone(), driver.clone()),
            opened: self.opened,
            is_reused: true,
        })
    }
}

#[derive(Default)]
pub struct Pool {
    /// Idle HTTP/1 connections, or the one HTTP/2 connection that all requests share.
    open: Mutex<Vec<Connection>>,
    /// Held while opening a connection that the others may be able to share.
    opening: tokio::sync::Mutex<()>,
    each_opens_its_own: AtomicBool,
}

impl Pool {
    pub fn reuse(&self, now: Instant) -> Option<Connection> {
        let mut open = self.open.lock();
        while open.pop_if(|connection| connection.opened + LIFETIME <= now).is_some() {}
        open.last().and_then(Connection::share).or_else(|| open.pop())
    }

    pub async fn open(&self, dialer: &Dialer) -> Result<Connection, String> {
        let mut turn = None;
        if dialer.target.url.is_https() && !self.each_opens_its_own.load(Ordering::Relaxed) {
            turn = Some(self.opening.lock().await);
            if let Some(shared) = self.open.lock().last().and_then(Connection::share) {
                return Ok(Connection { is_reused: false, ..shared });
            }
            turn.take_if(|_| self.each_opens_its_own.load(Ordering::Relaxed));
        }
        let connection = Connection::open(dialer).await;
        let shared = connection.as_ref().ok().and_then(Connection::share);
        self.each_opens_its_own.store(shared.is_none(), Ordering::Relaxed);
        if let Some(shared) = shared {
            *self.open.lock() = vec![shared];
        }
        drop(turn);
        connection
    }

    /// Takes back a connection whose answer was read to the end.
    pub async fn put_back(&self, mut connection: Connection) {
        if !connection.is_http2() && connection.is_ready().await {
            self.open.lock().push(Connection { is_reused: true, ..connection });
        }
    }

    /// Stops sharing the connection that was opened at the same time as this one.
    pub fn distrust(&self, connection: &Connection) {
        self.open.lock().retain(|other| !other.is_http2() || other.opened != connection.opened);
    }

    /// Closes the connections that are too old, and says when the next one will be.
    pub fn prune(&self, now: Instant) -> Option<Instant> {
        let mut open = self.open.lock();
        open.retain(|connection| now < connection.opened + LIFETIME);
        open.iter().map(|connection| connection.opened + LIFETIME).min()
    }
}
