//! An open connection to a receiver, with hyper-rustls's TLS or without.

use std::future::ready;
use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use http::Uri;
use hyper_rustls::{FixedServerNameResolver, HttpsConnector, MaybeHttpsStream};
use hyper_util::client::legacy::connect::Connection;
use hyper_util::rt::TokioIo;
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tower::{BoxError, Service, service_fn};

use super::failure::tls_failure;
use super::tcp::Socket;
use crate::basics::async_write::forward_async_write;

pub struct Stream(Box<TokioIo<MaybeHttpsStream<TokioIo<Socket>>>>);

impl Stream {
    pub fn plain(socket: Socket) -> Self {
        Self(Box::new(TokioIo::new(MaybeHttpsStream::Http(TokioIo::new(socket)))))
    }

    /// Starts TLS on a socket that has been through the guard, the race of addresses and any proxy.
    pub async fn secure(
        socket: Socket,
        url: Uri,
        name: ServerName<'static>,
        config: Arc<ClientConfig>,
    ) -> Result<Self, BoxError> {
        let mut socket = Some(TokioIo::new(socket));
        let connected =
            service_fn(move |_: Uri| ready(socket.take().ok_or(io::Error::from(ErrorKind::NotConnected))));
        let mut connector =
            HttpsConnector::new(connected, config, true, Arc::new(FixedServerNameResolver::new(name)));
        Ok(Self(Box::new(TokioIo::new(connector.call(url).await?))))
    }

    pub fn has_agreed_on_http2(&self) -> bool {
        self.0.inner().connected().is_negotiated_h2()
    }

    pub fn socket(&mut self) -> &mut Socket {
        match self.0.inner_mut() {
            MaybeHttpsStream::Http(plain) => plain.inner_mut(),
            MaybeHttpsStream::Https(secure) => secure.inner_mut().get_mut().0.inner_mut().inner_mut(),
        }
    }
}

impl AsyncRead for Stream {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(cx, buffer).map(|read| match read {
            Ok(()) => Ok(()),
            // Many servers close without TLS's close_notify. HTTP notices if that cuts a message short.
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(()),
            // TLS 1.3 refuses a client only after the handshake, and h2 keeps just the text of an error.
            Err(error) => Err(tls_failure(&error).map_or(error, io::Error::other)),
        })
    }
}

impl AsyncWrite for Stream {
    forward_async_write!(0);

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        parts: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write_vectored(cx, parts)
    }
}
