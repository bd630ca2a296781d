//! The events, and the producers that submit them.

use std::ops::Range;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};

use futures_util::future::join_all;
use memchr::memmem;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::UnixStream;

pub const EVENT_SIZE: usize = 600;
pub const NUMBER_KEY: &[u8] = b"\"serial\":\"";

/// Ends inside a note, which pads the event to its size.
const PAYLOAD_START: &str = concat!(
    r#"{"serial":"0000000000","status":"paid","total":1250,"currency":"EUR","test":false,"#,
    r#""customer":{"ref":"c_4f9d2a71","region":"north","tier":2},"#,
    r#""items":[{"sku":"A-1001","count":2,"price":375},{"sku":"B-2002","count":1,"price":500}],"#,
    r#""tags":["web","returning"],"note":""#,
);
pub const NUMBER_DIGITS: usize = 10;

/// Lines of exactly `EVENT_SIZE` bytes that differ in their number, and perhaps their id.
#[derive(Clone)]
pub struct Events {
    line: Vec<u8>,
    number_at: usize,
    id_at: Option<usize>,
}

impl Events {
    pub fn new(kind: &str, with_ids: bool) -> Self {
        let id = if with_ids { r#""id":"0000000000000000","# } else { "" };
        Self { id_at: with_ids.then_some(7), ..Self::starting_with(id, kind) }
    }

    pub fn of_tenant(tenant: &str) -> Self {
        Self::starting_with(&format!(r#""tenant":"{tenant}","#), "order.paid")
    }

    fn starting_with(fields: &str, kind: &str) -> Self {
        let start = format!(r#"{{{fields}"type":"{kind}","payload":{PAYLOAD_START}"#);
        let note: String =
            "leave it at the door ".chars().cycle().take(EVENT_SIZE - start.len() - 4).collect();
        let line = format!("{start}{note}\"}}}}\n").into_bytes();
        Self { number_at: memmem::find(&line, NUMBER_KEY).unwrap() + NUMBER_KEY.len(), id_at: None, line }
    }

    pub fn write(&self, numbers: Range<usize>, out: &mut Vec<u8>) {
        for number in numbers {
            let start = out.len();
            out.extend_from_slice(&self.line);
            write_digits(number as u64, 10, &mut out[start + self.number_at..][..NUMBER_DIGITS]);
            if let Some(at) = self.id_at {
                // Scattered, as random ids are.
                write_digits(
                    (number as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15),
                    16,
                    &mut out[start + at..][..16],
                );
            }
        }
    }

    pub fn request(&self, path: &str, numbers: Range<usize>, out: &mut Vec<u8>) {
        out.clear();
        let head = format!(
            "POST {path} HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\nContent-Length: {}\r\n\r\n",
            numbers.len() * EVENT_SIZE
        );
        out.extend_from_slice(head.as_bytes());
        self.write(numbers, out);
    }

    /// Each connection sends its next request as soon as the last is answered.
    pub async fn post<S: AsyncRead + AsyncWrite + Unpin>(
        &self,
        connections: Vec<S>,
        path: &str,
        numbers: Range<usize>,
        per_request: usize,
    ) {
        let next = AtomicUsize::new(numbers.start);
        let produce = async |stream| {
            let (mut messages, mut request) = (Messages::new(stream), Vec::new());
            while let Some(first) =
                Some(next.fetch_add(per_request, Ordering::Relaxed)).filter(|first| *first < numbers.end)
            {
                self.request(path, first..numbers.end.min(first + per_request), &mut request);
                messages.exchange(&request).await;
            }
        };
        join_all(connections.into_iter().map(produce)).await;
    }

    /// Writes lines down one connection as fast as it takes them, and reads what comes back.
    pub async fn pipe(&self, socket: &Path, count: usize) {
        let (mut reader, mut writer) = UnixStream::connect(socket).await.unwrap().into_split();
        tokio::spawn(async move {
            let mut replies = vec![0; 64 << 10];
            while reader.read(&mut replies).await.is_ok_and(|read| read > 0) {}
        });
        let mut lines = Vec::new();
        for first in (0..count).step_by(100) {
            lines.clear();
            self.write(first..count.min(first + 100), &mut lines);
            writer.write_all(&lines).await.unwrap();
        }
    }
}

fn write_digits(mut number: u64, base: u64, digits: &mut [u8]) {
    for digit in digits.iter_mut().rev() {
        *digit = b"0123456789abcdef"[(number % base) as usize];
        number /= base;
    }
}

/// HTTP/1 messages that have a `Content-Length`, read with as little work as will do.
pub struct Messages<S> {
    pub stream: S,
    buffer: Vec<u8>,
    used: usize,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Messages<S> {
    pub fn new(stream: S) -> Self {
        Self { stream, buffer: Vec::with_capacity(4096), used: 0 }
    }

    /// The head and the body.
    pub async fn next(&mut self) -> Option<(&[u8], &[u8])> {
        self.buffer.drain(..self.used);
        let head = loop {
            match memchr::memchr_iter(b'\n', &self.buffer).find(|at| self.buffer[..*at].ends_with(b"\n\r")) {
                Some(at) => break at + 1,
                None => self.stream.read_buf(&mut self.buffer).await.ok().filter(|read| *read > 0)?,
            };
        };
        let mut starts =
            memchr::memchr_iter(b'\n', &self.buffer[..head]).map(|at| &self.buffer[at + 1..head]);
        let line = starts
            .find(|line| line.get(..16).is_some_and(|name| name.eq_ignore_ascii_case(b"content-length: ")))?;
        self.used =
            head + str::from_utf8(&line[16..memchr::memchr(b'\r', line)?]).ok()?.parse::<usize>().ok()?;
        self.buffer.reserve(self.used.saturating_sub(self.buffer.len()));
        while self.buffer.len() < self.used {
            self.stream.read_buf(&mut self.buffer).await.ok().filter(|read| *read > 0)?;
        }
        Some(self.buffer[..self.used].split_at(head))
    }

    /// Gives the body of the answer, which must be a success.
    pub async fn exchange(&mut self, request: &[u8]) -> &[u8] {
        self.stream.write_all(request).await.unwrap();
        let (head, body) = self.next().await.unwrap();
        assert!(head.starts_with(b"HTTP/1.1 20"), "{}", String::from_utf8_lossy(body));
        body
    }
}
