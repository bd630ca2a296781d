//! Where an endpoint's requests go. A URL's user, path and query may each hold a token.

use std::cmp::Reverse;
use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use http::{HeaderValue, Uri};
use percent_encoding::percent_decode_str;
use secrecy::SecretString;
use url::{Host, Position, Url};

use super::{HttpVersion, Tls};
use crate::basics::text::url_encoded;

/// Stands where a secret was left out.
pub const HIDDEN: &str = "…";

#[derive(PartialEq)]
pub struct Target {
    pub url: SecretUrl,
    /// Named as configured. They include `User-Agent`.
    pub headers: Vec<(String, HeaderValue)>,
    pub content_type: HeaderValue,
    pub timeout: Duration,
    pub http_version: HttpVersion,
    pub tls: Arc<Tls>,
    pub guard: bool,
    pub oauth2: Option<Box<OAuth2>>,
}

pub struct OAuth2 {
    pub token_url: SecretUrl,
    pub client_id: String,
    pub client_secret: SecretString,
    pub scope: Option<String>,
    pub audience: Option<String>,
    /// RFC 8707.
    pub resource: Option<String>,
}

impl PartialEq for OAuth2 {
    fn eq(&self, other: &Self) -> bool {
        self.expose_settings() == other.expose_settings()
    }
}

/// Displays as its scheme, host and port alone.
#[derive(Clone, PartialEq)]
pub struct SecretUrl(Url);

impl FromStr for SecretUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const EXAMPLE: &str = "write it like https://example.com/hooks";
        let url = Url::parse(text).map_err(|why| format!("it is not a URL ({why}); {EXAMPLE}"))?;
        if !matches!(url.scheme(), "http" | "https") {
            Err(format!("it must start with http:// or https://; {EXAMPLE}"))
        } else if text.contains(HIDDEN) {
            Err("it is the shortened URL of a listing; give the whole one".into())
        } else if Self(url.clone()).absolute().is_err() {
            Err("it is too long, or has a character that must be percent-encoded".into())
        } else {
            Ok(Self(url))
        }
    }
}

impl fmt::Display for SecretUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rest = if self.path_and_query() == "/" { "" } else { HIDDEN };
        write!(f, "{}://{}/{rest}", self.0.scheme(), self.authority())
    }
}

impl SecretUrl {
    pub fn expose(&self) -> &str {
        self.0.as_str()
    }

    pub fn is_https(&self) -> bool {
        self.0.scheme() == "https"
    }

    /// The address, if the URL gives one instead of a name.
    pub fn ip(&self) -> Option<IpAddr> {
        match self.0.host()? {
            Host::Ipv4(ip) => Some(ip.into()),
            Host::Ipv6(ip) => Some(ip.into()),
            Host::Domain(_) => None,
        }
    }

    pub fn with_query_value(mut self, name: &str, value: &str) -> Self {
        let pair = format!("{name}={}", url_encoded(value));
        let others = self.0.query().unwrap_or_default().split('&');
        let others = others.filter(|other| !other.is_empty() && other.split('=').next() != Some(name));
        self.0.set_query(Some(&others.chain([&*pair]).collect::<Vec<_>>().join("&")));
        self
    }

    pub fn host(&self) -> &str {
        self.0.host_str().unwrap_or_default()
    }

    pub fn port(&self) -> u16 {
        self.0.port_or_known_default().unwrap_or(80)
    }

    pub fn authority(&self) -> &str {
        &self.0[Position::BeforeHost..Position::AfterPort]
    }

    pub(super) fn path_and_query(&self) -> &str {
        &self.0[Position::BeforePath..Position::AfterQuery]
    }

    pub(super) fn absolute(&self) -> Result<Uri, http::uri::InvalidUri> {
        format!("{}://{}{}", self.0.scheme(), self.authority(), self.path_and_query()).parse()
    }

    pub fn has_credentials(&self) -> bool {
        self.basic_credentials().is_some()
    }

    pub(super) fn basic_credentials(&self) -> Option<HeaderValue> {
        let (user, password) = (self.0.username(), self.0.password().unwrap_or_default());
        let pair: Vec<u8> = percent_decode_str(&format!("{user}:{password}")).collect();
        let header = format!("Basic {}", base64::engine::general_purpose::STANDARD.encode(&pair));
        let mut header = HeaderValue::try_from(header).ok().filter(|_| pair.len() > 1)?;
        header.set_sensitive(true);
        Some(header)
    }
}

impl Target {
    /// Removes the target's secrets from what the collector of spans said. An endpoint has a quicker search of its own.
    pub fn redact(&self, text: &str) -> String {
        let mut secrets = self.secrets();
        // Longest first, since one may contain another.
        secrets.sort_by_key(|secret| Reverse(secret.len()));
        secrets.iter().fold(text.to_owned(), |text, secret| text.replace(secret, HIDDEN))
    }

    /// What a receiver's answer must not show, since error pages echo requests. Each comes as written and percent-decoded.
    pub fn secrets(&self) -> Vec<String> {
        let url = &self.url.0;
        let query = url.query().unwrap_or_default().split('&');
        let query_values = query.map(|pair| pair.split_once('=').map_or(pair, |(_, value)| value));
        let credentials = self.url.basic_credentials();
        let headers = self.headers.iter().filter(|(name, _)| !name.eq_ignore_ascii_case("user-agent"));
        let headers = headers.map(|(_, value)| value).chain(&credentials);
        let header_words = headers.filter_map(|value| value.to_str().ok()?.rsplit(' ').next());
        let may_be_token = |word: &&str| word.len() >= 10 || word.contains(|c: char| !c.is_ascii_lowercase());
        let guessed = url.path().split('/').chain(header_words).filter(may_be_token);
        let secrets = query_values.chain([url.username()]).chain(url.password()).chain(guessed);
        let spellings = |secret: &str| {
            let decoded = percent_decode_str(secret).decode_utf8_lossy();
            std::iter::once(secret.to_owned()).chain((decoded != secret).then(|| decoded.into_owned()))
        };
        secrets.filter(|secret| secret.len() >= 4).flat_map(spellings).collect()
    }
}

/// One secret as it is, as a URL has it, and as PHP writes it in JSON.
pub struct Spellings(Vec<String>);

impl Spellings {
    pub fn of(secret: &str) -> Self {
        let mut spellings = vec![secret.to_owned(), form_encoded(secret), secret.replace('/', "\\/")];
        spellings.dedup();
        Self(spellings)
    }

    /// `text` without them, or `None` if it has none.
    pub fn removed_from(&self, text: &str) -> Option<String> {
        self.0.iter().fold(None, |changed, spelling| {
            let text = changed.as_deref().unwrap_or(text);
            // Preparing a search takes as long as the secret is, which would add up over many short texts.
            let is_there = spelling.len() <= text.len() && text.contains(spelling);
            is_there.then(|| text.replace(spelling, HIDDEN)).or(changed)
        })
    }
}

pub(super) fn form_encoded(text: &str) -> String {
    url::form_urlencoded::byte_serialize(text.as_bytes()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const URL: &str = "https://user7:p%40ssword@example.com:8443/hooks/T0KEN?key=sesame&v=2#part";

    #[test]
    fn a_url_shows_only_where_it_goes() {
        assert_eq!(URL.parse::<SecretUrl>().unwrap().to_string(), "https://example.com:8443/…");
        assert_eq!("http://[::1]".parse::<SecretUrl>().unwrap().to_string(), "http://[::1]/");
    }

    #[test]
    fn a_token_joins_the_query_in_place_of_an_older_one() {
        let url: SecretUrl = "http://a/?token=old&x=%2F".parse().unwrap();
        assert_eq!(url.with_query_value("token", "a b&c").path_and_query(), "/?x=%2F&token=a%20b%26c");
    }

    #[test]
    fn echoed_secrets_are_removed() {
        let target = Target {
            url: URL.parse().unwrap(),
            headers: vec![("X-Key".into(), HeaderValue::from_static("Bearer sesame-abc123"))],
            content_type: HeaderValue::from_static("text/plain"),
            timeout: Duration::ZERO,
            http_version: HttpVersion::Auto,
            tls: Arc::default(),
            guard: false,
            oauth2: None,
        };
        assert_eq!(
            target.redact("no /hooks/T0KEN?key=sesame&v=2 for user7:p@ssword with sesame-abc123"),
            "no /hooks/…?key=…&v=2 for …:… with …"
        );
    }
}
