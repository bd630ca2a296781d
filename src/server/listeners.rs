//! Binds the sockets, or takes them over from systemd.

use std::fs::{self, DirBuilder, Permissions};
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, PermissionsExt};
use std::os::unix::net as blocking;
use std::path::{Path, PathBuf};

use tokio::net::{TcpListener, TcpSocket, UnixListener, UnixSocket};
use tracing::warn;

use super::StartError;
use crate::config::Listen;

const BACKLOG: u32 = 4096;
const ADMIN_MODE: u32 = 0o600;

pub struct Listeners {
    pub events: Socket,
    pub admin: Socket,
    pub http: Vec<TcpListener>,
    pub portal: Option<TcpListener>,
}

pub struct Socket {
    pub listener: UnixListener,
    /// `None` if systemd owns the file, and keeps it open between runs.
    pub file: Option<SocketFile>,
}

/// Removes the file when it is dropped.
pub struct SocketFile(PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

/// The sockets that systemd has passed.
#[derive(Default)]
pub struct Inherited {
    unix: Vec<blocking::UnixListener>,
    tcp: Vec<std::net::TcpListener>,
    /// `listen.http`, if it is bound already.
    early: Option<TcpListener>,
    /// The admin's socket, if it is open already.
    early_admin: Option<Socket>,
}

pub fn inherited() -> Inherited {
    let (mut passed, mut inherited) = (listenfd::ListenFd::from_env(), Inherited::default());
    for at in 0..passed.len() {
        if let Ok(Some(listener)) = passed.take_unix_listener(at) {
            inherited.unix.push(listener);
        } else if let Ok(Some(listener)) = passed.take_tcp_listener(at) {
            inherited.tcp.push(listener);
        } else {
            warn!("systemd passed a socket that is not a stream, and is not served; use ListenStream=");
        }
    }
    inherited
}

impl Inherited {
    /// Binds `listen.http` ahead of the rest, unless systemd has passed TCP sockets. Gives a second handle to it.
    pub fn bind_http_early(&mut self, listen: &Listen) -> Result<Option<TcpListener>, StartError> {
        let Some(address) = listen.http.filter(|_| self.tcp.is_empty()) else { return Ok(None) };
        let mut bind =
            || adopt_tcp(self.early.insert(bind_tcp(address)?).as_fd().try_clone_to_owned()?.into());
        bind().map(Some).map_err(|error| StartError::Listen { address: address.to_string(), error })
    }

    /// Opens the admin's socket ahead of the rest. Gives a second handle to it.
    pub fn open_admin_early(&mut self, listen: &Listen) -> Result<UnixListener, StartError> {
        let path = &listen.sockets.admin;
        let socket = self.early_admin.insert(open_unix(&mut self.unix, path, ADMIN_MODE)?);
        let second = socket.listener.as_fd().try_clone_to_owned().and_then(|second| adopt(second.into()));
        second
            .map(|second| second.listener)
            .map_err(|error| StartError::Listen { address: path.display().to_string(), error })
    }
}

impl Listeners {
    pub fn open(
        listen: &Listen,
        portal: Option<SocketAddr>,
        Inherited { unix: mut inherited, mut tcp, early, early_admin }: Inherited,
    ) -> Result<Self, StartError> {
        let events = open_unix(&mut inherited, &listen.sockets.events, listen.socket_mode)?;
        let admin =
            early_admin.map_or_else(|| open_unix(&mut inherited, &listen.sockets.admin, ADMIN_MODE), Ok)?;
        if let Some(stray) = inherited.first() {
            // Producers would connect to it and wait for ever.
            let path = stray
                .local_addr()
                .ok()
                .and_then(|address| Some(address.as_pathname()?.display().to_string()));
            let error = io::Error::new(
                ErrorKind::InvalidInput,
                "systemd passed this socket, but [listen] names others; make them agree",
            );
            return Err(StartError::Listen { address: path.unwrap_or_default(), error });
        }
        let portal = portal.map(|address| open_portal(address, &mut tcp)).transpose()?;
        let http = early.map_or_else(|| open_tcp(listen, tcp), |early| Ok(vec![early]))?;
        Ok(Self { events, admin, portal, http })
    }

    pub fn portal_address(&self) -> Option<SocketAddr> {
        self.portal.as_ref()?.local_addr().ok()
    }

    pub fn http_address(&self) -> Option<SocketAddr> {
        self.http.first()?.local_addr().ok()
    }
}

fn open_unix(
    inherited: &mut Vec<blocking::UnixListener>,
    path: &Path,
    mode: u32,
) -> Result<Socket, StartError> {
    let found = inherited.iter().position(|listener| is_bound_to(listener, path));
    let socket = found.map_or_else(|| bind(path, mode), |at| adopt(inherited.swap_remove(at)));
    socket.map_err(|error| StartError::Listen { address: path.display().to_string(), error })
}

/// A socket from systemd that has the portal's port is the portal's, and must not serve the admin's routes.
fn open_portal(
    address: SocketAddr,
    inherited: &mut Vec<std::net::TcpListener>,
) -> Result<TcpListener, StartError> {
    let has_port = |passed: &mut std::net::TcpListener| {
        passed.local_addr().is_ok_and(|own| own.port() == address.port())
    };
    let mut passed: Vec<_> = inherited.extract_if(.., has_port).collect();
    let listener = match passed.pop() {
        Some(_) if !passed.is_empty() => {
            Err(io::Error::other("systemd passed several sockets with the portal's port"))
        }
        Some(listener) => adopt_tcp(listener),
        None => bind_tcp(address),
    };
    listener.map_err(|error| StartError::Listen { address: address.to_string(), error })
}

/// All that systemd has passed, and `listen.http` unless one of those has its port.
fn open_tcp(listen: &Listen, inherited: Vec<std::net::TcpListener>) -> Result<Vec<TcpListener>, StartError> {
    if !inherited.is_empty() && listen.token.is_none() {
        warn!("systemd passed a TCP socket, but [listen] has no `token`, so no admin can use it");
    }
    let adopted: io::Result<Vec<_>> = inherited.into_iter().map(adopt_tcp).collect();
    let mut listeners =
        adopted.map_err(|error| StartError::Listen { address: "systemd's TCP socket".into(), error })?;
    let is_served = |port| listeners.iter().any(|own| own.local_addr().is_ok_and(|own| own.port() == port));
    if let Some(address) = listen.http.filter(|address| !is_served(address.port())) {
        let bound =
            bind_tcp(address).map_err(|error| StartError::Listen { address: address.to_string(), error });
        listeners.push(bound?);
    }
    Ok(listeners)
}

fn adopt_tcp(listener: std::net::TcpListener) -> io::Result<TcpListener> {
    listener.set_nonblocking(true)?;
    rustix::net::sockopt::set_tcp_nodelay(&listener, true)?;
    TcpListener::from_std(listener)
}

fn is_bound_to(listener: &blocking::UnixListener, path: &Path) -> bool {
    let bound = listener.local_addr().ok().and_then(|address| address.as_pathname()?.canonicalize().ok());
    bound.is_some() && bound == path.canonicalize().ok()
}

fn adopt(listener: blocking::UnixListener) -> io::Result<Socket> {
    listener.set_nonblocking(true)?;
    Ok(Socket { listener: UnixListener::from_std(listener)?, file: None })
}

fn bind(path: &Path, mode: u32) -> io::Result<Socket> {
    DirBuilder::new().recursive(true).mode(0o755).create(crate::basics::files::parent(path))?;
    remove_if_stale(path)?;
    let socket = UnixSocket::new_stream()?;
    socket.bind(path)?;
    let file = Some(SocketFile(path.to_owned()));
    // Nobody can connect before `listen`, so the mode is never too wide.
    fs::set_permissions(path, Permissions::from_mode(mode))?;
    Ok(Socket { listener: socket.listen(BACKLOG)?, file })
}

fn remove_if_stale(path: &Path) -> io::Result<()> {
    let Ok(found) = fs::symlink_metadata(path) else { return Ok(()) };
    if !found.file_type().is_socket() {
        return Err(io::Error::new(ErrorKind::InvalidInput, "something that is not a socket has that name"));
    }
    match blocking::UnixStream::connect(path) {
        Ok(_) => Err(io::Error::new(ErrorKind::AddrInUse, "another process is listening there")),
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => fs::remove_file(path),
        Err(error) => Err(error),
    }
}

fn bind_tcp(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.set_nodelay(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}
