//! `POST /v1/events`

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::Request;
use http::header::{CONTENT_ENCODING, EXPECT};
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use tokio::time::{Instant, timeout, timeout_at};

use super::budget::{Room, SMALL};
use super::{Intake, RECEIPT_SIZE};
use crate::event::{Code, Drafts, Refusal};
use crate::store::{Receipt, Submission};
use crate::text;
use crate::units::{show_duration, show_size};

/// Parsing more than this would hold up other connections.
const MOST_PARSED_IN_PLACE: usize = 1 << 20;
const LINGER: Duration = Duration::from_secs(5);

impl Intake {
    /// Gives the body of the 202 answer.
    pub async fn post(self: &Arc<Self>, request: Request<Incoming>) -> Result<Bytes, Refusal> {
        self.take(request).await.inspect_err(|refusal| self.note_refusal(refusal))
    }

    async fn take(self: &Arc<Self>, request: Request<Incoming>) -> Result<Bytes, Refusal> {
        let (head, mut incoming) = request.into_parts();
        let read = match head.headers.get(CONTENT_ENCODING).filter(|encoding| *encoding != "identity") {
            Some(_) => Err(Code::Malformed.because("send the body as it is, without Content-Encoding")),
            None => self.read(&mut incoming).await,
        };
        if read.is_err() && !head.headers.contains_key(EXPECT) {
            // Many clients read the answer only once they have written everything.
            tokio::spawn(timeout(LINGER, async move { while let Some(Ok(_)) = incoming.frame().await {} }));
        }
        let (body, room_to_read) = read?;
        let _room_to_store = self.budget.room_to_store(body.len()).await;
        let (submission, is_bulk) = if body.len() <= MOST_PARSED_IN_PLACE {
            self.parse(body)?
        } else {
            let intake = self.clone();
            crate::blocking(move || intake.parse(body)).await?
        };
        let receipts = self.commit(submission).await?;
        Ok(Bytes::from_owner(Answer { json: to_json(&receipts, is_bulk), _room: room_to_read }))
    }

    async fn read(&self, incoming: &mut Incoming) -> Result<(Bytes, Room), Refusal> {
        let limits = self.limits();
        let announced = incoming.size_hint().exact().map(|size| usize::try_from(size).unwrap_or(usize::MAX));
        let check_size = |size: usize| {
            (size <= limits.max_request_size).then_some(()).ok_or_else(|| {
                let limit = show_size(limits.max_request_size as u64);
                Code::TooLarge
                    .because(format!("the request is larger than max_request_size, which is {limit}"))
            })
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

    /// Also says whether the answer is an array.
    fn parse(&self, body: Bytes) -> Result<(Submission, bool), Refusal> {
        let text = text::decode(&body).map_err(|why| Code::Malformed.because(why))?;
        let mut drafts = Drafts::new(&text, self.limits().max_event_size);
        let mut submission = Submission::with_capacity(text.len() + 32);
        for draft in &mut drafts {
            self.spool.route(&draft?, &mut submission);
        }
        Ok((submission, drafts.is_bulk()))
    }
}

fn to_json(receipts: &[Receipt], is_bulk: bool) -> Vec<u8> {
    let mut json = Vec::with_capacity(receipts.len() * RECEIPT_SIZE + 2);
    json.extend(is_bulk.then_some(b'['));
    for (index, receipt) in receipts.iter().enumerate() {
        json.extend((index > 0).then_some(b','));
        receipt.write_json(&mut json);
    }
    json.extend(is_bulk.then_some(b']'));
    json.push(b'\n');
    json
}

/// Holds the request's room until the client has read the answer.
struct Answer {
    json: Vec<u8>,
    _room: Room,
}

impl AsRef<[u8]> for Answer {
    fn as_ref(&self) -> &[u8] {
        &self.json
    }
}
