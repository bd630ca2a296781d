//! Which version of HTTP an endpoint is to speak.

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum HttpVersion {
    /// HTTP/2 where the receiver offers it through TLS.
    Auto,
    Http1,
    Http2,
}

impl HttpVersion {
    pub fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::Http1 => "1.1",
            Self::Http2 => "2",
        }
    }
}
