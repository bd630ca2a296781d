//! The number of transactions does not grow with the number of tenants.

use std::time::Duration;

use crate::support::postgres::{Relay, Server};
use crate::support::*;

const TENANTS: usize = 600;

const ROUND_TRIP: Duration = Duration::from_millis(60);

/// Every claim, and every transaction of outcomes or turns, has this in one statement. No poll has.
const READS_QUEUES: &str = "FROM queue_states WHERE id";

#[test]
fn starts_claims_outcomes_and_takeovers_of_many_queues_travel_together() {
    for order in ["false", "true", "'key'"] {
        let server = Server::start("fsync = off\nlog_statement = all\nlog_parameter_max_length = 0");
        let receiver = Receiver::ok();
        let relay = Relay::delaying(server.address, ROUND_TRIP);
        let keys = |at| format!("tenant = 't{at}'\nordered = {order}\ntimeout = '5m'");
        let config: String =
            (0..TENANTS).map(|at| endpoint(&format!("e{at}"), &receiver.url, &keys(at))).collect();
        let site = Site::at_url(&format!("postgres://postgres@{}/postgres", relay.address), &config);
        let session = server.session();
        for round in 1..=2 {
            let node = site.start();
            let event = |at| json!({ "type": "t", "tenant": format!("t{}", at % TENANTS), "key": "k", "payload": at });
            node.send(Value::from_iter((0..2 * TENANTS).map(event)).to_string());
            let delivered = || session.number("SELECT sum(delivered) FROM hookspool.queue_states") as usize;
            wait_until("all outcomes", || delivered() == round * 2 * TENANTS);
            assert!(!node.log().contains("the lease has ended"), "a lapse repeats events: {}", node.log());
            node.stop();
        }
        // One by one there would be at least two for each tenant in each round.
        let requests = server.log().matches(READS_QUEUES).count();
        assert!((4..TENANTS).contains(&requests), "ordered = {order}: {requests} requests");
        assert_eq!(receiver.count(), 4 * TENANTS);
    }
}
