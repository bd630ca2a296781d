use crate::disk::Disk;
use crate::support::*;

const SIZE: usize = 100_000;

/// Submits until the daemon says that storage is full. Gives the first id that was refused.
fn fill(daemon: &Daemon, first: usize) -> usize {
    let refused = (first..)
        .map(|id| (id, daemon.post(events(id..id + 1, SIZE))))
        .find(|(_, reply)| reply.status != 202);
    let (id, reply) = refused.unwrap();
    assert_eq!(reply.expect(507)["error"]["code"], "storage_full");
    id
}

fn assert_all_arrive(daemon: &Daemon, receiver: &Receiver, count: usize) {
    daemon.wait_status("crm", json!({ "pending": 0, "dead": 0 }));
    assert_eq!(receiver.distinct_ids(), (0..count).map(|id| id.to_string()).collect());
}

#[test]
fn a_backlog_that_fills_the_disk_drains_and_intake_resumes() {
    let receiver = Receiver::ok();
    let site = Site::new(&endpoint("crm", &receiver.url, ""));
    // Smaller than one segment, so the one being written must be given back too.
    let _disk = Disk::new(&site, 16);
    let (mut daemon, mut next) = (site.start(), 0);
    for _ in 0..3 {
        daemon.order("crm", "pause");
        next = fill(&daemon, next);
        daemon = daemon.kill().start();
        daemon.order("crm", "resume");
        assert_all_arrive(&daemon, &receiver, next);
        wait_until("intake to resume", || daemon.post(events(next..next + 1, SIZE)).status == 202);
        next += 1;
    }
    assert!(next > 150, "{next}");
}

#[test]
fn a_disk_that_someone_else_fills_to_the_last_block_costs_nothing() {
    let receiver = Receiver::answering(500);
    let site = Site::new(&endpoint(
        "crm",
        &receiver.url,
        &format!("retry.schedule = [{}'1h']", "'10ms',".repeat(2000)),
    ));
    let _disk = Disk::new(&site, 32);
    let daemon = site.start();
    daemon.send(events(0..50, SIZE));
    let mut hog = std::fs::File::create(site.path("data/hog")).unwrap();
    wait_until("the queues to meet the full disk", || {
        let _ = std::io::copy(&mut std::io::repeat(1), &mut hog);
        daemon.log().contains("the queues cannot be saved")
    });
    assert_eq!(fill(&daemon, 50), 50);
    assert_eq!(daemon.get("/v1/endpoints/crm")["pending"], 50);

    hog.set_len(0).unwrap();
    receiver.answer(200);
    wait_until("intake to resume", || daemon.post(events(50..51, SIZE)).status == 202);
    assert_all_arrive(&daemon, &receiver, 51);
    daemon.wait_log("the queues are saved again");
}
