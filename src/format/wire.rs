//! A format together with one endpoint's settings for it.

use std::sync::Arc;

use http::HeaderValue;

use super::wire_id::wire_id;
use super::{Content, Context, Format, Keys, Message};
use crate::basics::time::WallTime;
use crate::event::{Event, Id};
use crate::json::{self, Style};
use crate::template::{Condition, Template, Variables};

const TEST_TYPE: &str = "webhook.test";
const VERIFY_TYPE: &str = "webhook.verify";

/// What a test sends. Each part that is `None` is made up.
#[derive(Clone, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct TestEvent {
    pub kind: Option<String>,
    /// JSON.
    pub payload: Option<String>,
}

pub struct Wire {
    pub format: &'static dyn Format,
    pub keys: Keys,
    pub json_style: Option<Style>,
    /// A JSON object.
    pub context: Option<String>,
    pub header_prefix: Option<String>,
    /// The endpoint gets the events of every tenant.
    pub spans_tenants: bool,
    pub content_type: HeaderValue,
    pub template: Option<Box<Template>>,
    /// Routing lets an event pass if this fails on it, so that it dies here with the reason.
    pub when: Option<Arc<Condition>>,
}

impl Wire {
    /// With no secret, and each setting as the format has it.
    pub fn new(format: &'static dyn Format) -> Self {
        Self {
            format,
            keys: Keys::default(),
            json_style: format.conventions().json_style,
            context: None,
            header_prefix: None,
            spans_tenants: false,
            content_type: HeaderValue::from_static("application/json"),
            template: None,
            when: None,
        }
    }

    /// An envelope is JSON, whatever the content type says.
    pub fn sends_json(&self) -> bool {
        self.format.conventions().has_envelope || names_json(&self.content_type)
    }

    /// The id that the receiver sees.
    pub fn id_of(&self, event: &Event) -> Id {
        wire_id(event, self.format.conventions().id_place, self.spans_tenants)
    }

    /// The error says why the event cannot be sent this way.
    pub fn envelope(&self, event: &Event) -> Result<Vec<u8>, String> {
        if self.when.is_none() && self.template.is_none() {
            return self.wrapped(event);
        }
        let variables = Variables::of_event(event);
        if let Some(when) = &self.when {
            when.holds(&variables).map_err(|why| format!("`when` failed: {why}"))?;
        }
        self.templated(event, &variables)
    }

    /// As [`Self::envelope`], with what a request needs besides.
    pub fn content(&self, event: &Event) -> Result<Content, String> {
        self.envelope(event).map(|body| self.content_with(event, body))
    }

    fn content_with(&self, event: &Event, body: Vec<u8>) -> Content {
        Content { id: self.id_of(event), seq: event.seq, kind: event.kind.into(), body: body.into() }
    }

    fn templated(&self, event: &Event, variables: &Variables) -> Result<Vec<u8>, String> {
        let Some(template) = &self.template else { return self.wrapped(event) };
        let payload = template.render(variables);
        let payload = payload.map_err(|why| format!("the template failed: {why}"))?;
        if !self.sends_json() {
            return Ok(payload.into_bytes());
        }
        self.wrapped(&Event { payload: &payload, ..event.clone() })
    }

    fn wrapped(&self, event: &Event) -> Result<Vec<u8>, String> {
        if self.format.conventions().has_envelope {
            self.styled(self.format.envelope(event, &self.context_for(event))?.finish())
        } else if self.sends_json() {
            self.styled(event.payload.into())
        } else {
            Ok(json::string(event.payload).as_deref().unwrap_or(event.payload).into())
        }
    }

    pub fn handshake(&self, challenge: &str) -> Result<Content, String> {
        let payload = serde_json::json!({ "challenge": challenge }).to_string();
        let event = Event::unstored(VERIFY_TYPE, &payload);
        let body = self.format.handshake(&event, &self.context_for(&event), challenge)?;
        Ok(self.content_with(&event, self.styled(body.finish())?))
    }

    /// `when` does not apply. The error says why the event cannot be sent this way.
    pub fn test(&self, TestEvent { kind, payload }: &TestEvent) -> Result<Content, String> {
        let event = Event::unstored(kind.as_deref().unwrap_or(TEST_TYPE), "");
        let usual =
            serde_json::json!({ "message": "A test event from hookspool", "testTimestamp": event.timestamp });
        let event = Event { payload: &payload.clone().unwrap_or_else(|| usual.to_string()), ..event };
        Ok(self.content_with(&event, self.templated(&event, &Variables::of_event(&event))?))
    }

    /// Gives `put` each header that signs or describes an attempt at the time `at`.
    pub fn sign(&self, endpoint: &str, content: &Content, at: WallTime, put: &mut dyn FnMut(&str, &str)) {
        let Content { id, seq, kind, body } = content;
        self.format.sign(&Message { endpoint, id, seq: *seq, kind, body, at }, self, put);
    }

    /// The names of the headers that the format sets, in their customary case.
    pub fn header_names(&self) -> Vec<String> {
        let sample = Message { endpoint: "", id: "", seq: 0, kind: "", body: b"", at: WallTime::now() };
        let mut names = Vec::new();
        self.format.sign(&sample, self, &mut |name, _| names.push(name.to_owned()));
        names
    }

    fn context_for<'a>(&'a self, event: &Event<'a>) -> Context<'a> {
        Context {
            wire_id: self.id_of(event),
            tenant: event.tenant.filter(|_| self.spans_tenants),
            of_event: event.context,
            of_endpoint: self.context.as_deref(),
        }
    }

    fn styled(&self, bytes: Vec<u8>) -> Result<Vec<u8>, String> {
        match self.json_style {
            Some(style) => style.rewrite(&String::from_utf8_lossy(&bytes)).map(String::into_bytes),
            None => Ok(bytes),
        }
    }
}

fn names_json(content_type: &HeaderValue) -> bool {
    let essence = content_type.as_bytes().split(|byte| *byte == b';').next().unwrap_or_default().trim_ascii();
    let last_word = essence.rsplit(|byte| b"/+-".contains(byte)).next().unwrap_or_default();
    last_word.eq_ignore_ascii_case(b"json")
}

/// The receiver's side: the challenge, if `body` is a handshake in any format.
pub fn challenge_in(body: &str) -> Option<String> {
    let text = |path| json::string(json::path(body, path)?);
    let split_type =
        text("type").zip(text("event")).map(|(entity, action)| format!("{entity}.{action}").into());
    let mut types = ["type", "name", "event"].map(text).into_iter().chain([split_type]).flatten();
    types.find(|kind| kind.replace(':', ".") == VERIFY_TYPE)?;
    [
        "challenge",
        "data.challenge",
        "data.object.challenge",
        "payload.challenge",
        "entity.challenge",
        "payload",
    ]
    .into_iter()
    .find_map(text)
    .map(Into::into)
}

pub fn answers_challenge(body: &[u8], challenge: &str) -> bool {
    let body = String::from_utf8_lossy(body);
    let body = body.trim_start_matches('\u{feff}').trim();
    body == challenge
        || json::string(json::member(body, "challenge").unwrap_or(body)).is_some_and(|text| text == challenge)
}
