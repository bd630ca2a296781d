//! An event as a store holds it.
//!
//! ```text
//! stamp | content | 00 | additions | id clash | recipients
//! ```
//!
//! In format 1 the content was followed by the recipients' names alone. None is empty, so the zero
//! byte tells the two apart, and old segments need no rewriting.

use std::time::Duration;

use bincode::{BorrowDecode, Decode, Encode};

use super::recipients::{Listed, Recipients};
use crate::basics::name::QueueId;
use crate::basics::time::{Reading, WallTime};
use crate::event::{Draft, Event, Id, IdClash, Seq, TraceParent, uuid_text};
use crate::store::codec;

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

/// Most events have none of these, and spend one byte on saying so.
#[derive(Debug, Default, PartialEq, Encode, BorrowDecode)]
struct Additions<'a> {
    key: Option<&'a str>,
    source: Option<&'a str>,
    traceparent: Option<TraceParent>,
}

/// Appends the part of a record that its producer gave.
pub fn append_content(draft: &Draft, bytes: &mut Vec<u8>) {
    let content = Content {
        id: draft.id.as_deref(),
        kind: &draft.kind,
        timestamp: draft.timestamp,
        tenant: draft.tenant.as_deref(),
        ttl: draft.ttl,
        context: draft.context.as_deref(),
        payload: draft.payload,
    };
    let additions = Additions {
        key: draft.key.as_deref(),
        source: draft.source.as_deref(),
        traceparent: draft.traceparent,
    };
    codec::append(&(content, 0u8, Some(additions).filter(|given| *given != Additions::default())), bytes);
}

/// Reads back what [`append_content`] wrote.
pub fn read_content(mut bytes: &[u8]) -> Option<Draft<'_>> {
    let (content, _, additions): (Content, u8, Option<Additions>) = codec::take(&mut bytes)?;
    let additions = additions.unwrap_or_default();
    Some(Draft {
        kind: content.kind.into(),
        payload: content.payload,
        id: content.id.map(Into::into),
        timestamp: content.timestamp,
        tenant: content.tenant.map(Into::into),
        context: content.context.map(Into::into),
        ttl: content.ttl,
        key: additions.key.map(Into::into),
        source: additions.source.map(Into::into),
        traceparent: additions.traceparent,
    })
}

/// Appends all of a record but its recipients.
pub fn append(stamp: &Stamp, content: &[u8], clash: IdClash, bytes: &mut Vec<u8>) {
    codec::append(stamp, bytes);
    bytes.extend_from_slice(content);
    bytes.push(
        u8::from(clash.in_tenant) | u8::from(clash.across_tenants) << 1 | u8::from(clash.by_prefix) << 2,
    );
}

pub struct StoredEvent<'a> {
    pub event: Event<'a>,
    pub stamp: Stamp,
    pub listed: Listed<'a>,
}

impl<'a> StoredEvent<'a> {
    #[inline]
    pub fn decode(seq: Seq, mut body: &'a [u8]) -> Option<Self> {
        let stamp: Stamp = codec::take(&mut body)?;
        let content: Content = codec::take(&mut body)?;
        let (additions, clash, listed) = match body.strip_prefix(&[0]) {
            None => (Additions::default(), 0, Listed::Format1(body)),
            Some(mut rest) => {
                let additions = codec::take::<Option<Additions>>(&mut rest)?.unwrap_or_default();
                let (clash, recipients) = rest.split_first()?;
                (additions, *clash, Listed::decode(recipients)?)
            }
        };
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
            key: additions.key,
            source: additions.source,
            traceparent: additions.traceparent,
            clash: IdClash {
                in_tenant: clash & 1 != 0,
                across_tenants: clash & 2 != 0,
                by_prefix: clash & 4 != 0,
            },
        };
        Some(Self { event, stamp, listed })
    }

    /// The record again, with these recipients in it.
    pub fn encode(&self, recipients: &[QueueId]) -> Vec<u8> {
        let (event, mut content, mut record) = (&self.event, Vec::new(), Vec::new());
        let draft = Draft {
            kind: event.kind.into(),
            payload: event.payload,
            id: self.stamp.generated_id.is_none().then(|| event.id.as_str().into()),
            timestamp: Some(event.timestamp).filter(|given| *given != event.accepted_at),
            tenant: event.tenant.map(Into::into),
            context: event.context.map(Into::into),
            ttl: event.ttl,
            key: event.key.map(Into::into),
            source: event.source.map(Into::into),
            traceparent: event.traceparent,
        };
        append_content(&draft, &mut content);
        append(&self.stamp, &content, event.clash, &mut record);
        Recipients::new(recipients).append_inline(&mut record);
        record
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::basics::name::Tenant;
    use crate::basics::time::Moment;

    fn queue(name: &str, tenant: Tenant) -> QueueId {
        QueueId::new(name.parse().unwrap(), tenant)
    }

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
            key: Some("y".into()),
            source: Some("s".into()),
            traceparent: "00-0102030405060708090a0b0c0d0e0f10-1112131415161718-01".parse().ok(),
        };
        let queues = [queue("a", Tenant::Any), queue("bc", Tenant::One("t".into()))];
        let clash = IdClash { across_tenants: true, ..IdClash::default() };
        let (mut content, mut body) = (Vec::new(), Vec::new());
        append_content(&draft, &mut content);
        assert_eq!(read_content(&content).as_ref(), Some(&draft));
        let recipients = Recipients::new(queues.to_vec());
        append(&Stamp { accepted, generated_id: None }, &content, clash, &mut body);
        recipients.append_inline(&mut body);
        assert_eq!(
            hex::encode(&body),
            "071000010169016b01fbd00701017401090001037b207d027b7d\
             0001010179010173010102030405060708090a0b0c0d0e0f10111213141516171801020001610102626300"
        );

        let record = StoredEvent::decode(1, &body).unwrap();
        assert_eq!(record.listed.queues(record.event.tenant), queues);
        assert_eq!(record.encode(&queues), body);
        let Event { id, key, source, traceparent, .. } = record.event;
        assert_eq!((&*id, key, source, traceparent), ("i", Some("y"), Some("s"), draft.traceparent));
        assert_eq!(record.event.clash, clash);
    }

    #[test]
    fn a_record_of_format_1_is_read() {
        let body = hex::decode("071000010169016b01fbd00701017401090001037b207d027b7d0161026263").unwrap();
        let record = StoredEvent::decode(1, &body).unwrap();
        assert_eq!(
            record.listed.queues(record.event.tenant),
            [queue("a", Tenant::Any), queue("bc", Tenant::Any)]
        );
        assert_eq!((&*record.event.id, record.event.payload, record.event.key), ("i", "{}", None));
    }
}
