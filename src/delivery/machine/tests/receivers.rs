//! Receivers of many characters, in virtual time.

use std::collections::VecDeque;
use std::ops::Range;

use rand::RngExt;

use super::*;
use crate::event::Seq;

/// What a receiver does with a request that it is too busy for.
#[derive(Clone, Copy, Debug)]
pub enum Overflow {
    /// It works through it later, even if the sender has given up by then.
    Queue,
    Refuse(u16),
}

#[derive(Clone, Copy, Debug)]
pub struct Limit {
    pub per_second: usize,
    /// Counts over the last second, rather than in each whole second.
    pub slides: bool,
    pub refusal: Answer,
}

#[derive(Clone, Debug)]
pub struct Character {
    pub work: Duration,
    /// The share of events that it cannot take, and what a request with one of them gets.
    pub bad: Option<(f64, Answer)>,
    /// The share of requests that fail by chance, and how.
    pub flaky: Option<(f64, Answer)>,
    pub workers: Option<(usize, Overflow)>,
    pub limit: Option<Limit>,
    /// When it is down, how often that comes again, and what every request then gets.
    pub down: Option<(Range<Duration>, Duration, Answer)>,
    pub seed: u64,
}

impl Default for Character {
    fn default() -> Self {
        Self { work: millis(20), bad: None, flaky: None, workers: None, limit: None, down: None, seed: 0 }
    }
}

impl Character {
    pub fn is_bad(&self, seq: Seq) -> bool {
        self.bad.is_some_and(|(share, _)| SmallRng::seed_from_u64(self.seed << 32 | seq).random_bool(share))
    }

    pub fn receiver(&self) -> impl FnMut(&Sent) -> Answer + use<> {
        let me = self.clone();
        let mut free_at = vec![Duration::ZERO; me.workers.map_or(0, |(workers, _)| workers)];
        let mut admitted = VecDeque::<Duration>::new();
        let mut random = SmallRng::seed_from_u64(me.seed);
        move |sent| {
            let quickly = |answer: Answer| Answer { after: answer.after.max(millis(1)), ..answer };
            if let Some((during, period, answer)) = &me.down
                && during.contains(&millis((sent.at.as_millis() % period.as_millis()) as u64))
            {
                return quickly(*answer);
            }
            if let Some((_, answer)) = me.flaky.filter(|(share, _)| random.random_bool(*share)) {
                return quickly(answer);
            }
            if let Some(Limit { per_second, slides, refusal }) = me.limit {
                admitted.retain(|at| {
                    if slides { *at + seconds(1) > sent.at } else { at.as_secs() == sent.at.as_secs() }
                });
                if admitted.len() >= per_second {
                    return quickly(refusal);
                }
                admitted.push_back(sent.at);
            }
            let mut after = me.work;
            if let (Some(worker), Some((_, overflow))) = (free_at.iter_mut().min(), me.workers) {
                if let (Overflow::Refuse(code), true) = (overflow, *worker > sent.at) {
                    return quickly(status(code));
                }
                *worker = sent.at.max(*worker) + me.work;
                after = *worker - sent.at;
            }
            match me.bad {
                Some((_, answer)) if sent.events.iter().any(|seq| me.is_bad(*seq)) => {
                    Answer { after: after.max(answer.after), ..answer }
                }
                _ => Answer { after, ..status(200) },
            }
        }
    }
}
