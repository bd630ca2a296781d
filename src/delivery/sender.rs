//! One attempt: sign, send, and say what came of it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use compact_str::CompactString;
use http::{HeaderMap, HeaderName, HeaderValue};
use sha2::{Digest, Sha256};

use super::answer::Answer;
use super::machine::{Dispatch, Envelope, Failure, Settings, Symptom};
use super::{answer, attempt_span, quick_reply};
use crate::basics::text::clipped;
use crate::basics::time::WallTime;
use crate::config::Endpoint;
use crate::event::{Event, Id};
use crate::format::{self, Message};
use crate::processor;
use crate::spool::Spool;
use crate::store::{Attempt, Fingerprint, Item, Runs, Verdict};
use crate::telemetry::AttemptTrace;
use crate::transport::{BodyWait, Client, Post, Posted, Response};

const CHALLENGE_LENGTH: usize = 64;

/// A larger body is joined and signed in a slice of its tenant's processor time.
const LARGEST_INLINE_BODY: usize = 128 << 10;

/// Each request in flight has a copy of its URL and headers, which an async worker writes and `max_delivery_memory`
/// does not count. So a head of several times this size divides the endpoint's concurrency by as much.
const LARGEST_USUAL_HEAD: usize = 8 << 10;
/// What a header takes in a map besides its text.
const BYTES_PER_HEADER: usize = 80;

pub struct Sender {
    pub endpoint: Arc<Endpoint>,
    pub client: Arc<Client>,
    pub spool: Arc<Spool>,
}

/// A request that has ended.
pub struct Sent {
    pub attempt: Attempt,
    pub reply: Result<(), Failure>,
    /// When the oldest of its events was accepted.
    pub accepted_at: Option<WallTime>,
    /// The time that was not the receiver's: waits for the processor, a token or an HTTP/2 stream, and the like.
    pub queued: Duration,
}

struct Outgoing {
    envelope: Envelope,
    events: Runs,
    attempt: u32,
    trace: AttemptTrace,
    /// When the request was handed to the sender.
    started: Instant,
}

impl Sender {
    pub fn settings(&self, fingerprint: Fingerprint) -> Settings {
        let (mut policy, target) = (self.endpoint.policy.clone(), &self.endpoint.target);
        let headers = target.headers.iter().map(|(name, value)| name.len() + value.len() + BYTES_PER_HEADER);
        let head = target.url.expose().len() + headers.sum::<usize>();
        policy.concurrency = policy.concurrency.div_ceil((head / LARGEST_USUAL_HEAD).max(1));
        Settings { policy, timeout: target.timeout, fingerprint }
    }

    pub async fn deliver(&self, Dispatch { items, is_batch, attempt, .. }: Dispatch) -> Sent {
        let started = Instant::now();
        let events = items.iter().map(|item| item.seq).collect();
        let (accepted_at, tenant) = (items[0].prepared.accepted_at, items[0].prepared.tenant.clone());
        let may_reply = self.endpoint.wire.format.conventions().quick_replies && !items[0].wait.own;
        let envelope = if is_batch {
            let size = items.iter().map(|item| item.prepared.body.len()).sum();
            self.work_on_body(size, || self.batch(&items)).await
        } else {
            items[0].prepared.clone()
        };
        let contexts = items.iter().map(|item| item.prepared.traceparent);
        let trace = AttemptTrace::begin(&self.spool.tracer, contexts, is_batch);
        drop(items);
        let has_reply = |headers: &HeaderMap| may_reply && quick_reply::is_announced(headers);
        let (mut sent, response) =
            self.send(Outgoing { envelope, events, attempt, trace, started }, has_reply).await;
        if let Some(response) = response.filter(|response| sent.reply.is_ok() && has_reply(&response.headers))
        {
            let (name, id) = (&self.endpoint.name, &sent.attempt.delivery_id);
            let queued =
                Box::pin(quick_reply::queue(&self.spool, name, id, tenant.as_deref(), response)).await;
            sent.attempt.error =
                queued.err().map(|why| clipped(&format!("the quick reply was dropped: {why}")));
        }
        Sent { accepted_at: Some(accepted_at), ..sent }
    }

    pub async fn test(&self) -> Sent {
        let mut envelope = self.unstored(self.endpoint.wire.test());
        if self.endpoint.policy.batch.is_some() {
            envelope.body = [b"[", &*envelope.body, b"]"].concat().into();
        }
        self.send(self.check(envelope), |_| false).await.0
    }

    pub async fn handshake(&self) -> Sent {
        let challenge = format::random_text(CHALLENGE_LENGTH);
        let envelope = self.unstored(self.endpoint.wire.handshake(&challenge));
        let (mut sent, response) = self.send(self.check(envelope), |_| true).await;
        if sent.reply.is_ok()
            && !response.is_some_and(|response| format::answers_challenge(&response.body, &challenge))
        {
            let error: Arc<str> = "the answer does not repeat the challenge".into();
            (sent.attempt.verdict, sent.attempt.error) = (Verdict::Failed, Some(error.clone()));
            sent.reply = Err(Failure {
                symptom: Symptom::Status(sent.attempt.status.unwrap_or_default()),
                retry_after: None,
                error,
            });
        }
        sent
    }

    /// Runs `work`, whose time grows with a body's `size`, where it holds up no other tenant.
    async fn work_on_body<T>(&self, size: usize, work: impl FnOnce() -> T) -> T {
        let keys = &self.endpoint.wire.keys;
        let mut keys = keys.current.iter().chain(&keys.previous);
        if size <= LARGEST_INLINE_BODY && keys.all(|key| key.signs_quickly(size)) {
            return work();
        }
        Box::pin(processor::slice(self.endpoint.queue.tenant().name(), |_| work())).await
    }

    /// Its id follows from its members, so it is the same on every retry and after any restart.
    fn batch(&self, items: &[Item<Envelope>]) -> Envelope {
        let mut digest = Sha256::new_with_prefix(&*self.endpoint.name);
        let mut body =
            Vec::with_capacity(items.iter().map(|item| item.prepared.body.len() + 1).sum::<usize>() + 1);
        for Item { seq, prepared, .. } in items {
            digest.update(seq.to_le_bytes());
            digest.update(prepared.id.as_bytes());
            body.push(if body.is_empty() { b'[' } else { b',' });
            body.extend_from_slice(&prepared.body);
        }
        body.push(b']');
        let first = &items[0].prepared;
        let is_mixed = items.iter().any(|item| item.prepared.kind != first.kind);
        Envelope {
            id: Id::from_iter(["batch_", &hex::encode(&digest.finalize()[..16])]),
            kind: if is_mixed { CompactString::const_new("batch") } else { first.kind.clone() },
            tenant: None,
            accepted_at: first.accepted_at,
            traceparent: None,
            body: body.into(),
        }
    }

    /// `needs_body` says of an answer whether its body is worth waiting for.
    async fn send(
        &self,
        outgoing: Outgoing,
        needs_body: impl Fn(&HeaderMap) -> bool + Sync,
    ) -> (Sent, Option<Response>) {
        let Outgoing { envelope: Envelope { id, kind, body, .. }, events, attempt: number, trace, started } =
            outgoing;
        let sign = || {
            let (endpoint, seq, at) = (&self.endpoint.name, events.span().start, WallTime::now());
            (at, self.sign(&Message { endpoint, id: &id, seq, kind: &kind, body: &body, at }))
        };
        let (at, mut headers) = self.work_on_body(body.len(), sign).await;
        let is_configured = |name: &HeaderName| {
            self.endpoint.target.headers.iter().any(|(own, _)| own.eq_ignore_ascii_case(name.as_str()))
        };
        headers.extend(trace.header().filter(|(name, _)| !is_configured(name)));
        let body_wait =
            |headers: &HeaderMap| if needs_body(headers) { BodyWait::UntilTimeout } else { BodyWait::Brief };
        let success_on = &self.endpoint.policy.retry.success_on;
        let tenant = self.endpoint.queue.tenant().name();
        let post = Post { tenant, headers: &headers, body, success_on, body_wait: &body_wait };
        let posted_at = Instant::now();
        let Posted { result, queued } = self.client.send(&post).await;
        let took = posted_at.elapsed().saturating_sub(queued);
        let (Answer { reply, body: kept_body, headers: kept_headers }, response) = match result {
            Ok(response) => (answer::read(&self.endpoint, &response).await, Some(response)),
            Err(error) => {
                let (symptom, error) = (Symptom::NoAnswer(error.cause), clipped(&error.message));
                let reply = Err(Failure { symptom, retry_after: None, error });
                (Answer { reply, body: String::new(), headers: String::new() }, None)
            }
        };
        let attempt = Attempt {
            verdict: if reply.is_ok() { Verdict::Delivered } else { Verdict::Failed },
            at,
            events,
            delivery_id: id.into_string(),
            kind: kind.into(),
            number,
            micros: took.as_micros() as u64,
            status: response.as_ref().map(|response| response.status.as_u16()),
            error: reply.as_ref().err().map(|failure| failure.error.clone()),
            response: kept_body,
            response_headers: kept_headers,
        };
        if let Some(mut span) = trace.span {
            attempt_span::describe(&mut span, &self.endpoint, &attempt, reply.as_ref().err());
            self.spool.tracer.finish(*span);
        }
        let queued = started.elapsed().saturating_sub(took);
        (Sent { attempt, reply, accepted_at: None, queued }, response)
    }

    fn sign(&self, message: &Message) -> Vec<(HeaderName, HeaderValue)> {
        let (wire, mut headers) = (&self.endpoint.wire, Vec::with_capacity(4));
        // Types, the prefix, and the ids of formats that put them here are all printable ASCII.
        wire.format.sign(message, wire, &mut |name, value| {
            headers.extend(name.parse().ok().zip(value.parse().ok()))
        });
        headers
    }

    /// A test or a handshake, which is of no producer's trace.
    fn check(&self, envelope: Envelope) -> Outgoing {
        let trace = AttemptTrace::begin(&self.spool.tracer, std::iter::empty(), false);
        Outgoing { envelope, events: Runs::default(), attempt: 1, trace, started: Instant::now() }
    }

    fn unstored(&self, rendered: Result<(Event, Vec<u8>), String>) -> Envelope {
        let (event, body) = rendered.expect("loading an endpoint proves that its context fits its format");
        Envelope::new(self.endpoint.wire.id_of(&event), &event, body.into())
    }
}
