use std::convert::Infallible;
use std::sync::{Arc, Mutex};

use hyper_util::rt::{TokioExecutor, TokioIo};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};

use crate::support::*;

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    pub fn new(name: &str) -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, name);
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    fn issue(&self, name: &str, until: i32) -> (rcgen::Certificate, KeyPair) {
        let (mut params, key) =
            (CertificateParams::new([name.to_owned()]).unwrap(), KeyPair::generate().unwrap());
        params.not_after = rcgen::date_time_ymd(until, 1, 1);
        (params.signed_by(&key, &self.0).unwrap(), key)
    }

    pub fn server(&self, name: &str, until: i32, wants_client: bool) -> ServerConfig {
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        let clients = match wants_client {
            true => {
                WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone()).build().unwrap()
            }
            false => WebPkiClientVerifier::no_client_auth(),
        };
        let (certificate, key) = self.issue(name, until);
        let builder =
            ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions().unwrap();
        builder
            .with_client_cert_verifier(clients)
            .with_single_cert(vec![certificate.der().clone()], key.into())
            .unwrap()
    }

    pub fn site(&self, config: &str) -> Site {
        let site = Site::new(config);
        site.write("ca.pem", self.0.pem());
        site
    }
}

const TRUST: &str = "tls.ca_file = 'ca.pem'\nretry.schedule = ['1h']";

#[test]
fn each_certificate_fault_has_its_own_error_and_is_retried() {
    let (ours, other) = (Authority::new("ours"), Authority::new("other"));
    let receivers = [
        ("good", ours.server("127.0.0.1", 3000, false), "null"),
        ("expired", ours.server("127.0.0.1", 2001, false), "has expired"),
        ("misnamed", ours.server("other.example", 3000, false), "for another name"),
        ("unknown", other.server("127.0.0.1", 3000, false), "unknown CA"),
        ("mutual", ours.server("127.0.0.1", 3000, true), "wants a client certificate"),
    ]
    .map(|(name, tls, cause)| (name, Receiver::secure(tls), cause));
    let daemon = ours
        .site(&receivers.each_ref().map(|(name, receiver, _)| endpoint(name, &receiver.url, TRUST)).concat())
        .start();
    daemon.send(event("a"));
    for (name, _, cause) in &receivers {
        assert_has(&daemon.wait_attempts(&format!("endpoint={name}"), 1)[0]["error"], cause);
        daemon.wait_status(
            name,
            if *name == "good" { json!({ "delivered": 1 }) } else { json!({ "retrying": 1 }) },
        );
    }
}

#[test]
fn the_systems_authorities_are_trusted() {
    let authority = Authority::new("system");
    let receiver = Receiver::secure(authority.server("127.0.0.1", 3000, false));
    let site = authority.site(&endpoint("crm", &receiver.url, ""));
    let mut command = site.command(BINARY, &["run"]);
    command.env("SSL_CERT_FILE", site.path("ca.pem"));
    site.spawn(command).ready().cli("endpoint test crm").ok();
    assert!(receiver.requests()[0].is_signed());
}

#[test]
fn a_client_certificate_opens_a_receiver_that_wants_one() {
    let authority = Authority::new("ours");
    let receiver = Receiver::secure(authority.server("127.0.0.1", 3000, true));
    let site = authority.site(&endpoint(
        "crm",
        &receiver.url,
        "tls = { ca_file = 'ca.pem', cert_file = 'own.pem', key_file = 'own.key' }",
    ));
    let (certificate, key) = authority.issue("hookspool", 3000);
    site.write("own.pem", format!("\u{feff}{}", certificate.pem().replace('\n', "\r\n")));
    site.write("own.key", KeyPair::generate().unwrap().serialize_pem());
    site.cli("check").fails(78, "does not belong to the certificate");
    site.write("own.key", key.serialize_pem());
    site.start().cli("endpoint test crm").ok();
}

#[test]
fn http2_is_used_where_it_is_offered_and_shares_one_connection() {
    let authority = Authority::new("ours");
    let mut tls = authority.server("127.0.0.1", 3000, false);
    tls.alpn_protocols = vec![b"h2".to_vec()];
    let (runtime, seen) = (tokio::runtime::Runtime::new().unwrap(), Arc::new(Mutex::new(Vec::new())));
    let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let (url, acceptor, record) = (
        format!("https://{}/h", listener.local_addr().unwrap()),
        tokio_rustls::TlsAcceptor::from(Arc::new(tls)),
        seen.clone(),
    );
    runtime.spawn(async move {
        while let Ok((stream, peer)) = listener.accept().await {
            let record = record.clone();
            let service = hyper::service::service_fn(move |request: http::Request<hyper::body::Incoming>| {
                record.lock().unwrap().push((
                    peer,
                    request.uri().to_string(),
                    request.headers().contains_key("webhook-signature"),
                ));
                std::future::ready(Ok::<_, Infallible>(http::Response::new("ok".to_owned())))
            });
            let stream = TokioIo::new(acceptor.accept(stream).await.unwrap());
            tokio::spawn(
                hyper::server::conn::http2::Builder::new(TokioExecutor::new())
                    .serve_connection(stream, service),
            );
        }
    });
    let daemon = authority.site(&endpoint("crm", &url, TRUST)).start();
    daemon.send(events(0..200, 1));
    daemon.wait_status("crm", json!({ "delivered": 200 }));
    let seen = seen.lock().unwrap();
    assert_eq!(*seen, vec![(seen[0].0, url, true); 200]);
}
