//! Comapi, now part of Dotdigital.

use base64::Engine;
use sha1::{Digest, Sha1};

use super::keys::BASE64;
use super::{
    Context, Conventions, Format, IdPlace, Key, Message, Received, USUAL, Wire, object_for, same_signature,
};
use crate::event::Event;
use crate::json::{self, ObjectWriter};

const SIGNATURE: &str = "X-Comapi-Signature";

pub struct Comapi;

impl Format for Comapi {
    fn name(&self) -> &'static str {
        "comapi"
    }

    fn conventions(&self) -> Conventions {
        // Comapi retries every answer but a 400, and sends nothing again after that.
        Conventions {
            disable_on: &[],
            split_batches: false,
            id_place: IdPlace::Body,
            catalogue: include_str!("catalogue/comapi.toml"),
            ..USUAL
        }
    }

    fn envelope(&self, event: &Event, context: &Context) -> Result<ObjectWriter, String> {
        let revision = context.integer("revision")?.map_or_else(|| event.seq.to_string(), str::to_owned);
        let mut body = object_for(event);
        body.text("eventId", &context.wire_id)
            .raw("accountId", context.integer("accountId")?.unwrap_or("0"))
            .raw("apiSpaceId", context.string("apiSpaceId")?.unwrap_or(r#""""#))
            .text("name", event.kind)
            .raw("payload", event.payload)
            .raw("revision", &revision);
        match context.string("etag")? {
            Some(given) => body.raw("etag", given),
            None => body.text("etag", &etag(event, &revision)),
        };
        body.text("timestamp", &event.timestamp.text());
        Ok(body)
    }

    fn sign(&self, message: &Message, wire: &Wire, put: &mut dyn FnMut(&str, &str)) {
        if let Some(key) = &wire.keys.current {
            put(SIGNATURE, &signature(key, message.body));
        }
    }

    fn verify(&self, request: &Received, key: &Key) -> Option<Result<(), &'static str>> {
        Some(same_signature(request.header(SIGNATURE)?, &signature(key, request.body)))
    }
}

fn signature(key: &Key, body: &[u8]) -> String {
    hex::encode(key.hmac_sha1(&[body]))
}

fn etag(event: &Event, revision: &str) -> String {
    let family = event.kind.split_once('.').map_or(event.kind, |(family, _)| family);
    let entity = json::member(event.payload, "id").filter(|id| *id != "null").and_then(json::scalar_text);
    let text = format!("{family}_{}_{revision}", entity.as_deref().unwrap_or(&event.id));
    format!("\"{:x}-{}\"", text.len(), &BASE64.encode(Sha1::digest(&text))[..27])
}
