//! However a journal is damaged, it opens, gives no altered event, and gives all that the damage spared.

#![no_main]

use std::fs;
use std::path::Path;
use std::sync::Arc;

use hookspool::basics::name::{QueueId, Tenant};
use hookspool::basics::time::Clock;
use hookspool::event::Draft;
use hookspool::store::local::journal::{Appender, Commit, Journal, NewEvent};
use hookspool::store::recipients::Recipients;
use hookspool::store::record::{Stamp, append_content};
use libfuzzer_sys::arbitrary::{self, Arbitrary};

const EVENTS_PER_SEGMENT: u64 = 6;

#[derive(Arbitrary, Debug)]
enum Damage {
    Flip { at: u16, bit: u8 },
    Overwrite { at: u16, bytes: Vec<u8> },
    Zero { at: u16, length: u8 },
    Truncate { at: u16 },
    Append(Vec<u8>),
}

fn open(dir: &Path) -> (Arc<Journal>, Appender, u64) {
    Journal::open(dir.into(), dir.into(), 0).unwrap()
}

fn payload(seq: u64) -> String {
    seq.to_string().repeat(seq as usize * 7)
}

/// Every other event has a list so long that it gets a frame of its own.
fn recipients(seq: u64) -> Vec<QueueId> {
    let queue = |number| QueueId::new(format!("endpoint-{number}").parse().unwrap(), Tenant::None);
    (0..if seq.is_multiple_of(2) { 12 } else { 1 }).map(queue).collect()
}

/// Gives the size of the event's frames.
fn append(appender: &mut Appender, seq: u64) -> usize {
    let (mut commit, mut bytes) = (Commit::default(), Vec::new());
    append_content(&Draft { kind: "a".into(), payload: &payload(seq), ..Draft::default() }, &mut bytes);
    let stamp = Stamp { accepted: Clock::resume(None).read(), generated_id: Some([0; 16]) };
    let recipients = &Recipients::new(recipients(seq));
    commit.push(
        appender.segment(),
        NewEvent { seq, stamp, content: &bytes, clash: Default::default(), recipients },
    );
    commit.end_request();
    appender.append(&commit).unwrap();
    commit.size() as usize
}

fn apply(damage: &Damage, file: &mut Vec<u8>) {
    let size = file.len();
    let from = |at: &u16| usize::from(*at) % (size + 1);
    match damage {
        Damage::Flip { at, bit } => {
            file.iter_mut().skip(from(at)).take(1).for_each(|byte| *byte ^= 1 << (bit % 8))
        }
        Damage::Overwrite { at, bytes } => {
            file[from(at)..].iter_mut().zip(bytes).for_each(|(old, new)| *old = *new)
        }
        Damage::Zero { at, length } => {
            file[from(at)..].iter_mut().take((*length).into()).for_each(|byte| *byte = 0)
        }
        Damage::Truncate { at } => file.truncate(from(at)),
        Damage::Append(bytes) => file.extend(bytes),
    }
}

libfuzzer_sys::fuzz_target!(|damages: [Vec<Damage>; 2]| {
    let dir = tempfile::tempdir().unwrap();
    let (firsts, (_, mut appender, _)) = ([1, 1 + EVENTS_PER_SEGMENT], open(dir.path()));
    let frames = firsts.map(|first| {
        if first > 1 {
            appender.start_segment(first).unwrap();
        }
        let mut end = 0;
        let frame = |seq| {
            let start = end;
            end += append(&mut appender, seq);
            (seq, start..end)
        };
        (first..first + EVENTS_PER_SEGMENT).map(frame).collect::<Vec<_>>()
    });

    let mut spared = Vec::new();
    for ((first, frames), damages) in firsts.iter().zip(frames).zip(&damages) {
        let path = dir.path().join(format!("{first:020}.seg"));
        let before = fs::read(&path).unwrap();
        let mut after = before.clone();
        damages.iter().for_each(|damage| apply(damage, &mut after));
        spared.extend(
            frames
                .into_iter()
                .filter(|(_, bytes)| after.get(bytes.clone()) == before.get(bytes.clone()))
                .map(|(seq, _)| seq),
        );
        fs::write(path, after).unwrap();
    }

    let (journal, mut appender, next) = open(dir.path());
    assert_eq!(next, 1 + 2 * EVENTS_PER_SEGMENT);
    append(&mut appender, next);
    let mut found = Vec::new();
    let read = journal.read_all(std::slice::from_ref(&(0..u64::MAX)), |record| {
        assert_eq!(record.event.payload, payload(record.event.seq));
        assert!(record.recipients().unwrap().is_none_or(|queues| queues == recipients(record.event.seq)));
        found.push(record.event.seq);
    });
    read.unwrap();
    assert!(
        spared.iter().chain([&next]).all(|seq| found.contains(seq)),
        "{spared:?} were spared, {found:?} found"
    );
});
