//! SolidScale, whose receivers hash the body only after parsing it and writing it again.

use std::time::Duration;

use super::{
    Context, Conventions, Format, IdPlace, Key, Message, Received, USUAL, Wire, object_for, same_signature,
};
use crate::event::{Event, ID_PREFIX};
use crate::json::{ObjectWriter, Style};

const SIGNATURE: &str = "X-Webhook-Signature";

pub struct SolidScale;

impl Format for SolidScale {
    fn name(&self) -> &'static str {
        "solidscale"
    }

    fn conventions(&self) -> Conventions {
        Conventions {
            id_place: IdPlace::PrefixedInBody,
            timeout: Duration::from_secs(30),
            json_style: Some(Style::JavaScript),
            https_only: true,
            secret_is_shown_once: true,
            user_agent: "SolidScale-Webhook/1.0",
            catalogue: include_str!("catalogue/solidscale.toml"),
            ..USUAL
        }
    }

    fn envelope(&self, event: &Event, context: &Context) -> Result<ObjectWriter, String> {
        let id = context.wire_id.strip_prefix(ID_PREFIX).unwrap_or(&context.wire_id);
        let mut body = object_for(event);
        body.text("event", event.kind)
            .text("eventId", &[ID_PREFIX, id].concat())
            .text("timestamp", &event.timestamp.text())
            .raw("chatbotId", context.identifier("chatbotId")?.unwrap_or("0"))
            .raw("chatbotName", context.string_or_null("chatbotName")?.unwrap_or("null"))
            .raw("userId", context.identifier("userId")?.unwrap_or("0"))
            .raw("data", event.payload);
        Ok(body)
    }

    fn handshake(&self, event: &Event, context: &Context, challenge: &str) -> Result<ObjectWriter, String> {
        let mut body = self.envelope(event, context)?;
        body.text("challenge", challenge);
        Ok(body)
    }

    fn sign(&self, message: &Message, wire: &Wire, put: &mut dyn FnMut(&str, &str)) {
        if let Some(key) = &wire.keys.current {
            put(SIGNATURE, &signature(key, message.body));
        }
        put("X-Webhook-Event", message.kind);
        put(
            "X-Webhook-Delivery-Id",
            &format!("del_{}", uuid::Builder::from_random_bytes(rand::random()).as_uuid()),
        );
        put("X-Webhook-Timestamp", &message.at.as_seconds().to_string());
    }

    fn verify(&self, request: &Received, key: &Key) -> Option<Result<(), &'static str>> {
        request.header("X-Webhook-Delivery-Id")?;
        Some(same_signature(request.header(SIGNATURE)?, &signature(key, request.body)))
    }
}

fn signature(key: &Key, body: &[u8]) -> String {
    format!("sha256={}", hex::encode(key.hmac_sha256(&[body])))
}
