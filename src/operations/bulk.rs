//! What the actions on many events share: which events are meant, and counting them beforehand.

use std::fmt;
use std::io;
use std::ops::Range;
use std::str::FromStr;

use futures_util::future::OptionFuture;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Scope;
use super::paging::When;
use crate::basics::text::{count, quoted};
use crate::basics::time::{Moment, WallTime};
use crate::delivery::State;
use crate::event::{Code, Event, Refusal, Seq};
use crate::routing::{matches_pattern, shortest_pattern};
use crate::store::{Among, QueueReport, Runs, Search, Verdict};

const MOST_NAMED: usize = 3;
const NEVER: WallTime = WallTime::from_millis(i64::MAX);

#[derive(Default, Serialize, Deserialize, ToSchema)]
pub struct Count {
    /// The number of events.
    pub count: u64,
    /// Only from a dry run. With it, the action leaves out whatever has come since the count.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub upto: Option<Upto>,
    /// Why some of the replayed events will not be sent yet.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

/// The point at which a dry run counted. It is kept nowhere, so it holds on any node and after a restart.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Upto {
    /// Bounds deaths, and entries into a queue.
    pub(super) moment: Moment,
    pub(super) next_event: Seq,
    /// Bounds deliveries and purges, which the history records.
    pub(super) next_serial: u64,
    /// The request's, since a time such as `2h` moves.
    until: WallTime,
    /// Of the queue that the request's endpoint stood for.
    queue_hash: u32,
}

/// What a request's endpoint stands for at present, which a change of its tenant or its removal changes.
pub(super) struct NamedQueue {
    pub report: QueueReport,
    pub is_removed: bool,
}

impl NamedQueue {
    pub async fn find(scope: &Scope, name: &str) -> Result<Self, Refusal> {
        let report = scope.report(name).await?;
        let is_removed = scope.daemon.is_removed(&report.id).await?;
        if is_removed && scope.conditions.if_match.is_some() {
            return Err(Code::PreconditionFailed.because("the endpoint has been removed; nothing was done"));
        }
        Ok(Self { report, is_removed })
    }

    fn hash(named: Option<&Self>) -> u32 {
        let text = |named: &Self| format!("{} {}", named.is_removed, named.report.id.qualified_name());
        named.map_or(0, |named| crc32fast::hash(text(named).as_bytes()))
    }
}

impl Upto {
    /// The bounds for a request: those that it gave, new ones for a dry run, or else none.
    /// Also moves `until` back to what it was at the count.
    pub(super) async fn resolve(
        scope: &Scope,
        (given, dry_run): (Option<Self>, bool),
        named: Option<&NamedQueue>,
        until: &mut Option<When>,
    ) -> Result<Option<Self>, Refusal> {
        let (queue_hash, asked_until) = (NamedQueue::hash(named), until.map_or(NEVER, |until| until.0));
        let Some(upto) = given else {
            let new = dry_run.then(|| Self::now(scope, named, asked_until, queue_hash));
            return OptionFuture::from(new).await.transpose();
        };
        if upto.queue_hash != queue_hash {
            return Err(Code::Conflict.because(
                "the count was for another endpoint, or this one has been removed or has changed its tenant since; \
                 nothing was done, so count again",
            ));
        }
        if upto.until < asked_until {
            *until = Some(When(upto.until));
        }
        Ok(Some(upto))
    }

    /// Whatever has happened to the events by this point is in the store when it returns.
    async fn now(
        scope: &Scope,
        named: Option<&NamedQueue>,
        until: WallTime,
        queue_hash: u32,
    ) -> Result<Self, Refusal> {
        let queues = match named {
            Some(named) => vec![named.report.clone()],
            None => scope.blocking(|scope| scope.queues(None)).await?,
        };
        let moment = scope.daemon.store.clock().now();
        let busy = queues.iter().filter(|queue| queue.pending > 0);
        scope.daemon.sending(busy.map(|queue| queue.name.clone()).collect(), 0).await;
        scope
            .blocking(move |scope| {
                let store = &scope.daemon.store;
                // A tenant must not learn from this how many events others have.
                let among = scope.tenant().map_or(Among::All, |tenant| Among::OfTenant(tenant.into()));
                let next_event = store.events_before(&among, Seq::MAX, 1)?.span().end;
                let verdicts = vec![Verdict::Delivered, Verdict::Purged];
                let newest = store.attempts(&Search { verdicts, limit: 1, ..scope.search() })?.pop();
                let next_serial = newest.map_or(0, |found| found.serial + 1);
                Ok(Self { moment, next_event, next_serial, until, queue_hash })
            })
            .await
    }
}

impl fmt::Display for Upto {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { moment, next_event, next_serial, until, queue_hash } = self;
        write!(
            f,
            "{:x}-{next_event:x}-{next_serial:x}-{:x}-{queue_hash:x}",
            moment.as_micros(),
            until.as_millis()
        )
    }
}

impl FromStr for Upto {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let numbers: Option<Vec<_>> =
            text.split('-').map(|part| u64::from_str_radix(part, 16).ok()).collect();
        match numbers.as_deref() {
            Some(&[micros, next_event, next_serial, until, queue_hash])
                if let Ok(queue_hash) = queue_hash.try_into() =>
            {
                let (moment, until) =
                    (Moment::from_micros(micros), WallTime::from_millis(until.cast_signed()));
                Ok(Self { moment, next_event, next_serial, until, queue_hash })
            }
            _ => Err("`upto` must be as a dry run gave it"),
        }
    }
}

impl From<Upto> for String {
    fn from(upto: Upto) -> Self {
        upto.to_string()
    }
}

impl TryFrom<String> for Upto {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

pub(super) fn period(since: Option<When>, until: Option<When>) -> Result<Range<WallTime>, Refusal> {
    let bound =
        |given: Option<When>, otherwise| given.map_or(WallTime::from_millis(otherwise), |given| given.0);
    let period = bound(since, i64::MIN)..bound(until, i64::MAX);
    if period.end < period.start {
        return Err(Code::InvalidField.because("`until` is before `since`"));
    }
    Ok(period)
}

/// Chooses events by their type, and by when they were accepted.
pub(super) struct EventChoice {
    pattern: Option<String>,
    accepted: Option<Range<WallTime>>,
}

impl EventChoice {
    pub fn new(kind: Option<&str>, since: Option<When>, until: Option<When>) -> Result<Self, Refusal> {
        let accepted = since.or(until).map(|_| period(since, until)).transpose()?;
        Ok(Self { pattern: kind.map(shortest_pattern), accepted })
    }

    /// If so, no event need be read.
    pub fn is_everything(&self) -> bool {
        self.pattern.is_none() && self.accepted.is_none()
    }

    pub fn includes(&self, event: &Event) -> bool {
        self.pattern.as_deref().is_none_or(|pattern| matches_pattern(pattern, event.kind))
            && self.accepted.as_ref().is_none_or(|period| period.contains(&event.accepted_at))
    }

    /// Those that it includes among the events that `list` visits. `None` stands for all.
    pub fn among(
        &self,
        list: impl FnOnce(&mut dyn FnMut(&Event)) -> io::Result<Option<Seq>>,
    ) -> io::Result<Option<Runs>> {
        if self.is_everything() {
            return Ok(None);
        }
        let mut chosen = Runs::default();
        list(&mut |event| {
            if self.includes(event) {
                chosen.push(event.seq..event.seq + 1);
            }
        })?;
        Ok(Some(chosen))
    }
}

/// For events that are queued again: says of each of these endpoints that will not send them why not.
pub(super) async fn warnings_for(scope: &Scope, names: Vec<String>) -> Result<Vec<String>, Refusal> {
    let observed = scope.daemon.observe_named(names.clone()).await?;
    let mut warnings = Vec::from_iter(names.iter().zip(observed).filter_map(|(name, observed)| {
        let until = match observed.stats.state {
            State::Active | State::Failing => return None,
            State::Removed => "unless it is added again",
            State::Paused | State::Disabled => "until it is resumed",
            State::Unverified => "until it passes the handshake",
        };
        Some(format!("{} is {}, so nothing will send its events {until}", quoted(name), observed.stats.state))
    }));
    if warnings.len() > MOST_NAMED + 1 {
        let more = count(warnings.split_off(MOST_NAMED).len() as u64, "further endpoint");
        warnings.push(format!("{more} cannot send at present either"));
    }
    Ok(warnings)
}
