//! Events' ids. One may be any text, so whoever writes it into JSON, a URL or a header must mind that.

use bincode::{Decode, Encode};
use smallstr::SmallString;

/// An event's id, or a batch's. One as long as a UUID needs no allocation.
pub type Id = SmallString<[u8; 40]>;

/// SolidScale's envelope puts this before each id that lacks it.
pub const ID_PREFIX: &str = "evt_";

/// How an event's id clashes with those of different events that were accepted before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Encode, Decode)]
pub struct IdClash {
    pub in_tenant: bool,
    pub across_tenants: bool,
    /// One of them has the [`prefix_twin`] of the id.
    pub by_prefix: bool,
}

/// The id that differs from `id` by [`ID_PREFIX`] alone.
pub fn prefix_twin(id: &str) -> Id {
    id.strip_prefix(ID_PREFIX).map_or_else(|| Id::from_iter([ID_PREFIX, id]), Id::from_str)
}

pub fn check_id(id: &str) -> Result<(), &'static str> {
    // No early exit, so that the usual id is checked many bytes at a time.
    let is_plain = id.bytes().fold(true, |is_plain, byte| is_plain & matches!(byte, b' '..=b'~'));
    if !(1..=256).contains(&id.len()) {
        Err("an id is 1 to 256 bytes")
    } else if !is_plain && id.contains(char::is_control) {
        Err("an id has no line break or other control character")
    } else {
        Ok(())
    }
}

pub fn uuid_text(uuid: uuid::Uuid) -> Id {
    Id::from_str(uuid.hyphenated().encode_lower(&mut uuid::Uuid::encode_buffer()))
}
