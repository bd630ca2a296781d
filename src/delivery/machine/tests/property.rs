use std::collections::HashMap;

use proptest::prelude::*;

use super::*;
use crate::config::Batch;

#[derive(Clone, Debug)]
enum Step {
    Submit { events: usize, size: usize, ttl: Option<u64> },
    Run(u64),
    Pause,
    Resume,
    Crash,
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let submit = (1..30usize, 0..200usize, prop::option::weighted(0.2, 1..90u64));
    let step = prop_oneof![
        4 => submit.prop_map(|(events, size, ttl)| Step::Submit { events, size, ttl }),
        5 => (0..40_000u64).prop_map(Step::Run),
        1 => Just(Step::Pause),
        2 => Just(Step::Resume),
        1 => Just(Step::Crash),
    ];
    prop::collection::vec(step, 1..25)
}

fn policies() -> impl Strategy<Value = Policy> {
    let batch = (1..8usize, 100..900usize).prop_map(|(max_events, max_size)| Batch {
        max_events,
        max_size,
        timeout: seconds(3),
        split: max_size % 4 > 0,
    });
    let schedule = prop::collection::vec((1..40u64).prop_map(seconds), 0..5);
    (1..6usize, any::<bool>(), any::<bool>(), prop::option::of(batch), schedule).prop_map(
        |(concurrency, ordered, limited, batch, schedule)| {
            let rate_limit = "5/s".parse().ok().filter(|_| limited);
            let mut policy = Policy { concurrency, ordered, batch, rate_limit, ..Policy::default() };
            policy.retry.schedule = schedule.into();
            policy
        },
    )
}

fn answers() -> impl Strategy<Value = Vec<(u16, u64)>> {
    prop::collection::vec(
        (prop::sample::select(vec![200, 200, 500, 500, 500, 400, 413, 429, 503]), 0..3000u64),
        1..12,
    )
}

proptest! {
    #![proptest_config(crate::basics::seeded(300))]

    #[test]
    fn every_event_ends_delivered_or_dead_and_none_is_sent_early(
        policy in policies(), steps in steps(), answers in answers(), store_millis in 0..30u64,
        memory in prop::sample::select(vec![1, 2000, 1 << 30]),
    ) {
        let mut script = answers.clone().into_iter().cycle();
        let mut rig = Rig::new(policy.clone(), move |_| {
            let (code, after) = script.next().unwrap();
            Answer { after: millis(after), retry_after: Some(seconds(7)), ..status(code) }
        });
        rig.store_takes = millis(store_millis);
        rig.limit_memory(memory);
        let has_crashes = steps.iter().any(|step| matches!(step, Step::Crash));
        for step in steps.into_iter().chain([Step::Resume, Step::Run(86_400_000)]) {
            match step {
                Step::Submit { events, size, ttl } => {
                    (0..events).for_each(|_| rig.submit_one(size, ttl.map(seconds), false))
                }
                Step::Run(millis) => rig.run(Duration::from_millis(millis)),
                Step::Pause => rig.machine.handle_pause(),
                Step::Resume => rig.machine.handle_resume(rig.now),
                Step::Crash => rig.crash(),
            }
        }
        prop_assert_eq!(rig.delivered() + rig.dead(), rig.queue.events.len());
        prop_assert_eq!(rig.machine.poll_timeout(rig.now), None);

        let (mut answered_at, mut accepted) = (HashMap::new(), Vec::new());
        for (sent, (status, millis)) in rig.sent.iter().zip(answers.into_iter().cycle()) {
            prop_assert!(sent.beside < policy.concurrency && (sent.beside == 0 || !policy.ordered));
            for seq in &sent.events {
                if sent.attempt > 1 {
                    let due = answered_at[&(seq, sent.attempt - 1)] + policy.retry.schedule[sent.attempt as usize - 2];
                    prop_assert!(sent.at >= due, "{sent:?} was due at {due:?}");
                }
                answered_at.insert((seq, sent.attempt), sent.at + Duration::from_millis(millis));
            }
            accepted.extend(sent.events.iter().filter(|_| status == 200).copied());
        }
        let delivered = rig.queue.events.iter().filter(|(_, event)| event.fate == Fate::Delivered);
        let delivered: Vec<_> = delivered.map(|(seq, _)| *seq).collect();
        prop_assert!(delivered.iter().all(|seq| accepted.contains(seq)));
        if !has_crashes {
            if !policy.ordered {
                accepted.sort_unstable();
            }
            prop_assert_eq!(accepted, delivered);
        }
    }
}
