//! An event as templates see it. Its JSON is parsed only as far as they look into it.

use std::cell::OnceCell;
use std::fmt;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use indexmap::IndexMap;
use minijinja::Value;
use minijinja::value::{Enumerator, Object, ObjectRepr};
use serde::Deserializer;

use crate::event::{Draft, Event};
use crate::json;
use crate::time::WallTime;

pub const NAMES: [&str; 6] = ["type", "id", "tenant", "timestamp", "payload", "context"];

pub struct Variables<'a> {
    kind: &'a str,
    id: &'a str,
    tenant: Option<&'a str>,
    timestamp: Option<WallTime>,
    payload: &'a str,
    parsed_payload: OnceCell<Value>,
    context: Option<&'a str>,
}

impl<'a> Variables<'a> {
    pub fn of_event(event: &'a Event) -> Self {
        Self {
            kind: event.kind,
            id: &event.id,
            tenant: event.tenant,
            timestamp: Some(event.timestamp),
            payload: event.payload,
            parsed_payload: OnceCell::new(),
            context: event.context,
        }
    }

    /// An id that the daemon has yet to generate is empty.
    pub fn of_draft(draft: &'a Draft) -> Self {
        Self {
            kind: &draft.kind,
            id: draft.id.as_deref().unwrap_or_default(),
            tenant: draft.tenant.as_deref(),
            timestamp: draft.timestamp,
            payload: draft.payload,
            parsed_payload: OnceCell::new(),
            context: draft.context.as_deref(),
        }
    }

    pub(super) fn size(&self) -> usize {
        self.payload.len() + self.context.map_or(0, str::len)
    }

    pub(super) fn get(&self, name: &str, context_of_endpoint: Option<&str>) -> Value {
        match name {
            "type" => self.kind.into(),
            "id" => self.id.into(),
            "tenant" => self.tenant.into(),
            "timestamp" => Value::from(&*self.timestamp.unwrap_or_else(WallTime::now).text()),
            "payload" => self.parsed_payload.get_or_init(|| from_json(self.payload)).clone(),
            "context" => {
                let layers = [context_of_endpoint, self.context].into_iter().flatten();
                let members = layers.filter_map(json::members).flatten();
                Value::from_pairs(members.map(|(key, value)| (text(key), from_json(value))))
            }
            _ => Value::UNDEFINED,
        }
    }
}

/// An object or an array, which is written out as the producer wrote it.
pub struct Json {
    document: Arc<str>,
    range: Range<usize>,
    members: OnceLock<IndexMap<Arc<str>, Value>>,
    elements: OnceLock<Vec<Value>>,
}

fn from_json(json: &str) -> Value {
    let document = Arc::from(json.trim());
    part_of(&document, &document)
}

/// `part` is a slice of `document`.
fn part_of(document: &Arc<str>, part: &str) -> Value {
    match part.as_bytes().first() {
        Some(b'{' | b'[') => {
            let start = part.as_ptr().addr() - document.as_ptr().addr();
            let (members, elements) = Default::default();
            Value::from_object(Json {
                document: document.clone(),
                range: start..start + part.len(),
                members,
                elements,
            })
        }
        Some(b'"') => text(part).into(),
        Some(b't') => true.into(),
        Some(b'f') => false.into(),
        Some(b'n') | None => ().into(),
        Some(_) => {
            let integer =
                part.parse::<i64>().map(Value::from).or_else(|_| part.parse::<i128>().map(Value::from));
            integer.or_else(|_| part.parse::<f64>().map(Value::from)).unwrap_or_default()
        }
    }
}

/// Half a surrogate pair, as is left when a message is cut inside an emoji, becomes U+FFFD.
fn text(quoted: &str) -> Arc<str> {
    struct Lossy;

    impl serde::de::Visitor<'_> for Lossy {
        type Value = String;

        fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
            f.write_str("a string")
        }

        fn visit_bytes<E>(self, bytes: &[u8]) -> Result<String, E> {
            // Each half is three bytes that are invalid one by one.
            Ok(String::from_utf8_lossy(bytes).replace("\u{fffd}\u{fffd}\u{fffd}", "\u{fffd}"))
        }
    }

    let lossy =
        || serde_json::Deserializer::from_str(quoted).deserialize_bytes(Lossy).unwrap_or_default().into();
    json::string(quoted).unwrap_or_else(lossy).into()
}

impl Json {
    pub fn text(&self) -> &str {
        &self.document[self.range.clone()]
    }

    fn is_object(&self) -> bool {
        self.text().starts_with('{')
    }

    fn members(&self) -> &IndexMap<Arc<str>, Value> {
        self.members.get_or_init(|| {
            let members = json::members(self.text()).unwrap_or_default().into_iter();
            members.map(|(key, value)| (text(key), part_of(&self.document, value))).collect()
        })
    }

    fn elements(&self) -> &[Value] {
        self.elements.get_or_init(|| {
            let elements = json::elements(self.text()).unwrap_or_default().into_iter();
            elements.map(|element| part_of(&self.document, element)).collect()
        })
    }
}

impl Object for Json {
    fn repr(self: &Arc<Self>) -> ObjectRepr {
        if self.is_object() { ObjectRepr::Map } else { ObjectRepr::Seq }
    }

    fn get_value(self: &Arc<Self>, key: &Value) -> Option<Value> {
        if self.is_object() {
            self.members().get(key.as_str()?)
        } else {
            self.elements().get(key.as_usize()?)
        }
        .cloned()
    }

    fn enumerate(self: &Arc<Self>) -> Enumerator {
        if !self.is_object() {
            return Enumerator::Seq(self.elements().len());
        }
        let this = self.clone();
        let key = move |index| this.members().get_index(index).map(|(key, _)| key.clone()).into();
        Enumerator::RevIter(Box::new((0..self.members().len()).map(key)))
    }

    fn render(self: &Arc<Self>, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.text())
    }
}

impl fmt::Debug for Json {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.text())
    }
}
