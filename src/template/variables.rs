//! An event as templates see it.

use std::borrow::Cow;
use std::sync::{Arc, OnceLock};

use indexmap::IndexSet;
use minijinja::Value;
use minijinja::value::{Enumerator, Object};

use super::document::{Json, from_json};
use crate::basics::time::WallTime;
use crate::event::{Draft, Event};

pub const NAMES: [&str; 6] = ["type", "id", "tenant", "timestamp", "payload", "context"];

/// Keeps what has been parsed, so share one among all the templates and conditions that see an event.
pub struct Variables<'a> {
    kind: Cow<'a, str>,
    id: Cow<'a, str>,
    tenant: Option<Cow<'a, str>>,
    timestamp: Option<WallTime>,
    payload: Cow<'a, str>,
    context: Option<Cow<'a, str>>,
    parsed_payload: OnceLock<Value>,
    parsed_context: OnceLock<Option<Json>>,
}

impl<'a> Variables<'a> {
    pub fn of_event(event: &'a Event) -> Self {
        Self {
            kind: event.kind.into(),
            id: event.id.as_str().into(),
            tenant: event.tenant.map(Cow::from),
            timestamp: Some(event.timestamp),
            payload: event.payload.into(),
            context: event.context.map(Cow::from),
            parsed_payload: OnceLock::new(),
            parsed_context: OnceLock::new(),
        }
    }

    /// An id that the daemon has yet to generate is empty.
    pub fn of_draft(draft: &'a Draft) -> Self {
        Self {
            kind: Cow::from(&*draft.kind),
            id: draft.id.as_deref().unwrap_or_default().into(),
            tenant: draft.tenant.as_deref().map(Cow::from),
            timestamp: draft.timestamp,
            payload: draft.payload.into(),
            context: draft.context.as_deref().map(Cow::from),
            parsed_payload: OnceLock::new(),
            parsed_context: OnceLock::new(),
        }
    }

    /// For work on one event that goes on in several steps, on other threads.
    pub fn into_owned(self) -> Variables<'static> {
        let owned = |text: Cow<str>| Cow::Owned(text.into_owned());
        Variables {
            kind: owned(self.kind),
            id: owned(self.id),
            tenant: self.tenant.map(owned),
            timestamp: self.timestamp,
            payload: owned(self.payload),
            context: self.context.map(owned),
            parsed_payload: self.parsed_payload,
            parsed_context: self.parsed_context,
        }
    }

    pub(super) fn size(&self) -> usize {
        self.payload.len() + self.context.as_deref().map_or(0, str::len)
    }

    pub(super) fn get(&self, name: &str, context_of_endpoint: Option<&Json>) -> Value {
        match name {
            "type" => self.kind.as_ref().into(),
            "id" => self.id.as_ref().into(),
            "tenant" => self.tenant.as_deref().into(),
            "timestamp" => Value::from(&*self.timestamp.unwrap_or_else(WallTime::now).text()),
            "payload" => self.parsed_payload.get_or_init(|| from_json(&self.payload)).clone(),
            "context" => Value::from_object(Context {
                of_event: self.parsed_context.get_or_init(|| self.context.as_deref().map(Json::new)).clone(),
                of_endpoint: context_of_endpoint.cloned(),
                keys: OnceLock::new(),
            }),
            _ => Value::UNDEFINED,
        }
    }
}

/// The event's context over the endpoint's. Reading one key does not merge them.
#[derive(Debug)]
struct Context {
    of_event: Option<Json>,
    of_endpoint: Option<Json>,
    keys: OnceLock<IndexSet<Arc<str>>>,
}

impl Context {
    fn keys(&self) -> &IndexSet<Arc<str>> {
        self.keys.get_or_init(|| {
            self.of_endpoint.iter().chain(&self.of_event).flat_map(Json::keys).cloned().collect()
        })
    }
}

impl Object for Context {
    fn get_value(self: &Arc<Self>, key: &Value) -> Option<Value> {
        self.of_event.iter().chain(&self.of_endpoint).find_map(|layer| layer.member(key.as_str()?))
    }

    fn enumerate(self: &Arc<Self>) -> Enumerator {
        let this = self.clone();
        Enumerator::RevIter(Box::new(
            (0..self.keys().len()).map(move |index| this.keys()[index].clone().into()),
        ))
    }
}
