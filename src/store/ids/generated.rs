//! Ids for events that come without one: UUIDv7s from which the sequence number can be read back.
//!
//! The 42-bit counter that RFC 9562 allows holds the sequence number, so finding such an event needs
//! no index. A salted offset, new every millisecond, keeps receivers from reading off the traffic.

use siphasher::sip::SipHasher13;
use uuid::Uuid;

use crate::basics::time::WallTime;
use crate::event::Seq;
use crate::store::salt::Salt;

const COUNTER_BITS: u32 = 42;
const COUNTER_MASK: u64 = (1 << COUNTER_BITS) - 1;
const LOW_COUNTER_BITS: u32 = 30;
const VERSION_AND_VARIANT: u128 = 0x7 << 76 | 0b10 << 62;

pub fn generate(salt: Salt, seq: Seq, now: WallTime) -> Uuid {
    let millis = now.as_millis() as u64 & 0xffff_ffff_ffff;
    let counter = u128::from(seq.wrapping_add(offset(salt, millis)) & COUNTER_MASK);
    let (high, low) = (counter >> LOW_COUNTER_BITS, counter & ((1 << LOW_COUNTER_BITS) - 1));
    Uuid::from_u128(
        u128::from(millis) << 80
            | VERSION_AND_VARIANT
            | high << 64
            | low << 32
            | u128::from(rand::random::<u32>()),
    )
}

/// The event that `id` names, if it was generated here. Any other UUIDv7 gives an arbitrary number.
pub fn seq_in(salt: Salt, id: &str) -> Option<Seq> {
    let bits = Uuid::try_parse(id).ok().filter(|uuid| uuid.get_version_num() == 7)?.as_u128();
    let (high, low) = ((bits >> 64) as u64 & 0xfff, (bits >> 32) as u64 & ((1 << LOW_COUNTER_BITS) - 1));
    Some((high << LOW_COUNTER_BITS | low).wrapping_sub(offset(salt, (bits >> 80) as u64)) & COUNTER_MASK)
}

fn offset(salt: Salt, millis: u64) -> u64 {
    SipHasher13::new_with_key(&salt.0).hash(&millis.to_le_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_is_a_uuid_v7_that_leads_back_to_its_event() {
        let (salt, now) = (Salt([3; 16]), WallTime::from_millis(1_769_851_800_123));
        for seq in [1, 2, 1 << 30, COUNTER_MASK] {
            let id = generate(salt, seq, now);
            assert_eq!((id.get_version_num(), id.get_variant()), (7, uuid::Variant::RFC4122));
            assert_eq!(id.get_timestamp().unwrap().to_unix(), (1_769_851_800, 123_000_000));
            assert_eq!(seq_in(salt, &id.to_string()), Some(seq));
        }
    }
}
