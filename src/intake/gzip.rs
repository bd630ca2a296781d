//! Unpacks a request's body, and stops at a limit however far it would go on.

use std::io::Read;

use flate2::bufread::MultiGzDecoder;
use http::HeaderMap;
use http::header::CONTENT_ENCODING;

use crate::event::{Code, Refusal};

/// No JSON text starts so.
pub const GZIP_MAGIC: &[u8] = b"\x1f\x8b";

/// Whether the headers say gzip. Any other coding is refused.
pub fn is_announced(headers: &HeaderMap) -> Result<bool, Refusal> {
    let mut is_gzip = false;
    let values = headers.get_all(CONTENT_ENCODING).into_iter();
    for coding in values.flat_map(|value| value.as_bytes().split(|byte| *byte == b',')) {
        match &*coding.trim_ascii().to_ascii_lowercase() {
            b"" | b"identity" => {}
            b"gzip" | b"x-gzip" if !is_gzip => is_gzip = true,
            _ => return Err(Code::Malformed.because("Content-Encoding must be gzip, or absent")),
        }
    }
    Ok(is_gzip)
}

/// `None` if it unpacks to more than `limit` bytes.
pub fn unpack(packed: &[u8], limit: usize) -> Result<Option<Vec<u8>>, Refusal> {
    let (mut decoder, mut text) = (MultiGzDecoder::new(packed), Vec::new());
    let invalid = |error| Code::Malformed.because(format!("the body is not valid gzip: {error}"));
    decoder.by_ref().take(limit as u64).read_to_end(&mut text).map_err(invalid)?;
    let has_more = decoder.read(&mut [0]).map_err(invalid)? > 0;
    Ok(if has_more { None } else { Some(text) })
}
