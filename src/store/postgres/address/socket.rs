//! A socket to the server, which notices when the server has gone without a word.

use std::fmt;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::net::sockopt;
use tokio::net::{TcpStream, UnixStream, lookup_host};
use tokio_util::either::Either;

use super::parameters::Parameters;
use crate::basics::text::printable;

/// The most that Linux takes.
const LONGEST_PAUSE: u32 = 32_767;
const MOST_PROBES: u32 = 127;

pub type Socket = Either<TcpStream, UnixStream>;

#[derive(PartialEq)]
pub struct Host {
    /// A name, an address, or the folder of a Unix socket.
    pub name: String,
    /// From `hostaddr`. The name is then not looked up.
    pub address: Option<IpAddr>,
    pub port: u16,
}

impl Host {
    pub fn socket_file(&self) -> Option<PathBuf> {
        let is_folder = self.address.is_none() && self.name.starts_with('/');
        is_folder.then(|| Path::new(&self.name).join(format!(".s.PGSQL.{}", self.port)))
    }
}

impl fmt::Display for Host {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match printable(&self.name) {
            name if name.contains(':') => write!(out, "[{name}]:{}", self.port),
            name => write!(out, "{name}:{}", self.port),
        }
    }
}

/// Zero leaves the system's default, as in libpq.
#[derive(PartialEq)]
pub struct Keepalive {
    is_on: bool,
    idle_seconds: u32,
    interval_seconds: u32,
    count: u32,
    user_timeout_millis: u32,
}

impl Keepalive {
    /// By default a connection ends after 10 seconds of silence, whether it is idle or not.
    pub fn new(given: &Parameters) -> Result<Self, String> {
        let number = |key, usual: u32, most: u32| match given.number(key)?.unwrap_or(usual) {
            number if number > most => Err(given.error(key, format_args!("must be at most {most}"))),
            number => Ok(number),
        };
        Ok(Self {
            is_on: given.number::<i32>("keepalives")? != Some(0),
            idle_seconds: number("keepalives_idle", 4, LONGEST_PAUSE)?,
            interval_seconds: number("keepalives_interval", 2, LONGEST_PAUSE)?,
            count: number("keepalives_count", 3, MOST_PROBES)?,
            user_timeout_millis: number("tcp_user_timeout", 10_000, i32::MAX.unsigned_abs())?,
        })
    }

    fn apply(&self, stream: &TcpStream) -> io::Result<()> {
        sockopt::set_socket_keepalive(stream, self.is_on)?;
        if self.idle_seconds > 0 {
            sockopt::set_tcp_keepidle(stream, Duration::from_secs(self.idle_seconds.into()))?;
        }
        if self.interval_seconds > 0 {
            sockopt::set_tcp_keepintvl(stream, Duration::from_secs(self.interval_seconds.into()))?;
        }
        if self.count > 0 {
            sockopt::set_tcp_keepcnt(stream, self.count)?;
        }
        Ok(sockopt::set_tcp_user_timeout(stream, self.user_timeout_millis)?)
    }
}

pub enum Peer {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

impl Peer {
    pub async fn all_of(host: &Host) -> io::Result<Vec<Self>> {
        Ok(match (host.socket_file(), host.address) {
            (Some(file), _) => vec![Self::Unix(file)],
            (_, Some(address)) => vec![Self::Tcp((address, host.port).into())],
            _ => lookup_host((&*host.name, host.port)).await?.map(Self::Tcp).collect(),
        })
    }

    pub async fn open(&self, keepalive: &Keepalive) -> io::Result<Socket> {
        match self {
            Self::Unix(file) => UnixStream::connect(file).await.map(Either::Right),
            Self::Tcp(address) => {
                let stream = TcpStream::connect(address).await?;
                stream.set_nodelay(true)?;
                keepalive.apply(&stream)?;
                Ok(Either::Left(stream))
            }
        }
    }
}
