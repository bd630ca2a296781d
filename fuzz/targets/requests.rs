//! Any request gets receipts or a refusal, and the same ones whether or not its body is gzipped.

#![no_main]

use std::io::Write;
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use flate2::Compression;
use flate2::write::GzEncoder;
use hookspool::event::Code;
use hookspool::intake::{GZIP_MAGIC, Intake};
use http::{HeaderName, HeaderValue, Request};
use http_body_util::Full;
use serde_json::Value;
use tokio::runtime::Runtime;

mod daemon;

static DAEMON: LazyLock<(Runtime, Arc<Intake>)> = LazyLock::new(|| daemon::start("requests"));

/// The number of receipts, or why there are none.
fn post(headers: &[(HeaderName, HeaderValue)], body: &[u8]) -> Result<usize, Code> {
    let mut request = Request::new(Full::new(Bytes::copy_from_slice(body)));
    request.headers_mut().extend(headers.iter().cloned());
    let answer = DAEMON.0.block_on(DAEMON.1.post(request)).map_err(|refusal| refusal.code)?;
    Ok(serde_json::from_slice::<Value>(&answer).unwrap().as_array().map_or(1, Vec::len))
}

/// Takes the first line if it is a header.
fn take_header(bytes: &mut &[u8]) -> Option<(HeaderName, HeaderValue)> {
    let line = bytes.split(|byte| *byte == b'\n').next()?;
    let (name, value) = line.split_at(line.iter().position(|byte| *byte == b':')?);
    let header = (HeaderName::from_bytes(name).ok()?, HeaderValue::from_bytes(value[1..].trim_ascii()).ok()?);
    *bytes = bytes.get(line.len() + 1..)?;
    Some(header)
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut body = bytes;
    let headers: Vec<_> = std::iter::from_fn(|| take_header(&mut body)).collect();
    let plain = post(&headers, body);

    let is_encoded =
        body.starts_with(GZIP_MAGIC) || headers.iter().any(|(name, _)| name == "content-encoding");
    if !is_encoded && body.len() < daemon::MAX_REQUEST_SIZE / 2 {
        let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
        encoder.write_all(body).unwrap();
        assert_eq!(post(&headers, &encoder.finish().unwrap()), plain);
    }
});
