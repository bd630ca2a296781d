//! Telling a bad event from a throttled receiver from an outage.

use super::receivers::{Character, Limit, Overflow};
use super::*;

fn with_schedule(waits: &[u64]) -> Policy {
    let mut policy = Policy::default();
    policy.retry.schedule = waits.iter().copied().map(seconds).collect();
    policy
}

#[test]
fn a_good_event_behind_100_bad_ones_arrives_at_once() {
    for bad in [status(404), status(503), status(429)] {
        let mut rig =
            Rig::new(Policy::default(), move |sent| if sent.events == [101] { status(200) } else { bad });
        rig.submit(101);
        rig.run(seconds(2));
        assert_eq!(rig.delivered(), 1, "{bad:?}");
    }
}

#[test]
fn good_events_behind_300_bad_ones_outlive_a_short_schedule() {
    for bad in [status(500), status(502)] {
        let mut rig =
            Rig::new(
                with_schedule(&[1, 2, 5]),
                move |sent| if sent.events[0] > 300 { status(200) } else { bad },
            );
        rig.submit(400);
        rig.run(seconds(3600));
        assert_eq!((rig.delivered(), rig.dead()), (100, 300), "{bad:?}");
    }
}

#[test]
fn live_traffic_with_bad_events_is_neither_slowed_nor_reported() {
    let character = Character { bad: Some((0.3, status(500))), ..Character::default() };
    let mut rig = Rig::new(Policy::default(), character.receiver());
    for _ in 0..3000 {
        rig.submit(1);
        rig.run(millis(100));
        assert_eq!(rig.machine.slowdown(), None);
    }
    rig.run(2 * DAY);
    assert!(rig.arrived.iter().all(|(seq, at)| *at == millis(100 * (seq - 1) + 20)));
    assert_eq!((rig.delivered() + rig.dead(), rig.alarms()), (3000, 0));
}

#[test]
fn one_worker_gets_few_repeats() {
    let character =
        Character { workers: Some((1, Overflow::Queue)), work: seconds(1), ..Character::default() };
    let mut rig = Rig::new(Policy::default(), character.receiver());
    rig.submit(60);
    rig.run(seconds(20));
    assert_eq!(rig.machine.slowdown().map(|slowdown| slowdown.reason), Some(SlowReason::Delay));
    rig.run(seconds(72));
    assert_eq!((rig.delivered(), rig.alarms()), (60, 0));
    assert!(rig.sent.len() <= 60 + 32, "{}", rig.sent.len());
}

#[test]
fn one_worker_gets_few_repeats_in_whatever_order_a_burst_reaches_it() {
    for seed in 0..50 {
        let mut places: Vec<_> = (1..=32).map(seconds).collect();
        rand::seq::SliceRandom::shuffle(&mut places[..], &mut SmallRng::seed_from_u64(seed));
        let mut free_at = seconds(32);
        let mut rig = Rig::new(Policy::default(), move |sent| {
            let done_at = places.pop().unwrap_or_else(|| {
                free_at = free_at.max(sent.at) + seconds(1);
                free_at
            });
            Answer { after: done_at - sent.at, ..status(200) }
        });
        rig.submit(60);
        rig.run(seconds(95));
        assert_eq!((rig.delivered(), rig.alarms()), (60, 0), "seed {seed}");
        assert!(rig.sent.len() <= 60 + 33, "{} with seed {seed}", rig.sent.len());
    }
}

#[test]
fn a_throttled_endpoint_spends_no_attempt_and_raises_no_alarm() {
    for slides in [false, true] {
        let refusal = Answer { retry_after: Some(seconds(1)), ..status(429) };
        let character = Character {
            limit: Some(Limit { per_second: 5, slides, refusal }),
            work: millis(2),
            ..Character::default()
        };
        let mut rig = Rig::new(Policy { disable_after: 3, ..with_schedule(&[]) }, character.receiver());
        rig.submit(200);
        rig.run(seconds(20));
        assert_eq!(rig.machine.slowdown().map(|slowdown| slowdown.reason), Some(SlowReason::Throttled));
        rig.run(seconds(22));
        assert_eq!((rig.delivered(), &rig.notices), (200, &Vec::new()));
        assert!(rig.sent.len() < 290, "{}", rig.sent.len());
        rig.run(seconds(120));
        assert_eq!(rig.machine.slowdown(), None);
    }
}

#[test]
fn throttling_that_lets_nothing_through_is_an_outage_in_the_end() {
    for answer in [status(429), no_answer(Cause::Unprocessed)] {
        let mut rig = Rig::new(Policy::default(), move |_| answer);
        rig.submit(100);
        rig.run(seconds(290));
        assert_eq!(rig.machine.state(), State::Active);
        rig.run(seconds(60));
        assert_eq!((rig.machine.state(), rig.dead()), (State::Failing, 0));
        assert!(rig.sent.len() < 150, "{}", rig.sent.len());
        rig.run(2 * DAY);
        assert_eq!(rig.dead(), 100);
    }
}

#[test]
fn an_event_that_alone_is_always_throttled_dies_in_the_end() {
    let mut rig = Rig::new(with_schedule(&[5, 5]), |sent| status(if sent.events == [1] { 429 } else { 200 }));
    for _ in 0..100 {
        rig.submit(1);
        rig.run(seconds(1));
    }
    assert_eq!((rig.delivered(), &rig.queue[1].fate), (99, &Fate::Dead("HTTP 429, after 3 attempts".into())));
}

#[test]
fn a_receiver_that_refuses_everything_is_reported_and_still_tried() {
    let mut rig = Rig::new(Policy::default(), |_| status(400));
    rig.submit(500);
    rig.run(seconds(3));
    assert_eq!((rig.machine.state(), rig.alarms()), (State::Failing, 1));
    assert_eq!(rig.machine.slowdown().map(|slowdown| slowdown.reason), Some(SlowReason::Rejections));
    assert!((300..400).contains(&rig.sent.len()), "{}", rig.sent.len());
}

#[test]
fn no_event_dies_untried_while_the_application_answers() {
    let mut rig = Rig::new(with_schedule(&[1]), |_| status(500));
    rig.submit(2000);
    rig.run(seconds(5));
    rig.crash();
    rig.run(DAY);
    assert!(
        rig.queue.events.values().all(|event| event.fate == Fate::Dead("HTTP 500, after 2 attempts".into()))
    );
}

#[test]
fn a_shortage_of_ours_costs_nothing() {
    let mut rig = Rig::new(Policy { disable_after: 1, ..with_schedule(&[]) }, |sent| {
        if sent.at < seconds(600) { no_answer(Cause::Local) } else { status(200) }
    });
    rig.submit(100);
    rig.run(seconds(601));
    assert_eq!((rig.delivered(), &rig.notices), (100, &Vec::new()));
}

#[test]
fn probes_of_an_unreachable_endpoint_write_nothing_and_hold_no_memory() {
    let mut rig = Rig::new(Policy::default(), |_| no_answer(Cause::Unreachable));
    rig.submit(100);
    rig.run(seconds(2));
    let (writes, sent) = (rig.queue.writes, rig.sent.len());
    rig.run(seconds(600));
    assert_eq!((rig.queue.writes, rig.sent.len(), rig.machine.memory()), (writes, sent + 120, 0));
}

#[test]
fn occasional_failures_and_slow_events_cost_the_others_little() {
    for odd in [status(503), Answer { after: seconds(6), ..status(200) }] {
        let mut count = 0;
        let mut rig = Rig::new(Policy::default(), move |_| {
            count += 1;
            if count % 12 == 0 { odd } else { Answer { after: millis(100), ..status(200) } }
        });
        rig.submit(20_000);
        rig.run(seconds(50));
        let at_full_speed = 32.0 * 50.0 * 11.0 / (1.1 + odd.after.as_secs_f64());
        assert!(rig.arrived.len() as f64 > 0.9 * at_full_speed, "{} with {odd:?}", rig.arrived.len());
    }
}

#[test]
fn a_receiver_that_is_slow_but_not_busy_keeps_its_window() {
    let mut random = SmallRng::seed_from_u64(1);
    let mut rig = Rig::new(Policy::default(), move |_| Answer {
        after: millis(rand::RngExt::random_range(&mut random, 1000..8000)),
        ..status(200)
    });
    rig.submit(10_000);
    rig.run(seconds(900));
    assert!(rig.arrived.len() > 32 * 200 * 8 / 10, "{}", rig.arrived.len());
}

#[test]
fn disable_on_chooses_the_statuses_that_disable() {
    for (disable_on, state) in [(vec![], State::Active), (vec![404, 410], State::Disabled)] {
        let mut policy = Policy::default();
        policy.retry.disable_on = disable_on;
        let mut rig = Rig::new(policy, |sent| status(if sent.at.is_zero() { 410 } else { 200 }));
        rig.submit(1);
        rig.run(DAY);
        assert_eq!((rig.machine.state(), rig.delivered()), (state, usize::from(state == State::Active)));
    }
}
