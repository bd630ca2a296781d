//! The id that a receiver sees. Receivers drop repeats by it, so two events must never share one.
//!
//! A derived id is the readable start of the event's own, a hash of all that makes the event what it
//! is, and a checksum of that hash. The checksum marks it as derived: an event whose own id bears the
//! mark is given a derived one too, so that no producer can take another event's.

use sha2::{Digest, Sha256};

use crate::event::{Event, Id};

const READABLE_LENGTH: usize = 31;
const HASH_DIGITS: usize = 24;
const CHECKSUM_DIGITS: usize = 8;

/// Where a format puts an event's id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IdPlace {
    /// In a header, and in a signed text whose parts are joined by dots.
    SignedHeader,
    Body,
    /// In the body, where it always starts with [`ID_PREFIX`](crate::event::ID_PREFIX).
    PrefixedInBody,
    /// Not sent, or only as part of a hash that is unique anyway.
    Nowhere,
}

/// `spans_tenants` says that the endpoint gets other tenants' events too.
pub fn wire_id(event: &Event, place: IdPlace, spans_tenants: bool) -> Id {
    let is_ambiguous =
        event.clash.in_tenant || (spans_tenants && event.clash.across_tenants) || looks_derived(&event.id);
    let goes_as_it_is = match place {
        IdPlace::SignedHeader => !is_ambiguous && fits_signed_header(&event.id),
        IdPlace::Body => !is_ambiguous,
        IdPlace::PrefixedInBody => !is_ambiguous && !event.clash.by_prefix,
        IdPlace::Nowhere => true,
    };
    if goes_as_it_is { event.id.clone() } else { derive(event) }
}

fn fits_signed_header(id: &str) -> bool {
    // No early exit, so that many bytes are checked at a time.
    id.bytes().fold(true, |fits, byte| fits & byte.is_ascii_graphic() & (byte != b'.'))
}

/// What this gives for an event must never change, or a retry after an upgrade would arrive as new.
fn derive(event: &Event) -> Id {
    let mut digest = Sha256::new();
    for part in [event.tenant.unwrap_or_default(), event.source.unwrap_or_default(), event.kind, &event.id] {
        digest.update((part.len() as u64).to_le_bytes());
        digest.update(part);
    }
    let hash = hex::encode(&digest.finalize()[..HASH_DIGITS / 2]);
    let words = event.id.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    let mut readable = Vec::from_iter(words).join("-");
    readable.truncate(READABLE_LENGTH);
    let readable = if readable.is_empty() { "id" } else { readable.trim_end_matches('-') };
    Id::from_iter([readable, "_", &hash, &checksum(hash.as_bytes())])
}

fn checksum(hash: &[u8]) -> String {
    format!("{:08x}", crc32fast::hash(hash))
}

pub fn looks_derived(id: &str) -> bool {
    match id.as_bytes().last_chunk::<{ 1 + HASH_DIGITS + CHECKSUM_DIGITS }>() {
        Some([b'_', digits @ ..]) => checksum(&digits[..HASH_DIGITS]).as_bytes() == &digits[HASH_DIGITS..],
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::event::IdClash;

    fn event(id: &str) -> Event<'static> {
        Event { id: id.into(), ..Event::unstored("order.paid", "{}") }
    }

    #[test]
    fn an_id_changes_only_where_it_must() {
        let [none, in_tenant, across_tenants, by_prefix] = [0, 1, 2, 3].map(|which| IdClash {
            in_tenant: which == 1,
            across_tenants: which == 2,
            by_prefix: which == 3,
        });
        let places = [IdPlace::SignedHeader, IdPlace::Body, IdPlace::PrefixedInBody, IdPlace::Nowhere];
        for (id, clash, spans_tenants, is_kept) in [
            ("msg_0123456789abcdef0123456789abcdef", none, true, [true; 4]),
            ("gid://shop/Order/7", none, true, [true; 4]),
            ("a.b", none, false, [false, true, true, true]),
            ("a b", none, false, [false, true, true, true]),
            ("é", none, false, [false, true, true, true]),
            ("a", in_tenant, false, [false, false, false, true]),
            ("a", across_tenants, false, [true; 4]),
            ("a", across_tenants, true, [false, false, false, true]),
            ("a", by_prefix, false, [true, true, false, true]),
        ] {
            let event = Event { clash, ..event(id) };
            assert_eq!(places.map(|place| wire_id(&event, place, spans_tenants) == id), is_kept, "{event:?}");
        }
    }

    #[test]
    fn a_derived_id_is_fixed_and_follows_all_that_tells_events_apart() {
        let first = event("a1@mail.example");
        assert_eq!(derive(&first), "a1-mail-example_5bd17aca3c1a0f95e269904ee70600ac");
        for other in [
            Event { tenant: Some("t"), ..first.clone() },
            Event { source: Some("t"), ..first.clone() },
            Event { kind: "order.refunded", ..first.clone() },
            event("a1.mail@example"),
        ] {
            assert_ne!(derive(&other), derive(&first));
        }
    }

    #[test]
    fn no_event_can_take_the_derived_id_of_another() {
        for id in ["a.b", "注文", &"x.".repeat(128)] {
            let derived = derive(&event(id));
            assert!(derived.len() <= 64 && fits_signed_header(&derived), "{derived}");
            assert_ne!(wire_id(&event(&derived), IdPlace::Body, false), derived);
        }
    }
}
