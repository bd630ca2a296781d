//! Accepts connections, within a limit, and tells HTTP from lines.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, UnixListener, UnixStream};
use tokio::time::{Instant, sleep, timeout_at};

use super::Server;
use super::connection_limit::{ConnectionLimit, Permit, RETRY_PAUSE};
use super::http::ListenerKind;
use super::listeners::{Listeners, Socket};
use crate::basics::fault_log::FaultLog;
use crate::event::{Code, Refusal};

const METHODS: [&[u8]; 7] = [b"POST ", b"GET ", b"HEAD ", b"PUT ", b"PATCH ", b"DELETE ", b"OPTIONS "];

/// How long a connection may take to send its first bytes, when the daemon is at its limit or stopping.
const GRACE: Duration = Duration::from_millis(250);

impl Server {
    pub(super) fn listen(self: &Arc<Self>, Listeners { events, admin, http, portal }: Listeners) {
        self.tasks.spawn(self.clone().accept_unix(events, ListenerKind::Events));
        self.tasks.spawn(self.clone().accept_unix(admin, ListenerKind::Admin));
        for listener in http {
            self.tasks.spawn(self.clone().accept_tcp(listener, ListenerKind::Tcp));
        }
        if let Some(listener) = portal {
            self.tasks.spawn(self.clone().accept_tcp(listener, ListenerKind::Portal));
        }
    }

    async fn accept_unix(self: Arc<Self>, Socket { listener, file }: Socket, via: ListenerKind) {
        while let Some((stream, _)) = self.next(|| listener.accept()).await {
            self.admit_unix(stream, via).await;
        }
        // Those who have connected already may have written an event and gone.
        if let Some(file) = file {
            drop(file);
            for stream in queued_connections(listener) {
                self.admit_unix(stream, via).await;
            }
        }
    }

    async fn accept_tcp(self: Arc<Self>, listener: TcpListener, via: ListenerKind) {
        while let Some((stream, peer)) = self.next(|| listener.accept()).await {
            self.admit(stream, via, move |server, stream, first| {
                server.serve_http(stream, first, via, Some(peer.ip()))
            })
            .await;
        }
    }

    fn limit_for(&self, via: ListenerKind) -> &ConnectionLimit {
        if via == ListenerKind::Portal { &self.portal_connection_limit } else { &self.connection_limit }
    }

    /// `None` once the daemon is stopping.
    async fn next<T, F: Future<Output = io::Result<T>>>(&self, accept: impl Fn() -> F) -> Option<T> {
        let mut faults = FaultLog::new("connections cannot be accepted", "connections are accepted again");
        loop {
            if let Some(accepted) = faults.note(self.stopping.run_until_cancelled(accept()).await?) {
                return Some(accepted);
            }
            self.connection_limit.evict_silent.notify_waiters();
            sleep(RETRY_PAUSE).await;
        }
    }

    async fn admit_unix(self: &Arc<Self>, stream: UnixStream, via: ListenerKind) {
        let serve = move |server: Arc<Self>, stream, first: Vec<u8>| async move {
            if is_http(&first) == Some(true) {
                server.serve_http(stream, first, via, None).await;
            } else {
                server.daemon.intake.serve_lines(stream, first, &server.stopping).await;
            }
        };
        self.admit(stream, via, serve).await;
    }

    async fn admit<S, F>(
        self: &Arc<Self>,
        mut stream: S,
        via: ListenerKind,
        serve: impl FnOnce(Arc<Self>, S, Vec<u8>) -> F + Send + 'static,
    ) where
        S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
        F: Future<Output = ()> + Send,
    {
        // An operator must get in however many producers there are.
        let is_counted = via != ListenerKind::Admin;
        let permit = if is_counted {
            self.limit_for(via).acquire(self.daemon.intake.limits().max_connections).await
        } else {
            None
        };
        if is_counted && permit.is_none() {
            match self.limit_for(via).acquire_to_reject() {
                Some(permit) => _ = self.tasks.spawn(self.clone().reject(stream, via, permit)),
                None => self.count_rejection(via, &[]),
            }
            return;
        }
        let (server, silence) = (self.clone(), self.limit_for(via).count_as_silent().filter(|_| is_counted));
        self.tasks.spawn(async move {
            let _permit = permit;
            let first = tokio::select! {
                biased;
                first = first_bytes(&mut stream) => first,
                () = server.first_bytes_timeout(via) => return,
            };
            drop(silence);
            serve(server, stream, first).await;
        });
    }

    async fn reject(
        self: Arc<Self>,
        mut stream: impl AsyncRead + AsyncWrite + Unpin,
        via: ListenerKind,
        _permit: Permit,
    ) {
        let deadline = Instant::now() + GRACE;
        let first = timeout_at(deadline, first_bytes(&mut stream)).await.unwrap_or_default();
        self.count_rejection(via, &first);
        let _ = timeout_at(deadline, tell_of_limit(stream, &first)).await;
    }

    /// A connection is taken for a producer's unless its first bytes show that it only wants to read.
    fn count_rejection(&self, via: ListenerKind, first: &[u8]) {
        if via != ListenerKind::Portal && !first.starts_with(b"GET ") && !first.starts_with(b"HEAD ") {
            self.daemon.intake.note_refusal(&too_many_connections());
        }
    }

    async fn first_bytes_timeout(&self, via: ListenerKind) {
        sleep(GRACE).await;
        tokio::select! {
            () = sleep(self.daemon.intake.limits().idle_timeout.saturating_sub(GRACE)) => {}
            () = self.limit_for(via).evict_silent.notified() => {}
            () = self.stopping.cancelled().then(|()| sleep(2 * GRACE)) => {}
        }
    }
}

fn queued_connections(listener: UnixListener) -> impl Iterator<Item = UnixStream> {
    let listener = listener.into_std().ok();
    std::iter::from_fn(move || {
        let (stream, _) = listener.as_ref()?.accept().ok()?;
        stream.set_nonblocking(true).and_then(|()| UnixStream::from_std(stream)).ok()
    })
}

/// `None` while it is too early to tell.
fn is_http(first: &[u8]) -> Option<bool> {
    let is_http = METHODS.iter().any(|method| first.starts_with(method));
    (is_http || !METHODS.iter().any(|method| method.starts_with(first))).then_some(is_http)
}

async fn first_bytes(stream: &mut (impl AsyncRead + Unpin)) -> Vec<u8> {
    let mut first = Vec::with_capacity(2048);
    while is_http(&first).is_none() && stream.read_buf(&mut first).await.is_ok_and(|read| read > 0) {}
    first
}

fn too_many_connections() -> Refusal {
    Code::TooManyConnections.because("the daemon has max_connections open; try again")
}

async fn tell_of_limit(mut stream: impl AsyncRead + AsyncWrite + Unpin, first: &[u8]) -> io::Result<u64> {
    let mut reply = too_many_connections().to_json();
    reply.push(b'\n');
    if is_http(first) == Some(true) {
        let head = "HTTP/1.1 503 Service Unavailable\r\nContent-Type: application/json\r\nConnection: close";
        reply.splice(..0, format!("{head}\r\nContent-Length: {}\r\n\r\n", reply.len()).into_bytes());
    }
    stream.write_all(&reply).await?;
    stream.shutdown().await?;
    tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
}
