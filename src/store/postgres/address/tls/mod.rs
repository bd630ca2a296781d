//! libpq's `ssl*` parameters, as a rustls config.

mod stream;
mod verifier;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::CertificateDer;
use rustls::version::TLS13;
use rustls::{ClientConfig, RootCertStore};
pub use stream::{Handshake, Secured};
use verifier::{Checks, PartialVerifier};

use super::ConnectError;
use super::parameters::Parameters;
use crate::transport::{Identity, Verifier, read_certificates, system_roots};

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Mode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

const MODES: [(&str, Mode); 6] = [
    ("disable", Mode::Disable),
    ("allow", Mode::Allow),
    ("prefer", Mode::Prefer),
    ("require", Mode::Require),
    ("verify-ca", Mode::VerifyCa),
    ("verify-full", Mode::VerifyFull),
];

#[derive(PartialEq)]
pub struct TlsSettings {
    pub mode: Mode,
    trusts_system: bool,
    roots: PemFile,
    certificate: PemFile,
    key: PemFile,
    sends_name: bool,
    needs_tls_1_3: bool,
}

impl TlsSettings {
    pub fn new(given: &Parameters) -> Result<Self, String> {
        let trusts_system = given.text("sslrootcert") == Some("system");
        let usual = if trusts_system { Mode::VerifyFull } else { Mode::Prefer };
        let mode = given.choice("sslmode", &MODES)?.unwrap_or(usual);
        if trusts_system && mode != Mode::VerifyFull {
            return Err(given.error("sslmode", "must be verify-full with sslrootcert=system"));
        }
        let versions = [("TLSv1", false), ("TLSv1.1", false), ("TLSv1.2", false), ("TLSv1.3", true)];
        Ok(Self {
            mode,
            trusts_system,
            roots: PemFile::new(given, "sslrootcert", "root.crt"),
            certificate: PemFile::new(given, "sslcert", "postgresql.crt"),
            key: PemFile::new(given, "sslkey", "postgresql.key"),
            sends_name: given.choice("sslsni", &[("0", false), ("1", true)])?.unwrap_or(true),
            needs_tls_1_3: given.choice("ssl_min_protocol_version", &versions)?.unwrap_or(false),
        })
    }

    /// Blocks on the disk.
    pub fn load(&self) -> Result<Arc<ClientConfig>, ConnectError> {
        let verifier = self.verifier()?;
        let versions = if self.needs_tls_1_3 { &[&TLS13] } else { rustls::DEFAULT_VERSIONS };
        let builder = ClientConfig::builder_with_provider(Arc::new(default_provider()))
            .with_protocol_versions(versions)
            .expect("the default provider has both versions")
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let mut config = match self.identity()? {
            Some(identity) => builder.with_client_cert_resolver(identity.resolver()),
            None => builder.with_no_client_auth(),
        };
        config.enable_sni = self.sends_name;
        Ok(Arc::new(config))
    }

    fn verifier(&self) -> Result<PartialVerifier, ConnectError> {
        let (system, own) = if self.trusts_system {
            (system_roots().map_err(|error| ConnectError::temporary(error.to_string()))?, None)
        } else {
            (Arc::new(RootCertStore::empty()), self.roots.certificates()?)
        };
        let checks = match (self.mode, &own) {
            (Mode::VerifyCa | Mode::VerifyFull, None) if !self.trusts_system => {
                return Err(self.roots.error("this `sslmode` needs a file of authorities, or `system`"));
            }
            (Mode::VerifyFull, _) => Checks::IssuerAndName,
            // As in libpq, authorities that are there are used in any mode.
            (_, Some(_)) => Checks::Issuer,
            (_, None) => Checks::Nothing,
        };
        let algorithms = default_provider().signature_verification_algorithms;
        Ok(PartialVerifier { full: Verifier::new(system, &own.unwrap_or_default(), algorithms), checks })
    }

    fn identity(&self) -> Result<Option<Identity>, ConnectError> {
        let Some(chain) = self.certificate.certificates()? else { return Ok(None) };
        let key = self.key.text()?.ok_or_else(|| self.key.error("`sslcert` needs its key"))?;
        Identity::new(chain, &key).map(Some).map_err(|why| self.key.error(why))
    }
}

#[derive(PartialEq)]
struct PemFile {
    parameter: &'static str,
    path: Option<PathBuf>,
    /// A file that was named must exist. libpq would go on without it, and check less than was meant.
    is_named: bool,
}

impl PemFile {
    fn new(given: &Parameters, parameter: &'static str, usual_name: &str) -> Self {
        let usual = given.home.as_ref().map(|home| Path::new(home).join(".postgresql").join(usual_name));
        let named = given.text(parameter).map(PathBuf::from);
        Self { parameter, is_named: named.is_some(), path: named.or(usual) }
    }

    fn text(&self) -> Result<Option<String>, ConnectError> {
        let Some(path) = self.path.as_ref().filter(|path| self.is_named || path.exists()) else {
            return Ok(None);
        };
        let bytes = fs::read(path).map_err(|error| {
            let is_lasting =
                matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::PermissionDenied);
            ConnectError { is_lasting, ..self.error(&error.to_string()) }
        })?;
        crate::basics::text::decode(&bytes).map(|text| Some(text.into())).map_err(|why| self.error(&why))
    }

    fn certificates(&self) -> Result<Option<Vec<CertificateDer<'static>>>, ConnectError> {
        self.text()?.map(|pem| read_certificates(&pem).map_err(|why| self.error(why))).transpose()
    }

    fn error(&self, why: &str) -> ConnectError {
        let path = self.path.as_ref().map(|path| format!(" ({})", path.display()));
        ConnectError::lasting(format!("`{}`{}: {why}", self.parameter, path.unwrap_or_default()))
    }
}
