use super::*;
use crate::event::IdClash;

pub fn a_stuck_key_holds_up_no_other_also_after_a_restart_and_then_drains_in_order<S: Subject>() {
    let (mut subject, crm) = (roomy::<S>(), queue("crm", Tenant::Any));
    let by_key = QueueSettings { quota: None, ordered_by_key: true };
    let keyed =
        |tenant, key: &'static str| (Draft { key: Some(key.into()), ..of_tenant(tenant) }, vec![&crm]);
    subject.attach(&crm, by_key);
    submit(
        &*subject.store(),
        (0..500).map(|_| keyed("a", "stuck")).chain([keyed("a", "other"), keyed("b", "stuck")]),
    );
    assert_eq!(claim(&*subject.store(), &crm, 10), [1, 501, 502]);
    settle(&*subject.store(), &crm, [1], retry_in(&*subject.store(), 1, 3600));

    subject.restart(Restart::Clean);
    let store = &*subject.store();
    subject.attach(&crm, by_key);
    submit(store, [keyed("a", "stuck"), keyed("a", "other"), (of_tenant("a"), vec![&crm])]);
    assert_eq!(claim(store, &crm, 10), [501, 502, 505]);
    settle(store, &crm, [501, 502, 505], Outcome::Delivered);
    assert_eq!(claim(store, &crm, 10), [504]);
    assert_eq!(store.queue_report("crm").unwrap().unwrap().blocked, 500);

    store.retry_now(&crm).unwrap();
    assert!(claim(store, &crm, 10).is_empty());
    settle(store, &crm, [1], Outcome::Dead { attempts: 2, reason: "test".into() });
    for seq in (2..=500).chain([503]) {
        assert_eq!(claim(store, &crm, 10), [seq]);
        settle(store, &crm, [seq], Outcome::Delivered);
    }
}

pub fn a_probe_from_anywhere_in_a_backlog_gets_only_the_first_event_of_a_key<S: Subject>() {
    let (subject, crm) = (roomy::<S>(), queue("crm", Tenant::Any));
    let store = &*subject.store();
    subject.attach(&crm, QueueSettings { quota: None, ordered_by_key: true });
    submit(
        store,
        (0..900).map(|at| (Draft { key: Some((at / 3).to_string().into()), ..of_tenant("a") }, vec![&crm])),
    );
    assert_eq!(store.queue_report(&crm).unwrap().unwrap().pending, 900);
    for (start, expected) in [(Start::Newest, 898), (Start::Anywhere(451), 454), (Start::Oldest, 1)] {
        let probe = store.claim(&crm, Want { start, ..want(1) }, |_| ()).unwrap().fresh;
        assert_eq!(Vec::from_iter(probe.iter().map(|item| item.seq)), [expected]);
        settle(store, &crm, [expected], Outcome::Released);
    }
}

pub fn a_repeat_has_the_same_tenant_id_and_type_and_other_events_with_the_id_are_marked<S: Subject>() {
    let mut subject = S::new(Limits { min_free: 0, max_size: 100_000, ..Limits::default() });
    let long = "é".repeat(128);
    let draft = |tenant, kind: &'static str, id: &str| Draft {
        kind: kind.into(),
        id: Some(id.to_owned().into()),
        ..of_tenant(tenant)
    };
    let clash = |in_tenant, across_tenants, by_prefix| Some(IdClash { in_tenant, across_tenants, by_prefix });
    let cases = [
        (draft("a", "paid", &long), clash(false, false, false)),
        (draft("a", "paid", &long), None),
        (draft("a", "refunded", &long), clash(true, false, false)),
        (draft("b", "paid", &long), clash(false, true, false)),
        (Draft { source: Some("s".into()), ..draft("b", "paid", &long) }, clash(true, true, false)),
        (draft("a", "paid", "x"), clash(false, false, false)),
        (draft("a", "paid", "evt_x"), clash(false, false, true)),
        (draft("a", "paid", "evt_y"), clash(false, false, false)),
        (draft("a", "paid", "y"), clash(false, false, true)),
    ];
    let filler = format!("{:0>20000}", 1);
    for (draft, expected) in &cases {
        // Each id is then looked up in a table, and after a restart.
        submit(&*subject.store(), [(Draft { payload: &filler, ..of_tenant("c") }, vec![])]);
        subject.restart(Restart::Clean);
        let receipt = &submit(&*subject.store(), [(draft.clone(), vec![])])[0];
        let mut newest = None;
        let same_id = subject.store().events_with_id(&receipt.id).unwrap();
        subject.store().read_events(&same_id, &mut |event| newest = Some(event.clash)).unwrap();
        assert_eq!(newest.filter(|_| !receipt.duplicate), *expected, "{draft:?}");
    }

    let mut again = Submission::default();
    again.allow_repeats();
    again.push(&cases[0].0, &[]);
    assert!(!wait_for(subject.store().submit(again)).unwrap()[0].duplicate);
    let mut clashes = Vec::new();
    subject
        .store()
        .read_events(&subject.store().events_with_id(&long).unwrap(), &mut |event| clashes.push(event.clash))
        .unwrap();
    assert_eq!((clashes.len(), clashes[4]), (5, IdClash::default()));
}

pub fn a_tenants_events_are_listed_in_either_order<S: Subject>() {
    let mut subject = S::new(Limits { min_free: 0, max_size: 200_000, ..Limits::default() });
    let is_small = |seq: &Seq| seq % 100 < 3;
    for first in (1..=3000).step_by(150) {
        submit(
            &*subject.store(),
            (first..first + 150)
                .map(|seq| (of_tenant(if is_small(&seq) { "small" } else { "large" }), vec![])),
        );
    }
    let list = |store: &dyn Store, tenant: &str, mut before| {
        let mut seqs = Vec::new();
        loop {
            let page = store.events_before(&Among::OfTenant(tenant.into()), before, 40).unwrap();
            if page.is_empty() {
                return seqs;
            }
            seqs.extend(Vec::from_iter(page.seqs()).into_iter().rev());
            before = page.span().start;
        }
    };
    let list_forwards = |store: &dyn Store, tenant, mut from| {
        let mut seqs = Vec::new();
        loop {
            let page = store.events_from(tenant, from, 40).unwrap();
            if page.is_empty() {
                return seqs;
            }
            assert!(page.count() <= 40);
            seqs.extend(page.seqs());
            from = page.span().end;
        }
    };
    for how in [Restart::Killed, Restart::Rebuilt] {
        subject.reclaim();
        subject.restart(how);
        let store = &*subject.store();
        assert_eq!(list_forwards(store, Some("small"), 0), Vec::from_iter((1..=3000).filter(is_small)));
        let large = Vec::from_iter((777..=3000).filter(|seq| !is_small(seq)));
        assert_eq!(list_forwards(store, Some("large"), 777), large);
        assert_eq!(list_forwards(store, None, 777), Vec::from_iter(777..=3000));
        assert!(list_forwards(store, Some("small"), Seq::MAX).is_empty());
        assert_eq!(list(store, "small", Seq::MAX), Vec::from_iter((1..=3000).rev().filter(is_small)));
        assert_eq!(list(store, "large", 777), Vec::from_iter((1..777).rev().filter(|seq| !is_small(seq))));
    }
}

pub fn a_tenant_may_have_any_character<S: Subject>() {
    let (subject, tenants) = (roomy::<S>(), ["a\0", r"a\0", "a"]);
    let store = &*subject.store();
    for (seq, tenant) in (1..).zip(tenants) {
        let own = queue(&format!("e{seq}"), Tenant::One(tenant.into()));
        let quota = Some(Quota { max_bytes: 1000, when_full: WhenFull::Refuse });
        subject.attach(&own, QueueSettings { quota, ordered_by_key: false });
        submit(store, [(of_tenant(tenant), vec![&own])]);
        assert_eq!(claim(store, &own, 10), [seq]);
        store.record_attempts(&own, &[Attempt::purge(Runs::one(seq), "test")]);
        settle(store, &own, [seq], Outcome::Delivered);

        assert_eq!(store.queue_report(&own).unwrap().unwrap().id, own);
        assert_eq!(
            store.events_before(&Among::OfTenant(tenant.into()), Seq::MAX, 10).unwrap(),
            Runs::one(seq)
        );
        let search = Search {
            tenant: Some(tenant.into()),
            verdicts: vec![Verdict::Purged],
            limit: 10,
            ..Search::default()
        };
        assert_eq!(store.attempts(&search).unwrap().len(), 1);
    }
}
