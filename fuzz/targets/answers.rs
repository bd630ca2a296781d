//! Whatever a receiver, a proxy or an issuer sends before it hangs up, the request ends at once, no success is made
//! up, and no secret is repeated. The same bytes are also offered as a receiver's certificate.

#![no_main]

use std::sync::{Arc, LazyLock, Mutex};

use bytes::Bytes;
use hookspool::config::Config;
use hookspool::delivery::{Check, Drivers};
use hookspool::spool::Spool;
use hookspool::store::local::LocalStore;
use hookspool::store::{Limits, Store, Verdict};
use hookspool::transport::{BodyWait, Cause, Client, Network, Verifier};
use rustls::client::danger::ServerCertVerifier;
use rustls::pki_types::{CertificateDer, UnixTime};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::{Builder, Runtime};

/// seeds/refusal.http repeats it.
const SECRET: &str = "s3cret-to-hide";

/// What the peer sends on each connection.
static ANSWER: Mutex<Bytes> = Mutex::new(Bytes::new());

static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_current_thread().enable_all().build().unwrap());
static DAEMON: LazyLock<(Config, Drivers)> = LazyLock::new(|| RUNTIME.block_on(start()));

/// One peer on loopback is every endpoint's receiver, issuer and proxy.
async fn start() -> (Config, Drivers) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/", listener.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            tokio::spawn(answer(socket));
        }
    });
    let dir = std::env::temp_dir().join("hookspool-fuzz-answers");
    let _ = std::fs::remove_dir_all(&dir);
    let limits = Limits { min_free: 0, history_size: 0, ..Limits::default() };
    let store = LocalStore::open(&dir.join("data"), limits).unwrap();
    store.clone().start_upkeep().unwrap();
    let mut text = format!("network = {{ proxy = '{url}', allow = '127.0.0.1' }}\n");
    for (name, keys) in [
        ("plain", format!("headers.X-Key = '{SECRET}'")),
        ("http2", "http_version = '2'".into()),
        ("guarded", "guard = true".into()),
        (
            "oauth2",
            format!("oauth2 = {{ token_url = '{url}', client_id = 'a', client_secret = '{SECRET}' }}"),
        ),
    ] {
        text += &format!("[[endpoint]]\nname = '{name}'\nurl = '{url}'\nformat = 'raw'\n{keys}\n");
    }
    std::fs::write(dir.join("config.toml"), text).unwrap();
    let (config, _warnings) = Config::load_files(&dir.join("config.toml")).unwrap();
    let drivers = Drivers::new(Arc::new(Spool::new(store)));
    drivers.set_limits(64, 1 << 20);
    drivers.start_or_update(&[config.endpoints.get("plain").unwrap().clone()], &Arc::default()).await;
    (config, drivers)
}

async fn answer(mut socket: TcpStream) -> std::io::Result<u64> {
    let answer = ANSWER.lock().unwrap().clone();
    socket.read_u8().await?;
    socket.write_all(&answer).await?;
    socket.shutdown().await?;
    tokio::io::copy(&mut socket, &mut tokio::io::sink()).await
}

/// As the daemon does it, with the judging of the answer and all that the history keeps of it.
async fn test_endpoint(drivers: &Drivers, bytes: &[u8]) {
    let attempt = drivers.get("plain").unwrap().check(Check::Test(Default::default())).await.unwrap();
    let is_success = attempt.status.is_some_and(|status| (200..300).contains(&status));
    assert_eq!(attempt.verdict == Verdict::Delivered, is_success);
    if let Some(status) = attempt.status {
        assert!(String::from_utf8_lossy(bytes).contains(&format!(" {status}")));
    }
    let error = attempt.error.unwrap_or_default();
    assert!(!error.starts_with("timed out"), "{error}");
    assert!(![&*error, &attempt.response].iter().any(|kept| kept.contains(SECRET)));
}

/// With a new client, so that no token is left from an earlier input.
async fn post(config: &Config, name: &str, network: Arc<Network>) {
    let target = config.endpoints.get(name).unwrap().target.clone();
    let client = Client::new(target, Vec::new(), network, Arc::default());
    if let Err(error) = client.post(&[], "{}".into(), |_| BodyWait::UntilTimeout).await {
        assert!(error.cause != Cause::TimedOut && !error.message.starts_with("timed out"), "{error}");
        assert!(name != "oauth2" || !error.message.contains(SECRET), "{error}");
    }
}

/// A certificate that `tls.ca_file` holds gets furthest into our own checks.
fn verify(bytes: &[u8]) {
    let certificate = CertificateDer::from(bytes.to_vec());
    let algorithms = rustls::crypto::aws_lc_rs::default_provider().signature_verification_algorithms;
    let verifier =
        Verifier::new(Arc::new(rustls::RootCertStore::empty()), &[certificate.clone()], algorithms);
    let name = "a.example".try_into().unwrap();
    if verifier.verify_server_cert(&certificate, &[], &name, &[], UnixTime::now()).is_ok() {
        assert!(String::from_utf8_lossy(bytes).to_ascii_lowercase().contains(".example"));
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    *ANSWER.lock().unwrap() = Bytes::copy_from_slice(bytes);
    let (config, drivers) = &*DAEMON;
    RUNTIME.block_on(async {
        test_endpoint(drivers, bytes).await;
        post(config, "http2", Arc::default()).await;
        post(config, "oauth2", Arc::default()).await;
        // This one asks the proxy for a tunnel. A success that follows the proxy's answer is an early one, and
        // takes 200 ms, so only some inputs go this way.
        if bytes.len().is_multiple_of(8) {
            post(config, "guarded", config.network.clone()).await;
        }
    });
    verify(bytes);
});
