use std::time::Duration;

use futures_util::FutureExt;

use super::*;

fn journal_bytes(store: &LocalStore) -> u64 {
    store.journal.segments().iter().map(|segment| segment.bytes).sum()
}

#[test]
fn a_long_list_of_recipients_is_stored_once_and_outlives_rewriting_and_a_rebuild() {
    let mut folder =
        Folder::new(Limits { min_free: 0, max_size: 200_000, history_size: 0, ..Limits::default() });
    let queues = Vec::from_iter((0..200).map(|number| queue(&format!("endpoint-{number}"), Tenant::Any)));
    let (all, few) = (Vec::from_iter(&queues), Vec::from_iter(&queues[..20]));
    submit(
        &*folder.store,
        (0..400).map(|at| (of_tenant("a"), if at % 2 == 0 { all.clone() } else { few.clone() })),
    );
    assert!(journal_bytes(&folder.store) < 40_000);

    submit(&*folder.store, [(of_tenant("a"), vec![])]);
    queues[1..].iter().for_each(|queue| _ = folder.store.purge_pending(queue, "test").unwrap());
    settle(&*folder.store, &queues[0], claim(&*folder.store, &queues[0], 398), Outcome::Delivered);
    folder.store.tidy(0).unwrap();
    assert!(journal_bytes(&folder.store) < 4000);
    folder.kill(|dir| {
        lose_queues(dir);
        std::fs::remove_dir_all(dir.join("history")).unwrap();
    });
    assert_eq!(
        [0, 19, 199].map(|at| folder.store.queue_report(&queues[at]).unwrap().unwrap().pending),
        [2, 2, 1]
    );
}

#[test]
fn tiny_held_events_between_large_delivered_ones_count_for_their_own_size() {
    let mut folder = roomy::<Folder>();
    let (quick, held, large) =
        (queue("quick", Tenant::Any), queue("held", Tenant::Any), format!("{:0>9999}", 1));
    let pair = || {
        [(Draft { payload: &large, ..of_tenant("a") }, vec![&quick]), (of_tenant("a"), vec![&quick, &held])]
    };
    submit(&*folder.store, (0..50).flat_map(|_| pair()));
    settle(&*folder.store, &quick, claim(&*folder.store, &quick, 100), Outcome::Delivered);
    let exactly = folder.store.queue_report("held").unwrap().unwrap().bytes;
    assert!(exactly < 5000);
    assert_eq!(folder.store.storage_report().unwrap().needed_bytes, exactly);
    folder.restart(Restart::Clean);
    assert_eq!(folder.store.storage_report().unwrap().needed_bytes, exactly);
}

#[test]
fn receipts_come_while_the_ledger_is_locked_and_the_queues_then_catch_up_from_the_journal() {
    let folder = roomy::<Folder>();
    let (store, queues) = (&*folder.store, ["a", "b"].map(|tenant| queue("crm", Tenant::One(tenant.into()))));
    let ledger = store.ledger.lock();
    for _ in 0..3 {
        submit(store, (0..12_000).map(|at| (of_tenant(["a", "b"][at % 2]), vec![&queues[at % 2]])));
    }
    drop(ledger);
    submit(store, [(of_tenant("a"), vec![&queues[0]])]);
    assert_eq!(claim(store, &queues[0], u64::MAX), Vec::from_iter((1..=36_001).step_by(2)));
    assert_eq!(
        store.queue_reports().unwrap().iter().map(|report| report.bytes).sum::<u64>(),
        store.journal.needed_bytes()
    );
}

#[test]
fn events_that_overtake_a_flood_enter_their_queues_once_also_through_a_kill() {
    // The larger flood does not fit into the inbox, and is read from the journal again.
    for flood in [10_000, 34_000] {
        let mut folder = roomy::<Folder>();
        let [flooded, quiet, entangled] =
            ["flooded", "quiet", "entangled"].map(|name| queue(name, Tenant::Any));
        let store = &*folder.store;
        let with_ttl = |at: u64| Draft { ttl: Some(Duration::from_secs(9000 + at % 2)), ..of_tenant("a") };
        let few = |queues: &[&QueueId]| submit(store, (0..3).map(|_| (of_tenant("b"), queues.to_vec())));
        let ledger = store.ledger.lock();
        few(&[&quiet, &entangled]);
        submit(store, (0..flood).map(|at| (with_ttl(at), vec![&flooded])));
        few(&[&quiet]);
        few(&[&entangled, &flooded]);
        few(&[&entangled]);
        drop(ledger);
        (0..20).for_each(|_| _ = few(&[&quiet]));
        let check = |store: &LocalStore| {
            let reports =
                ["flooded", "quiet", "entangled"].map(|name| store.queue_report(name).unwrap().unwrap());
            let counts = reports.map(|report| (report.pending, report.totals.queued));
            assert_eq!(counts, [flood + 3, 66, 9].map(|count| (count, count)));
        };
        check(store);
        folder.kill(|_| ());
        check(&folder.store);
    }
}

#[test]
fn attaching_rings_only_for_a_queue_with_events_and_an_empty_one_rings_for_its_first() {
    let (folder, crm) = (roomy::<Folder>(), queue("crm", Tenant::Any));
    let store = &*folder.store;
    let has_rung = |arrivals: &tokio::sync::Notify| {
        store.catch_up().unwrap();
        arrivals.notified().now_or_never().is_some()
    };
    for _ in 0..2 {
        let (_, arrivals) = store.attach(&crm);
        assert!(!has_rung(&arrivals));
        submit(store, [(of_tenant("a"), vec![&crm])]);
        assert!(has_rung(&arrivals));
        assert!(has_rung(&store.attach(&crm).1));
        assert_eq!(store.purge_pending(&crm, "test").unwrap(), 1);
    }
}

#[test]
fn a_claim_that_is_given_back_leaves_nothing_to_save() {
    let (folder, crm) = (roomy::<Folder>(), queue("crm", Tenant::Any));
    let (health, _) = folder.store.attach(&crm);
    submit(&*folder.store, [(of_tenant("a"), vec![&crm])]);
    folder.store.catch_up().and_then(|()| folder.store.checkpoint()).unwrap();
    settle(&*folder.store, &crm, claim(&*folder.store, &crm, 1), Outcome::Released);
    folder.store.set_health(&crm, health);
    let mut ledger = folder.store.ledger.lock();
    let (unsaved, next_seq) = ledger.plan_checkpoint(ledger::Deferred::Save);
    ledger.save_position(next_seq, folder.store.clock.read()).unwrap();
    assert_eq!((unsaved, ledger.db.unsynced_bytes()), (vec![], 0));
}

#[test]
fn queues_that_a_checkpoint_left_out_get_their_events_after_a_kill_and_the_others_no_repeats() {
    let mut folder = roomy::<Folder>();
    let queues = Vec::from_iter((0..100).map(|number| queue(&number.to_string(), Tenant::Any)));
    submit(&*folder.store, [(of_tenant("a"), Vec::from_iter(&queues))]);
    settle(&*folder.store, &queues[0], claim(&*folder.store, &queues[0], 1), Outcome::Delivered);
    folder.store.checkpoint().unwrap();
    folder.kill(|_| {});
    let pending = queues.iter().map(|queue| folder.store.queue_report(queue).unwrap().unwrap().pending);
    assert_eq!(Vec::from_iter(pending), [&[0][..], &[1; 99]].concat());
}

#[test]
fn an_event_that_the_journal_has_lost_does_not_hold_its_key() {
    let (mut folder, crm) = (roomy::<Folder>(), queue("crm", Tenant::Any));
    let by_key = QueueSettings { quota: None, ordered_by_key: true };
    folder.store.configure(&crm, by_key);
    submit(&*folder.store, (0..2).map(|_| (Draft { key: Some("k".into()), ..of_tenant("a") }, vec![&crm])));
    assert_eq!(claim(&*folder.store, &crm, 10), [1]);
    folder.store.checkpoint().unwrap();
    folder.kill(|dir| {
        let path = dir.join("journal/00000000000000000001.seg");
        std::fs::write(&path, [&[0], &std::fs::read(&path).unwrap()[1..]].concat()).unwrap();
    });
    folder.store.configure(&crm, by_key);
    assert_eq!([claim(&*folder.store, &crm, 10), claim(&*folder.store, &crm, 10)].concat(), [2]);
}

#[test]
fn a_lost_index_of_tenants_is_made_again() {
    let mut folder = Folder::new(Limits { min_free: 0, max_size: 200_000, ..Limits::default() });
    for _ in 0..20 {
        submit(
            &*folder.store,
            (0..150).map(|at| (of_tenant(if at == 0 { "small" } else { "large" }), vec![])),
        );
    }
    folder.reclaim();
    folder.kill(|dir| std::fs::remove_dir_all(dir.join("tenants")).unwrap());
    let listed = folder.store.events_before(&Among::OfTenant("small".into()), Seq::MAX, 40).unwrap();
    assert_eq!(listed, (1..3000).step_by(150).collect());
}

#[test]
fn retries_whose_slots_collide_stay_apart_and_are_all_made_due() {
    let (folder, crm) = (roomy::<Folder>(), queue("crm", Tenant::Any));
    let store = &*folder.store;
    submit(store, (0..600).map(|_| (of_tenant("a"), vec![&crm])));
    for seq in claim(store, &crm, 600) {
        // As after a restart, the count meets slots that are taken.
        store.ledger.lock().edit(&crm).queue.slots_booked = seq % 300;
        let due = crate::basics::time::Moment::from_micros(
            store.clock.now().as_micros() / 1_000_000_000 * 1_000_000_000 + 9_000_000_000,
        );
        settle(store, &crm, [seq], Outcome::Retry { tries: Tries::of_attempts(1), due });
    }
    assert_eq!(store.retry_now(&crm).unwrap(), 600);
    let claimed = store.claim(&crm, Want { retries: 1000, ..want(0) }, |_| ()).unwrap();
    assert_eq!(claimed.retries.len(), 600);
}
