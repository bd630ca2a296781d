//! Wire formats: an envelope, headers, a signature and some defaults. docs/formats.md describes each.

mod catalogue;
mod channelio;
mod channelx;
mod comapi;
mod content;
mod context;
mod github;
mod keys;
mod papercups;
mod raw;
mod solidscale;
mod standard;
mod stripe;
mod wire;
mod wire_id;

use std::time::Duration;

use http::HeaderMap;

pub use catalogue::{Catalogue, EventType, Filter};
pub use content::{Content, looks_like_batch};
use context::Context;
pub use keys::{Key, Keys, SecretRule, new_signing_key, random_text, stray_text};
pub use wire::{TestEvent, Wire, answers_challenge, challenge_in};
pub use wire_id::{IdPlace, looks_derived};

use crate::basics::text::{quoted, suggestion};
use crate::basics::time::WallTime;
use crate::event::Event;
use crate::json::{ObjectWriter, Style};

/// The first is the default.
pub const FORMATS: [&dyn Format; 10] = [
    &standard::Standard,
    &comapi::Comapi,
    &channelx::CHANNELX,
    &solidscale::SolidScale,
    &papercups::Papercups,
    &channelio::ChannelIo,
    &channelx::CHATWOOT,
    &raw::Raw,
    &stripe::Stripe,
    &github::GitHub,
];

pub fn named(name: &str) -> Result<&'static dyn Format, String> {
    FORMATS.into_iter().find(|format| format.name().eq_ignore_ascii_case(name)).ok_or_else(|| {
        format!("unknown format {}; {}", quoted(name), suggestion(name, &FORMATS.map(Format::name)))
    })
}

pub trait Format: Sync {
    fn name(&self) -> &'static str;

    fn conventions(&self) -> Conventions;

    /// One event's body. The error says why the event does not fit.
    fn envelope(&self, event: &Event, context: &Context) -> Result<ObjectWriter, String>;

    /// The body of a handshake. `event` is the `webhook.verify` event that holds the challenge.
    fn handshake(&self, event: &Event, context: &Context, _challenge: &str) -> Result<ObjectWriter, String> {
        self.envelope(event, context)
    }

    /// Gives `put` each header of one attempt, named in its customary case.
    fn sign(&self, message: &Message, wire: &Wire, put: &mut dyn FnMut(&str, &str));

    /// The receiver's side of [`Self::sign`]. `None` if the request has no signature of this format.
    fn verify(&self, request: &Received, key: &Key) -> Option<Result<(), &'static str>>;
}

/// How a format differs from the usual.
#[derive(Clone, Copy)]
pub struct Conventions {
    pub secret: SecretRule,
    /// If not, an event's body is its payload, and [`Format::envelope`] serves only the handshake.
    pub has_envelope: bool,
    pub id_place: IdPlace,
    pub timeout: Duration,
    pub verify: bool,
    pub disable_after: u32,
    pub never_on: &'static [u16],
    pub disable_on: &'static [u16],
    pub split_batches: bool,
    pub json_style: Option<Style>,
    pub https_only: bool,
    /// No route gives the secret after the answer that made it.
    pub secret_is_shown_once: bool,
    pub user_agent: &'static str,
    /// What `header_prefix` replaces, in a format that has one.
    pub header_prefix: Option<&'static str>,
    pub quick_replies: bool,
    /// The event types of the sender that the format stands in for, as TOML.
    pub catalogue: &'static str,
}

const USUAL: Conventions = Conventions {
    secret: SecretRule::Plain,
    has_envelope: true,
    id_place: IdPlace::SignedHeader,
    timeout: Duration::from_secs(10),
    verify: false,
    disable_after: 0,
    never_on: &[400],
    disable_on: &[410],
    split_batches: true,
    json_style: None,
    https_only: false,
    secret_is_shown_once: false,
    user_agent: concat!("hookspool/", env!("CARGO_PKG_VERSION")),
    header_prefix: None,
    quick_replies: false,
    catalogue: "",
};

/// One attempt, about to be signed.
pub struct Message<'a> {
    pub endpoint: &'a str,
    /// The event's id as [`Wire::id_of`] gives it, or the batch's.
    pub id: &'a str,
    /// Tells apart events that share an id, as those of two tenants may.
    pub seq: u64,
    /// The events' type, or `batch` if they differ.
    pub kind: &'a str,
    pub body: &'a [u8],
    pub at: WallTime,
}

/// A request as a receiver gets it.
pub struct Received<'a> {
    pub headers: &'a HeaderMap,
    pub query: &'a str,
    pub body: &'a [u8],
    pub at: WallTime,
}

impl Received<'_> {
    fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    /// Refuses a replayed request, as receivers' libraries do.
    fn check_age(&self, timestamp: &str) -> Result<(), &'static str> {
        let recent = timestamp.parse::<i64>().is_ok_and(|sent| sent.abs_diff(self.at.as_seconds()) <= 300);
        recent.then_some(()).ok_or("the timestamp is more than 5 minutes off")
    }
}

fn same_signature(given: &str, expected: &str) -> Result<(), &'static str> {
    let same = subtle::ConstantTimeEq::ct_eq(given.as_bytes(), expected.as_bytes());
    bool::from(same).then_some(()).ok_or("the signature does not match")
}

fn object_for(event: &Event) -> ObjectWriter {
    ObjectWriter::with_capacity(event.payload.len() + 256)
}

#[cfg(test)]
mod tests;
