//! Events that an operator sends to one endpoint, past the router.

use crate::basics::name::QueueId;
use crate::basics::text::quoted;
use crate::event::{Code, Draft, Refusal};
use crate::store::Submission;

/// Adds an event for one queue alone, whether or not its endpoint wants it, and even if it is a repeat.
pub fn route_to(queue: &QueueId, event: &Draft, submission: &mut Submission) -> Result<(), Refusal> {
    if !queue.tenant().admits(event.tenant.as_deref()) {
        let whose =
            event.tenant.as_deref().map_or("without a tenant".into(), |name| format!("of {}", quoted(name)));
        return Err(Code::Conflict.because(format!("the endpoint may not have events {whose}")));
    }
    submission.allow_repeats();
    submission.push(event, &[queue]);
    Ok(())
}
