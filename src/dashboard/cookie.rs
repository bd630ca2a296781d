//! The dashboard's session cookie. The portal sets none.

use http::HeaderMap;
use http::header::{COOKIE, FORWARDED};

use super::Site;

/// The whole name in earlier releases, whose sessions outlive a group's upgrade.
const PREFIX: &str = "hookspool_session";
/// A browser has one for each path and domain at most, and each costs a stranger's request a lookup.
const MOST_VALUES: usize = 8;

/// A browser shares cookies among all ports of a host, so each daemon, or group, needs a name of its own.
fn name(site: &Site) -> String {
    format!("{PREFIX}_{:016x}", site.service.session_realm())
}

/// Bytes, since other applications on the same host may set cookies that are not ASCII.
pub fn values<'a>(site: &Site, headers: &'a HeaderMap) -> Vec<&'a [u8]> {
    let (name, headers) = (name(site), headers.get_all(COOKIE).into_iter());
    let cookies = headers.flat_map(|header| header.as_bytes().split(|byte| *byte == b';'));
    let value =
        |cookie: &'a [u8], name: &str| cookie.trim_ascii().strip_prefix(name.as_bytes())?.strip_prefix(b"=");
    cookies
        .filter_map(|cookie| value(cookie, &name).or_else(|| value(cookie, PREFIX)))
        .take(MOST_VALUES)
        .collect()
}

pub fn set(site: &Site, session: &str, is_secure: bool) -> String {
    let secure = if is_secure { "; Secure" } else { "" };
    format!("{}={session}; Path=/; HttpOnly; SameSite=Strict{secure}", name(site))
}

pub fn clear(site: &Site) -> String {
    format!("{}=; Path=/; Max-Age=0", name(site))
}

/// Whether the browser used TLS. In a list, the first proxy is the one that the browser spoke to. Anybody is
/// believed, since a lie only makes the liar's own cookie stricter.
pub fn is_behind_tls(headers: &HeaderMap) -> bool {
    let first = |name: &str| {
        let list = headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default();
        list.split(',').next().unwrap_or_default().trim().to_ascii_lowercase().replace('"', "")
    };
    first("x-forwarded-proto") == "https"
        || first(FORWARDED.as_str()).split(';').any(|pair| pair.trim() == "proto=https")
}
