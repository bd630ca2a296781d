//! Keeps one copy of a large body, however many endpoints are sending it.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use parking_lot::Mutex;

use crate::event::Seq;

/// Smaller bodies are not worth the lock.
const LEAST_SIZE: usize = 16 << 10;

/// By event and size, since each format makes another body of it.
static BODIES: Mutex<BTreeMap<(Seq, usize), Weak<Body>>> = Mutex::new(BTreeMap::new());

struct Body {
    seq: Seq,
    bytes: Vec<u8>,
}

impl Drop for Body {
    fn drop(&mut self) {
        let (mut bodies, key) = (BODIES.lock(), (self.seq, self.bytes.len()));
        if bodies.get(&key).is_some_and(|known| known.strong_count() == 0) {
            bodies.remove(&key);
        }
    }
}

struct Shared(Arc<Body>);

impl AsRef<[u8]> for Shared {
    fn as_ref(&self) -> &[u8] {
        &self.0.bytes
    }
}

pub fn share(seq: Seq, bytes: Vec<u8>) -> Bytes {
    if bytes.len() < LEAST_SIZE {
        return bytes.into();
    }
    let key = (seq, bytes.len());
    let known = BODIES.lock().get(&key).and_then(Weak::upgrade);
    let body = known.filter(|known| known.bytes == bytes).unwrap_or_else(|| {
        let body = Arc::new(Body { seq, bytes });
        BODIES.lock().insert(key, Arc::downgrade(&body));
        body
    });
    Bytes::from_owner(Shared(body))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_equal_bodies_share_their_memory_and_none_is_kept() {
        let [first, same, other] = [1, 1, 2].map(|byte| share(Seq::MAX, vec![byte; LEAST_SIZE]));
        assert_eq!(first.as_ptr(), same.as_ptr());
        assert_eq!((first[0], other[0]), (1, 2));
        drop((first, same, other));
        assert!(!BODIES.lock().contains_key(&(Seq::MAX, LEAST_SIZE)));
    }
}
