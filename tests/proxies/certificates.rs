//! Certificates as the plainest openssl commands make them, with nginx at the other end.

use crate::servers::{Server, free_address, openssl};
use crate::support::*;

const NEW_KEY: &str = "-newkey rsa:2048 -nodes";
const CLIENT: &str = "tls.cert_file = 'client.pem'\ntls.key_file = 'client.key'";

fn self_signed(site: &Site, file: &str, name: &str) {
    openssl(site, &format!("req -x509 {NEW_KEY} -subj /CN={name} -keyout {file}.key -out {file}.pem"));
}

/// Of version 1, before OpenSSL 3.2.
fn issued(site: &Site, file: &str, name: &str, issuer: &str) {
    openssl(site, &format!("req {NEW_KEY} -subj /CN={name} -keyout {file}.key -out request"));
    openssl(site, &format!("x509 -req -in request -CA {issuer}.pem -CAkey {issuer}.key -out {file}.pem"));
}

/// `make` is given the server's host, and makes `server.pem`. There is an authority `ca` by then.
/// A test event's error must have `cause` in it, in each version of TLS and of HTTP.
#[track_caller]
fn assert_error(make: impl Fn(&Site, &str), directives: &str, keys: &str, cause: &str) {
    let site = Site::new("");
    self_signed(&site, "ca", "authority");
    let address = free_address();
    make(&site, &address.ip().to_string());
    let names = [("one", "1.1"), ("two", "2")];
    let url = format!("https://{address}/");
    let endpoints =
        names.map(|(name, version)| endpoint(name, &url, &format!("http_version = '{version}'\n{keys}")));
    site.configure(&endpoints.concat());
    for protocol in ["TLSv1.2", "TLSv1.3"] {
        let server = format!(
            "listen {address} ssl http2; ssl_certificate server.pem; ssl_certificate_key server.key;
             ssl_protocols {protocol}; {directives} location / {{ return 204; }}"
        );
        let (_nginx, daemon) = (Server::nginx(&site, address, None, &server), site.start());
        names.iter().for_each(|(name, _)| assert_has(&daemon.order(name, "test")["error"], cause));
    }
}

const NONE: &str = "null";

#[test]
fn a_self_signed_certificate_is_trusted_once_it_is_in_ca_file() {
    let make = |site: &Site, host: &str| self_signed(site, "server", host);
    assert_error(make, "", "tls.ca_file = 'server.pem'", NONE);
    assert_error(make, "", "tls.ca_file = 'ca.pem'", "in tls.ca_file");
}

#[test]
fn a_private_authoritys_plain_certificate_is_trusted_by_either_file_for_its_own_name() {
    let make = |site: &Site, host: &str| issued(site, "server", host, "ca");
    assert_error(make, "", "tls.ca_file = 'ca.pem'", NONE);
    assert_error(make, "", "tls.ca_file = 'server.pem'", NONE);
    let misnamed = |site: &Site, _: &str| issued(site, "server", "other.example", "ca");
    assert_error(misnamed, "", "tls.ca_file = 'ca.pem'", "another name (other.example)");
}

#[test]
fn a_plain_certificate_from_an_authority_of_the_same_name_is_not() {
    let make = |site: &Site, host: &str| {
        self_signed(site, "namesake", "authority");
        issued(site, "server", host, "namesake");
    };
    assert_error(make, "", "tls.ca_file = 'ca.pem'", "in tls.ca_file");
}

#[test]
fn a_plain_client_certificate_works() {
    let make = |site: &Site, host: &str| {
        self_signed(site, "server", host);
        issued(site, "client", "hookspool", "ca");
    };
    let mutual = "ssl_verify_client on; ssl_client_certificate ca.pem;";
    assert_error(make, mutual, &format!("tls.ca_file = 'server.pem'\n{CLIENT}"), NONE);
    assert_error(make, mutual, "tls.ca_file = 'server.pem'", "HTTP 400");
}
