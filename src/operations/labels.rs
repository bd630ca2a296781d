//! What endpoints are called in the pages. No two that one caller sees are called the same.

use super::attempts::AttemptView;
use super::{Caller, Right, Scope, registration};
use crate::basics::name::{QueueId, Tenant};
use crate::basics::text::excerpt;
use crate::config::Endpoint;

/// The end of a generated name is random, and this much of it tells endpoints apart.
const TAIL_LENGTH: usize = 6;

/// A generated name says nothing to anybody, so the description or the host stands in for it.
pub fn label(caller: &Caller, name: &str) -> String {
    let Ok(scope) = caller.admit(Right::Read) else { return name.into() };
    let Some(endpoint) = scope.find_endpoint(name) else { return name.into() };
    let words = words(scope, &endpoint);
    if words == name || !may_be_confused(scope, &endpoint, &words) {
        return words;
    }
    match name.char_indices().nth_back(TAIL_LENGTH - 1) {
        Some((tail, _)) if registration::is_generated(name) => format!("{words} (…{})", &name[tail..]),
        _ => format!("{words} ({name})"),
    }
}

fn words(scope: &Scope, endpoint: &Endpoint) -> String {
    let is_generated = registration::is_generated(&endpoint.name);
    // A page shows any run of spaces as one.
    let description =
        endpoint.description.as_ref().map(|text| Vec::from_iter(text.split_whitespace()).join(" "));
    match description.filter(|text| !text.is_empty()) {
        Some(description) if is_generated || !scope.is_operator() => excerpt(&description, 60),
        _ if is_generated => endpoint.target.url.authority().into(),
        _ => endpoint.name.to_string(),
    }
}

/// The operator may have thousands, which are not compared for each row of a page.
fn may_be_confused(scope: &Scope, endpoint: &Endpoint, own_words: &str) -> bool {
    scope.tenant().is_none_or(|tenant| {
        let config = scope.daemon.config();
        config
            .endpoints
            .of_tenant(tenant)
            .any(|other| other.name != endpoint.name && words(scope, other) == own_words)
    })
}

/// The name under which an attempt's endpoint is found now: `NAME/TENANT` if the name has gone to another tenant.
pub fn endpoint_of(caller: &Caller, attempt: &AttemptView) -> String {
    let present = caller.admit(Right::Read).ok().and_then(|scope| scope.find_endpoint(&attempt.endpoint));
    match (present, &attempt.tenant) {
        (Some(present), Some(then)) if !present.queue.tenant().admits(Some(then)) => {
            QueueId::new(present.name.clone(), Tenant::One(then.clone())).qualified_name()
        }
        _ => attempt.endpoint.clone(),
    }
}
