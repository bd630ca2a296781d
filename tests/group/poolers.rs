//! A group behind PgBouncer, and within a small allowance of connections.

use std::thread;

use crate::ownership::endpoints;
use crate::support::postgres::{Application, Pooler, Pooling};
use crate::support::*;

/// Notes how each commit of events was to be synced.
const WATCH_COMMITS: &str = "
    CREATE TABLE public.commits (synchronous text);
    CREATE FUNCTION public.note() RETURNS trigger LANGUAGE plpgsql
        AS $$BEGIN INSERT INTO public.commits VALUES (current_setting('synchronous_commit')); RETURN NULL; END$$;
    CREATE CONSTRAINT TRIGGER note AFTER INSERT ON hookspool.events INITIALLY DEFERRED
        FOR EACH ROW EXECUTE FUNCTION public.note()";

fn connections(session: &Session) -> u64 {
    session.number(
        "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND application_name ^@ 'hookspool'",
    )
}

/// Many producers and operators at once, so that a node wants all the connections that it can get.
fn crowd(node: &Site, first_id: usize, mut meanwhile: impl FnMut()) {
    thread::scope(|scope| {
        let work = |ids: std::ops::Range<usize>| {
            for id in ids {
                node.send(event(id));
                node.get("/v1/status");
            }
        };
        let threads: Vec<_> =
            (0..10).map(|at| first_id + at * 5).map(|id| scope.spawn(move || work(id..id + 5))).collect();
        wait_until("the crowd to finish", || {
            meanwhile();
            threads.iter().all(|thread| thread.is_finished())
        });
    });
}

#[test]
fn a_group_leaves_nothing_in_the_sessions_that_it_shares_with_an_application() {
    for pooling in Pooling::ALL {
        let (database, receiver) = (Database::bare(), Receiver::ok());
        let size = if pooling == Pooling::Session { 20 } else { 2 };
        let pooler = Pooler::start(pooling, database.server_address(), size);
        let url = pooler.url(database.name());
        let _application = Application::start(&url);
        let nodes = [(); 2].map(|()| Site::at_url(&url, &endpoints(2, &receiver.url, "")).start());
        for id in 0..20 {
            nodes[id % 2].send(event(id));
        }
        for name in ["e0", "e1"] {
            nodes[0].wait_status(name, json!({ "delivered": 20, "pending": 0 }));
        }
        assert!(nodes.iter().all(|node| !node.log().contains("ERROR")), "{pooling:?}");
    }
}

#[test]
fn what_an_application_leaves_in_a_shared_session_changes_nothing_for_the_group() {
    for pooling in [Pooling::OldTransaction, Pooling::Transaction] {
        let (database, receiver) = (Database::bare(), Receiver::ok());
        let pooler = Pooler::start(pooling, database.server_address(), 1);
        let url = pooler.url(database.name());
        let node = Site::at_url(&url, &endpoint("crm", &receiver.url, "")).start();
        let session = database.session();
        session.run(WATCH_COMMITS);
        Session::new(&url).run(
            "SET synchronous_commit = off; SET search_path = public; SET default_transaction_isolation = serializable;
             CREATE TEMPORARY TABLE events (name text); CREATE TEMPORARY TABLE head (name text)",
        );
        node.send(event("a"));
        node.wait_status("crm", json!({ "delivered": 1 }));
        assert_eq!(session.run("SELECT * FROM commits"), [["on"]], "{pooling:?}");
    }
}

#[test]
fn an_applications_role_and_read_only_mode_stay_its_own_but_the_operators_default_holds() {
    for pooling in [Pooling::OldTransaction, Pooling::Transaction] {
        let (database, receiver) = (Database::bare(), Receiver::ok());
        let (name, session) = (database.name(), database.session());
        let pooler = Pooler::start(pooling, database.server_address(), 1);
        let application = Session::new(&pooler.url(name));
        session.run(&format!("CREATE ROLE {name}"));
        application.run(&format!("SET ROLE {name}; SET default_transaction_read_only = on"));
        let node = Site::at_url(&pooler.url(name), &endpoint("crm", &receiver.url, "")).start();
        node.send(event("a"));
        node.wait_status("crm", json!({ "delivered": 1 }));
        let settings = application.run("SELECT current_user, current_setting('transaction_read_only')");
        assert_eq!(settings, [[name, "on"]], "{pooling:?}");

        session.run(&format!("ALTER DATABASE {name} SET default_transaction_read_only = on"));
        session.run(&format!(
            "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = '{name}' AND pid <> pg_backend_pid()"
        ));
        wait_until("a refusal", || node.admin("GET /healthz", "").text.contains("read-only"));
        assert_eq!(node.post(event("b")).status, 503);
    }
}

#[test]
fn statements_are_prepared_only_where_their_names_are_safe() {
    let prepared = "SELECT count(*) FROM pg_prepared_statements WHERE statement ~ 'head'";
    for (pooling, are_safe) in [(Pooling::OldTransaction, false), (Pooling::Transaction, true)] {
        let database = Database::bare();
        let pooler = Pooler::start(pooling, database.server_address(), 1);
        let url = pooler.url(database.name());
        let node = Site::at_url(&url, "").start();
        node.send(event("a"));
        assert_eq!(Session::new(&url).number(prepared) > 0, are_safe, "{pooling:?}");
    }
}

#[test]
fn a_busy_node_stays_within_its_connections_and_an_idle_one_keeps_four() {
    for most in [4, 8] {
        let (database, receiver) = (Database::bare(), Receiver::ok());
        let config = format!("storage.postgres_connections = {most}\n{}", endpoints(5, &receiver.url, ""));
        let (node, session) = (Site::in_group(&database, &config).start(), database.session());
        // A session outlives its connection by a moment, so one sample alone proves nothing.
        crowd(&node, 0, || assert!((0..5).any(|_| connections(&session) <= most)));
        receiver.wait(250);
        wait_until("connections to be given back", || connections(&session) <= 4);
    }
}

#[test]
fn nodes_share_a_small_session_pool_and_one_that_gets_no_session_names_the_pool() {
    let (database, receiver) = (Database::bare(), Receiver::ok());
    let pooler = Pooler::start(Pooling::Session, database.server_address(), 9);
    let (url, config) = (pooler.url(database.name()), endpoints(2, &receiver.url, ""));
    let nodes = [(); 2].map(|()| Site::at_url(&url, &config).start());
    thread::scope(|scope| {
        for (at, node) in nodes.iter().map(|node| &node.site).enumerate() {
            scope.spawn(move || crowd(node, at * 100, || ()));
        }
    });
    receiver.wait(200);

    drop(nodes);
    let application = Vec::from_iter((0..9).map(|_| wait_for("a session", || Session::open(&url).ok())));
    let site = Site::at_url(&url, &config);
    let node = site.spawn(site.command(BINARY, &["run"]));
    node.wait_log("its pool is full");
    drop(application);
    node.ready().send(event("late"));
}

#[test]
fn a_role_with_few_connections_is_enough() {
    let (database, receiver) = (Database::bare(), Receiver::ok());
    let (name, address) = (database.name(), database.server_address());
    database.session().run(&format!(
        "CREATE ROLE {name} LOGIN CONNECTION LIMIT 3; CREATE SCHEMA hookspool AUTHORIZATION {name}"
    ));
    let node = Site::at_url(&format!("postgres://{name}@{address}/{name}"), &endpoints(2, &receiver.url, ""))
        .start();
    crowd(&node, 0, || ());
    receiver.wait(100);
}

#[test]
fn two_groups_share_a_database_and_a_pooler_under_two_schemas() {
    let database = Database::bare();
    let pooler = Pooler::start(Pooling::Transaction, database.server_address(), 2);
    let groups = ["billing", "user"].map(|schema| {
        let receiver = Receiver::ok();
        let config = format!("storage.postgres_schema = '{schema}'\n{}", endpoint("crm", &receiver.url, ""));
        (schema, Site::at_url(&pooler.url(database.name()), &config).start(), receiver)
    });
    for (schema, node, _) in &groups {
        assert_eq!(node.send(event("same"))["duplicate"], false);
        let insert = format!("INSERT INTO \"{schema}\".outbox (event) VALUES ('{}')", event(schema));
        database.session().run(&insert);
    }
    for (schema, node, receiver) in &groups {
        node.wait_status("crm", json!({ "delivered": 2, "pending": 0 }));
        assert_eq!(receiver.distinct_ids(), ["same", schema].map(String::from).into());
        assert_eq!(node.get("/v1/status")["group"]["nodes"].as_array().unwrap().len(), 1);
    }
    assert_eq!(database.session().value("SELECT to_regnamespace('hookspool')"), "");
}

#[test]
fn bad_values_of_the_keys_are_refused_with_their_cause() {
    for (key, cause) in [
        ("postgres_schema = 'a\"; DROP'", "a-z, 0-9 and _"),
        ("postgres_schema = ''", "a-z, 0-9 and _"),
        ("postgres_schema = 'public'", "a schema of its own"),
        ("postgres_connections = 3", "4"),
        ("postgres_replicated = 'yes'", "true or false"),
    ] {
        Site::at_url("postgres://127.0.0.1/app", &format!("storage.{key}")).cli("check").fails(78, cause);
    }
}
