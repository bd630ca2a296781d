//! An event as the journal holds it: a stamp, the content, then the recipients' names.

use std::time::Duration;

use bincode::{BorrowDecode, Decode, Encode};

use crate::event::{Draft, Event, Id, IdClash, Seq, uuid_text};
use crate::name::EndpointName;
use crate::store::codec;
use crate::time::{Reading, WallTime};

/// The part that is known only at the commit.
#[derive(Clone, Copy, Debug, PartialEq, Encode, Decode)]
pub struct Stamp {
    pub accepted: Reading,
    pub generated_id: Option<[u8; 16]>,
}

#[derive(Debug, PartialEq, Encode, BorrowDecode)]
struct Content<'a> {
    id: Option<&'a str>,
    kind: &'a str,
    timestamp: Option<WallTime>,
    tenant: Option<&'a str>,
    ttl: Option<Duration>,
    context: Option<&'a str>,
    payload: &'a str,
}

/// Appends all of a record but its stamp.
pub fn append_unstamped(draft: &Draft, recipients: &[EndpointName], bytes: &mut Vec<u8>) {
    let content = Content {
        id: draft.id.as_deref(),
        kind: &draft.kind,
        timestamp: draft.timestamp,
        tenant: draft.tenant.as_deref(),
        ttl: draft.ttl,
        context: draft.context.as_deref(),
        payload: draft.payload,
    };
    codec::append(&content, bytes);
    recipients.iter().for_each(|name| codec::append(&&**name, bytes));
}

pub struct Record<'a> {
    pub event: Event<'a>,
    pub stamp: Stamp,
    recipients: &'a [u8],
}

impl<'a> Record<'a> {
    pub fn decode(seq: Seq, mut body: &'a [u8]) -> Option<Self> {
        let stamp: Stamp = codec::take(&mut body)?;
        let content: Content = codec::take(&mut body)?;
        let generated_id = stamp.generated_id.map(|bytes| uuid_text(uuid::Uuid::from_bytes(bytes)));
        let event = Event {
            seq,
            id: generated_id.or(content.id.map(Id::from_str))?,
            kind: content.kind,
            payload: content.payload,
            timestamp: content.timestamp.unwrap_or(stamp.accepted.wall),
            accepted_at: stamp.accepted.wall,
            tenant: content.tenant,
            context: content.context,
            ttl: content.ttl,
            key: None,
            source: None,
            traceparent: None,
            clash: IdClash::default(),
        };
        Some(Self { event, stamp, recipients: body })
    }

    pub fn recipients(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        let mut rest = self.recipients;
        std::iter::from_fn(move || codec::take(&mut rest))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::Moment;

    #[test]
    fn the_layout_is_fixed() {
        let accepted = Reading { moment: Moment::from_micros(7), wall: WallTime::from_millis(8) };
        let draft = Draft {
            kind: "k".into(),
            payload: "{}",
            id: Some("i".into()),
            timestamp: Some(WallTime::from_millis(1000)),
            tenant: Some("t".into()),
            context: Some("{ }".into()),
            ttl: Some(Duration::from_secs(9)),
            ..Draft::default()
        };
        let mut body = codec::encode(&Stamp { accepted, generated_id: None });
        append_unstamped(&draft, &["a".parse().unwrap(), "bc".parse().unwrap()], &mut body);
        assert_eq!(hex::encode(&body), "071000010169016b01fbd00701017401090001037b207d027b7d0161026263");

        let record = Record::decode(1, &body).unwrap();
        assert_eq!(Vec::from_iter(record.recipients()), ["a", "bc"]);
        assert_eq!((&*record.event.id, record.event.payload, record.event.ttl), ("i", "{}", draft.ttl));
    }
}
