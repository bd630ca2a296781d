//! The history of requests.

use std::fmt;
use std::io;
use std::time::{Duration, Instant};

use serde::{Deserialize, Deserializer, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::paging::{Page, When, bad_cursor, page_size};
use super::{Caller, Right, Scope};
use crate::basics::name::Tenant;
use crate::basics::time::WallTime;
use crate::event::Refusal;
use crate::store::{Attempt, Found, Runs, Search, Store, Verdict};

/// A purge may cover millions.
const MOST_LISTED_IDS: usize = 500;

/// The stores cannot search by status, so attempts are looked at in steps, and a page may end early.
const STEP: usize = 1024;
const LONGEST_SEARCH: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    #[serde(alias = "success")]
    Delivered,
    #[serde(alias = "failure")]
    Failed,
    /// The events were dropped without a request.
    Purged,
}

impl From<Verdict> for Outcome {
    fn from(verdict: Verdict) -> Self {
        match verdict {
            Verdict::Delivered => Self::Delivered,
            Verdict::Failed => Self::Failed,
            Verdict::Purged => Self::Purged,
        }
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct AttemptView {
    /// Grows with each entry of the history.
    pub serial: Option<u64>,
    pub time: WallTime,
    pub endpoint: String,
    /// The endpoint's, if it had one.
    #[serde(default)]
    pub tenant: Option<String>,
    pub outcome: Outcome,
    /// The event's id, or the batch's.
    pub delivery_id: String,
    /// The events' type, or `batch` if they differ.
    #[serde(rename = "type")]
    pub kind: String,
    /// How many events it carried: none for a test or a handshake.
    pub events: u64,
    /// The ids of those that are still kept.
    pub event_ids: Vec<String>,
    /// The `sequence` of each of `event_ids`.
    #[serde(default)]
    pub event_sequences: Vec<u64>,
    /// Counted from 1.
    pub attempt: u32,
    pub status: Option<u16>,
    pub duration_ms: f64,
    pub error: Option<String>,
    /// The first 1 KiB of the answer.
    pub response: String,
}

impl AttemptView {
    pub(super) fn new(
        serial: Option<u64>,
        (endpoint, tenant): (String, Option<&Tenant>),
        attempt: Attempt,
        event_ids: Vec<String>,
    ) -> Self {
        Self {
            serial,
            time: attempt.at,
            endpoint,
            tenant: tenant.and_then(Tenant::name).filter(|tenant| *tenant != "*").map(Into::into),
            outcome: attempt.verdict.into(),
            delivery_id: attempt.delivery_id,
            kind: attempt.kind,
            events: attempt.events.count(),
            event_ids,
            event_sequences: Vec::new(),
            attempt: attempt.number,
            status: attempt.status,
            duration_ms: attempt.micros as f64 / 1000.0,
            error: attempt.error.map(|error| error.to_string()),
            response: attempt.response,
        }
    }

    pub(super) fn found(
        store: &dyn Store,
        Found { serial, endpoint, tenant, attempt }: Found,
    ) -> io::Result<Self> {
        let (mut event_ids, mut event_sequences) = (Vec::new(), Vec::new());
        let events: Runs = attempt.events.seqs().take(MOST_LISTED_IDS).collect();
        store.read_events(&events, &mut |event| {
            event_ids.push(event.id.to_string());
            event_sequences.push(event.seq);
        })?;
        Ok(Self {
            event_sequences,
            ..Self::new(Some(serial), (endpoint, tenant.as_ref()), attempt, event_ids)
        })
    }

    /// The error, or else the status.
    pub fn result(&self) -> String {
        self.error.clone().or(self.status.map(|status| format!("HTTP {status}"))).unwrap_or_default()
    }

    /// A purge makes no request, so it has no number.
    pub fn number(&self) -> Option<u32> {
        (self.outcome != Outcome::Purged).then_some(self.attempt)
    }

    pub fn duration(&self) -> String {
        if self.outcome == Outcome::Purged {
            return "-".into();
        }
        crate::basics::units::show_duration(Duration::from_millis(self.duration_ms.ceil() as u64))
    }
}

#[derive(Clone, Default, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct AttemptQuery {
    /// Only those of this tenant's endpoints.
    pub tenant: Option<String>,
    pub endpoint: Option<String>,
    /// An event's id, or a batch's.
    pub event: Option<String>,
    #[param(inline)]
    pub outcome: Option<Outcome>,
    /// The status of the response.
    #[serde(default, deserialize_with = "status_code")]
    pub status: Option<u16>,
    #[param(value_type = Option<String>)]
    pub since: Option<When>,
    /// Only those before then.
    #[param(value_type = Option<String>)]
    pub until: Option<When>,
    /// Only entries with a greater `serial`.
    pub after: Option<u64>,
    pub limit: Option<usize>,
    pub cursor: Option<String>,
}

fn status_code<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<u16>, D::Error> {
    Option::deserialize(deserializer)
        .map_err(|_| serde::de::Error::custom("`status` must be one code, such as 500"))
}

pub(super) fn verdicts(wanted: Option<Outcome>) -> Vec<Verdict> {
    let all = [Verdict::Delivered, Verdict::Failed, Verdict::Purged];
    all.into_iter().filter(|verdict| wanted.is_none_or(|wanted| wanted == (*verdict).into())).collect()
}

/// Whether the history has an attempt of this endpoint, which may have been removed since.
pub(super) fn has_any(scope: &Scope, name: &str) -> Result<bool, Refusal> {
    let endpoint = Some(scope.name_in_history(name)?);
    let search = Search { endpoint, verdicts: verdicts(None), limit: 1, ..scope.search() };
    Ok(!scope.daemon.store.attempts(&search)?.is_empty())
}

/// Attempts, newest first. With `status`, a page may be short and still have a `next`.
pub async fn list(caller: &Caller, query: AttemptQuery) -> Result<Page<AttemptView>, Refusal> {
    let scope = caller.admit(Right::Read)?;
    let size = page_size(query.limit)?;
    let mut search = Search {
        tenant: scope.narrow(query.tenant)?,
        verdicts: verdicts(query.outcome),
        since: query.since.map(|since| since.0),
        until: query.until.map(|until| until.0),
        after_serial: query.after,
        before_serial: query.cursor.map(|cursor| cursor.parse().map_err(|_| bad_cursor())).transpose()?,
        limit: if query.status.is_some() { STEP } else { size + 1 },
        ..scope.search()
    };
    scope
        .blocking(move |scope| {
            let store = &*scope.daemon.store;
            if let Some(id) = query.event {
                search.events = Some(scope.events_with_id(&id)?).filter(|events| !events.is_empty());
                search.delivery_id = search.events.is_none().then_some(id);
            }
            search.endpoint =
                query.endpoint.as_deref().map(|name| scope.name_in_history(name)).transpose()?;
            let (found, next) = find(store, search, query.status, size)?;
            // The history outlives an endpoint, so an unknown name is an error only if nothing has it.
            if let Some(name) = query.endpoint.filter(|_| found.is_empty())
                && !has_any(scope, &name)?
            {
                scope.queue(&name)?;
            }
            let items =
                found.into_iter().map(|found| AttemptView::found(store, found)).collect::<Result<_, _>>()?;
            Ok(Page { items, next: next.map(|serial| serial.to_string()) })
        })
        .await
}

/// Up to `size` attempts, and the serial before which there may be more.
fn find(
    store: &dyn Store,
    mut search: Search,
    status: Option<u16>,
    size: usize,
) -> io::Result<(Vec<Found>, Option<u64>)> {
    let (began, mut found) = (Instant::now(), Vec::new());
    loop {
        let step = store.attempts(&search)?;
        search.before_serial = step.last().filter(|_| step.len() == search.limit).map(|last| last.serial);
        found.extend(step.into_iter().filter(|found| status.is_none() || found.attempt.status == status));
        if found.len() > size {
            found.truncate(size);
            let next = found.last().map(|last| last.serial);
            return Ok((found, next));
        }
        if search.before_serial.is_none() || began.elapsed() > LONGEST_SEARCH {
            return Ok((found, search.before_serial));
        }
    }
}
