//! The events in which the daemon reports on itself.

use serde_json::{Value, json};

use super::Spool;
use crate::basics::name::QueueId;
use crate::event::{Draft, OWN_PREFIX, Refusal};
use crate::routing::{Allowance, TooDear};
use crate::store::Submission;

impl Spool {
    /// Queues `hookspool.NAME` if any endpoint of `tenant` wants it, even when the storage is full.
    pub async fn report(&self, name: &str, payload: &str, tenant: Option<&str>) -> Result<(), Refusal> {
        self.store_if_wanted(own_event(name, payload, tenant), Submission::urgent()).await
    }

    /// As [`Self::report`], for what a tenant can cause at will. So it is subject to the limits on storage.
    pub async fn report_change(&self, name: &str, payload: &Value) -> Result<(), Refusal> {
        self.store_if_wanted(own_event(name, &payload.to_string(), None), Submission::default()).await
    }

    /// As [`Self::report`], for news that the log carries as well, so that nobody need wait for it. News is
    /// small and reaches only the operator's endpoints, so it is routed at once, which keeps it in order.
    pub fn announce(&self, name: &str, payload: &Value) {
        let payload = payload.to_string();
        let event = own_event(name, &payload, None);
        let decision = self.router.read().decision(&event);
        drop(with_event(Submission::urgent(), &event, &decision.finish()).map(|it| self.store.submit(it)));
    }

    async fn store_if_wanted(&self, event: Draft<'_>, submission: Submission) -> Result<(), Refusal> {
        let cheap = (self.router.read().recipients(&event, &mut Allowance::default()))
            .map(|recipients| recipients.into_iter().cloned().collect());
        let recipients = match cheap {
            Ok(recipients) => recipients,
            Err(TooDear) => {
                Box::pin(self.decide(event.tenant.as_deref(), std::slice::from_ref(&event))).await.concat()
            }
        };
        match with_event(submission, &event, &recipients) {
            Some(submission) => self.store.submit(submission).await.map(drop),
            None => Ok(()),
        }
    }
}

/// The payload of an event about an endpoint. It says whose that is, so that an application can tell its customer.
pub fn about_endpoint(queue: &QueueId, metadata: &[(String, Value)], details: &[(&str, Value)]) -> Value {
    let mut payload = json!({ "endpoint": &**queue.endpoint() });
    if let Some(tenant) = queue.tenant().name().filter(|tenant| *tenant != "*") {
        payload["tenant"] = tenant.into();
    }
    if !metadata.is_empty() {
        payload["metadata"] = metadata.iter().cloned().collect();
    }
    for (name, value) in details {
        payload[*name] = value.clone();
    }
    payload
}

fn own_event<'a>(name: &str, payload: &'a str, tenant: Option<&'a str>) -> Draft<'a> {
    let kind = format!("{OWN_PREFIX}{name}").into();
    Draft { kind, payload, tenant: tenant.map(Into::into), ..Draft::default() }
}

/// `None` if there are no recipients.
fn with_event(mut submission: Submission, event: &Draft, recipients: &[QueueId]) -> Option<Submission> {
    (!recipients.is_empty()).then(|| {
        submission.push(event, &Vec::from_iter(recipients));
        submission
    })
}
