//! A node's connections to the group's database: few while it is idle, and never more than it is allowed.

use std::collections::VecDeque;
use std::ops::{Deref, RangeInclusive};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fmt, io};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, SemaphorePermit, oneshot};
use tokio::time::timeout;

use super::Address;
use super::connection::{Connection, Identity, connection_failed, copy_of};
use super::schema_name::SchemaName;

/// What an idle node keeps, besides the connection of its lease.
const KEPT: usize = 3;
/// A further connection is closed once it has not been needed for this long.
const SPARE_LIFETIME: Duration = Duration::from_secs(3);
/// How long work that is not urgent waits for a connection, before a further one is opened.
const PATIENCE: Duration = Duration::from_millis(100);
const LONGEST_WAIT: Duration = Duration::from_secs(10);
/// After the server or a pooler has refused a further connection.
const PAUSE_AFTER_REFUSAL: Duration = Duration::from_secs(1);
const WAITING_STEP: Duration = Duration::from_millis(20);

/// `postgres` under `[storage]`, and the keys that go with it.
#[derive(Clone, Debug, PartialEq)]
pub struct DatabaseConfig {
    pub address: Address,
    pub schema: SchemaName,
    pub max_connections: usize,
    /// The operator says that the storage below PostgreSQL is replicated.
    pub is_replicated: bool,
}

impl DatabaseConfig {
    /// The least are for the lease, a change of the registry, lengthy work, and everything else.
    pub const CONNECTIONS: RangeInclusive<usize> = 4..=1000;

    pub fn at(address: Address) -> Self {
        Self { address, schema: SchemaName::default(), max_connections: 8, is_replicated: false }
    }
}

impl fmt::Display for DatabaseConfig {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.address.fmt(out)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// Events wait for it, so a further connection is opened at once.
    Urgent,
    /// A few quick statements, such as a poll.
    Brief,
    /// It may keep its connection for long, so it gets only a part of the pool.
    Lengthy,
}

pub struct Database {
    pool: Arc<Pool>,
    lengthy: Semaphore,
}

struct Pool {
    config: DatabaseConfig,
    identity: Arc<Identity>,
    /// One for each connection that may be open.
    slots: Arc<Semaphore>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// With the time since when. The last is lent first, so that the others grow old.
    idle: VecDeque<(Member, Instant)>,
    waiting: VecDeque<oneshot::Sender<io::Result<Member>>>,
    is_opening: bool,
    /// When and why the last try to open a connection failed, if it did.
    refusal: Option<(Instant, String)>,
    /// Until then the node counts as busy, and may keep more than [`KEPT`].
    busy_until: Option<Instant>,
}

struct Member {
    connection: Connection,
    _slot: OwnedSemaphorePermit,
}

/// Goes back to the pool when it is dropped, if it is in order.
pub struct Pooled<'a> {
    pool: &'a Pool,
    member: Option<Member>,
    _lengthy: Option<SemaphorePermit<'a>>,
}

impl Database {
    pub(super) fn new(config: DatabaseConfig) -> Self {
        let pool = Pool {
            identity: Arc::new(Identity::new(&config.schema)),
            slots: Arc::new(Semaphore::new(config.max_connections - 1)),
            state: Mutex::default(),
            config,
        };
        Self { lengthy: Semaphore::new(pool.size() / 2), pool: Arc::new(pool) }
    }

    pub fn config(&self) -> &DatabaseConfig {
        &self.pool.config
    }

    /// The `application_name` of all of this process's transactions.
    pub fn session_name(&self) -> &str {
        &self.pool.identity.session_name
    }

    /// Whoever holds one must not ask for a second, or the pool may run dry.
    pub async fn connection(&self, purpose: Purpose) -> io::Result<Pooled<'_>> {
        let lengthy = match purpose {
            Purpose::Lengthy => Some(self.lengthy.acquire().await.map_err(io::Error::other)?),
            Purpose::Urgent | Purpose::Brief => None,
        };
        let member = self.pool.lend(purpose).await?;
        Ok(Pooled { pool: &self.pool, member: Some(member), _lengthy: lengthy })
    }

    /// The one connection that the pool leaves room for: a node's for its lease, or an import's.
    pub async fn connect(&self) -> io::Result<Connection> {
        self.pool.connect().await
    }

    /// For when the server may have gone without a word, so that each would have to time out.
    pub fn close_idle(&self) {
        self.pool.state.lock().idle.clear();
    }
}

impl Pool {
    fn size(&self) -> usize {
        self.config.max_connections - 1
    }

    /// Counts one that is being opened too.
    fn open_connections(&self) -> usize {
        self.size() - self.slots.available_permits()
    }

    async fn connect(&self) -> io::Result<Connection> {
        // Boxed, or the TLS handshake's state would be part of every future that may need a connection.
        Box::pin(Connection::open(&self.config.address, self.identity.clone())).await
    }

    /// Takes whichever comes first, a connection that is given back or a new one. So a node that the
    /// server or a pooler allows only a few works on with those.
    async fn lend(self: &Arc<Self>, purpose: Purpose) -> io::Result<Member> {
        let asked_at = Instant::now();
        let mut turn = {
            let mut state = self.state.lock();
            if purpose == Purpose::Urgent {
                state.busy_until = Some(asked_at + SPARE_LIFETIME);
            }
            self.close_spare(&mut state);
            while let Some((member, _)) = state.idle.pop_back() {
                if member.connection.is_reusable() {
                    return Ok(member);
                }
            }
            let (waiter, turn) = oneshot::channel();
            state.waiting.retain(|waiter| !waiter.is_closed());
            state.waiting.push_back(waiter);
            turn
        };
        while asked_at.elapsed() < LONGEST_WAIT {
            if purpose == Purpose::Urgent || self.open_connections() < KEPT || asked_at.elapsed() >= PATIENCE
            {
                self.open_another();
            }
            if let Ok(given) = timeout(WAITING_STEP, &mut turn).await {
                return given.map_err(connection_failed)?;
            }
        }
        Err(connection_failed(match &self.state.lock().refusal {
            Some((_, why)) => format!("this node's connections are all in use, and it gets no other: {why}"),
            None => format!(
                "all {} connections of this node's pool are in use (`postgres_connections`)",
                self.config.max_connections
            ),
        }))
    }

    fn open_another(self: &Arc<Self>) {
        let mut state = self.state.lock();
        let was_just_refused =
            state.refusal.as_ref().is_some_and(|(at, _)| at.elapsed() < PAUSE_AFTER_REFUSAL);
        if state.is_opening || (was_just_refused && self.open_connections() > 0) {
            return;
        }
        let Ok(slot) = self.slots.clone().try_acquire_owned() else { return };
        (state.is_opening, state.busy_until) = (true, Some(Instant::now() + SPARE_LIFETIME));
        let pool = self.clone();
        tokio::spawn(async move {
            let opened = pool.connect().await.map(|connection| Member { connection, _slot: slot });
            let mut state = pool.state.lock();
            state.is_opening = false;
            state.refusal = opened.as_ref().err().map(|error| (Instant::now(), error.to_string()));
            match opened {
                Ok(member) => state.offer(member),
                Err(error) if pool.open_connections() == 0 => state.fail_waiters(error),
                Err(_) => {}
            }
        });
    }

    fn close_spare(&self, state: &mut State) {
        let is_busy = state.busy_until > Some(Instant::now());
        while self.open_connections() > KEPT
            && state.idle.front().is_some_and(|(_, since)| !is_busy || since.elapsed() >= SPARE_LIFETIME)
        {
            state.idle.pop_front();
        }
    }
}

impl State {
    fn offer(&mut self, member: Member) {
        let mut unwanted = Ok(member);
        while let Some(waiter) = self.waiting.pop_front() {
            match waiter.send(unwanted) {
                Ok(()) => return,
                Err(back) => unwanted = back,
            }
        }
        self.idle.extend(unwanted.map(|member| (member, Instant::now())));
    }

    /// The first gets the error itself, which at a start says whether waiting can help.
    fn fail_waiters(&mut self, error: io::Error) {
        let first = self.waiting.pop_front();
        self.waiting.drain(..).for_each(|waiter| _ = waiter.send(Err(copy_of(&error))));
        if let Some(first) = first {
            let _ = first.send(Err(error));
        }
    }
}

impl Deref for Pooled<'_> {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        &self.member.as_ref().expect("it is taken only by `drop`").connection
    }
}

impl Drop for Pooled<'_> {
    fn drop(&mut self) {
        match self.member.take() {
            Some(member) if member.connection.is_reusable() => self.pool.state.lock().offer(member),
            Some(member) if member.connection.is_lost() => self.pool.state.lock().idle.clear(),
            _ => {}
        }
    }
}
