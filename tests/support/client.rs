//! Clients for the daemon's sockets, which share no code with it.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;

use super::{PATIENCE, Value};

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub head: String,
    pub text: String,
    /// `Null` if the text is not JSON.
    pub json: Value,
}

impl Reply {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.head
            .lines()
            .filter_map(|line| line.split_once(": "))
            .find(|(key, _)| key.eq_ignore_ascii_case(name))
            .map(|(_, value)| value)
    }

    #[track_caller]
    pub fn expect(self, status: u16) -> Value {
        assert_eq!(self.status, status, "{}", self.text);
        self.json
    }

    #[track_caller]
    pub fn expect_refusal(self, status: u16, cause: &str) -> Value {
        let error = self.expect(status)["error"].take();
        super::assert_has(error["message"].as_str().unwrap(), cause);
        error
    }
}

/// `line` is a method and a path, and each of `headers` a whole line.
pub fn request_text(line: &str, headers: &[&str], body: &[u8]) -> Vec<u8> {
    let headers: String = headers.iter().map(|header| format!("{header}\r\n")).collect();
    let head = format!(
        "{line} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n{headers}Content-Length: {}\r\n\r\n",
        body.len()
    );
    [head.as_bytes(), body].concat()
}

/// `None` if no whole answer came.
pub fn exchange(mut stream: impl Read + Write, request: &[u8]) -> Option<Reply> {
    let _ = stream.write_all(request);
    let (mut reader, mut head) = (BufReader::new(stream), String::new());
    while !head.ends_with("\r\n\r\n") {
        reader.read_line(&mut head).ok().filter(|read| *read > 0)?;
    }
    let mut reply =
        Reply { status: head[9..12].parse().unwrap(), head, text: String::new(), json: Value::Null };
    let mut body = vec![0; reply.header("content-length").map_or(0, |length| length.parse().unwrap())];
    reader.read_exact(&mut body).ok()?;
    reply.text = String::from_utf8(body).unwrap();
    reply.json = serde_json::from_str(&reply.text).unwrap_or_default();
    Some(reply)
}

/// A connection that speaks the line protocol.
pub struct Lines(pub BufReader<UnixStream>);

impl Lines {
    pub fn connect(socket: &Path) -> std::io::Result<Self> {
        let stream = UnixStream::connect(socket)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        Ok(Self(BufReader::new(stream)))
    }

    pub fn write(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.0.get_mut().write_all(bytes.as_ref()).unwrap();
        self
    }

    /// `None` once the daemon has closed the connection.
    pub fn reply(&mut self) -> Option<Value> {
        let mut line = String::new();
        self.0.read_line(&mut line).ok()?;
        line.ends_with('\n').then(|| serde_json::from_str(&line).unwrap())
    }
}
