//! Tells the log, and subscribers to `hookspool.*`, what happens at one endpoint.

use std::time::Duration;

use serde_json::json;
use tracing::{debug, error, info, warn};

use super::machine::Notice;
use crate::basics::name::EndpointName;
use crate::basics::time::Moment;
use crate::basics::units::show_duration;
use crate::config::Endpoint;
use crate::spool::{Spool, about_endpoint};
use crate::store::{Attempt, Verdict};

const LINES_PER_PERIOD: u32 = 5;
const PERIOD: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Reporter {
    period_ends: Moment,
    lines: u32,
    left_out: u64,
}

impl Reporter {
    /// An outage makes a few lines a minute, however many requests fail.
    pub fn log_attempt(&mut self, now: Moment, endpoint: &EndpointName, attempt: &Attempt) {
        let (endpoint, id, kind, number) = (&**endpoint, &attempt.delivery_id, &attempt.kind, attempt.number);
        let Some(error) = attempt.error.as_deref() else {
            return debug!(
                endpoint,
                id,
                r#type = kind,
                attempt = number,
                events = attempt.events.count(),
                "delivered"
            );
        };
        let what =
            if attempt.verdict == Verdict::Failed { "request failed" } else { "delivered, with a flaw" };
        if now >= self.period_ends {
            if self.left_out > 0 {
                warn!(endpoint, requests = self.left_out, "more requests failed; `hookspool log` lists them");
            }
            *self = Self { period_ends: now + PERIOD, ..Self::default() };
        }
        if self.lines < LINES_PER_PERIOD {
            self.lines += 1;
            warn!(endpoint, id, r#type = kind, attempt = number, error, "{what}");
        } else {
            self.left_out += 1;
            debug!(endpoint, id, r#type = kind, attempt = number, error, "{what}");
        }
    }
}

pub fn tell(spool: &Spool, subject: &Endpoint, notice: Notice) {
    let endpoint = &*subject.name;
    let (name, details, public) = match notice {
        Notice::Failing { error, public } => {
            warn!(
                endpoint,
                error = &*error,
                "the endpoint is failing; it gets fewer requests until one succeeds"
            );
            ("endpoint.failing", vec![("error", json!(error))], public)
        }
        Notice::Recovered { after, public } => {
            info!(endpoint, after = show_duration(after), "the endpoint has recovered");
            ("endpoint.recovered", vec![("failing_seconds", json!(after.as_secs()))], public)
        }
        Notice::Disabled { reason, public } => {
            error!(
                endpoint,
                reason = &*reason,
                "the endpoint is disabled; its events are held until `hookspool endpoint resume`"
            );
            ("endpoint.disabled", vec![("reason", json!(reason))], public)
        }
        Notice::Dead { events, reason, public } => {
            error!(endpoint, events, reason = &*reason, "events went to the dead queue");
            ("event.dead", vec![("count", json!(events)), ("reason", json!(reason))], public)
        }
    };
    if public {
        spool.announce(name, &about_endpoint(&subject.queue, &subject.metadata, &details));
    }
}
