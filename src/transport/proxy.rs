//! Who goes through the proxy, and the tunnels that it gives.

use std::net::IpAddr;
use std::str::FromStr;

use bytes::Bytes;
use http::header::{HOST, PROXY_AUTHORIZATION};
use http::{HeaderMap, Request, StatusCode};
use ipnet::IpNet;
use url::Host;

use super::failure::describe;
use super::http1::call::{Call, tolerant};
use super::tcp::Socket;
use super::{Cause, Error, SecretUrl};
use crate::basics::text::excerpt;

/// An entry of `network.no_proxy`. It is matched against the URL as written, with no lookup.
#[derive(Clone, Debug, PartialEq)]
pub enum NoProxy {
    All,
    Range(IpNet),
    /// With all that lies below it.
    Domain(String),
}

impl FromStr for NoProxy {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const ADVICE: &str =
            r#"write a range like "10.0.0.0/8", an address, or a domain like ".corp.example", with no port"#;
        if text == "*" {
            return Ok(Self::All);
        }
        if let Ok(range) = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)) {
            return Ok(Self::Range(range));
        }
        match Host::parse(text.trim_start_matches("*.").trim_matches('.')) {
            Ok(Host::Domain(domain)) if !domain.contains(['*', ',', ';']) => Ok(Self::Domain(domain)),
            Ok(Host::Ipv6(ip)) => Ok(Self::Range(IpAddr::from(ip).into())),
            _ => Err(ADVICE),
        }
    }
}

impl NoProxy {
    pub fn covers(&self, url: &SecretUrl) -> bool {
        match self {
            Self::All => true,
            Self::Range(range) => url.ip().is_some_and(|ip| range.contains(&ip.to_canonical())),
            Self::Domain(domain) => {
                let below = url.host().trim_end_matches('.').strip_suffix(domain);
                below.is_some_and(|below| below.is_empty() || below.ends_with('.'))
            }
        }
    }
}

/// Asks the proxy at the other end of `socket` for a tunnel to `authority`.
pub async fn tunnel(mut socket: Socket, proxy: &SecretUrl, authority: &str) -> Result<Socket, Error> {
    match Box::pin(ask(&mut socket, proxy, authority)).await {
        Ok(()) => Ok(socket),
        Err(why) => {
            Err(Cause::Unreachable.because(format!("the proxy gave no tunnel to {authority}: {why}")))
        }
    }
}

async fn ask(socket: &mut Socket, proxy: &SecretUrl, authority: &str) -> Result<(), String> {
    let mut request = Request::connect(authority).header(HOST, authority);
    if let Some(credentials) = proxy.basic_credentials() {
        request = request.header(PROXY_AUTHORIZATION, credentials);
    }
    let request = request.body(Bytes::new()).map_err(|error| describe(&error))?;
    let mut call = Call::new(tolerant().title_case_headers(true), &mut *socket)
        .await
        .map_err(|error| describe(&error))?;
    let answer = call.send(request).await;
    let unparsed = call.end().unparsed;
    match answer {
        Ok(answer) if answer.status().is_success() => {
            // What follows the head is the receiver's.
            socket.put_back(&unparsed);
            Ok(())
        }
        Ok(answer) => Err(refusal(answer.status(), proxy) + &stated_reason(answer.headers())),
        Err(Some(error)) if error.is_parse() => Err(NOT_HTTP.into()),
        Err(_) if unparsed.is_empty() || unparsed.starts_with(b"HTTP/") => {
            Err("it closed the connection without an answer".into())
        }
        Err(_) => Err(NOT_HTTP.into()),
    }
}

const NOT_HTTP: &str = "its answer is not HTTP; network.proxy must be an HTTP proxy";

pub fn refusal(status: StatusCode, proxy: &SecretUrl) -> String {
    let advice = match status.as_u16() {
        401 | 407 if proxy.basic_credentials().is_some() => {
            "it refuses the user and password in network.proxy"
        }
        401 | 407 => "it wants a user and password in network.proxy",
        403 => "its rules forbid that host or port; allow it there, or list it in network.no_proxy",
        400 | 404 | 405 | 501 => "it does not take CONNECT",
        502..=504 => "it cannot reach the receiver",
        _ => "see its log",
    };
    format!("HTTP {status}; {advice}")
}

/// The reason that a proxy gives in RFC 9209's header, or in Squid's.
fn stated_reason(headers: &HeaderMap) -> String {
    let reason = headers.get("proxy-status").or(headers.get("x-squid-error"));
    let words = reason.map(|reason| excerpt(&String::from_utf8_lossy(reason.as_bytes()), 80));
    words.map(|words| format!(" ({words})")).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_proxy_covers_ranges_and_whole_labels() {
        for (entry, covered, other) in [
            ("10.0.0.0/8", "10.2.3.4", "11.0.0.1"),
            ("10.0.0.0/8", "[::ffff:10.2.3.4]", "10.example"),
            ("127.0.0.1", "127.1:81", "localhost"),
            ("[::1]", "[::1]", "[::2]"),
            (".corp.example", "corp.example", "notcorp.example"),
            ("*.Corp.Example", "a.b.CORP.example.", "corp.example.test"),
            ("bücher.example", "shop.bücher.example", "bucher.example"),
        ] {
            let covers =
                |host| entry.parse::<NoProxy>().unwrap().covers(&format!("http://{host}/").parse().unwrap());
            assert!(covers(covered) && !covers(other), "{entry}");
        }
    }

    #[test]
    fn an_entry_that_would_cover_nothing_is_refused() {
        for entry in ["", "corp.example:8080", "http://corp.example", "10.*", "10.0", "10.0.0.0/40", "a b"] {
            assert!(entry.parse::<NoProxy>().is_err(), "{entry}");
        }
    }
}
