//! What the store must know of an endpoint: `max_backlog`, `when_full`, and order by key.

use super::policy::{Order, unless_off};
use super::{Checked, Table, Warnings, keys};
use crate::store::{QueueSettings, Quota, WhenFull};

const WHEN_FULL: [(&str, WhenFull); 2] = [("refuse", WhenFull::Refuse), ("skip", WhenFull::Skip)];

pub fn read(keys: &Table, warnings: &mut Warnings) -> Checked<QueueSettings> {
    let max_bytes =
        keys.read(keys::MAX_BACKLOG, |value| unless_off(value, |value| value.size(1000..=u64::MAX)))?;
    let when_full = keys.read(keys::WHEN_FULL, |value| value.choice(&WHEN_FULL))?.unwrap_or_default();
    if let (None, Some(value)) = (max_bytes, keys.get(keys::WHEN_FULL)) {
        warnings.add(|| value.error("it has no effect without `max_backlog`"));
    }
    Ok(QueueSettings {
        quota: max_bytes.flatten().map(|max_bytes| Quota { max_bytes, when_full }),
        ordered_by_key: Order::read(keys)? == Order::ByKey,
    })
}
