//! The payload alone. With a secret it gets the headers of Standard Webhooks.

use super::papercups::Papercups;
use super::{Context, Conventions, Format, Key, Message, Received, SecretRule, USUAL, Wire, object_for};
use crate::event::Event;
use crate::json::ObjectWriter;

pub struct Raw;

impl Format for Raw {
    fn name(&self) -> &'static str {
        "raw"
    }

    fn conventions(&self) -> Conventions {
        Conventions { secret: SecretRule::Standard { required: false }, has_envelope: false, ..USUAL }
    }

    fn envelope(&self, event: &Event, _: &Context) -> Result<ObjectWriter, String> {
        let mut body = object_for(event);
        body.text("type", event.kind).splice(event.payload);
        Ok(body)
    }

    fn sign(&self, message: &Message, wire: &Wire, put: &mut dyn FnMut(&str, &str)) {
        Papercups.sign(message, wire, put);
    }

    fn verify(&self, request: &Received, key: &Key) -> Option<Result<(), &'static str>> {
        Papercups.verify(request, key)
    }
}
