//! Turns the message in a receiver's answer into a `hookspool.reply` event.

use http::HeaderMap;
use serde_json::value::RawValue;

use crate::basics::text;
use crate::json::{self, MAX_NESTING, ObjectWriter};
use crate::spool::Spool;
use crate::transport::Response;

pub fn is_announced(headers: &HeaderMap) -> bool {
    headers.get("x-quick-reply").is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"true"))
}

pub async fn queue(
    spool: &Spool,
    endpoint: &str,
    event_id: &str,
    tenant: Option<&str>,
    response: Response,
) -> Result<(), String> {
    if !response.body_is_whole {
        return Err("it is larger than 64 KiB, or was cut short".into());
    }
    let body = text::decode(&response.body)?;
    let reply: &RawValue = serde_json::from_str(&body).map_err(|_| "it is not JSON")?;
    if json::nests_deeper_than(reply.get(), MAX_NESTING - 1) {
        return Err("it is nested too deeply".into());
    }
    let bot_name = response.headers.get("x-bot-name").map(|name| String::from_utf8_lossy(name.as_bytes()));
    let mut payload = ObjectWriter::with_capacity(body.len() + 128);
    payload
        .text("endpoint", endpoint)
        .text("event_id", event_id)
        .value("bot_name", bot_name)
        .raw("reply", reply.get());
    let payload = payload.finish();
    spool.report("reply", &String::from_utf8_lossy(&payload), tenant).await.map_err(|refusal| refusal.message)
}
