//! Opens a stream to a receiver: resolve, guard, connect, tunnel, TLS.

use std::convert::Infallible;
use std::future::ready;
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use http::Uri;
use hyper_rustls::{HttpsConnector, MaybeHttpsStream};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::legacy::connect::proxy::Tunnel;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tower::{Service, ServiceExt, service_fn};

use super::failure::describe;
use super::socket::Socket;
use super::{Network, SecretUrl, Target, TlsConfigs, guard};

/// Lookups cannot be cancelled, and must leave threads for the store when a name server hangs.
static LOOKUPS: Semaphore = Semaphore::const_new(128);

type Plain = TokioIo<Socket>;
pub type Stream = MaybeHttpsStream<Plain>;
type Addresses = Result<Vec<SocketAddr>, String>;

pub struct Dialer {
    pub target: Arc<Target>,
    pub network: Arc<Network>,
    tls: Arc<TlsConfigs>,
    receiver: Resolver,
    proxy: Resolver,
}

impl Dialer {
    pub fn new(target: Arc<Target>, network: Arc<Network>, tls: Arc<TlsConfigs>) -> Self {
        Self { target, network, tls, receiver: Resolver::default(), proxy: Resolver::default() }
    }

    /// The proxy, if it is handed whole requests rather than asked for a tunnel.
    pub fn forwarding_proxy(&self) -> Option<&SecretUrl> {
        self.network.proxy.as_ref().filter(|_| !self.target.guard && !self.target.url.is_https())
    }

    pub async fn dial(&self) -> Result<Stream, String> {
        let url = &self.target.url;
        let stream = match &self.network.proxy {
            None => connect(self.permitted_addresses().await?, url.authority()).await?,
            Some(proxy) if self.forwarding_proxy().is_some() => self.connect_to(proxy).await?,
            Some(proxy) if !self.target.guard => {
                self.tunnel(proxy, &format!("{}:{}", url.host(), url.port())).await?
            }
            Some(proxy) => self.guarded_tunnel(proxy).await?,
        };
        if !url.is_https() {
            return Ok(MaybeHttpsStream::Http(stream));
        }
        let secured = HttpsConnector::from((already(stream), self.tls.get(&self.target.tls)));
        secured
            .oneshot(url.absolute().map_err(|error| describe(&error))?)
            .await
            .map_err(|error| describe(&*error))
    }

    async fn permitted_addresses(&self) -> Addresses {
        let mut addresses = self.receiver.resolve(&self.target.url).await?;
        let first = addresses.first().map(SocketAddr::ip);
        addresses.retain(|address| !self.target.guard || !guard::refuses(address.ip(), &self.network.allow));
        match first {
            Some(ip) if addresses.is_empty() => {
                Err(format!("the address guard blocks {ip}, which is neither public nor in network.allow"))
            }
            _ => Ok(addresses),
        }
    }

    async fn connect_to(&self, proxy: &SecretUrl) -> Result<Plain, String> {
        connect(self.proxy.resolve(proxy).await?, &format!("the proxy {}", proxy.authority())).await
    }

    /// Names the checked addresses, so that the proxy cannot resolve the name to others.
    async fn guarded_tunnel(&self, proxy: &SecretUrl) -> Result<Plain, String> {
        let mut last_error = String::new();
        for address in self.permitted_addresses().await? {
            match self.tunnel(proxy, &address.to_string()).await {
                Ok(stream) => return Ok(stream),
                Err(error) => last_error = error,
            }
        }
        Err(last_error)
    }

    async fn tunnel(&self, proxy: &SecretUrl, authority: &str) -> Result<Plain, String> {
        let mut tunnel = Tunnel::new(Uri::default(), already(self.connect_to(proxy).await?));
        if let Some(credentials) = proxy.basic_credentials() {
            tunnel = tunnel.with_auth(credentials);
        }
        let destination = authority.parse().map_err(|error| describe(&error))?;
        let opened = tunnel.oneshot(destination).await;
        opened.map_err(|error| format!("the proxy gave no tunnel to {authority}: {}", describe(&error)))
    }
}

/// Tries the addresses in turn, and races IPv6 against IPv4.
async fn connect(addresses: Vec<SocketAddr>, peer: &str) -> Result<Plain, String> {
    const PATIENCE_PER_ADDRESS: Duration = Duration::from_secs(3);
    // The time is shared out among the addresses, so that a silent one cannot use up the attempt.
    let patience = (addresses.len() > 1).then(|| PATIENCE_PER_ADDRESS * addresses.len() as u32);
    let resolver = service_fn(move |_| ready(Ok::<_, Infallible>(addresses.clone().into_iter())));
    let mut connector = HttpConnector::new_with_resolver(resolver);
    connector.set_nodelay(true);
    connector.set_connect_timeout(patience);
    match connector.oneshot(Uri::from_static("http://resolved")).await {
        Ok(stream) => Ok(TokioIo::new(Socket(stream.into_inner()))),
        Err(error) => Err(format!("cannot connect to {peer}: {}", describe(&error))),
    }
}

/// A connector that hands over a stream that is open already.
fn already(
    stream: Plain,
) -> impl Service<Uri, Response = Plain, Error = io::Error, Future: Send + 'static> + Send {
    let mut stream = Some(stream);
    service_fn(move |_| ready(stream.take().ok_or_else(|| io::ErrorKind::NotConnected.into())))
}

/// The system's resolver. Connections that open together share one lookup.
#[derive(Default)]
struct Resolver(Mutex<Option<Shared<BoxFuture<'static, Addresses>>>>);

impl Resolver {
    async fn resolve(&self, url: &SecretUrl) -> Addresses {
        if let Some(ip) = url.ip() {
            return Ok(vec![SocketAddr::new(ip, url.port())]);
        }
        let lookup = {
            let mut running = self.0.lock();
            running.take_if(|lookup| lookup.peek().is_some());
            running.get_or_insert_with(|| look_up(url.host().into(), url.port()).boxed().shared()).clone()
        };
        lookup.await
    }
}

async fn look_up(host: String, port: u16) -> Addresses {
    let permit = LOOKUPS.acquire().await;
    let lookup = tokio::task::spawn_blocking(move || {
        let _permit = permit;
        (&*host, port).to_socket_addrs().map(Iterator::collect).map_err(|error| {
            format!(
                "DNS: cannot resolve {host}: {}",
                describe(&error).rsplit(": ").next().unwrap_or_default()
            )
        })
    });
    lookup.await.unwrap_or_else(|error| Err(error.to_string()))
}
