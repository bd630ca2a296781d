//! Says in plain words why a request got no answer.

use std::io;

use rustls::{AlertDescription, CertificateError};

/// A request that got no answer.
#[derive(Clone, Debug)]
pub struct Error {
    pub cause: Cause,
    /// Holds no secret.
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cause {
    /// There was no connection, so the request's content played no part.
    Unreachable,
    /// It was sent, and not answered in time.
    TimedOut,
    /// It was sent, and the connection or the stream ended without a usable answer.
    Broken,
    /// The receiver is known not to have processed it.
    Unprocessed,
    /// This host was short of something, such as descriptors or ports.
    Local,
}

impl Cause {
    pub fn because(self, message: impl Into<String>) -> Error {
        Error { cause: self, message: message.into() }
    }
}

pub fn describe(error: &(dyn std::error::Error + 'static)) -> String {
    let mut cause = error;
    loop {
        if let Some(error) = cause.downcast_ref::<rustls::Error>() {
            return format!("TLS: {}", describe_tls(error));
        }
        if cause.downcast_ref::<hyper::Error>().is_some_and(hyper::Error::is_incomplete_message) {
            return "the connection was closed before an answer came".into();
        }
        // An `io::Error` skips the error that it wraps when asked for its source.
        let wrapped = cause.downcast_ref::<io::Error>().and_then(io::Error::get_ref);
        match wrapped.map(|wrapped| wrapped as &dyn std::error::Error).or(cause.source()) {
            Some(deeper) => cause = deeper,
            None => return without_number(&cause.to_string()),
        }
    }
}

/// `Connection refused (os error 111)` becomes `connection refused`.
fn without_number(message: &str) -> String {
    message.split_once(" (os error").map_or(message.into(), |(words, _)| words.to_lowercase())
}

fn describe_tls(error: &rustls::Error) -> String {
    use CertificateError::*;
    use rustls::Error::{AlertReceived, InvalidCertificate, InvalidMessage};
    let words = match error {
        InvalidCertificate(Expired | ExpiredContext { .. }) => "the certificate has expired",
        InvalidCertificate(NotValidYet | NotValidYetContext { .. }) => "the certificate is not valid yet",
        InvalidCertificate(wrong @ NotValidForNameContext { .. }) => {
            return format!("the certificate is for another name: {wrong}");
        }
        InvalidCertificate(UnknownIssuer | BadSignature) => {
            "the certificate's issuer is an unknown CA; a private one goes in tls.ca_file"
        }
        InvalidCertificate(Other(other)) if other.to_string().contains("CaUsedAsEndEntity") => {
            "the receiver shows a CA's certificate as its own; a self-signed one needs CA:FALSE"
        }
        AlertReceived(AlertDescription::CertificateRequired) => {
            "the receiver wants a client certificate; set tls.cert_file and tls.key_file"
        }
        AlertReceived(AlertDescription::UnknownCA | AlertDescription::BadCertificate) => {
            "the receiver refused the client certificate"
        }
        InvalidMessage(_) => {
            "the receiver does not speak TLS on this port; should the URL start with http://?"
        }
        other => return other.to_string(),
    };
    words.into()
}
