//! Why there is no connection, and whether waiting can help.

use std::error::Error as _;
use std::io;

use rustls::CertificateError;
use tokio_postgres::error::SqlState;

use crate::basics::text::printable;

/// What the server says of a URL that it will refuse again.
const LASTING: [SqlState; 6] = [
    SqlState::INVALID_PASSWORD,
    SqlState::INVALID_AUTHORIZATION_SPECIFICATION,
    SqlState::INVALID_CATALOG_NAME,
    SqlState::INSUFFICIENT_PRIVILEGE,
    SqlState::UNDEFINED_OBJECT,
    SqlState::INVALID_PARAMETER_VALUE,
];

#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct ConnectError {
    pub(super) message: String,
    pub(super) is_lasting: bool,
}

impl ConnectError {
    /// Whether every host refused for a reason that somebody has to put right, such as a wrong
    /// password, a missing database or a bad certificate.
    pub fn is_lasting(&self) -> bool {
        self.is_lasting
    }

    pub(super) fn lasting(message: impl AsRef<str>) -> Self {
        Self { message: printable(message.as_ref()).into(), is_lasting: true }
    }

    pub(super) fn temporary(message: impl AsRef<str>) -> Self {
        Self { is_lasting: false, ..Self::lasting(message) }
    }
}

impl From<tokio_postgres::Error> for ConnectError {
    fn from(error: tokio_postgres::Error) -> Self {
        if let Some(refusal) = error.as_db_error() {
            return Self { is_lasting: LASTING.contains(refusal.code()), ..Self::lasting(refusal.message()) };
        }
        if let Some(own) = error.source().and_then(|cause| cause.downcast_ref::<Self>()) {
            return own.clone();
        }
        match error.source().map(|cause| (cause, cause.downcast_ref::<io::Error>())) {
            None => Self::temporary(error.to_string()),
            Some((_, Some(cause))) => cause.into(),
            // The two sides have no TLS, or no way to log in, in common.
            Some((cause, None)) => Self::lasting(cause.to_string()),
        }
    }
}

impl From<&io::Error> for ConnectError {
    fn from(error: &io::Error) -> Self {
        match error.get_ref().and_then(|inner| inner.downcast_ref()) {
            Some(rustls::Error::InvalidCertificate(CertificateError::UnknownIssuer)) => {
                Self::lasting("the server's certificate is not from an authority in `sslrootcert`")
            }
            Some(rustls::Error::InvalidCertificate(why)) => {
                Self::lasting(format!("the server's certificate is refused: {why}"))
            }
            Some(other) => Self::lasting(format!("TLS failed: {other}")),
            None => Self::temporary(error.to_string()),
        }
    }
}
