//! The dashboard's session cookie. The portal sets none.

use http::HeaderMap;
use http::header::COOKIE;

pub const NAME: &str = "hookspool_session";
/// A browser has one for each path and domain at most, and each costs a stranger's request a lookup.
const MOST_VALUES: usize = 8;

/// Bytes, since other applications on the same host may set cookies that are not ASCII.
pub fn values(headers: &HeaderMap) -> Vec<&[u8]> {
    let headers = headers.get_all(COOKIE).into_iter();
    let cookies = headers.flat_map(|header| header.as_bytes().split(|byte| *byte == b';'));
    let ours =
        cookies.filter_map(|cookie| cookie.trim_ascii().strip_prefix(NAME.as_bytes())?.strip_prefix(b"="));
    ours.take(MOST_VALUES).collect()
}
