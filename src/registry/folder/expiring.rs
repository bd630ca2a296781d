//! Values that expire, such as sessions. They are kept in memory alone.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::registry::ExpiringKey;

#[derive(Default)]
pub struct Expiring(Mutex<HashMap<ExpiringKey, (Instant, String)>>);

fn unexpired((expires, value): (Instant, String)) -> Option<String> {
    (Instant::now() < expires).then_some(value)
}

impl Expiring {
    pub fn put(&self, key: ExpiringKey, value: String, lifetime: Duration) {
        let (mut values, now) = (self.0.lock(), Instant::now());
        values.retain(|_, (expires, _)| now < *expires);
        values.insert(key, (now + lifetime, value));
    }

    pub fn get(&self, key: &ExpiringKey) -> Option<String> {
        self.0.lock().get(key).cloned().and_then(unexpired)
    }

    pub fn take(&self, key: &ExpiringKey) -> Option<String> {
        self.0.lock().remove(key).and_then(unexpired)
    }
}
