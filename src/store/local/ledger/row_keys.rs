//! The keys of a queue's rows: the row's kind, the endpoint's name, the tenant, then a map's own part.
//!
//! The tenant is `00` for any, `01` for none, or `02`, a length and its text. Names have no such
//! bytes. Format 1 ended every name with `00`, so its queues read as those of any tenant, which is all
//! that is known of them.

use crate::basics::name::{QueueId, Tenant};

pub const POSITION: &[u8] = b"@";

#[derive(Clone, Copy, Debug, PartialEq)]
#[repr(u8)]
pub enum RowKind {
    Format1Profile = b'p',
    Profile = b'q',
    Waiting = b'w',
    Blocked = b'b',
    Retrying = b'r',
    Timetable = b't',
    Dead = b'd',
    Turns = b'k',
}

pub fn prefix(kind: RowKind, queue: &QueueId) -> Vec<u8> {
    let mut key = [&[kind as u8], queue.endpoint().as_bytes()].concat();
    match queue.tenant() {
        Tenant::Any => key.push(0),
        Tenant::None => key.push(1),
        Tenant::One(tenant) => {
            key.extend([2, tenant.len() as u8]);
            key.extend(tenant.as_bytes());
        }
    }
    key
}

/// `None` for a row that is no queue's.
pub fn split(key: &[u8]) -> Option<(RowKind, QueueId)> {
    use RowKind::*;
    let (kind, rest) = key.split_first()?;
    let kinds = [Format1Profile, Profile, Waiting, Blocked, Retrying, Timetable, Dead, Turns];
    let kind = kinds.into_iter().find(|known| *known as u8 == *kind)?;
    let (name, rest) = rest.split_at(rest.iter().position(|byte| *byte <= 2)?);
    let tenant = match rest {
        [0, ..] => Tenant::Any,
        [1, ..] => Tenant::None,
        [_, length, text @ ..] => Tenant::One(str::from_utf8(text.get(..usize::from(*length))?).ok()?.into()),
        _ => return None,
    };
    Some((kind, QueueId::new(str::from_utf8(name).ok()?.parse().ok()?, tenant)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_layout_is_fixed() {
        let golden: [(_, &[u8]); 3] = [
            (Tenant::Any, b"wcrm\0"),
            (Tenant::None, b"wcrm\x01"),
            (Tenant::One("a\0".into()), b"wcrm\x02\x02a\0"),
        ];
        for (tenant, key) in golden {
            let queue = QueueId::new("crm".parse().unwrap(), tenant);
            assert_eq!(prefix(RowKind::Waiting, &queue), key);
            assert_eq!(split(&[key, &[0, 1, 2]].concat()), Some((RowKind::Waiting, queue)));
        }
    }
}
