//! The sockets of all endpoints together, under one ceiling.
//!
//! Descriptors belong to the process, and so does this count. Idle connections are kept here and not
//! with their endpoints, so that any endpoint can close the one that has been idle longest.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;

use super::http1::Http1;
use super::http2::Http2;
use super::{Cause, Error};

static MAX_SOCKETS: AtomicUsize = AtomicUsize::new(usize::MAX);
static OPEN_SOCKETS: AtomicUsize = AtomicUsize::new(0);
static IDLE: Mutex<Idle> = Mutex::new(Idle { oldest_first: BTreeMap::new(), next_key: 0 });

pub enum IdleConnection {
    Http1(Http1),
    Http2(Box<Http2>),
}

struct Idle {
    oldest_first: BTreeMap<u64, IdleConnection>,
    next_key: u64,
}

/// Bounds the sockets that are connecting, in use, idle, or waiting for a name server.
pub fn set_max_sockets(most: usize) {
    MAX_SOCKETS.store(most, Ordering::Relaxed);
}

pub fn max_sockets() -> usize {
    MAX_SOCKETS.load(Ordering::Relaxed)
}

/// Counts one socket for as long as it lives.
pub struct SocketPermit(());

impl SocketPermit {
    /// Makes room by closing idle connections, and never waits for a busy one.
    pub fn acquire() -> Result<Self, Error> {
        let most = MAX_SOCKETS.load(Ordering::Relaxed);
        let one_more = |open| (open < most).then_some(open + 1);
        while OPEN_SOCKETS.fetch_update(Ordering::Relaxed, Ordering::Relaxed, one_more).is_err() {
            if !close_longest_idle() {
                return Err(Cause::Local.because(format!(
                    "all {most} of hookspool's sockets for deliveries are busy; raise its limit on open files"
                )));
            }
        }
        Ok(Self(()))
    }
}

impl Drop for SocketPermit {
    fn drop(&mut self) {
        OPEN_SOCKETS.fetch_sub(1, Ordering::Relaxed);
    }
}

/// Whether a request may have a socket that it could do without.
pub fn has_spare_sockets() -> bool {
    let busy = OPEN_SOCKETS.load(Ordering::Relaxed).saturating_sub(IDLE.lock().oldest_first.len());
    busy < MAX_SOCKETS.load(Ordering::Relaxed) / 2
}

/// Says whether there was one.
pub fn close_longest_idle() -> bool {
    let closing = IDLE.lock().oldest_first.pop_first();
    closing.is_some()
}

/// An endpoint's hold on an idle connection. Dropping it closes the connection.
pub struct IdleKey(Option<u64>);

impl IdleKey {
    pub fn new(connection: IdleConnection) -> Self {
        let mut idle = IDLE.lock();
        let key = idle.next_key;
        idle.next_key += 1;
        idle.oldest_first.insert(key, connection);
        Self(Some(key))
    }

    /// `None` if the connection was closed to make room.
    pub fn take(&mut self) -> Option<IdleConnection> {
        let key = self.0.take()?;
        IDLE.lock().oldest_first.remove(&key)
    }
}

impl Drop for IdleKey {
    fn drop(&mut self) {
        self.take();
    }
}
