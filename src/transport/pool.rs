//! One endpoint's connections.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::budget::{IdleConnection, IdleKey};
use super::deadline::Deadline;
use super::dial::Dialer;
use super::exchange::Unanswered;
use super::http1::Http1;
use super::http2::Http2;
use super::{Cause, HttpVersion};

/// How long each request gets a connection of its own, once a receiver has sent bytes after an answer.
const REUSE_SUSPENSION: Duration = Duration::from_secs(600);

pub enum Connection {
    Http1(Http1),
    Http2(Arc<Http2>),
}

#[derive(Default)]
pub struct Pool {
    kept: Mutex<Kept>,
    /// Held while opening a connection that the others may be able to share.
    opening: tokio::sync::Mutex<()>,
    each_opens_its_own: AtomicBool,
    /// The receiver has said HTTP_1_1_REQUIRED.
    needs_http1: AtomicBool,
}

#[derive(Default)]
struct Kept {
    /// With the times at which they expire. The last has been idle for the shortest time.
    idle: Vec<(IdleKey, Instant)>,
    /// The HTTP/2 connection, while requests are on it.
    shared: Weak<Http2>,
    /// No HTTP/1 connection is kept before this.
    reuse_resumes: Option<Instant>,
}

impl Kept {
    fn take(&mut self) -> Option<Connection> {
        if let Some(shared) = self.shared.upgrade().filter(|shared| shared.is_usable()) {
            return Some(Connection::Http2(shared));
        }
        let now = Instant::now();
        while let Some((mut key, expires)) = self.idle.pop() {
            match key.take().filter(|_| now < expires) {
                Some(IdleConnection::Http1(connection)) => return Some(Connection::Http1(connection)),
                Some(IdleConnection::Http2(connection)) if connection.is_usable() => {
                    return Some(self.share(*connection));
                }
                _ => {}
            }
        }
        None
    }

    fn share(&mut self, connection: Http2) -> Connection {
        let shared = Arc::new(connection);
        self.shared = Arc::downgrade(&shared);
        Connection::Http2(shared)
    }
}

impl Pool {
    pub fn reuse(&self) -> Option<Connection> {
        self.kept.lock().take()
    }

    pub async fn open(&self, dialer: &Dialer, deadline: &mut Deadline) -> Result<Connection, Unanswered> {
        let mut turn = None;
        if self.version(dialer) != HttpVersion::Http1 && !self.each_opens_its_own.load(Ordering::Relaxed) {
            // The one who is opening gives up first, and knows why.
            turn = deadline.queueing(self.opening.lock()).await;
            if let Some(shared) = self.shared() {
                return Ok(shared);
            }
            turn.take_if(|_| self.each_opens_its_own.load(Ordering::Relaxed));
        }
        let opened = self.connect(dialer, deadline).await;
        self.each_opens_its_own.store(!matches!(opened, Ok(Connection::Http2(_))), Ordering::Relaxed);
        drop(turn);
        opened
    }

    fn shared(&self) -> Option<Connection> {
        self.reuse().filter(|connection| matches!(connection, Connection::Http2(_)))
    }

    fn version(&self, dialer: &Dialer) -> HttpVersion {
        match dialer.target.http_version {
            HttpVersion::Auto if !dialer.target.url.is_https() => HttpVersion::Http1,
            HttpVersion::Auto if self.needs_http1.load(Ordering::Relaxed) => HttpVersion::Http1,
            configured => configured,
        }
    }

    async fn connect(&self, dialer: &Dialer, deadline: &mut Deadline) -> Result<Connection, Unanswered> {
        let version = self.version(dialer);
        let stream = dialer
            .dial(version, deadline)
            .await
            .map_err(|error| Unanswered::Failed(error.before_sending()))?;
        if version != HttpVersion::Http2 && !stream.has_agreed_on_http2() {
            return Ok(Connection::Http1(Http1::new(stream)));
        }
        let Ok(connection) = tokio::time::timeout_at(deadline.at(), Box::pin(Http2::handshake(stream))).await
        else {
            let circumstances =
                r#"while waiting for an HTTP/2 stream; http_version = "1.1" may get round it"#;
            return Err(Unanswered::Failed(deadline.expired(Cause::Unreachable, circumstances)));
        };
        let (connection, mut kept) = (connection?, self.kept.lock());
        // Of several that were opened side by side, one is enough.
        Ok(kept.take().unwrap_or_else(|| kept.share(connection)))
    }

    pub fn require_http1(&self) {
        self.needs_http1.store(true, Ordering::Relaxed);
    }

    /// A request on a kept connection has had to be repeated, and the next ones would fare the same.
    pub fn suspend_reuse(&self) {
        let mut kept = self.kept.lock();
        kept.reuse_resumes = Some(Instant::now() + REUSE_SUSPENSION);
        kept.idle.clear();
    }

    /// Keeps the connection, if it can take another request.
    pub fn put_back(&self, connection: Connection) {
        let mut kept = self.kept.lock();
        let (expires, idle) = match connection {
            Connection::Http1(connection) if !connection.is_reusable => return,
            Connection::Http1(_) if kept.reuse_resumes.is_some_and(|at| Instant::now() < at) => return,
            Connection::Http1(connection) => (connection.expires, IdleConnection::Http1(connection)),
            Connection::Http2(shared) => match Arc::into_inner(shared).filter(Http2::is_usable) {
                Some(connection) => (connection.expires, IdleConnection::Http2(Box::new(connection))),
                None => return,
            },
        };
        kept.idle.push((IdleKey::new(idle), expires));
    }

    /// Closes the connections that are too old, and says when the next one will be.
    pub fn prune(&self, now: Instant) -> Option<Instant> {
        let idle = &mut self.kept.lock().idle;
        idle.retain(|(_, expires)| now < *expires);
        if idle.is_empty() {
            idle.shrink_to_fit();
        }
        idle.iter().map(|(_, expires)| *expires).min()
    }
}
