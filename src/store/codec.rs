//! The one bincode configuration for stored values: little-endian, variable-length integers.

use bincode::config::{Configuration, Limit, LittleEndian, Varint};
use bincode::{BorrowDecode, Decode, Encode};

/// Stops a damaged length from becoming a huge allocation. Events are far smaller.
const MOST_BYTES: usize = 1 << 30;

const CONFIG: Configuration<LittleEndian, Varint, Limit<MOST_BYTES>> =
    bincode::config::standard().with_limit();

pub fn append(value: &impl Encode, bytes: &mut Vec<u8>) {
    bincode::encode_into_std_write(value, bytes, CONFIG).expect("writing to memory cannot fail");
}

pub fn encode(value: &impl Encode) -> Vec<u8> {
    let mut bytes = Vec::new();
    append(value, &mut bytes);
    bytes
}

/// Decodes a value from the front of `bytes`, and moves past it.
pub fn take<'a, T: BorrowDecode<'a, ()>>(bytes: &mut &'a [u8]) -> Option<T> {
    let (value, length) = bincode::borrow_decode_from_slice(bytes, CONFIG).ok()?;
    *bytes = &bytes[length..];
    Some(value)
}

pub fn take_owned<T: Decode<()>>(bytes: &mut &[u8]) -> Option<T> {
    let (value, length) = bincode::decode_from_slice(bytes, CONFIG).ok()?;
    *bytes = &bytes[length..];
    Some(value)
}

pub fn decode<T: Decode<()>>(mut bytes: &[u8]) -> Option<T> {
    take_owned(&mut bytes)
}
