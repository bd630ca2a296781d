//! What endpoints are called in the pages.

use super::{Caller, Right, registration};
use crate::basics::text::excerpt;

/// A generated name says nothing to anybody.
pub fn label(caller: &Caller, name: &str) -> String {
    let endpoint = caller.admit(Right::Read).ok().and_then(|scope| scope.find_endpoint(name));
    let is_generated = registration::is_generated(name);
    match endpoint.as_ref().filter(|_| is_generated || !caller.is_operator()) {
        Some(endpoint) if let Some(description) = &endpoint.description => excerpt(description, 60),
        Some(endpoint) if is_generated => endpoint.target.url.authority().into(),
        _ => name.into(),
    }
}
