//! Talks to the daemon over its sockets.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::path::PathBuf;

use bytes::Bytes;
use http::header::{HOST, IF_MATCH};
use http::{Method, Request};
use http_body_util::{BodyExt, Full};
use hyper_util::rt::TokioIo;
use serde::Serialize;
use serde::de::{Deserialize, DeserializeOwned};
use serde_json::value::RawValue;
use tokio::net::UnixStream;
use tokio::runtime::Runtime;

use super::{Exit, Failure, Globals, Outcome, output};
use crate::api::{CONFIG_HEADER, EVENTS_PATH, ErrorBody};
use crate::config::Sockets;
use crate::event::Refusal;
use crate::operations::paging::Page;

pub struct Client {
    socket: PathBuf,
    /// Where `submit` posts.
    events_target: String,
    wants_json: bool,
    if_match: Option<String>,
    runtime: Runtime,
}

/// The body of a successful answer.
pub struct Reply {
    pub text: String,
    /// The daemon's config has changed on disk, and has not been reloaded.
    pub config_is_stale: bool,
    wants_json: bool,
}

pub fn parse<'a, T: Deserialize<'a>>(text: &'a str) -> Result<T, Failure> {
    serde_json::from_str(text).map_err(|error| {
        Exit::Unreachable
            .because(format!("the answer makes no sense ({error}); is the daemon the same version?"))
    })
}

impl Reply {
    /// Prints the answer as it came with `--json`, and else through `for_people`.
    pub fn show<T: DeserializeOwned>(&self, for_people: impl FnOnce(T) -> Outcome) -> Outcome {
        if self.wants_json { output::json(&self.text) } else { for_people(parse(&self.text)?) }
    }
}

fn sockets(globals: &Globals) -> Result<Sockets, Failure> {
    let is_forbidden =
        |path| File::open(path).is_err_and(|error| error.kind() == ErrorKind::PermissionDenied);
    match (&globals.socket, &globals.config) {
        (Some(socket), _) => Ok(Sockets::beside(socket.clone())),
        (None, Some(config)) if !is_forbidden(config) => Ok(Sockets::named_in(config)?),
        // Producers have no right to read the system's config.
        (None, _) => Ok(Sockets::named_in(globals.config_path()).unwrap_or_default()),
    }
}

impl Client {
    pub fn producer(globals: &Globals) -> Result<Self, Failure> {
        Self::at(sockets(globals)?.events, globals)
    }

    /// Submits to one `endpoint` alone if that is given, which only an admin may.
    pub fn producer_for(endpoint: Option<&str>, globals: &Globals) -> Result<Self, Failure> {
        let Some(name) = endpoint else { return Self::producer(globals) };
        let events_target = format!("/v1/endpoints/{}/events", crate::basics::text::url_encoded(name));
        Ok(Self { events_target, ..Self::admin(globals)? })
    }

    pub fn admin(globals: &Globals) -> Result<Self, Failure> {
        let Sockets { events, admin } = sockets(globals)?;
        if globals.socket.is_none() {
            return Self::at(admin, globals);
        }
        // `--socket` may name either of the two, so that one setting serves every command.
        let given = Self::at(events, globals)?;
        match given.get("/openapi.json", &()) {
            Err(failure) if failure.exit == Exit::NoPermission && admin.exists() => {
                Ok(Self { socket: admin, ..given })
            }
            _ => Ok(given),
        }
    }

    fn at(socket: PathBuf, globals: &Globals) -> Result<Self, Failure> {
        Ok(Self {
            socket,
            events_target: EVENTS_PATH.into(),
            wants_json: globals.json,
            if_match: None,
            runtime: tokio::runtime::Builder::new_current_thread().enable_io().build()?,
        })
    }

    /// Its changes are refused unless the endpoint has this `ETag`.
    pub fn if_match(self, if_match: Option<String>) -> Self {
        Self { if_match, ..self }
    }

    pub fn get(&self, path: &str, query: &impl Serialize) -> Result<Reply, Failure> {
        let query = serde_urlencoded::to_string(query).map_err(io::Error::other)?;
        self.ask(Method::GET, &format!("{path}?{query}"), Bytes::new())
    }

    pub fn post(&self, path: &str, body: &impl Serialize) -> Result<Reply, Failure> {
        self.send(Method::POST, path, body)
    }

    pub fn send(&self, method: Method, path: &str, body: &impl Serialize) -> Result<Reply, Failure> {
        let body = serde_json::to_string(body).map_err(io::Error::other)?;
        self.ask(method, path, if body == "null" { Bytes::new() } else { body.into() })
    }

    /// Visits a list's items until `visit` says that it has had enough. Gives the cursor of the rest.
    pub fn each_item(
        &self,
        path: &str,
        query: &impl Serialize,
        mut visit: impl FnMut(&str) -> Result<bool, Failure>,
    ) -> Result<Option<String>, Failure> {
        let (query, mut cursor) =
            (serde_urlencoded::to_string(query).map_err(io::Error::other)?, String::new());
        loop {
            let reply = self.ask(
                Method::GET,
                &format!("{path}?{query}&cursor={}", crate::basics::text::url_encoded(&cursor)),
                Bytes::new(),
            )?;
            let page: Page<&RawValue> = parse(&reply.text)?;
            let mut wants_more = true;
            for item in page.items {
                wants_more = visit(item.get())?;
            }
            match page.next {
                // A list that can be polled repeats its cursor at the end.
                Some(next) if wants_more && next != cursor => cursor = next,
                next => return Ok(next),
            }
        }
    }

    pub fn submit(&self, events: Bytes) -> Result<Result<Reply, Refusal>, Failure> {
        self.exchange(Method::POST, &self.events_target, events)
    }

    fn ask(&self, method: Method, target: &str, body: Bytes) -> Result<Reply, Failure> {
        self.exchange(method, target, body)?.map_err(|refusal| Failure::refused(refusal, Exit::Usage))
    }

    fn exchange(&self, method: Method, target: &str, body: Bytes) -> Result<Result<Reply, Refusal>, Failure> {
        let mut request = Request::builder()
            .method(method)
            .uri(target)
            .header(HOST, "localhost")
            .header(&CONFIG_HEADER, "?");
        if let Some(tag) = &self.if_match {
            request = request.header(IF_MATCH, tag);
        }
        let request = request.body(Full::new(body));
        let request =
            request.map_err(|error| Exit::Usage.because(format!("the request cannot be made: {error}")))?;
        let stream = self
            .runtime
            .block_on(UnixStream::connect(&self.socket))
            .map_err(|error| self.unreachable(&error))?;
        let answered = self.runtime.block_on(async {
            let (mut sender, connection) =
                hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
            tokio::spawn(connection);
            let (head, body) = sender.send_request(request).await?.into_parts();
            Ok((head, body.collect().await?.to_bytes()))
        });
        let (head, body) = answered.map_err(|error: hyper::Error| {
            Exit::Unreachable.because(format!(
                "the daemon did not answer ({error}); the request may or may not have taken effect"
            ))
        })?;
        let text = String::from_utf8_lossy(&body).into_owned();
        Ok(if head.status.is_success() {
            let config_is_stale = head.headers.get(&CONFIG_HEADER).is_some_and(|state| state == "changed");
            Ok(Reply { text, config_is_stale, wants_json: self.wants_json })
        } else {
            Err(parse::<ErrorBody>(&text)?.error)
        })
    }

    fn unreachable(&self, error: &io::Error) -> Failure {
        let advice = match error.kind() {
            ErrorKind::PermissionDenied => {
                "producers need the socket's group, and admins need to be root or the daemon's user"
            }
            _ => {
                "start it with `hookspool run` or `systemctl start hookspool`, or point to it with --config or --socket"
            }
        };
        Exit::Unreachable
            .because(format!("cannot reach the daemon at {}: {error}; {advice}", self.socket.display()))
    }
}
