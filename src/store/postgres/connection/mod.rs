//! One connection to the database: transactions, pipelines and deadlines.
//!
//! Behind a pooler the next transaction may run in another session, which the application uses too. So every
//! statement is in a transaction, and each transaction begins with the settings that it needs, for itself alone.
//!
//! A statement is never cancelled, because a commit that is cancelled while it waits for a standby
//! reports success. A connection that fails or is slow is closed instead, and the caller gets an error.

mod error;
mod pooler;
mod statement;

use std::collections::HashMap;
use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::TryStreamExt;
use futures_util::future::{try_join, try_join_all};
use parking_lot::Mutex;
use tokio_postgres::{AsyncMessage, Client, Row, RowStream};
use tokio_util::task::AbortOnDropHandle;

use error::io_error;
pub use error::{LOCKED, connection_failed, copy_of, is_refusal};
use pooler::Peer;
pub(super) use statement::sql;
pub use statement::{Lock, Parameters, Statement};

use super::address::{self, Address};
use super::{SCHEMA_VERSION, SchemaName};
use crate::basics::text::printable;

/// For one round trip.
const DEADLINE: Duration = Duration::from_secs(10);

/// `try_join_all` promises to poll in order only while it has few futures.
const MOST_PIPELINED: usize = 30;

/// `DEFAULT` is what the operator has set for the server, the database or the role, and so undoes a `SET` by the
/// session's last user. A transaction can become read-only later, but not the reverse, so it begins as one that writes.
const BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED, READ WRITE;
    SET LOCAL statement_timeout = '10s';
    SET LOCAL SESSION AUTHORIZATION DEFAULT;
    SET LOCAL role TO DEFAULT;
    SET LOCAL default_transaction_read_only TO DEFAULT";
const COMMIT: &str = "COMMIT";
const ROLLBACK: &str = "ROLLBACK";

/// Whatever the server, the role or the session's last user have set. The tables swing between empty and
/// huge, faster than their statistics follow, so the planner is left no choice but the indexes. A node that
/// is frozen in a transaction must not keep its locks. The version is for `schema/guard.sql`.
const TRANSACTION_SETTINGS: &str = "SELECT
    set_config('search_path', $1, true),
    set_config('application_name', $2, true),
    set_config('hookspool.schema_version', $3::text, true),
    set_config('synchronous_commit', CASE WHEN $4 THEN 'off'
        WHEN current_setting('synchronous_commit') = 'remote_apply' THEN 'remote_apply' ELSE 'on' END, true),
    set_config('client_min_messages', 'warning', true),
    set_config('transaction_read_only', current_setting('default_transaction_read_only'), true),
    CASE WHEN current_setting('transaction_timeout', true) <> '0' THEN set_config('transaction_timeout', '0', true) END,
    set_config('lock_timeout', '6s', true),
    set_config('idle_in_transaction_session_timeout', '4s', true),
    set_config('plan_cache_mode', 'force_generic_plan', true),
    set_config('enable_indexscan', 'on', true),
    set_config('enable_tidscan', 'on', true),
    set_config('enable_nestloop', 'on', true),
    set_config('enable_seqscan', 'off', true),
    set_config('enable_bitmapscan', 'off', true),
    set_config('enable_hashjoin', 'off', true),
    set_config('enable_mergejoin', 'off', true),
    set_config('max_parallel_workers_per_gather', '0', true),
    set_config('jit', 'off', true)";

/// Only for a session that nobody else can get. They let the server, or another node, end the idle sessions
/// of a node that has gone without a word.
const OWN_SESSION_SETTINGS: &str = "SELECT
    set_config('application_name', $1, false),
    set_config('tcp_keepalives_idle', '10', false),
    set_config('tcp_keepalives_interval', '5', false),
    set_config('tcp_keepalives_count', '3', false),
    set_config('tcp_user_timeout', '10s', false)";

#[derive(Clone, Copy, PartialEq)]
pub enum Durability {
    /// The commit returns once it is on disk, and on the synchronous standbys' disks.
    Confirmed,
    /// A crash of the database may undo it.
    Lazy,
}

/// What all connections of a node have in common.
pub struct Identity {
    search_path: String,
    /// The `application_name` of its transactions.
    pub session_name: String,
}

impl Identity {
    pub fn new(schema: &SchemaName) -> Self {
        Self {
            // Unless it is named, the temporary tables of the session's other users come first.
            search_path: format!("{}, pg_temp", schema.quoted()),
            session_name: format!("hookspool {:016x}", rand::random::<u64>()),
        }
    }
}

/// Dropping it closes it, which undoes an open transaction.
pub struct Connection {
    client: Client,
    peer: Peer,
    identity: Arc<Identity>,
    prepared: Mutex<HashMap<&'static str, tokio_postgres::Statement>>,
    state: Mutex<State>,
    /// Such a warning is the only sign that a commit stopped waiting for the standby.
    warning: Arc<Mutex<Option<String>>>,
    _task: AbortOnDropHandle<()>,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Idle,
    InTransaction,
    /// A round trip has begun, and the database has not answered it.
    Unanswered,
    /// The database has answered with an error.
    Refused,
}

/// A statement on its way.
struct Call<'a> {
    text: &'static str,
    parameters: Vec<&'a dyn statement::Parameter>,
}

#[derive(Default)]
struct Output {
    rows: Vec<Row>,
    changed_rows: u64,
}

/// How a round trip leaves its transaction.
#[derive(Clone, Copy, PartialEq)]
enum Ending {
    Open,
    Commit,
    Rollback,
}

impl<'a> Call<'a> {
    fn all(statements: &'a [Statement<'_>]) -> Vec<Self> {
        let call = |statement: &'a Statement<'_>| Self {
            text: statement.text,
            parameters: statement.parameters.iter().map(|parameter| &**parameter as _).collect(),
        };
        statements.iter().map(call).collect()
    }

    fn plain(text: &'static str) -> Self {
        Self { text, parameters: Vec::new() }
    }
}

impl Connection {
    /// An [`address::ConnectError`] is kept inside the error.
    pub(super) async fn open(address: &Address, identity: Arc<Identity>) -> io::Result<Self> {
        // A pooler leaves this name on its idle sessions, so it must not be one whose sessions a node may end.
        let (client, socket) = address.connect("hookspool").await.map_err(connection_failed)?;
        let warning = Arc::default();
        let task = AbortOnDropHandle::new(tokio::spawn(drive(socket, Arc::clone(&warning))));
        let set_up = async {
            let peer = Peer::of(&client).await?;
            if peer == Peer::Server {
                let name = (&identity.session_name as _, tokio_postgres::types::Type::TEXT);
                client.query_typed(OWN_SESSION_SETTINGS, &[name]).await?;
            }
            Ok(peer)
        };
        let peer = in_time(Peer::OtherPooler, set_up).await?;
        let (prepared, state) = (Mutex::default(), State::Idle.into());
        Ok(Self { client, peer, identity, prepared, state, warning, _task: task })
    }

    pub fn is_reusable(&self) -> bool {
        *self.state.lock() == State::Idle && !self.client.is_closed()
    }

    /// Whether the server may have gone, and the node's other connections with it.
    pub(super) fn is_lost(&self) -> bool {
        *self.state.lock() == State::Unanswered
    }

    pub async fn query(&self, text: &'static str, parameters: &Parameters<'_>) -> io::Result<Vec<Row>> {
        Ok(self.run_one(text, parameters).await?.rows)
    }

    pub async fn query_opt(
        &self,
        text: &'static str,
        parameters: &Parameters<'_>,
    ) -> io::Result<Option<Row>> {
        Ok(self.query(text, parameters).await?.pop())
    }

    pub async fn query_one(&self, text: &'static str, parameters: &Parameters<'_>) -> io::Result<Row> {
        only_row(self.query(text, parameters).await?)
    }

    /// Gives the number of rows that it changed.
    pub async fn execute(&self, text: &'static str, parameters: &Parameters<'_>) -> io::Result<u64> {
        Ok(self.run_one(text, parameters).await?.changed_rows)
    }

    /// Runs statements in order, in one round trip, and gives the rows of each. Outside a transaction they
    /// are one of their own, which is confirmed.
    pub async fn run(&self, statements: &[Statement<'_>]) -> io::Result<Vec<Vec<Row>>> {
        self.run_ending(Durability::Confirmed, statements, self.ending_as_found()).await
    }

    /// Runs statements in a transaction of their own, and then undoes it.
    pub async fn rehearse(&self, statements: &[Statement<'_>]) -> io::Result<Vec<Vec<Row>>> {
        self.run_ending(Durability::Lazy, statements, Ending::Rollback).await
    }

    pub async fn begin(&self, durability: Durability) -> io::Result<()> {
        self.begin_with(durability, Vec::new()).await.map(drop)
    }

    /// Gives the rows of the last statement.
    pub async fn begin_with(
        &self,
        durability: Durability,
        statements: Vec<Statement<'_>>,
    ) -> io::Result<Vec<Row>> {
        Ok(self.begin_with_all(durability, &statements).await?.pop().unwrap_or_default())
    }

    /// Gives the rows of each statement.
    pub async fn begin_with_all(
        &self,
        durability: Durability,
        statements: &[Statement<'_>],
    ) -> io::Result<Vec<Vec<Row>>> {
        self.run_ending(durability, statements, Ending::Open).await
    }

    pub async fn commit(&self) -> io::Result<()> {
        self.commit_after(Vec::new()).await
    }

    /// After an error the transaction may have been committed or not.
    pub async fn commit_after(&self, statements: Vec<Statement<'_>>) -> io::Result<()> {
        self.run_ending(Durability::Confirmed, &statements, Ending::Commit).await.map(drop)
    }

    /// Undoes a transaction that has failed, so that the connection need not be closed.
    pub async fn roll_back(&self) {
        let before = std::mem::replace(&mut *self.state.lock(), State::Unanswered);
        let is_idle = match before {
            State::Idle => true,
            State::Unanswered => false,
            State::InTransaction | State::Refused => {
                in_time(self.peer, self.client.batch_execute(ROLLBACK)).await.is_ok()
            }
        };
        if is_idle {
            *self.state.lock() = State::Idle;
        }
    }

    /// Several statements without parameters, in a transaction that has begun. They may take long.
    pub(super) async fn run_script(&self, script: &str) -> io::Result<()> {
        self.execute("SET LOCAL statement_timeout = 0", &[]).await?;
        self.client.batch_execute(script).await.map_err(io_error)
    }

    fn ending_as_found(&self) -> Ending {
        if *self.state.lock() == State::InTransaction { Ending::Open } else { Ending::Commit }
    }

    async fn run_one(&self, text: &'static str, parameters: &Parameters<'_>) -> io::Result<Output> {
        let calls = vec![Call { text, parameters: parameters.to_vec() }];
        let mut outputs = self.round_trip(Durability::Confirmed, calls, self.ending_as_found()).await?;
        Ok(outputs.pop().unwrap_or_default())
    }

    async fn run_ending(
        &self,
        durability: Durability,
        statements: &[Statement<'_>],
        ending: Ending,
    ) -> io::Result<Vec<Vec<Row>>> {
        let outputs = self.round_trip(durability, Call::all(statements), ending).await?;
        Ok(outputs.into_iter().map(|output| output.rows).collect())
    }

    /// Begins a transaction with `durability`, unless one has begun.
    async fn round_trip(
        &self,
        durability: Durability,
        calls: Vec<Call<'_>>,
        ending: Ending,
    ) -> io::Result<Vec<Output>> {
        let (Identity { search_path, session_name }, is_lazy) =
            (&*self.identity, durability == Durability::Lazy);
        let before = std::mem::replace(&mut *self.state.lock(), State::Unanswered);
        let mut all = match before {
            State::Idle => {
                let parameters =
                    vec![search_path as _, session_name as _, &SCHEMA_VERSION as _, &is_lazy as _];
                vec![Call::plain(BEGIN), Call { text: TRANSACTION_SETTINGS, parameters }]
            }
            State::InTransaction => Vec::new(),
            State::Unanswered | State::Refused => {
                return Err(connection_failed("the connection to the database has failed"));
            }
        };
        let asked = all.len()..all.len() + calls.len();
        all.extend(calls);
        match ending {
            Ending::Open => {}
            Ending::Commit => all.push(Call::plain(COMMIT)),
            Ending::Rollback => all.push(Call::plain(ROLLBACK)),
        }
        let pipeline = async {
            let mut outputs = Vec::with_capacity(all.len());
            for part in all.chunks(MOST_PIPELINED) {
                outputs.extend(try_join_all(Vec::from_iter(part.iter().map(|call| self.send(call)))).await?);
            }
            Ok(outputs)
        };
        let result = in_time(self.peer, pipeline).await;
        *self.state.lock() = match &result {
            Ok(_) if ending == Ending::Open => State::InTransaction,
            Ok(_) => State::Idle,
            Err(error) if is_refusal(error) => State::Refused,
            Err(_) => State::Unanswered,
        };
        let mut outputs = result?;
        if let Some(warning) = self.warning.lock().take() {
            return Err(io::Error::other(format!("the database did not confirm a commit: {warning}")));
        }
        Ok(outputs.drain(asked).collect())
    }

    /// The statement is sent the first time that this is polled, so that several keep their order.
    async fn send(&self, Call { text, parameters }: &Call<'_>) -> Result<Output, tokio_postgres::Error> {
        if matches!(*text, BEGIN | COMMIT | ROLLBACK) {
            return self.client.batch_execute(text).await.map(|()| Output::default());
        }
        let values = Vec::from_iter(parameters.iter().map(|parameter| parameter.value()));
        let prepared = self.prepared.lock().get(text).cloned();
        if let Some(statement) = prepared {
            return collect(self.client.query_raw(&statement, values).await?).await;
        }
        let types = Vec::from_iter(parameters.iter().map(|parameter| parameter.sql_type()));
        let typed = Vec::from_iter(values.into_iter().zip(types.clone()));
        let unnamed = async { collect(self.client.query_typed_raw(text, typed).await?).await };
        if !self.peer.keeps_prepared_statements() {
            return unnamed.await;
        }
        // Waiting for the prepared statement would cost a round trip, perhaps under a lock.
        let (statement, output) = try_join(self.client.prepare_typed(text, &types), unnamed).await?;
        self.prepared.lock().entry(text).or_insert(statement);
        Ok(output)
    }
}

async fn collect(stream: RowStream) -> Result<Output, tokio_postgres::Error> {
    let (mut stream, mut rows) = (pin!(stream), Vec::new());
    while let Some(row) = stream.try_next().await? {
        rows.push(row);
    }
    Ok(Output { rows, changed_rows: stream.rows_affected().unwrap_or(0) })
}

async fn in_time<T>(
    peer: Peer,
    work: impl Future<Output = Result<T, tokio_postgres::Error>>,
) -> io::Result<T> {
    let late = |_| {
        let or_pool = if peer == Peer::Server { "" } else { ", or the pooler's pool may be full" };
        let why = format!("the database gave no answer in time; it may be waiting for a standby{or_pool}");
        io::Error::new(io::ErrorKind::TimedOut, why)
    };
    tokio::time::timeout(DEADLINE, work).await.map_err(late)?.map_err(io_error)
}

async fn drive(mut socket: address::Connection, warning: Arc<Mutex<Option<String>>>) {
    while let Some(Ok(message)) = poll_fn(|context| socket.poll_message(context)).await {
        // A pooler's own notices name no routine either.
        if let AsyncMessage::Notice(notice) = message
            && notice
                .routine()
                .map_or(notice.severity() != "NOTICE", |routine| routine == "SyncRepWaitForLSN")
        {
            *warning.lock() = Some(printable(notice.message()).into());
        }
    }
}

pub fn only_row(mut rows: Vec<Row>) -> io::Result<Row> {
    rows.pop().ok_or_else(|| io::Error::other("a row is missing from hookspool's tables"))
}
