//! The parameters of a URL, checked and with their defaults.

use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio_postgres::config::ChannelBinding;

use super::parameters::Parameters;
use super::socket::{Host, Keepalive};
use super::tls::TlsSettings;

/// Where Debian's and Red Hat's servers put their socket.
pub const DEFAULT_FOLDER: &str = "/var/run/postgresql";
const DEFAULT_PORT: u16 = 5432;
/// Short, so that a frozen server does not keep a node from the one that has taken over.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(PartialEq)]
pub struct Settings {
    /// Never empty.
    pub hosts: Vec<Host>,
    pub database: String,
    pub user: String,
    pub password: Option<String>,
    pub passfile: Option<PathBuf>,
    pub channel_binding: ChannelBinding,
    pub options: Option<String>,
    pub application_name: Option<String>,
    /// For each address of each host.
    pub timeout: Duration,
    pub keepalive: Keepalive,
    pub tls: TlsSettings,
}

impl Settings {
    pub fn new(given: &Parameters) -> Result<Self, String> {
        use ChannelBinding::{Disable, Prefer, Require};
        // Each of these choices comes to what is done anyway.
        given.choice("target_session_attrs", &[("read-write", ()), ("primary", ()), ("any", ())])?;
        given.choice("gssencmode", &[("disable", ()), ("prefer", ())])?;
        given.choice("client_encoding", &[("UTF8", ()), ("utf8", ()), ("UTF-8", ()), ("utf-8", ())])?;

        let text = |key| given.text(key).map(String::from);
        let user = text("user").or_else(|| whoami::username().ok());
        let user = user.ok_or("name a user, as in postgres://user@host/database")?;
        let usual_passfile = given.home.as_ref().map(|home| Path::new(home).join(".pgpass"));
        Ok(Self {
            hosts: hosts(given)?,
            database: text("dbname").unwrap_or(user.clone()),
            user,
            password: text("password"),
            passfile: text("passfile").map(PathBuf::from).or(usual_passfile),
            channel_binding: given
                .choice("channel_binding", &[("disable", Disable), ("prefer", Prefer), ("require", Require)])?
                .unwrap_or(Prefer),
            options: text("options"),
            application_name: text("application_name"),
            timeout: match given.number::<i32>("connect_timeout")? {
                None => DEFAULT_TIMEOUT,
                Some(..=0) => Duration::MAX,
                Some(seconds) => Duration::from_secs(seconds.unsigned_abs().into()),
            },
            keepalive: Keepalive::new(given)?,
            tls: TlsSettings::new(given)?,
        })
    }
}

fn hosts(given: &Parameters) -> Result<Vec<Host>, String> {
    let (names, addresses, ports) = (given.list("host"), given.list("hostaddr"), given.list("port"));
    let count = names.len().max(addresses.len()).max(1);
    if [&names, &addresses].iter().any(|list| !list.is_empty() && list.len() != count) {
        return Err(given.error("hostaddr", "must have one address for each host"));
    }
    if ports.len() > 1 && ports.len() != count {
        return Err(given.error("port", "must be one for all hosts, or one for each"));
    }
    let host = |index: usize| {
        let [name, address, port] =
            [names.get(index), addresses.get(index), ports.get(index).or(ports.first())]
                .map(|text| text.copied().filter(|text| !text.is_empty()));
        let port = port.map_or(Some(DEFAULT_PORT), |port| port.parse().ok().filter(|port| *port > 0));
        Ok(Host {
            name: name.or(address).unwrap_or(DEFAULT_FOLDER).into(),
            address: (address.map(str::parse).transpose())
                .map_err(|_| given.error("hostaddr", "must be an IP address"))?,
            port: port.ok_or_else(|| given.error("port", "must be a number from 1 to 65535"))?,
        })
    };
    (0..count).map(host).collect()
}
