//! Between the store's types and the database's.

use std::io;
use std::ops::Range;

use bincode::Decode;
use tokio_postgres::Row;

use crate::basics::name::{QueueId, Tenant};
use crate::basics::time::Moment;
use crate::event::Seq;
use crate::store::salt::Salt;
use crate::store::{StoredHealth, codec};

/// A number too large for a `bigint` stands for "no limit", and so does the largest that fits.
pub fn bigint(number: u64) -> i64 {
    i64::try_from(number).unwrap_or(i64::MAX)
}

pub fn micros(moment: Moment) -> i64 {
    bigint(moment.as_micros())
}

pub fn unsigned(row: &Row, column: usize) -> u64 {
    row.get::<_, i64>(column).max(0) as u64
}

pub fn moment(row: &Row, column: usize) -> Option<Moment> {
    row.get::<_, Option<i64>>(column).map(|micros| Moment::from_micros(micros.max(0) as u64))
}

/// The starts and the ends, for `unnest`.
pub fn bounds<'a>(runs: impl IntoIterator<Item = &'a Range<Seq>>) -> (Vec<i64>, Vec<i64>) {
    runs.into_iter().map(|run| (bigint(run.start), bigint(run.end))).unzip()
}

pub fn unreadable() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "a row in hookspool's tables cannot be read")
}

pub fn decode<T: Decode<()>>(bytes: &[u8]) -> io::Result<T> {
    codec::decode(bytes).ok_or_else(unreadable)
}

/// From the column `health` of `queues`. A damaged value may have held a pause, so it counts as one.
pub fn stored_health(queue: &QueueId, bytes: Option<&[u8]>) -> StoredHealth {
    bytes.map_or(Ok(StoredHealth::default()), decode).unwrap_or_else(|_| {
        let endpoint = queue.endpoint();
        tracing::error!(%endpoint, "an endpoint's stored state is damaged, so it is paused; resume it to go on");
        StoredHealth { paused: true, ..StoredHealth::default() }
    })
}

pub fn salt_of(bytes: &[u8]) -> io::Result<Salt> {
    bytes.try_into().map(Salt).map_err(|_| unreadable())
}

/// A tenant may hold any character, and the database's text any but NUL.
pub fn tenant_text(tenant: &str) -> String {
    tenant.replace('\\', r"\\").replace('\0', r"\0")
}

/// For the column `tenant` of `queues`.
pub fn queue_tenant(queue: &QueueId) -> Option<String> {
    queue.tenant().name().map(tenant_text)
}

/// From the columns `name` and `tenant` of `queues`.
pub fn queue_id(name: &str, tenant: Option<&str>) -> io::Result<QueueId> {
    let unescape =
        |text: &str| Vec::from_iter(text.split(r"\\").map(|part| part.replace(r"\0", "\0"))).join("\\");
    let tenant = match tenant {
        None => Tenant::None,
        any if any == Tenant::Any.name() => Tenant::Any,
        Some(text) => Tenant::One(unescape(text)),
    };
    Ok(QueueId::new(name.parse().map_err(|_| unreadable())?, tenant))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_tenant_comes_back_from_its_column() {
        for tenant in ["acme", "a\0b", r"a\0b", "\\\0", "\0\\0\\\\"] {
            let text = tenant_text(tenant);
            assert!(!text.contains('\0'));
            assert_eq!(queue_id("crm", Some(&text)).unwrap().tenant().name(), Some(tenant));
        }
    }
}
