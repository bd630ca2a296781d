//! Whatever the receiver is like, every event that it would take gets there: soon, with few
//! repeats, and with few false alarms.

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::receivers::{Character, Limit, Overflow};
use super::*;
use crate::config::Batch;
use crate::event::Seq;

const EVENTS: usize = 600;
const SHARES: [f64; 6] = [0.01, 0.1, 0.3, 0.6, 0.9, 0.99];

fn rejections() -> [Answer; 5] {
    [400, 401, 404, 422, 500].map(status)
}

/// A bad event can also look like overload, or like an outage.
fn disguises() -> [Answer; 5] {
    [status(429), status(502), status(503), no_answer(Cause::Broken), no_answer(Cause::TimedOut)]
}

fn outages() -> [Answer; 4] {
    [status(503), status(500), no_answer(Cause::Unreachable), no_answer(Cause::TimedOut)]
}

fn refusals() -> [Answer; 3] {
    [status(429), Answer { retry_after: Some(seconds(1)), ..status(429) }, status(503)]
}

fn policy(is_batched: bool, ordered: bool) -> Policy {
    let batch = is_batched.then_some(Batch { max_events: 20, timeout: seconds(1), ..Batch::default() });
    Policy { batch, ordered, ..Policy::default() }
}

#[derive(Debug)]
struct Figures {
    /// When the last good event arrived.
    took: Duration,
    /// When nine in ten had.
    most_took: Duration,
    /// Until the last one.
    requests: usize,
    alarms: usize,
    /// The most that any good event needed.
    attempts: u32,
}

/// Runs until every good event has arrived, and fails if one dies.
fn simulate(character: &Character, policy: Policy, events: usize) -> Figures {
    let mut rig = Rig::new(policy, character.receiver());
    rig.store_takes = Duration::from_micros(200);
    rig.submit(events);
    let good: Vec<_> = (1..=events as Seq).filter(|seq| !character.is_bad(*seq)).collect();
    let mut step = seconds(1);
    while rig.arrived.len() < good.len() && rig.queue.pending() > 0 {
        rig.run(step);
        step = step.mul_f64(1.2);
    }
    if let Some(lost) = good.iter().find(|seq| !rig.arrived.contains_key(seq)) {
        let tries = rig.sent.iter().filter(|sent| sent.events.contains(lost));
        let tries: Vec<_> =
            tries.map(|sent| (sent.at.as_millis(), sent.attempt, sent.events.len())).collect();
        panic!("event {lost} is {:?} after {tries:?} at {character:?}", rig.queue[*lost].fate);
    }
    let mut arrivals: Vec<_> = rig.arrived.values().copied().collect();
    arrivals.sort();
    let (took, most_took) =
        (rig.last_arrival(), arrivals.get(good.len() * 9 / 10).copied().unwrap_or_default());
    let carried_good = rig.sent.iter().filter(|sent| sent.events.iter().any(|seq| !character.is_bad(*seq)));
    Figures {
        took,
        most_took,
        requests: rig.sent.iter().filter(|sent| sent.at < took).count(),
        alarms: rig.alarms(),
        attempts: carried_good.map(|sent| sent.attempt).max().unwrap_or(0),
    }
}

#[track_caller]
fn check(holds: bool, character: &Character, result: &Figures) {
    assert!(holds, "{result:?} at {character:?}");
}

fn with_bad_events(answers: &[Answer]) -> Vec<Character> {
    let mixes = SHARES.iter().flat_map(|share| answers.iter().map(|answer| (*share, *answer)));
    (1..).zip(mixes).map(|(seed, bad)| Character { bad: Some(bad), seed, ..Character::default() }).collect()
}

#[test]
fn rejected_events_hardly_delay_the_good_ones() {
    let alone = simulate(&Character::default(), Policy::default(), EVENTS).took;
    for character in with_bad_events(&rejections()) {
        let result = simulate(&character, Policy::default(), EVENTS);
        let is_rare = character.bad.is_some_and(|(share, _)| share <= 0.3);
        let (longest, alarms) = if is_rare { (alone, 0) } else { (seconds(EVENTS as u64 / 50), 1) };
        check(result.took <= longest && result.alarms <= alarms && result.attempts == 1, &character, &result);
    }
}

#[test]
fn good_events_pass_bad_ones_that_look_like_overload_or_an_outage() {
    for character in with_bad_events(&disguises()) {
        let result = simulate(&character, Policy::default(), EVENTS);
        let (share, answer) = character.bad.unwrap();
        // Each event that hangs takes one of the 32 places for its whole time-out.
        let unavoidable = answer.after.mul_f64(share * EVENTS as f64 / 32.0);
        let (longest, alarms) = if share <= 0.6 {
            (2 * unavoidable + seconds(150), 0)
        } else {
            (seconds(600) + 1000 * answer.after, 2)
        };
        let is_good = result.took <= longest && result.alarms <= alarms && result.requests <= 3 * EVENTS;
        check(is_good && result.attempts == 1, &character, &result);
    }
}

#[test]
fn batches_shed_their_bad_members() {
    for (answers, longest) in [(rejections(), seconds(90)), (disguises(), seconds(4 * 3600))] {
        for character in with_bad_events(&answers) {
            let result = simulate(&character, policy(true, false), EVENTS);
            check(result.took <= longest && result.requests <= 6 * EVENTS, &character, &result);
        }
    }
}

#[test]
fn an_ordered_endpoint_gets_its_good_events_once_the_bad_ones_have_died() {
    for is_batched in [false, true] {
        for character in with_bad_events(&rejections()) {
            let result = simulate(&character, policy(is_batched, true), 40);
            check(result.requests <= 40 * 20, &character, &result);
        }
    }
}

#[test]
fn a_small_server_is_kept_busy_and_not_drowned() {
    for overflow in [Overflow::Queue, Overflow::Refuse(429), Overflow::Refuse(503)] {
        for (workers, work) in [(1, 50), (1, 1000), (2, 2000), (4, 200), (4, 3000), (16, 1000)] {
            let character =
                Character { workers: Some((workers, overflow)), work: millis(work), ..Character::default() };
            let result = simulate(&character, Policy::default(), EVENTS);
            let ideal = millis(work) * EVENTS as u32 / workers as u32;
            let repeats = if matches!(overflow, Overflow::Queue) { 45 } else { EVENTS / 3 };
            let is_good =
                result.took <= ideal.mul_f64(1.15) + seconds(40) && result.requests <= EVENTS + repeats;
            check(is_good && result.alarms == 0, &character, &result);
        }
    }
}

#[test]
fn a_rate_limit_is_found_and_used() {
    for (refusal, slides) in refusals().into_iter().flat_map(|refusal| [(refusal, false), (refusal, true)]) {
        for (per_second, work) in [(1, 20), (5, 2), (5, 500), (50, 2), (50, 100)] {
            let limit = Limit { per_second, slides, refusal };
            let character = Character { limit: Some(limit), work: millis(work), ..Character::default() };
            let result = simulate(&character, Policy::default(), EVENTS);
            let ideal = seconds((EVENTS / per_second) as u64);
            let is_free = refusal.symptom != Symptom::Status(429) || result.attempts == 1;
            let is_good = result.took <= 2 * ideal + seconds(40) && result.requests <= 3 * EVENTS;
            check(is_good && is_free && result.alarms == 0, &character, &result);
        }
    }
}

#[test]
fn a_receiver_that_is_down_is_spared_and_its_return_is_noticed() {
    for (answer, is_batched) in outages().into_iter().flat_map(|answer| [(answer, false), (answer, true)]) {
        let hour = seconds(3600);
        let character = Character { down: Some((seconds(0)..hour, DAY, answer)), ..Character::default() };
        let result = simulate(&character, policy(is_batched, false), EVENTS);
        // Where the application itself answers, each event follows its schedule.
        let probes = 3600 / 5;
        let most = if answer.symptom == Symptom::Status(500) { 11 * EVENTS } else { EVENTS + 60 + probes };
        // An hour into the schedule, the wait is half an hour.
        let longest = hour + seconds(1800);
        check(result.requests <= most && result.took <= longest && result.alarms == 1, &character, &result);
    }
}

#[test]
fn a_flapping_receiver_gets_everything_while_it_is_up() {
    for (answer, period) in outages().into_iter().flat_map(|answer| [(answer, 4321), (answer, 43_219)]) {
        let down = (seconds(0)..millis(period / 2), millis(period), answer);
        let character = Character { down: Some(down), work: millis(200), ..Character::default() };
        let result = simulate(&character, Policy::default(), EVENTS);
        let flaps = (result.took.as_millis() as u64 / period + 1) as usize;
        check(
            result.most_took <= seconds(400) && result.alarms <= flaps && result.requests <= 5 * EVENTS,
            &character,
            &result,
        );
    }
}

#[test]
fn a_half_broken_receiver_is_not_slowed_in_vain() {
    for (answer, share) in disguises().into_iter().flat_map(|answer| [(answer, 0.2), (answer, 0.5)]) {
        let character = Character { flaky: Some((share, answer)), work: millis(100), ..Character::default() };
        let result = simulate(&character, Policy::default(), EVENTS);
        let longest = seconds(100) + answer.after * 30;
        check(result.most_took <= longest && result.alarms <= 1, &character, &result);
    }
}

#[test]
fn every_good_event_gets_through_any_mix() {
    for seed in 0..300 {
        let random = &mut SmallRng::seed_from_u64(seed);
        let (is_batched, ordered) = (random.random_bool(0.4), random.random_bool(0.2));
        // An ordered endpoint cannot tell a row of events that hang from an outage.
        let answers = if ordered { rejections().to_vec() } else { [rejections(), disguises()].concat() };
        let bad = (*SHARES.choose(random).unwrap(), *answers.choose(random).unwrap());
        let overflow =
            *[Overflow::Queue, Overflow::Refuse(429), Overflow::Refuse(503)].choose(random).unwrap();
        let workers = (random.random_range(1..8), overflow);
        let refusal = *refusals().choose(random).unwrap();
        let limit = Limit { per_second: random.random_range(1..40), slides: random.random(), refusal };
        let (length, answer) = (seconds(random.random_range(1..600)), *outages().choose(random).unwrap());
        let down = (
            seconds(1)..seconds(1) + length,
            if random.random() { length.mul_f64(3.137) } else { 999 * DAY },
            answer,
        );
        let character = Character {
            work: millis(random.random_range(1..1500)),
            bad: Some(bad).filter(|_| random.random_bool(0.7)),
            flaky: Some((0.1, status(502))).filter(|_| random.random_bool(0.2)),
            workers: Some(workers).filter(|_| random.random()),
            limit: Some(limit).filter(|_| random.random()),
            down: Some(down).filter(|_| random.random()),
            seed,
        };
        let events = if ordered { 30 } else { 200 };
        let mut policy = policy(is_batched, ordered);
        // Else a receiver can flap in step with the schedule, and be down at every attempt.
        policy.retry.jitter = if character.down.is_some() { 0.5 } else { 0.0 };
        let result = simulate(&character, policy, events);
        check(
            ordered || (result.most_took <= seconds(6 * 3600) && result.requests <= 25 * events),
            &character,
            &result,
        );
    }
}
