//! Standard Webhooks.

use base64::Engine;

use super::keys::BASE64;
use super::{
    Context, Conventions, Format, Key, Message, Received, SecretRule, USUAL, Wire, object_for, same_signature,
};
use crate::event::Event;
use crate::json::ObjectWriter;

pub struct Standard;

impl Format for Standard {
    fn name(&self) -> &'static str {
        "standard"
    }

    fn conventions(&self) -> Conventions {
        Conventions { secret: SecretRule::Standard { required: true }, ..USUAL }
    }

    fn envelope(&self, event: &Event, context: &Context) -> Result<ObjectWriter, String> {
        let mut body = object_for(event);
        body.text("id", &context.wire_id).text("type", event.kind).text("timestamp", &event.timestamp.text());
        if let Some(tenant) = context.tenant {
            body.text("tenant", tenant);
        }
        if context.wire_id != event.id {
            body.text("original_id", &event.id);
        }
        body.raw("data", event.payload);
        Ok(body)
    }

    fn sign(&self, message: &Message, wire: &Wire, put: &mut dyn FnMut(&str, &str)) {
        let timestamp = message.at.as_seconds().to_string();
        let signed = signed_text(message.id, &timestamp, message.body);
        let signatures: Vec<_> = wire.keys.in_force(message.at).map(|key| signature(key, &signed)).collect();
        put("webhook-id", message.id);
        put("webhook-timestamp", &timestamp);
        put("webhook-signature", &signatures.join(" "));
    }

    fn verify(&self, request: &Received, key: &Key) -> Option<Result<(), &'static str>> {
        let timestamp = request.header("webhook-timestamp")?;
        let signed = signed_text(request.header("webhook-id")?, timestamp, request.body);
        let holds = |given: &str| {
            let asymmetric = given.strip_prefix("v1a,").and_then(|given| BASE64.decode(given).ok());
            key.verify_ed25519(&signed, &asymmetric.unwrap_or_default())
                .unwrap_or_else(|| same_signature(given, &signature(key, &signed)).is_ok())
        };
        let any_holds = request.header("webhook-signature")?.split(' ').any(holds);
        Some(if any_holds { request.check_age(timestamp) } else { Err("no signature matches") })
    }
}

fn signed_text<'a>(id: &'a str, timestamp: &'a str, body: &'a [u8]) -> [&'a [u8]; 5] {
    [id.as_bytes(), b".", timestamp.as_bytes(), b".", body]
}

fn signature(key: &Key, signed: &[&[u8]]) -> String {
    match key.sign_ed25519(signed) {
        Some(signature) => ["v1a,", &BASE64.encode(signature)].concat(),
        None => ["v1,", &BASE64.encode(key.hmac_sha256(signed))].concat(),
    }
}
