//! Groups of daemons on real PostgreSQL servers, which the tests start. `tests/group/run` runs these,
//! and then the daemon's tests and the store's model against PostgreSQL.

#![allow(clippy::unwrap_used, reason = "a failed unwrap is a failed test")]

#[path = "../support/mod.rs"]
mod support;

mod ownership;
mod pair;

mod any_node;
mod connecting;
mod distance;
mod fault_run;
mod health;
mod import;
mod leases;
mod locks;
mod neighbours;
mod outbox;
mod poolers;
mod registry;
mod replication;
mod spreading;
mod starting;
mod upgrade;
