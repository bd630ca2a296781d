//! The store on a real server. `tests/group/run` starts one, and runs these.

use std::sync::LazyLock;
use std::time::Duration;

use tokio::runtime::Runtime;
use tokio_postgres::Row;

use super::columns::{queue_id, unsigned};
use super::*;
use crate::basics::name::Tenant;
use crate::event::{Code, Draft, Seq};
use crate::store::tests::*;
use crate::store::*;

const NODE: i64 = 1;

static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());

/// A store in a database of its own.
struct Group {
    name: String,
    limits: Limits,
    store: Arc<PostgresStore>,
}

fn address(database: &str) -> Address {
    let server = std::env::var("HOOKSPOOL_TEST_POSTGRES").expect("run this through tests/group/with-server");
    Address::parse(&format!("{server}/{database}")).unwrap()
}

fn run_on_server(statement: &str) {
    RUNTIME.block_on(async {
        let (client, connection) = address("postgres").connect("test").await.unwrap();
        tokio::spawn(connection);
        client.batch_execute(statement).await.unwrap();
    });
}

fn open(name: &str, limits: Limits) -> Arc<PostgresStore> {
    RUNTIME.block_on(PostgresStore::open(DatabaseConfig::at(address(name)), limits)).unwrap()
}

impl Group {
    fn rows(&self, select: &'static str) -> Vec<Row> {
        self.store.block_on(async |connection| connection.query(select, &[]).await).unwrap()
    }

    fn number(&self, select: &'static str) -> u64 {
        unsigned(&self.rows(select)[0], 0)
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        let _ = self.store.close();
        run_on_server(&format!("DROP DATABASE {} WITH (FORCE)", self.name));
    }
}

impl Subject for Group {
    fn new(limits: Limits) -> Self {
        let name = format!("store_{:x}", rand::random::<u64>());
        run_on_server(&format!("CREATE DATABASE {name}"));
        Self { store: open(&name, limits), name, limits }
    }

    fn store(&self) -> Arc<dyn Store> {
        self.store.clone()
    }

    fn attach(&self, queue: &QueueId, settings: QueueSettings) {
        let queues = std::slice::from_ref(queue);
        self.store.configure(queue, settings);
        RUNTIME.block_on(self.store.declare(queues)).unwrap();
        assert_eq!(RUNTIME.block_on(self.store.take(NODE, queues)).unwrap(), queues);
    }

    fn detach(&self, queue: &QueueId) {
        self.store.detach(queue);
        self.store.unconfigure(queue);
        RUNTIME.block_on(self.store.retire(std::slice::from_ref(queue))).unwrap();
    }

    fn reclaim(&self) {
        let tidy = async |connection: &Connection| {
            self.store.tidy_queues(connection).await?;
            while self.store.reclaim(connection).await? {}
            Ok(())
        };
        self.store.block_on(tidy).unwrap();
    }

    /// A node keeps nothing, so all restarts are alike.
    fn restart(&mut self, _: Restart) {
        self.store.tasks.lock().clear();
        self.store.database.close_idle();
        self.store = open(&self.name, self.limits);
    }

    fn stored_queues(&self, _: Seq) -> Queues {
        let mut queues = Queues::new();
        for row in self.rows("SELECT body, name, tenant FROM entries JOIN queues ON id = queue") {
            let events = queues.entry(queue_id(row.get(1), row.get(2)).unwrap()).or_default();
            for entry in entries::Run::of(&row).unwrap().entries() {
                assert_eq!(events.insert(entry.seq, entry.state.place().into()), None);
            }
        }
        queues
    }

    fn check_accounts(&self, queues: &Queues) {
        let rows = self.rows("SELECT seq, size::int8 FROM events");
        let sizes: HashMap<Seq, u64> = rows.iter().map(|row| (unsigned(row, 0), unsigned(row, 1))).collect();
        for report in self.store.queue_reports().unwrap() {
            let held = queues.get(&report.id).into_iter().flatten();
            assert_eq!(report.bytes, held.map(|(seq, _)| sizes[seq]).sum::<u64>());
        }
        if self.number("SELECT count(*) FROM released") == 0 {
            let needed: HashSet<Seq> = queues.values().flatten().map(|(seq, _)| *seq).collect();
            let bytes: u64 = needed.iter().map(|seq| sizes[seq]).sum();
            assert_eq!(self.store.storage_report().unwrap().needed_bytes, bytes);
        }
    }
}

shared_tests!(Group, #[ignore = "needs PostgreSQL; tests/group/run runs it"]);

#[test]
#[ignore = "needs PostgreSQL; tests/group/run runs it"]
fn a_former_owner_can_neither_claim_nor_settle() {
    let (group, crm) = (roomy::<Group>(), queue("crm", Tenant::Any));
    let (former, heir, queues) = (&*group.store, open(&group.name, group.limits), [crm.clone()]);
    group.attach(&crm, QueueSettings::default());
    submit(former, [(of_tenant("a"), vec![&crm])]);
    assert_eq!(claim(former, &crm, 10), [1]);

    assert_eq!(RUNTIME.block_on(heir.take(NODE + 1, &queues)).unwrap(), []);
    RUNTIME.block_on(heir.disown(NODE, heir.clock.now())).unwrap();
    assert_eq!(RUNTIME.block_on(heir.take(NODE + 1, &queues)).unwrap(), queues);
    let mut delivered = vec![Settlement { events: Runs::one(1), outcome: Outcome::Delivered }];
    assert!(former.settle(&crm, &mut delivered).is_err());
    assert!(former.claim_events(&crm, want(10), &mut |_| ()).is_err());
    assert_eq!(former.take_lost(), queues);
    assert_eq!(claim(&*heir, &crm, 10), [1]);
    heir.close().unwrap();
}

#[test]
#[ignore = "needs PostgreSQL; tests/group/run runs it"]
fn no_row_is_left_of_what_has_been_delivered_and_has_left_the_history() {
    let group = Group::new(Limits { history_size: 0, dedupe_window: Duration::ZERO, ..Limits::default() });
    let (store, queues) = (&*group.store, ["one", "other"].map(|name| queue(name, Tenant::Any)));
    let event = |at: usize| {
        let (id, key) = (Some(at.to_string().into()), Some((at % 50).to_string().into()));
        (Draft { id, key, ..of_tenant("a") }, Vec::from_iter(&queues[..at % 3]))
    };
    queues.iter().for_each(|queue| group.attach(queue, QueueSettings { quota: None, ordered_by_key: true }));
    submit(store, (0..600).map(event));
    for queue in &queues {
        while store.queue_report(queue).unwrap().unwrap().pending > 0 {
            let events = claim(store, queue, 100);
            store.record_attempts(queue, &[Attempt::purge(events.iter().copied().collect(), "test")]);
            settle(store, queue, events, Outcome::Delivered);
        }
        group.detach(queue);
    }
    group.reclaim();
    let rows = "SELECT count(*) FROM (
        SELECT FROM events UNION ALL SELECT FROM ids UNION ALL SELECT FROM entries UNION ALL SELECT FROM turns
        UNION ALL SELECT FROM holders UNION ALL SELECT FROM released UNION ALL SELECT FROM settled
        UNION ALL SELECT FROM attempts UNION ALL SELECT FROM queues UNION ALL SELECT FROM arrivals) rows";
    assert_eq!(group.number(rows), 0);
    assert_eq!(store.storage_report().unwrap().needed_bytes, 0);
}

#[test]
#[ignore = "needs PostgreSQL; tests/group/run runs it"]
fn a_request_that_would_hold_up_the_group_is_refused_whole() {
    let group = roomy::<Group>();
    let queues = Vec::from_iter((0..1000).map(|number| queue(&number.to_string(), Tenant::Any)));
    let mut submission = Submission::default();
    for at in 0..=commit::MOST_ROWS / queues.len() {
        submission
            .push(&Draft { key: Some(at.to_string().into()), ..of_tenant("a") }, &Vec::from_iter(&queues));
    }
    assert_eq!(wait_for(group.store().submit(submission)).unwrap_err().code, Code::TooLarge);
    assert_eq!(group.number("SELECT count(*) FROM events"), 0);
}
