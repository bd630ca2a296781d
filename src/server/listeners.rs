//! Binds the sockets, or takes them over from systemd.

use std::fs::{self, DirBuilder, Permissions};
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, PermissionsExt};
use std::os::unix::net as blocking;
use std::path::{Path, PathBuf};

use tokio::net::{TcpListener, TcpSocket, UnixListener, UnixSocket};

use super::StartError;
use crate::config::Listen;

const BACKLOG: u32 = 4096;

pub struct Listeners {
    pub events: Socket,
    pub admin: Socket,
    pub http: Option<TcpListener>,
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

pub fn inherited() -> Vec<blocking::UnixListener> {
    let mut passed = listenfd::ListenFd::from_env();
    (0..passed.len()).filter_map(|at| passed.take_unix_listener(at).ok()?).collect()
}

impl Listeners {
    pub fn open(listen: &Listen, mut inherited: Vec<blocking::UnixListener>) -> Result<Self, StartError> {
        let mut open = |path: &Path, mode| {
            let found = inherited.iter().position(|listener| is_bound_to(listener, path));
            let socket = found.map_or_else(|| bind(path, mode), |at| adopt(inherited.swap_remove(at)));
            socket.map_err(|error| StartError::Listen { address: path.display().to_string(), error })
        };
        let (events, admin) =
            (open(&listen.sockets.events, listen.socket_mode)?, open(&listen.sockets.admin, 0o600)?);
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
        let tcp = |address: SocketAddr| {
            bind_tcp(address).map_err(|error| StartError::Listen { address: address.to_string(), error })
        };
        Ok(Self { events, admin, http: listen.http.map(tcp).transpose()? })
    }

    pub fn http_address(&self) -> Option<SocketAddr> {
        self.http.as_ref()?.local_addr().ok()
    }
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
    DirBuilder::new().recursive(true).mode(0o755).create(crate::files::parent(path))?;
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
