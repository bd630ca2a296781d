//! What nodes ask of each other's drivers. A request goes to every other node, and whichever has the
//! driver acts on it, so the asker need not know who owns what.
//!
//! Messages are JSON, so that nodes of neighbouring versions understand each other.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout_at};

use super::{Node, Term};
use crate::basics::time::WallTime;
use crate::delivery::{Check, Command, LiveStats, Span, Tally};
use crate::event::{Code, Refusal, Seq};
use crate::store::postgres::group::NodeId;
use crate::store::{Attempt, Runs, Verdict};

/// Names are as [`crate::delivery::Drivers::get`] takes them.
#[derive(Clone, Serialize, Deserialize)]
pub enum Request {
    Obey(Vec<String>, Command),
    Check(String, Check),
    Sending(Vec<String>, Seq),
    Stats(Vec<String>),
    Chart(Vec<String>, Span),
}

#[derive(Serialize, Deserialize)]
pub enum Reply {
    /// The endpoints that have obeyed, or are sending the event.
    Names(Vec<String>),
    Checked(Option<CheckResult>),
    /// With whether the node has the driver, or only knows something of the endpoint.
    Stats(Vec<(String, bool, LiveStats)>),
    Chart(Vec<Tally>),
}

#[derive(Serialize, Deserialize)]
struct Message<Body> {
    inquiry: u64,
    is_reply: bool,
    body: Body,
}

/// The attempt of a test or a handshake.
#[derive(Serialize, Deserialize)]
pub struct CheckResult {
    has_passed: bool,
    at: WallTime,
    delivery_id: String,
    kind: String,
    micros: u64,
    status: Option<u16>,
    error: Option<Arc<str>>,
    response: String,
    response_headers: String,
}

impl From<Attempt> for CheckResult {
    fn from(attempt: Attempt) -> Self {
        let Attempt { at, delivery_id, kind, micros, status, error, response, response_headers, .. } =
            attempt;
        let has_passed = attempt.verdict == Verdict::Delivered;
        Self { has_passed, at, delivery_id, kind, micros, status, error, response, response_headers }
    }
}

impl From<CheckResult> for Attempt {
    fn from(result: CheckResult) -> Self {
        Self {
            verdict: if result.has_passed { Verdict::Delivered } else { Verdict::Failed },
            at: result.at,
            events: Runs::default(),
            delivery_id: result.delivery_id,
            kind: result.kind,
            number: 1,
            micros: result.micros,
            status: result.status,
            error: result.error,
            response: result.response,
            response_headers: result.response_headers,
        }
    }
}

type Answer = (NodeId, Result<Reply, Refusal>);

/// Where the replies to each open request go.
#[derive(Default)]
pub struct Inquiries(Mutex<HashMap<u64, mpsc::UnboundedSender<Answer>>>);

pub struct Inquiry<'a> {
    node: &'a Node,
    term: Arc<Term>,
    id: u64,
    /// The nodes that have yet to reply.
    pub awaited: BTreeSet<NodeId>,
    answers: mpsc::UnboundedReceiver<Answer>,
    deadline: Instant,
}

impl Inquiry<'_> {
    /// `None` once every node has replied or left, or the time is up.
    pub async fn next(&mut self) -> Result<Option<(NodeId, Reply)>, Refusal> {
        let mut views = self.node.view.subscribe();
        while !self.awaited.is_empty() {
            tokio::select! {
                biased;
                answer = timeout_at(self.deadline, self.answers.recv()) => {
                    let Ok(Some((sender, reply))) = answer else { break };
                    self.awaited.remove(&sender);
                    return Ok(Some((sender, reply?)));
                }
                () = self.term.ended.cancelled() => return Err(self.node.cut_off()),
                _ = views.changed() => {
                    let view = self.node.view();
                    self.awaited.retain(|id| view.node(*id).is_some_and(|node| node.state.is_live()));
                }
            }
        }
        Ok(None)
    }
}

impl Drop for Inquiry<'_> {
    fn drop(&mut self) {
        self.node.inquiries.0.lock().remove(&self.id);
    }
}

fn text(inquiry: u64, is_reply: bool, body: impl Serialize) -> String {
    serde_json::to_string(&Message { inquiry, is_reply, body }).expect("a message has only text for keys")
}

fn not_understood(_: serde_json::Error) -> Refusal {
    Code::Conflict.because("another node runs a version that does not understand this; ask that node")
}

impl Node {
    pub(super) async fn ask_others(
        &self,
        request: &Request,
        patience: Duration,
    ) -> Result<Inquiry<'_>, Refusal> {
        let (term, id, (sender, answers)) = (self.term()?, rand::random(), mpsc::unbounded_channel());
        let others: Vec<_> = self.view().live_besides(term.id).map(|node| node.id).collect();
        self.inquiries.0.lock().insert(id, sender);
        let awaited = others.iter().copied().collect();
        let inquiry = Inquiry { node: self, term, id, awaited, answers, deadline: Instant::now() + patience };
        if !others.is_empty() {
            inquiry.term.run(self.tables.send(inquiry.term.id, &others, &text(id, false, request))).await?;
            self.pace.hurry();
        }
        Ok(inquiry)
    }

    pub(super) fn read_message(self: &Arc<Self>, term: &Term, sender: NodeId, message: &str) {
        let Ok(Message::<&serde_json::value::RawValue> { inquiry, is_reply, body }) =
            serde_json::from_str(message)
        else {
            return;
        };
        if is_reply {
            if let Some(asker) = self.inquiries.0.lock().get(&inquiry) {
                let _ =
                    asker.send((sender, serde_json::from_str(body.get()).map_err(not_understood).flatten()));
            }
            return;
        }
        let (node, term, request) = (self.clone(), term.clone(), serde_json::from_str(body.get()));
        tokio::spawn(async move {
            let reply = match request {
                Ok(request) => node.carry_out(request).await,
                Err(error) => Err(not_understood(error)),
            };
            // If it is lost, the asker's time runs out.
            let _ = term.run(node.tables.send(term.id, &[sender], &text(inquiry, true, reply))).await;
        });
    }

    /// As far as it concerns this node's drivers.
    pub(super) async fn carry_out(&self, request: Request) -> Result<Reply, Refusal> {
        let drivers = &self.drivers;
        Ok(match request {
            Request::Obey(names, command) => {
                let obey = async |name: String| {
                    drivers.get(&name)?.obey(command).await.map(|obeyed| obeyed.map(|()| name))
                };
                let answers = FuturesUnordered::from_iter(names.into_iter().map(obey));
                Reply::Names(
                    answers.collect::<Vec<_>>().await.into_iter().flatten().collect::<Result<_, _>>()?,
                )
            }
            Request::Check(name, check) => match drivers.get(&name) {
                Some(driver) => Reply::Checked(driver.check(check).await.map(Into::into)),
                None => Reply::Checked(None),
            },
            Request::Sending(names, seq) => Reply::Names(drivers.sending(names, seq).await),
            Request::Stats(names) => {
                let known =
                    |name: String| drivers.stats_for_group(&name).map(|(has, stats)| (name, has, stats));
                Reply::Stats(names.into_iter().filter_map(known).collect())
            }
            Request::Chart(names, span) => Reply::Chart(drivers.chart(&names, span)),
        })
    }
}
