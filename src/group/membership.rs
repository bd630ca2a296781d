//! Joining the group, staying in it, and leaving it.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use tokio::time::{sleep, sleep_until, timeout, timeout_at};
use tokio_util::sync::CancellationToken;
use tracing::{error, info, warn};

use super::{Node, Term, process};
use crate::basics::fault_log::FaultLog;
use crate::spool::Lease;
use crate::store::postgres::Activity;
use crate::store::postgres::group::{Applicant, LeaseConnection, NodeId};

const LEASE: Duration = Duration::from_secs(6);
/// The part that the node uses, counted from before it asked. The rest is for its requests to be cut off.
const USABLE_LEASE: Duration = Duration::from_secs(5);
const RENEWAL_INTERVAL: Duration = Duration::from_secs(1);
/// Leaves time to try a new connection within the lease.
const RENEWAL_TIMEOUT: Duration = Duration::from_secs(2);
const RETRY_INTERVAL: Duration = Duration::from_millis(250);
/// After an outage of the database every lease has run out, and the first node back waits for the others.
const GRACE_AFTER_REJOINING: Duration = Duration::from_secs(3);
/// A node that cannot follow the group must not stay in it, since the others wait for its answers.
const LONGEST_BLINDNESS: Duration = Duration::from_secs(10);
/// For each step of leaving. If one fails, the lease runs out instead.
const LEAVING_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) async fn within<T>(limit: Duration, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    let late =
        |_| io::Error::new(io::ErrorKind::TimedOut, "the database does not answer, or does not commit");
    timeout(limit, work).await.map_err(late)?
}

impl Node {
    /// Returns once the node is a member, however long that takes. From then on it rejoins by itself.
    pub async fn join(self: &Arc<Self>) {
        tokio::spawn(self.clone().stay_a_member());
        self.has_joined.cancelled().await;
    }

    async fn stay_a_member(self: Arc<Self>) {
        let applicant = Applicant {
            name: self.name.clone(),
            pid: std::process::id().cast_signed(),
            pid_scope: process::pid_scope(),
        };
        let mut faults =
            FaultLog::new("cannot join the group; waiting for the database", "the database answers");
        while !self.is_leaving.load(Ordering::SeqCst) {
            let applied = self.apply_for_lease(&applicant).await;
            let Some((term, connection)) = faults.note(self.note_lease_result(applied)) else {
                sleep(RETRY_INTERVAL).await;
                continue;
            };
            tokio::spawn(self.clone().poll(term.clone()));
            tokio::spawn(self.clone().reconcile(term.clone()));
            term.ended.run_until_cancelled(self.keep_lease(&term, connection)).await;
            term.end();
            self.drivers.begin_stopping_all(Instant::now());
            if !self.is_leaving.load(Ordering::SeqCst) {
                let why = self.findings.lock().lease_error.clone();
                error!(why, "the lease has ended; this node sends and accepts nothing until it has rejoined");
            }
        }
    }

    async fn apply_for_lease(&self, applicant: &Applicant) -> io::Result<(Term, LeaseConnection)> {
        let connection = self.tables.connect_for_lease().await?;
        let neighbours = connection.neighbours(applicant).await?.into_iter();
        let dead: Vec<_> = neighbours.filter(|(_, pid)| process::has_ended(*pid)).map(|(id, _)| id).collect();
        if !dead.is_empty() {
            connection.evict(&[], &dead).await?;
        }
        let asked_at = Instant::now();
        let id = within(USABLE_LEASE, connection.join(applicant, LEASE)).await?;
        let lease = Arc::new(Lease::until(asked_at + USABLE_LEASE));
        Ok((Term { id, lease, ended: CancellationToken::new() }, connection))
    }

    /// Returns when the lease is lost.
    async fn keep_lease(&self, term: &Term, connection: LeaseConnection) {
        let grace = if self.has_joined.is_cancelled() { GRACE_AFTER_REJOINING } else { Duration::ZERO };
        let (evicts_from, mut connection) = (Instant::now() + grace, Some(connection));
        self.pace.note_success();
        while term.lease.is_held() {
            let asked_at = Instant::now();
            let time_left = term.lease.expiry().saturating_duration_since(asked_at);
            let renewed = within(time_left, self.renew(term, &mut connection, asked_at >= evicts_from)).await;
            let pause =
                if self.note_lease_result(renewed).is_ok() { RENEWAL_INTERVAL } else { RETRY_INTERVAL };
            sleep_until(term.lease.expiry().min(asked_at + pause).into()).await;
        }
    }

    /// The connection is kept only if all went well.
    async fn renew(
        &self,
        term: &Term,
        kept: &mut Option<LeaseConnection>,
        may_evict: bool,
    ) -> io::Result<()> {
        let connection = match kept.take() {
            Some(connection) => connection,
            None => self.tables.connect_for_lease().await?,
        };
        if self.pace.since_success() > LONGEST_BLINDNESS {
            return Err(io::Error::other("its other connections do not work"));
        }
        let asked_at = Instant::now();
        let Some(silent) = within(RENEWAL_TIMEOUT, connection.renew(term.id, LEASE)).await? else {
            term.lease.end();
            return Err(io::Error::other("the group has taken this node for dead"));
        };
        term.lease.extend_to(asked_at + USABLE_LEASE);
        if may_evict && !silent.is_empty() {
            within(RENEWAL_TIMEOUT, self.evict(&connection, &silent)).await?;
        }
        *kept = Some(connection);
        Ok(())
    }

    async fn evict(&self, connection: &LeaseConnection, silent: &[NodeId]) -> io::Result<()> {
        for node in connection.evict(silent, &[]).await? {
            warn!(node, "a node has not renewed its lease; its endpoints move to the others");
        }
        self.pace.hurry();
        Ok(())
    }

    fn note_lease_result<T>(&self, result: io::Result<T>) -> io::Result<T> {
        if result.is_err() {
            self.store.database().close_idle();
        }
        self.store.faults.note(Activity::Leasing, &result);
        self.findings.lock().lease_error = result.as_ref().err().map(ToString::to_string);
        result
    }

    /// Gives up each queue as soon as its requests have finished, which they must by `deadline`.
    pub async fn stop_delivering(&self, deadline: Instant) {
        self.is_leaving.store(true, Ordering::SeqCst);
        self.drivers.begin_shutting_down(deadline);
        let Ok(term) = self.term() else { return };
        let _ = within(LEAVING_TIMEOUT, self.tables.note_leaving(term.id)).await;
        let all_stopped = term.ended.run_until_cancelled(self.drivers.all_stopped());
        let _ = timeout_at((deadline + LEAVING_TIMEOUT).into(), all_stopped).await;
    }

    /// Waits for the store to close, and then ends the lease, so that the others need not wait for that.
    /// The database has all that was acknowledged, so a stop without it is no failure.
    pub async fn leave(&self, closing: impl Future<Output = io::Result<()>>) {
        let _ = within(LEAVING_TIMEOUT, closing).await;
        let term = self.term.load_full();
        term.end();
        match within(LEAVING_TIMEOUT, self.tables.remove_node(term.id)).await {
            Ok(()) => info!("left the group"),
            Err(error) => warn!(%error, "could not leave the group; the lease will run out instead"),
        }
    }
}
