//! GitHub: the payload alone, with its type and id in headers.

use super::raw::Raw;
use super::{Context, Conventions, Format, Key, Message, Received, USUAL, Wire, same_signature};
use crate::event::Event;
use crate::json::ObjectWriter;

const SIGNATURE: &str = "X-Hub-Signature-256";

pub struct GitHub;

impl Format for GitHub {
    fn name(&self) -> &'static str {
        "github"
    }

    fn conventions(&self) -> Conventions {
        Conventions { has_envelope: false, ..USUAL }
    }

    fn envelope(&self, event: &Event, context: &Context) -> Result<ObjectWriter, String> {
        Raw.envelope(event, context)
    }

    fn sign(&self, message: &Message, wire: &Wire, put: &mut dyn FnMut(&str, &str)) {
        put("X-GitHub-Event", message.kind);
        put("X-GitHub-Delivery", message.id);
        if let Some(key) = &wire.keys.current {
            put("X-Hub-Signature", &format!("sha1={}", hex::encode(key.hmac_sha1(&[message.body]))));
            put(SIGNATURE, &signature(key, message.body));
        }
    }

    fn verify(&self, request: &Received, key: &Key) -> Option<Result<(), &'static str>> {
        Some(same_signature(request.header(SIGNATURE)?, &signature(key, request.body)))
    }
}

fn signature(key: &Key, body: &[u8]) -> String {
    format!("sha256={}", hex::encode(key.hmac_sha256(&[body])))
}
