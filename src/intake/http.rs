//! `POST /v1/events`

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::EXPECT;
use http::{HeaderMap, HeaderName, HeaderValue, Request};
use http_body_util::BodyExt;
use hyper::body::Body;
use tokio::time::{Instant, timeout, timeout_at};

use super::budget::{Room, SMALL, shrink_to_events};
use super::waiting::{Need, Place};
use super::{GZIP_MAGIC, Intake, RECEIPT_SIZE, gzip, route_to};
use crate::basics::name::QueueId;
use crate::basics::text;
use crate::basics::units::{show_duration, show_size};
use crate::event::{Code, Drafts, Refusal, check_id, cloud_event, with_data_decoded};
use crate::spool::Routing;
use crate::store::Receipt;
use crate::telemetry::Acceptances;

static IDEMPOTENCY_KEY: HeaderName = HeaderName::from_static("idempotency-key");
static TRACEPARENT: HeaderName = HeaderName::from_static("traceparent");

/// Parsing more than this would hold up other connections.
const MOST_PARSED_IN_PLACE: usize = 1 << 20;
const LINGER: Duration = Duration::from_secs(5);

pub trait RequestBody: Body<Data = Bytes, Error: Send> + Send + Unpin + 'static {}

impl<B: Body<Data = Bytes, Error: Send> + Send + Unpin + 'static> RequestBody for B {}

impl Intake {
    /// Gives the body of the 202 answer.
    pub async fn post(self: &Arc<Self>, request: Request<impl RequestBody>) -> Result<Bytes, Refusal> {
        self.take(request, None).await.inspect_err(|refusal| self.note_refusal(refusal))
    }

    /// As [`Self::post`], but for one queue in place of those that want the events.
    pub async fn post_to(
        self: &Arc<Self>,
        queue: QueueId,
        request: Request<impl RequestBody>,
    ) -> Result<Bytes, Refusal> {
        self.take(request, Some(queue)).await.inspect_err(|refusal| self.note_refusal(refusal))
    }

    async fn take(
        self: &Arc<Self>,
        request: Request<impl RequestBody>,
        only: Option<QueueId>,
    ) -> Result<Bytes, Refusal> {
        let (head, mut incoming) = request.into_parts();
        let says_gzip = gzip::is_announced(&head.headers);
        let read = match &says_gzip {
            Ok(_) => self.read(&mut incoming).await,
            Err(refusal) => Err(refusal.clone()),
        };
        if read.is_err() && !head.headers.contains_key(EXPECT) {
            // Many clients read the answer only once they have written everything.
            tokio::spawn(timeout(LINGER, async move { while let Some(Ok(_)) = incoming.frame().await {} }));
        }
        let ((mut body, mut room_to_read), mut room_to_unpack) = (read?, None);
        if body.starts_with(GZIP_MAGIC) || (says_gzip? && !body.is_empty()) {
            (body, room_to_unpack) = Box::pin(self.unpack(body)).await?;
        }
        let (mut parsed, mut place) = (self.parse_in_room(&head.headers, &body, &only).await?, None);
        if body.len() > SMALL && parsed.routing.is_dear() {
            let need = Need::of(&parsed.routing);
            place = self.waiting.try_enter(&need);
            if place.is_none() {
                // Events take far more room than their text, so only the text waits for a place.
                drop(parsed);
                place = Box::pin(self.waiting.enter(&need)).await?;
                parsed = Box::pin(self.parse_in_room(&head.headers, &body, &only)).await?;
            }
            shrink_to_events(&mut parsed.room_to_store, parsed.routing.events());
            if place.is_some() {
                drop([room_to_read.take(), room_to_unpack.take(), parsed.room_to_store.take()]);
            }
        }
        drop((head, body));
        let receipts = self.commit(self.spool.finish(parsed.routing).await, parsed.spans).await?;
        let json = to_json(&receipts, parsed.is_bulk);
        Ok(Bytes::from_owner(Answer { json, _room: [room_to_read, room_to_unpack], _place: place }))
    }

    async fn parse_in_room(
        self: &Arc<Self>,
        headers: &HeaderMap,
        body: &Bytes,
        only: &Option<QueueId>,
    ) -> Result<Parsed, Refusal> {
        let room_to_store = self.budget.room_to_store(body.len()).await;
        if body.len() <= MOST_PARSED_IN_PLACE {
            return self.parse(headers, body, only, room_to_store);
        }
        let (intake, headers, body, only) = (self.clone(), headers.clone(), body.clone(), only.clone());
        crate::basics::blocking(move || intake.parse(&headers, &body, &only, room_to_store)).await
    }

    async fn read(&self, incoming: &mut impl RequestBody) -> Result<(Bytes, Room), Refusal> {
        let limits = self.limits();
        let announced = incoming.size_hint().exact().map(|size| usize::try_from(size).unwrap_or(usize::MAX));
        let check_size = |size: usize| match limits.max_request_size {
            limit if size > limit => Err(too_large("the request is larger than", limit)),
            _ => Ok(()),
        };
        check_size(announced.unwrap_or(0))?;
        let (mut body, mut room, mut deadline) = (Vec::new(), None, Instant::now() + limits.idle_timeout);
        let too_slow = |_| {
            Code::Timeout
                .because(format!("the body did not arrive within {}", show_duration(limits.idle_timeout)))
        };
        while let Some(frame) = timeout_at(deadline, incoming.frame()).await.map_err(too_slow)? {
            let frame = frame.map_err(|_| Code::Malformed.because("the body was cut short"))?;
            let data = frame.into_data().unwrap_or_default();
            if announced == Some(data.len()) && data.len() <= SMALL {
                return Ok((data, None));
            }
            check_size(body.len() + data.len())?;
            // Room is taken only now, so that merely announcing a large body holds nobody up.
            if room.is_none() && body.len() + data.len() > SMALL {
                room = self.budget.room_to_read(announced.unwrap_or(limits.max_request_size)).await;
                body.reserve_exact(announced.unwrap_or(0).saturating_sub(body.len()));
                deadline = Instant::now() + limits.idle_timeout;
            }
            body.extend_from_slice(&data);
        }
        Ok((body.into(), room))
    }

    async fn unpack(&self, packed: Bytes) -> Result<(Bytes, Room), Refusal> {
        let limit = self.limits().max_request_size;
        if packed.len() <= SMALL
            && let Some(text) = gzip::unpack(&packed, limit.min(SMALL))?
        {
            return Ok((text.into(), None));
        }
        let room = self.budget.room_to_unpack(limit).await;
        // The room goes with the work, which carries on if the client hangs up.
        let (text, room) = crate::basics::blocking(move || (gzip::unpack(&packed, limit), room)).await;
        let text = text?.ok_or_else(|| too_large("the request unpacks to more than", limit))?;
        let room = room.and_then(|mut room| room.split(text.len().min(room.num_permits())));
        Ok((text.into(), room))
    }

    fn parse(
        &self,
        headers: &HeaderMap,
        body: &Bytes,
        only: &Option<QueueId>,
        room_to_store: Room,
    ) -> Result<Parsed, Refusal> {
        let mut text = text::decode(body).map_err(|why| Code::Malformed.because(why))?;
        if cloud_event::is_binary(headers) {
            text = cloud_event::structured(headers, &text)?.into();
        }
        let text = with_data_decoded(&text);
        let idempotency_key = headers.get(&IDEMPOTENCY_KEY).filter(|key| !key.is_empty());
        // Trace Context asks that a bad header be ignored.
        let traceparent = headers.get(&TRACEPARENT).and_then(|value| value.to_str().ok()?.parse().ok());
        let mut drafts = Drafts::new(&text, self.limits().max_event_size);
        let mut routing = Routing::with_capacity(text.len() + 32);
        let mut spans = Acceptances::new(&self.spool.tracer);
        while let Some(draft) = drafts.next() {
            let mut draft = draft?;
            draft.traceparent = draft.traceparent.or(traceparent);
            if let (Some(key), None) = (idempotency_key, &draft.id)
                && drafts.has_given_its_only_event()
            {
                draft.id = Some(id_in(key)?.into());
            }
            spans.begin(&self.spool.tracer, &mut draft);
            match only {
                None => self.spool.add(&draft, &mut routing),
                Some(queue) => route_to(queue, &draft, routing.submission_mut())
                    .map_err(|refusal| drafts.blame_last(refusal))?,
            }
        }
        Ok(Parsed { routing, spans, is_bulk: drafts.is_bulk(), room_to_store })
    }
}

struct Parsed {
    routing: Routing,
    spans: Acceptances,
    /// Whether the answer is an array.
    is_bulk: bool,
    room_to_store: Room,
}

fn too_large(what: &str, limit: usize) -> Refusal {
    Code::TooLarge.because(format!("{what} max_request_size, which is {}", show_size(limit as u64)))
}

fn id_in(idempotency_key: &HeaderValue) -> Result<String, Refusal> {
    let invalid = |why: &str| Code::InvalidField.because(format!("Idempotency-Key is not valid: {why}"));
    let id = String::from_utf8(text::unquoted(idempotency_key.as_bytes()));
    let id = id.map_err(|_| invalid("it is not UTF-8"))?;
    check_id(&id).map_err(invalid)?;
    Ok(id)
}

fn to_json(receipts: &[Receipt], is_bulk: bool) -> Vec<u8> {
    let (open, close) = if is_bulk { ("[", "]\n") } else { ("", "\n") };
    let mut json = Vec::with_capacity(receipts.len() * RECEIPT_SIZE + 3);
    json.extend_from_slice(open.as_bytes());
    for (index, receipt) in receipts.iter().enumerate() {
        if index > 0 {
            json.push(b',');
        }
        receipt.write_json(&mut json);
    }
    json.extend_from_slice(close.as_bytes());
    json
}

/// Holds the request's room until the client has read the answer.
struct Answer {
    json: Vec<u8>,
    _room: [Room; 2],
    _place: Option<Place>,
}

impl AsRef<[u8]> for Answer {
    fn as_ref(&self) -> &[u8] {
        &self.json
    }
}
