//! As much of protobuf's wire format as OTLP's traces need.

const VARINT: u64 = 0;
const FIXED_64: u64 = 1;
const LENGTH_DELIMITED: u64 = 2;
const FIXED_32: u64 = 5;

/// Each method appends the field of that number.
#[derive(Default)]
pub struct Message(Vec<u8>);

impl Message {
    pub fn varint(&mut self, field: u64, value: u64) -> &mut Self {
        self.push_varint(field << 3 | VARINT).push_varint(value)
    }

    pub fn fixed32(&mut self, field: u64, value: u32) -> &mut Self {
        self.push_varint(field << 3 | FIXED_32).push(&value.to_le_bytes())
    }

    pub fn fixed64(&mut self, field: u64, value: u64) -> &mut Self {
        self.push_varint(field << 3 | FIXED_64).push(&value.to_le_bytes())
    }

    pub fn bytes(&mut self, field: u64, value: impl AsRef<[u8]>) -> &mut Self {
        let value = value.as_ref();
        self.push_varint(field << 3 | LENGTH_DELIMITED).push_varint(value.len() as u64).push(value)
    }

    pub fn nested(&mut self, field: u64, fill: impl FnOnce(&mut Self) -> &mut Self) -> &mut Self {
        self.bytes(field, &fill(&mut Self::default()).0)
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.0
    }

    fn push_varint(&mut self, mut value: u64) -> &mut Self {
        while value >= 0x80 {
            self.0.push(value as u8 | 0x80);
            value >>= 7;
        }
        self.push(&[value as u8])
    }

    fn push(&mut self, bytes: &[u8]) -> &mut Self {
        self.0.extend_from_slice(bytes);
        self
    }
}
