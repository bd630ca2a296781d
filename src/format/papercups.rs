//! Papercups, which signs nothing itself. With a secret it gets the headers of Standard Webhooks.

use super::standard::Standard;
use super::{Context, Conventions, Format, Key, Message, Received, SecretRule, USUAL, Wire, object_for};
use crate::event::Event;
use crate::json::ObjectWriter;

pub struct Papercups;

impl Format for Papercups {
    fn name(&self) -> &'static str {
        "papercups"
    }

    fn conventions(&self) -> Conventions {
        Conventions {
            secret: SecretRule::Standard { required: false },
            verify: true,
            catalogue: include_str!("catalogue/papercups.toml"),
            ..USUAL
        }
    }

    fn envelope(&self, event: &Event, _: &Context) -> Result<ObjectWriter, String> {
        let mut body = object_for(event);
        body.text("event", event.kind).raw("payload", event.payload);
        Ok(body)
    }

    fn handshake(&self, event: &Event, _: &Context, challenge: &str) -> Result<ObjectWriter, String> {
        let mut body = object_for(event);
        body.text("event", "webhook:verify").text("payload", challenge);
        Ok(body)
    }

    fn sign(&self, message: &Message, wire: &Wire, put: &mut dyn FnMut(&str, &str)) {
        if wire.keys.current.is_some() {
            Standard.sign(message, wire, put);
        }
    }

    fn verify(&self, request: &Received, key: &Key) -> Option<Result<(), &'static str>> {
        Standard.verify(request, key)
    }
}
