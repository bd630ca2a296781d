//! Any bytes, cut anywhere, get one reply for each line, and a receipt for exactly the valid ones.

#![no_main]

use std::sync::{Arc, LazyLock};

use daemon::MAX_EVENT_SIZE;
use hookspool::event::parse_one;
use hookspool::intake::Intake;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;
use tokio::runtime::Runtime;
use tokio_util::sync::CancellationToken;

mod daemon;

static DAEMON: LazyLock<(Runtime, Arc<Intake>)> = LazyLock::new(|| daemon::start("lines"));

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (first, rest) =
        bytes.split_at(bytes.iter().map(|byte| usize::from(*byte)).sum::<usize>() % (bytes.len() + 1));
    let replies = DAEMON.0.block_on(async {
        let ((mut client, server), mut replies) = (UnixStream::pair().unwrap(), String::new());
        client.write_all(rest).await.unwrap();
        client.shutdown().await.unwrap();
        DAEMON.1.serve_lines(server, [b"\n\n", first].concat(), &CancellationToken::new()).await;
        client.read_to_string(&mut replies).await.unwrap();
        replies
    });
    let receipts: Vec<_> = replies
        .lines()
        .map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap().get("id").is_some())
        .collect();

    // A cut right after an object may end a line, and padding past the limit is judged by where the cut falls.
    let lines = bytes.split(|byte| *byte == b'\n');
    if first.trim_ascii_end().ends_with(b"}")
        || lines.clone().any(|line| line.len() > MAX_EVENT_SIZE && line.trim_ascii() != line)
    {
        return;
    }
    let expected = lines.filter_map(|line| {
        match str::from_utf8(line).map(|line| line.trim_start_matches('\u{feff}').trim_ascii()) {
            Ok("") => None,
            text => Some(text.is_ok_and(|text| parse_one(text, MAX_EVENT_SIZE).is_ok())),
        }
    });
    assert_eq!(receipts, expected.collect::<Vec<_>>());
});
