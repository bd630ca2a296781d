//! The line protocol: one event a line, one reply a line, pipelined.

use futures_util::FutureExt;
use tokio::io::AsyncReadExt;
use tokio::net::UnixStream;
use tokio::net::unix::ReadHalf;
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;

use super::budget::{Room, shrink_to_events};
use super::replies::{self, Replies};
use super::waiting::Need;
use super::{Intake, RECEIPT_SIZE};
use crate::basics::text::sniff_encoding;
use crate::basics::units::{show_duration, show_size};
use crate::event::{Code, Refusal, parse_one, with_data_decoded};
use crate::spool::Routing;
use crate::store::Receipt;
use crate::telemetry::Acceptances;

const SMALLEST_READ: usize = 4 << 10;
const LARGEST_READ: usize = 64 << 10;

/// Groups of lines on their way to the disk, for one connection.
const PIPELINE: usize = 4;

/// Room for a byte-order mark and a carriage return.
const SLACK: usize = 4;

impl Intake {
    /// `first_bytes` were read to tell the protocol.
    pub async fn serve_lines(
        &self,
        mut stream: UnixStream,
        first_bytes: Vec<u8>,
        stopping: &CancellationToken,
    ) {
        let ((socket, writer), (groups, stored)) = (stream.split(), mpsc::channel(PIPELINE));
        let reader =
            Reader { intake: self, socket, buffer: first_bytes, room: None, is_skipping: false, groups };
        tokio::join!(reader.run(stopping), replies::write(writer, stored, self.limits().idle_timeout));
    }

    /// Returns once the events are on their way to the disk, so that those of later lines come after them.
    async fn store_lines<'a>(&'a self, text: &[u8], mut room: [Room; 2]) -> Replies<'a> {
        let (routing, spans, faults) = self.parse_lines(text);
        let (events, mut place) = (routing.events(), None);
        let routed = match routing.try_finish() {
            Ok(submission) => Ok(submission),
            Err(routing) => {
                let [_, room_to_store] = &mut room;
                shrink_to_events(room_to_store, faults.len());
                if room.iter().any(Option::is_some) {
                    place = self.waiting.try_enter(&Need::of(&routing));
                }
                if place.is_some() {
                    room = [None, None];
                }
                self.spool.finish(routing).await
            }
        };
        let stored = self.commit_each(routed, events, spans);
        async move {
            let _held = (room, place);
            self.replies(&faults, stored.await)
        }
        .boxed()
    }

    /// Also gives what is wrong with each line that is not blank.
    fn parse_lines(&self, text: &[u8]) -> (Routing, Acceptances, Vec<Option<Refusal>>) {
        let max_event_size = self.limits().max_event_size;
        let (mut routing, mut faults, mut start) = (Routing::with_capacity(text.len()), Vec::new(), 0);
        let mut spans = Acceptances::new(&self.spool.tracer);
        for end in memchr::memchr_iter(b'\n', text).chain([text.len()]) {
            let line = str::from_utf8(&text[std::mem::replace(&mut start, end + 1)..end]);
            let line = line.map(|line| with_data_decoded(line.trim_start_matches('\u{feff}').trim_ascii()));
            let event = match line.as_deref() {
                Ok("") => continue,
                Ok(line) => parse_one(line, max_event_size),
                Err(_) => Err(Code::Malformed.because("the line is not valid UTF-8")),
            };
            let routed = event.map(|mut event| {
                spans.begin(&self.spool.tracer, &mut event);
                self.spool.add(&event, &mut routing)
            });
            faults.push(routed.err());
        }
        (routing, spans, faults)
    }

    fn replies(&self, faults: &[Option<Refusal>], stored: Vec<Result<Receipt, Refusal>>) -> Vec<u8> {
        let (mut stored, mut out) = (stored.iter(), Vec::with_capacity(faults.len() * RECEIPT_SIZE));
        for fault in faults {
            match fault.as_ref().map(Err).or_else(|| stored.next().map(Result::as_ref)) {
                Some(Ok(receipt)) => receipt.write_json(&mut out),
                Some(Err(refusal)) => {
                    self.note_refusal(refusal);
                    out.extend(refusal.to_json());
                }
                None => {}
            }
            out.push(b'\n');
        }
        out
    }
}

struct Reader<'a> {
    intake: &'a Intake,
    socket: ReadHalf<'a>,
    buffer: Vec<u8>,
    /// Held while the buffer holds a long line.
    room: Room,
    /// The rest of this line has been refused already.
    is_skipping: bool,
    groups: mpsc::Sender<Replies<'a>>,
}

impl Reader<'_> {
    async fn run(mut self, stopping: &CancellationToken) {
        if sniff_encoding(&self.buffer).0 != encoding_rs::UTF_8 {
            return self.refuse(Code::Malformed.because("lines must be UTF-8, and this is UTF-16")).await;
        }
        let (mut read_size, mut line_began, mut is_closing) = (SMALLEST_READ, Instant::now(), false);
        loop {
            if self.take_whole_lines().await {
                line_began = Instant::now();
            }
            let (limits, has_half_a_line) =
                (self.intake.limits(), !self.buffer.is_empty() || self.is_skipping);
            if self.buffer.len() > LARGEST_READ && self.room.is_none() {
                self.room = self.intake.budget.room_to_read(limits.max_event_size).await;
                line_began = Instant::now();
            }
            self.buffer.shrink_to(if self.room.is_some() {
                usize::MAX
            } else {
                self.buffer.len() + 2 * read_size
            });
            self.buffer.reserve(read_size);
            let mut next = (&mut self.socket).take(read_size as u64);
            let read = tokio::select! {
                read = next.read_buf(&mut self.buffer) => read.unwrap_or(0),
                _ = timeout_at(line_began + limits.idle_timeout, std::future::pending::<()>()), if has_half_a_line => {
                    let message = format!("the line did not end within {}", show_duration(limits.idle_timeout));
                    return if !self.is_skipping { self.refuse(Code::Timeout.because(message)).await };
                }
                () = stopping.cancelled(), if !is_closing => {
                    // From now on the client's writes fail, and all that succeeded can still be read.
                    let _ = rustix::net::shutdown(self.socket.as_ref(), rustix::net::Shutdown::Read);
                    is_closing = true;
                    continue;
                }
            };
            if read == 0 {
                return self.take(self.buffer.len()).await;
            }
            if !has_half_a_line {
                line_began = Instant::now();
            }
            read_size = (2 * read).clamp(SMALLEST_READ, LARGEST_READ);
        }
    }

    /// Says whether a line has ended.
    async fn take_whole_lines(&mut self) -> bool {
        let limit = self.intake.limits().max_event_size;
        if self.is_skipping {
            let end = memchr::memchr(b'\n', &self.buffer);
            self.buffer.drain(..end.unwrap_or(self.buffer.len()));
            self.is_skipping = end.is_none();
        }
        let mut end = memchr::memrchr(b'\n', &self.buffer).map_or(0, |at| at + 1);
        if is_whole_object(&self.buffer[end..]) {
            end = self.buffer.len();
        }
        self.take(end).await;
        if self.buffer.len() > limit + SLACK {
            (self.buffer, self.room, self.is_skipping) = (Vec::new(), None, true);
            let limit = show_size(limit as u64);
            self.refuse(
                Code::TooLarge.because(format!("the line is longer than max_event_size, which is {limit}")),
            )
            .await;
        }
        end > 0
    }

    async fn take(&mut self, length: usize) {
        if length == 0 {
            return;
        }
        let Ok(place) = self.groups.reserve().await else { return };
        let room = [self.room.take(), self.intake.budget.room_to_store(length).await];
        place.send(self.intake.store_lines(&self.buffer[..length], room).await);
        self.buffer.drain(..length);
    }

    async fn refuse(&self, refusal: Refusal) {
        let reply = self.intake.replies(&[Some(refusal)], Vec::new());
        let _ = self.groups.send(std::future::ready(reply).boxed()).await;
    }
}

/// A client may wait for its reply without ending its last line or closing its side.
fn is_whole_object(text: &[u8]) -> bool {
    text.trim_ascii_end().ends_with(b"}") && serde_json::from_slice::<serde::de::IgnoredAny>(text).is_ok()
}
