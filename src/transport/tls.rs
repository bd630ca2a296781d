//! Whom an endpoint trusts, and what it identifies itself with.

use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, RootCertStore};

type Certificates = Vec<CertificateDer<'static>>;

#[derive(Default, PartialEq)]
pub struct Tls {
    /// Trusted besides the system's.
    pub authorities: Certificates,
    pub identity: Option<Identity>,
}

pub struct Identity(Arc<CertifiedKey>);

impl PartialEq for Identity {
    fn eq(&self, other: &Self) -> bool {
        self.0.cert == other.0.cert
    }
}

impl Identity {
    pub fn new(chain: Certificates, key_pem: &str) -> Result<Self, &'static str> {
        let key = PrivateKeyDer::from_pem_slice(key_pem.as_bytes())
            .map_err(|_| "it holds no private key in PEM form, or the key is encrypted")?;
        match CertifiedKey::from_der(chain, key, &default_provider()) {
            Ok(key) => Ok(Self(Arc::new(key))),
            Err(rustls::Error::InconsistentKeys(_)) => Err("the key does not belong to the certificate"),
            Err(_) => Err("the key or its certificate is of a kind that is not supported"),
        }
    }
}

impl Tls {
    pub fn certificates(&self) -> impl Iterator<Item = &[u8]> {
        let own = self.identity.iter().flat_map(|identity| &identity.0.cert);
        self.authorities.iter().chain(own).map(|certificate| &**certificate)
    }
}

pub fn read_certificates(pem: &str) -> Result<Certificates, &'static str> {
    let certificates: Result<Certificates, _> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
    let parses = |certificate: &CertificateDer| RootCertStore::empty().add(certificate.clone()).is_ok();
    certificates.ok().filter(|all| all.iter().any(parses)).ok_or("it holds no certificate in PEM form")
}

/// Made on first use, and shared by endpoints with the same settings.
#[derive(Default)]
pub struct TlsConfigs {
    system: OnceLock<Arc<RootCertStore>>,
    made: Mutex<Vec<(Arc<Tls>, Arc<ClientConfig>)>>,
}

impl TlsConfigs {
    pub(super) fn get(&self, tls: &Arc<Tls>) -> Arc<ClientConfig> {
        let mut made = self.made.lock();
        if let Some((_, config)) = made.iter().find(|(other, _)| other == tls) {
            return config.clone();
        }
        let mut roots = self.system.get_or_init(system_roots).clone();
        if !tls.authorities.is_empty() {
            Arc::make_mut(&mut roots).add_parsable_certificates(tls.authorities.iter().cloned());
        }
        let builder = ClientConfig::builder_with_provider(Arc::new(default_provider()))
            .with_safe_default_protocol_versions()
            .expect("the default provider has the default versions")
            .with_root_certificates(roots);
        let mut config = match &tls.identity {
            Some(Identity(key)) => {
                builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(key.clone())))
            }
            None => builder.with_no_client_auth(),
        };
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        let config = Arc::new(config);
        made.push((tls.clone(), config.clone()));
        config
    }
}

fn system_roots() -> Arc<RootCertStore> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    if roots.is_empty() {
        tracing::warn!("this system trusts no certificate authority; install the ca-certificates package");
    }
    Arc::new(roots)
}
