//! ChannelX, and Chatwoot, which differs in the prefix of its headers.

use sha2::{Digest, Sha256};

use super::{
    Context, Conventions, Format, IdPlace, Key, Message, Received, USUAL, Wire, object_for, same_signature,
};
use crate::event::{Event, uuid_text};
use crate::json::{self, ObjectWriter};

pub const CHANNELX: ChannelX = ChannelX { name: "channelx", prefix: "X-ChannelX" };
pub const CHATWOOT: ChannelX = ChannelX { name: "chatwoot", prefix: "X-Chatwoot" };

pub struct ChannelX {
    name: &'static str,
    prefix: &'static str,
}

impl Format for ChannelX {
    fn name(&self) -> &'static str {
        self.name
    }

    fn conventions(&self) -> Conventions {
        Conventions {
            id_place: IdPlace::Nowhere,
            header_prefix: Some(self.prefix),
            catalogue: include_str!("catalogue/channelx.toml"),
            ..USUAL
        }
    }

    fn envelope(&self, event: &Event, _: &Context) -> Result<ObjectWriter, String> {
        let is_event = |key: &str| json::string(key).is_some_and(|key| key == "event");
        let mut body = object_for(event);
        body.text("event", event.kind);
        match json::members(event.payload) {
            None => _ = body.raw("payload", event.payload),
            Some(members) if members.iter().any(|(key, _)| is_event(key)) => {
                members
                    .into_iter()
                    .filter(|(key, _)| !is_event(key))
                    .for_each(|member| _ = body.copy(member));
            }
            Some(_) => body.splice(event.payload),
        }
        Ok(body)
    }

    fn sign(&self, message: &Message, wire: &Wire, put: &mut dyn FnMut(&str, &str)) {
        let prefix = wire.header_prefix.as_deref().unwrap_or(self.prefix);
        let timestamp = message.at.as_seconds().to_string();
        put(&format!("{prefix}-Timestamp"), &timestamp);
        if let Some(key) = &wire.keys.current {
            put(&format!("{prefix}-Signature"), &signature(key, &timestamp, message.body));
        }
        put(&format!("{prefix}-Delivery"), &uuid_text(delivery(message)));
    }

    fn verify(&self, request: &Received, key: &Key) -> Option<Result<(), &'static str>> {
        let prefix = request.headers.keys().find_map(|name| name.as_str().strip_suffix("-delivery"))?;
        let timestamp = request.header(&format!("{prefix}-timestamp"))?;
        let given = request.header(&format!("{prefix}-signature"))?;
        Some(
            same_signature(given, &signature(key, timestamp, request.body)).and(request.check_age(timestamp)),
        )
    }
}

fn signature(key: &Key, timestamp: &str, body: &[u8]) -> String {
    format!("sha256={}", hex::encode(key.hmac_sha256(&[timestamp.as_bytes(), b".", body])))
}

/// Derived rather than stored, so that it is the same after any restart.
fn delivery(Message { endpoint, id, seq, .. }: &Message) -> uuid::Uuid {
    let digest = Sha256::digest(format!("{endpoint}/{id}/{seq}"));
    uuid::Builder::from_random_bytes(std::array::from_fn(|at| digest[at])).into_uuid()
}
