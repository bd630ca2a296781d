//! The real binary, through its sockets and its command line. Needs nothing but Rust.

#![allow(clippy::unwrap_used, reason = "a failed unwrap is a failed test")]

#[path = "../support/mod.rs"]
mod support;

mod access;
mod backlogs;
mod browsing;
mod budgets;
mod bulk;
mod commands;
mod conditions;
mod connections;
mod damage;
mod dashboard;
mod dead_queue;
mod dear_tenants;
mod delivery;
mod early_answers;
mod endpoint_keys;
mod event_history;
mod formats;
mod forms;
mod guard;
mod history;
mod hostile_receivers;
mod http2;
mod intake;
mod isolation;
mod keys;
mod layers;
mod lifecycle;
mod limits;
mod logging;
mod oauth2;
mod own_events;
mod portal;
mod producers;
mod receivers;
mod registration;
mod reload;
mod search;
mod shared_ids;
mod templates;
mod tenants;
mod tls;
mod trace_context;
mod trouble;
mod typing;
mod upgrade;
