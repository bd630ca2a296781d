//! The text in which an endpoint's keywords are sought.

use crate::event::Draft;
use crate::json;

const TEXT_FIELDS: [&str; 5] = ["plainText", "content", "body", "message", "text"];

/// A new chat message in Channel Talk, Chatwoot and Papercups. It may hold nothing but a file.
const NEW_MESSAGE_TYPES: [&str; 5] =
    ["message", "message.push", "message.create", "message_created", "message:created"];

/// `None` for an event that is not about a message, which keywords do not concern.
pub fn of(event: &Draft) -> Option<String> {
    let own = text_in(event.payload);
    if own.is_some() || NEW_MESSAGE_TYPES.iter().any(|kind| kind.eq_ignore_ascii_case(&event.kind)) {
        return Some(own.unwrap_or_default());
    }
    let referred = json::path(event.payload, "context.refers.message")
        .or_else(|| json::path(event.context.as_deref()?, "refers.message"));
    referred.filter(|message| *message != "null").map(|message| text_in(message).unwrap_or_default())
}

fn text_in(message: &str) -> Option<String> {
    let plain = TEXT_FIELDS.iter().find_map(|field| json::string(json::member(message, field)?));
    match plain {
        Some(text) if !text.is_empty() => Some(text.into()),
        _ => text_in_blocks(message).or(plain.map(Into::into)),
    }
}

/// Channel Talk's rich text. The items of a list are blocks within a block.
fn text_in_blocks(message: &str) -> Option<String> {
    let blocks = |parent| json::member(parent, "blocks").and_then(json::elements).unwrap_or_default();
    let all = blocks(message).into_iter().flat_map(|block| [vec![block], blocks(block)].concat());
    let values: Vec<_> = all.filter_map(|block| json::string(json::member(block, "value")?)).collect();
    (!values.is_empty()).then(|| values.join("\n"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_always_has_a_text_and_another_event_may_have_none() {
        let blocks = r#"{"plainText":"","blocks":[{"value":"a"},{"blocks":[{"value":"b"}]}]}"#;
        let file = r#"{"files":[{"name":"refund.pdf"}]}"#;
        for (kind, payload, referred, expected) in [
            ("message.push", r#"{"plainText":"a","blocks":[{"value":"<b>a</b>"}]}"#, "null", Some("a")),
            ("message.push", blocks, "null", Some("a\nb")),
            ("Message.push", file, blocks, Some("")),
            ("message_created", r#"{"content":null}"#, "null", Some("")),
            ("userChat.push", "{}", blocks, Some("a\nb")),
            ("userChat.push", "{}", file, Some("")),
            ("user.upsert", "{}", "null", None),
            ("message.read", "{}", "null", None),
        ] {
            let context = Some(format!(r#"{{"refers":{{"message":{referred}}}}}"#).into());
            let event = Draft { kind: kind.into(), payload, context, ..Draft::default() };
            assert_eq!(of(&event).as_deref(), expected, "{event:?}");
        }
    }
}
