//! One attempt: sign, send, and say what came of it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::{HeaderMap, HeaderName, HeaderValue};

use super::answer::Answer;
use super::machine::{Dispatch, Envelope, Failure, Settings, Symptom};
use super::{answer, attempt_span, quick_reply};
use crate::basics::text::clipped;
use crate::basics::time::WallTime;
use crate::config::Endpoint;
use crate::format::{self, Content, TestEvent};
use crate::processor;
use crate::spool::Spool;
use crate::store::{Attempt, Fingerprint, Item, Runs, Verdict};
use crate::telemetry::AttemptTrace;
use crate::transport::{BodyWait, Cause, Client, Post, Posted, Response};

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

/// A request that carries no stored event.
#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub enum Check {
    Handshake,
    Test(TestEvent),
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

impl Sent {
    /// For a test of which no request could be made.
    fn unsent(why: &str) -> Self {
        let error = clipped(why);
        let attempt = Attempt::without_request(Verdict::Failed, Runs::default(), &error);
        let reply = Err(Failure { symptom: Symptom::NoAnswer(Cause::Local), retry_after: None, error });
        Self { attempt, reply, accepted_at: None, queued: Duration::ZERO }
    }
}

struct Outgoing {
    content: Content,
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
        let content = if is_batch {
            let size = items.iter().map(|item| item.prepared.body.len()).sum();
            self.work_on_body(size, || {
                Content::batch(&self.endpoint.name, &Vec::from_iter(items.iter().map(content_of)))
            })
            .await
        } else {
            content_of(&items[0])
        };
        let contexts = items.iter().map(|item| item.prepared.traceparent);
        let trace = AttemptTrace::begin(&self.spool.tracer, contexts, is_batch);
        drop(items);
        let has_reply = |headers: &HeaderMap| may_reply && quick_reply::is_announced(headers);
        let (mut sent, response) =
            self.send(Outgoing { content, events, attempt, trace, started }, has_reply).await;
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

    pub async fn test(&self, event: &TestEvent) -> Sent {
        let Endpoint { name, queue, wire, policy, .. } = &*self.endpoint;
        match processor::slice(queue.tenant().name(), |_| wire.test(event)).await {
            Ok(content) => {
                self.send(self.check(content.alone(name, policy.batch.is_some())), |_| false).await.0
            }
            Err(why) if event.payload.is_none() => Sent::unsent(&format!(
                "not sent: this endpoint needs more than the made-up event holds, so test it with a payload of your own ({why})"
            )),
            Err(why) => Sent::unsent(&format!("not sent: {why}")),
        }
    }

    pub async fn handshake(&self) -> Sent {
        let challenge = format::random_text(CHALLENGE_LENGTH);
        let content = self.endpoint.wire.handshake(&challenge);
        let content = content.expect("loading an endpoint proves that its context fits its format");
        let (mut sent, response) = self.send(self.check(content), |_| true).await;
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
        let mut keys = self.endpoint.wire.keys.all();
        if size <= LARGEST_INLINE_BODY && keys.all(|key| key.signs_quickly(size)) {
            return work();
        }
        Box::pin(processor::slice(self.endpoint.queue.tenant().name(), |_| work())).await
    }

    /// `needs_body` says of an answer whether its body is worth waiting for.
    async fn send(
        &self,
        outgoing: Outgoing,
        needs_body: impl Fn(&HeaderMap) -> bool + Sync,
    ) -> (Sent, Option<Response>) {
        let Outgoing { content, events, attempt: number, trace, started } = outgoing;
        let (at, mut headers) = self.work_on_body(content.body.len(), || self.sign(&content)).await;
        let Content { id, kind, body, .. } = content;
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

    fn sign(&self, content: &Content) -> (WallTime, Vec<(HeaderName, HeaderValue)>) {
        let (at, mut headers) = (WallTime::now(), Vec::with_capacity(4));
        // Types, the prefix, and the ids of formats that put them here are all printable ASCII.
        self.endpoint.wire.sign(&self.endpoint.name, content, at, &mut |name, value| {
            headers.extend(name.parse().ok().zip(value.parse().ok()))
        });
        (at, headers)
    }

    /// A test or a handshake, which is of no producer's trace.
    fn check(&self, content: Content) -> Outgoing {
        let trace = AttemptTrace::begin(&self.spool.tracer, std::iter::empty(), false);
        Outgoing { content, events: Runs::default(), attempt: 1, trace, started: Instant::now() }
    }
}

fn content_of(Item { seq, prepared, .. }: &Item<Envelope>) -> Content {
    Content { id: prepared.id.clone(), seq: *seq, kind: prepared.kind.clone(), body: prepared.body.clone() }
}
