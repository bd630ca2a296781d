//! Channel Talk, which proves itself with a token in the URL.

use super::{
    Context, Conventions, Format, IdPlace, Key, Message, Received, SecretRule, USUAL, Wire, object_for,
    same_signature,
};
use crate::event::Event;
use crate::json::ObjectWriter;

pub struct ChannelIo;

impl Format for ChannelIo {
    fn name(&self) -> &'static str {
        "channelio"
    }

    fn conventions(&self) -> Conventions {
        Conventions {
            secret: SecretRule::Token,
            id_place: IdPlace::Nowhere,
            disable_after: 100,
            quick_replies: true,
            catalogue: include_str!("catalogue/channelio.toml"),
            ..USUAL
        }
    }

    fn envelope(&self, event: &Event, context: &Context) -> Result<ObjectWriter, String> {
        let (entity_type, action) = event.kind.rsplit_once('.').unwrap_or((event.kind, "push"));
        let mut body = object_for(event);
        body.text("event", action).text("type", entity_type).raw("entity", event.payload);
        if let Some(refers) = context.object_or_null("refers")? {
            body.raw("refers", refers);
        }
        Ok(body)
    }

    fn sign(&self, _: &Message, _: &Wire, _: &mut dyn FnMut(&str, &str)) {}

    fn verify(&self, request: &Received, key: &Key) -> Option<Result<(), &'static str>> {
        let (_, token) =
            url::form_urlencoded::parse(request.query.as_bytes()).find(|(name, _)| name == "token")?;
        Some(same_signature(&token, key.text()).map_err(|_| "the token does not match"))
    }
}
