//! One attempt in full. Its answer was recorded, but its request is rebuilt.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::attempts::{AttemptView, verdicts};
use super::preview::ShownRequest;
use super::{Caller, Right, Scope};
use crate::basics::text::quoted;
use crate::config::Origin;
use crate::event::{Code, Refusal};
use crate::format::{Content, looks_like_batch};
use crate::store::{Found, Search, Verdict};
use crate::transport::HIDDEN;

const REBUILT: &str = "Rebuilt, not recorded: it differs from what was sent if the endpoint has changed since. \
                       Secrets are hidden.";

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Exchange {
    #[serde(flatten)]
    pub attempt: AttemptView,
    /// Names and values, up to 1 KiB, with secrets hidden.
    #[schema(value_type = Vec<Vec<String>>)]
    pub response_headers: Vec<(String, String)>,
    /// Rebuilt from the events and the endpoint's present settings.
    pub request: Option<ShownRequest>,
    /// Says that the request is rebuilt, or why there is none.
    pub request_note: String,
}

/// One attempt, with its request and the headers of its answer.
pub async fn show(caller: &Caller, serial: String) -> Result<Exchange, Refusal> {
    let scope = caller.admit(Right::Read)?;
    scope
        .blocking(move |scope| {
            let unknown =
                || Code::NotFound.because(format!("the history has no attempt {}", quoted(&serial)));
            let (store, serial) = (&*scope.daemon.store, serial.parse::<u64>().map_err(|_| unknown())?);
            let search = Search {
                after_serial: serial.checked_sub(1),
                before_serial: Some(serial.saturating_add(1)),
                verdicts: verdicts(None),
                limit: 1,
                ..scope.search()
            };
            let found = store.attempts(&search)?.pop().ok_or_else(unknown)?;
            let headers = found.attempt.response_headers.lines().filter_map(|line| line.split_once(": "));
            let response_headers = headers.map(|(name, value)| (name.into(), value.into())).collect();
            let (request, request_note) = match rebuild(scope, &found)? {
                Ok(request) => (Some(request), REBUILT.into()),
                Err(why) => (None, why),
            };
            Ok(Exchange {
                attempt: AttemptView::found(store, found)?,
                response_headers,
                request,
                request_note,
            })
        })
        .await
}

/// The inner error says why it cannot be done.
fn rebuild(scope: &Scope, found: &Found) -> Result<Result<ShownRequest, String>, Refusal> {
    let (attempt, config) = (&found.attempt, scope.daemon.config());
    let cannot =
        |why: &str| Ok(Err(format!("Requests are not recorded, and this one cannot be rebuilt: {why}.")));
    if attempt.verdict == Verdict::Purged {
        return Ok(Err("None was made.".into()));
    }
    if attempt.events.is_empty() {
        return cannot("a test or a handshake is made up as it is sent");
    }
    let endpoint = config
        .endpoints
        .get(&*found.endpoint)
        .filter(|endpoint| found.tenant.as_ref().is_none_or(|then| then == endpoint.queue.tenant()));
    let Some(endpoint) = endpoint else { return cannot("its endpoint has been removed") };
    let (mut envelopes, mut is_batch) = (Vec::new(), attempt.events.count() > 1);
    scope.daemon.store.read_events(&attempt.events, &mut |event| {
        is_batch |=
            looks_like_batch(&attempt.delivery_id) && *attempt.delivery_id != *endpoint.wire.id_of(event);
        envelopes.push(endpoint.wire.content(event));
    })?;
    if (envelopes.len() as u64) < attempt.events.count() {
        return cannot("not all of its events are still kept");
    }
    let content = match envelopes.into_iter().collect::<Result<Vec<_>, _>>() {
        Ok(members) if is_batch => Content::batch(&endpoint.name, &members),
        Ok(mut alone) => alone.remove(0),
        Err(why) => return cannot(&why),
    };
    let content = Content { id: attempt.delivery_id.as_str().into(), ..content };
    let mut request = ShownRequest::of(endpoint, &content, attempt.at);
    // Whoever has a signature can repeat the request, so it is for those who may know the secret.
    if !scope.is_operator() && (!scope.may_manage() || endpoint.origin == Origin::File) {
        for name in endpoint.wire.header_names() {
            request.headers.insert(name, HIDDEN.into());
        }
    }
    Ok(Ok(request))
}
