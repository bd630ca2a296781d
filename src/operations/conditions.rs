//! What makes a request safe to send late or twice: `If-Match`, and `Idempotency-Key`.

use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::basics::time::WallTime;
use crate::daemon::Daemon;
use crate::event::{Code, Refusal};
use crate::registry::{Record, ResponseKey, tenant_hash};

/// For how long after its start a repeat waits for the first request, as after a double click.
const PATIENCE: Duration = Duration::from_secs(20);
const POLL_INTERVAL: Duration = Duration::from_millis(50);

pub const KEY_REUSED: &str = "this Idempotency-Key was used for another request; use a new one";

#[derive(Clone, Default)]
pub struct Conditions {
    /// Entity tags with commas between them, or `*`.
    pub if_match: Option<String>,
    pub idempotency: Option<Idempotency>,
}

pub(super) fn entity_tag(record: &Record) -> String {
    format!("\"{}\"", record.version())
}

impl Conditions {
    /// For an endpoint that exists. One of the config has no record.
    pub(super) fn check_version(&self, record: Option<&Record>) -> Result<(), Refusal> {
        let version = record.map(|record| record.version().to_string());
        // A proxy that compresses marks a tag as weak, and a shell takes its quotes off.
        let matches = |tag: &str| {
            let tag = tag.trim();
            tag == "*" || Some(tag.trim_start_matches("W/").trim_matches('"')) == version.as_deref()
        };
        if self.if_match.as_ref().is_none_or(|tags| tags.split(',').any(matches)) {
            return Ok(());
        }
        Err(Code::PreconditionFailed.because("the endpoint has changed since it was read; nothing was done"))
    }
}

/// Hashes of a request's key, and of what it asks.
#[derive(Clone)]
pub struct Idempotency {
    key: String,
    request: String,
}

/// What is kept under a key.
#[derive(Serialize, Deserialize)]
struct Entry {
    request: String,
    began_at: WallTime,
    /// JSON. `None` until the request is done.
    response: Option<String>,
}

impl Idempotency {
    pub fn new(key: &[u8], path: &str, body: &[u8]) -> Self {
        let request = Sha256::new_with_prefix(path).chain_update([0]).chain_update(body).finalize();
        Self { key: hex::encode(Sha256::digest(key)), request: hex::encode(request) }
    }

    /// Does `work` at most once for this key. The key is taken durably first, so not even a crash leads to a second time.
    pub(super) async fn once<T: Serialize + DeserializeOwned>(
        &self,
        daemon: &Daemon,
        tenant: Option<&str>,
        work: impl Future<Output = Result<T, Refusal>>,
    ) -> Result<T, Refusal> {
        let key = ResponseKey { tenant: tenant.map(tenant_hash), key: self.key.clone() };
        let began = Entry { request: self.request.clone(), began_at: WallTime::now(), response: None };
        while let Some(first) = daemon.get_or_put_response(key.clone(), to_json(&began)).await? {
            if let Some(response) = self.response_in(&first, began.began_at)? {
                return Ok(response);
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
        let result = work.await;
        let entry = match &result {
            Ok(response) => Some(to_json(&Entry { response: Some(to_json(response)), ..began })),
            // The work may have taken effect, so the key stays taken.
            Err(Refusal { code: Code::StorageFailed, .. }) => return result,
            Err(_) => None,
        };
        if let Err(refusal) = daemon.replace_response(key, entry).await {
            tracing::warn!(
                why = refusal.message,
                "the outcome of a request with an Idempotency-Key was not stored"
            );
        }
        result
    }

    /// `None` if the first request is worth waiting for.
    fn response_in<T: DeserializeOwned>(
        &self,
        entry: &str,
        asked_at: WallTime,
    ) -> Result<Option<T>, Refusal> {
        let unknown = || {
            Code::Conflict.because(
                "this repeats a request that is still running, or was interrupted; \
                 check whether that took effect before you ask anew",
            )
        };
        let Entry { request, began_at, response } = serde_json::from_str(entry).map_err(|_| unknown())?;
        if request != self.request {
            return Err(Code::Conflict.because(KEY_REUSED));
        }
        match response {
            Some(response) => serde_json::from_str(&response).map(Some).map_err(|_| unknown()),
            None if WallTime::now().since(began_at.min(asked_at)) < PATIENCE => Ok(None),
            None => Err(unknown()),
        }
    }
}

fn to_json(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("the API's types have only text as keys")
}
