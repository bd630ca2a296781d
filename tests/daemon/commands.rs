use std::io::Write;
use std::process::Stdio;

use rustix::process::Signal;

use crate::support::*;

#[test]
fn the_demo_shows_a_delivery_a_retry_a_batch_and_a_bad_event_and_its_curl_line_works() {
    let site = Site::new("");
    let mut demo = site.spawn(site.command(BINARY, &["demo"]));
    demo.wait_log("Ctrl-C");
    let shown = demo.log();
    assert_eq!(shown.matches("signature verified").count(), 7, "{shown}");
    [
        "answered 503",
        "a batch of 3",
        "a batch of 1, signature verified, answered 400",
        "a batch of 2, signature verified, answered 200",
        "The dashboard is at http://127.0.0.1:",
    ]
    .into_iter()
    .for_each(|part| assert_has(&shown, part));

    let curl = demo.wait_log("curl --unix-socket");
    let (socket, body) = (curl.split_whitespace().nth(2).unwrap(), curl.split('\'').nth(1).unwrap());
    exchange(site.connect(socket).unwrap(), &request_text("POST /v1/events", &[], body.as_bytes()))
        .unwrap()
        .expect(202);
    demo.wait_log(r#""data":{"from":"curl"}"#);
    demo.signal(Signal::INT);
    assert_eq!(demo.exit_code(), Some(0));
    assert!(!std::path::Path::new(socket).parent().unwrap().exists());
}

#[test]
fn check_passes_the_example_and_changes_nothing() {
    let site = Site::new("");
    let example = concat!(env!("CARGO_MANIFEST_DIR"), "/config.example.toml");
    assert_has(site.cli_with(&["check", "-c", example], b"").ok(), "is valid: 2 endpoints");
    assert_eq!(site.cli("check --json").json(), json!({ "endpoints": 0, "warnings": [] }));
    assert!(!site.path("data").exists());
}

#[test]
fn exit_codes_follow_sysexits() {
    let site = Site::new("");
    site.cli("stats").fails(64, "status");
    site.cli("send a {").fails(65, "the payload is not JSON");
    site.cli("send a --id a\tb").fails(65, "`id` is not valid");
    site.cli("send --file missing").fails(66, "missing");
    site.cli("send a").fails(69, "hookspool run");
    site.cli("status").fails(69, "admin.sock");
    site.cli("run -c missing.toml").fails(78, "missing.toml");
    site.configure("log.levl = 'info'");
    ["check", "run"]
        .into_iter()
        .for_each(|command| site.cli(command).fails(78, "config.toml:4: unknown key `levl`"));
}

#[test]
fn a_secret_may_come_from_the_environment_or_from_systemds_credentials() {
    let site = Site::new(
        "[defaults]\nsecret_env = 'KEY'\nprevious_secret_file = '$CREDENTIALS_DIRECTORY/old'\n\
         [[endpoint]]\nname = 'a'\nurl_file = 'url'",
    );
    site.write("old", SECRET);
    site.write("url", "https://example.com/\n");
    site.cli("check").fails(78, "`KEY` is not set");
    let output = site
        .command(BINARY, &["check"])
        .env("KEY", SECRET)
        .env("CREDENTIALS_DIRECTORY", site.path(""))
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
}

#[test]
fn send_takes_every_field_and_needs_no_config() {
    let (daemon, _receiver) = daemon_and_receiver("");
    let arguments = "send a.b - --id e1 --tenant t --ttl 1h --timestamp 1769851800 --context {\"k\":1} \
                     -c missing --socket events.sock";
    let arguments: Vec<_> = arguments.split(' ').collect();
    assert_eq!(
        daemon.cli_with(&arguments, "\u{feff}[1.10]\r\n".as_bytes()).ok(),
        "e1  queued for 1 endpoint\n"
    );
    assert_has(
        daemon.cli("show e1 --json --socket events.sock").ok(),
        concat!(
            r#"{"id":"e1","type":"a.b","timestamp":"2026-01-31T09:30:00.000Z","#,
            r#""tenant":"t","ttl":"1h","context":{"k":1},"payload":[1.10],"#
        ),
    );
    assert_eq!(daemon.cli("send a.b --id e1 --tenant t --json").json()["duplicate"], true);
}

#[test]
fn send_streams_a_file_that_is_larger_than_any_request() {
    let (daemon, _receiver) = daemon_and_receiver("limits.max_request_size = '20kB'\ndefaults.paused = true");
    daemon.write("events.json", format!("[\r\n{}]", events(0..3000, 200).trim_end().replace('\n', ",\r\n")));
    assert_eq!(
        daemon.cli("send --file events.json --json").json(),
        json!({ "accepted": 3000, "duplicates": 0, "unrouted": 0 })
    );
    daemon.write("more.jsonl", events(2999..3001, 1) + &events(4000..4001, 30_000));
    daemon.cli("send --file more.jsonl").fails(
        65,
        "line 3: the request is larger than max_request_size, which is 19.5 KiB; 2 events went through",
    );
}

#[test]
fn a_file_with_a_mistake_is_not_sent_at_all() {
    let (daemon, _receiver) = daemon_and_receiver("");
    daemon.write("events.jsonl", events(0..3000, 200) + "{\"typ\":1}\n");
    daemon
        .cli("send --file events.jsonl")
        .fails(65, "line 3001: unknown field `typ`; did you mean `type`?; nothing was sent");
    assert_eq!(daemon.get("/v1/status")["accepted"], 0);
}

#[test]
fn send_passes_on_what_a_pipe_has_given_so_far() {
    let (daemon, receiver) = daemon_and_receiver("");
    let mut send = daemon
        .command(BINARY, &["send", "--file", "-"])
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .spawn()
        .unwrap();
    send.stdin.as_ref().unwrap().write_all(events(0..1, 1).as_bytes()).unwrap();
    receiver.wait(1);
    assert!(send.wait().unwrap().success());
}

#[test]
fn tables_line_up_and_hold_no_colour_or_control_characters() {
    let receiver = Receiver::scripted(|_| Answer::Full(400, String::new(), "\u{1b}[2Jno\r\n".into()));
    let daemon = Daemon::start(
        &(endpoint("crm", &receiver.url, "") + &endpoint("a-longer-name", &receiver.url, "paused = true")),
    );
    daemon.send("{\"type\":\"a\",\"id\":\"e1\",\"payload\":\"\u{9b}2J\"}");
    daemon.wait_status("crm", json!({ "dead": 1 }));
    let status = daemon.cli("status").ok();
    let columns: Vec<_> =
        status.lines().zip(["STATE", "active", "paused"]).map(|(line, word)| line.find(word)).collect();
    assert_eq!(columns, [Some(15); 3], "{status}");
    for (command, part) in [
        ("status", "HTTP 400"),
        ("log", "failed"),
        ("show e1", r"\u001b[2Jno"),
        ("dead list", "e1"),
        ("endpoint list", "config"),
        ("endpoint show crm", "concurrency"),
    ] {
        let shown = daemon.cli(command).ok();
        assert!(shown.contains(part) && !shown.contains(|c: char| c.is_control() && c != '\n'), "{shown}");
        assert!(daemon.cli(&format!("{command} --json")).json().is_object());
    }
}

#[test]
fn log_follows_without_gaps_or_repeats() {
    let (daemon, _receiver) = daemon_and_receiver("");
    daemon.send(event("first"));
    let follower = daemon.spawn(daemon.command(BINARY, &["log", "--follow", "--json"]));
    follower.wait_log("first");
    daemon.send(events(0..1500, 1));
    wait_until("all lines", || follower.log().matches('\n').count() >= 1501);
    let serials: Vec<_> = follower
        .log()
        .lines()
        .map(|line| serde_json::from_str::<Value>(line).unwrap()["serial"].as_u64().unwrap())
        .collect();
    assert_eq!(serials, (serials[0]..serials[0] + 1501).collect::<Vec<_>>());
}

#[test]
fn an_endpoint_is_managed_from_the_command_line() {
    let (receiver, daemon) = (Receiver::ok(), Daemon::start("network.allow = '127.0.0.1'"));
    let added = daemon
        .cli(&format!(
            "endpoint add shop {} --events a.*,b --set timeout=3s --set retry.never_on=[404]",
            receiver.url
        ))
        .ok();
    assert_has(daemon.cli("endpoint test shop").ok(), "The test passed: HTTP 200");
    assert!(receiver.requests()[0].is_signed_with(added.split_whitespace().last().unwrap()));
    let updated = daemon.cli("endpoint update shop --tenant t --json").json();
    assert_eq!(
        ["events", "timeout", "tenant"].map(|key| updated[key].clone()),
        [json!(["a.*", "b"]), json!("3s"), json!("t")]
    );
    for (command, said) in [
        ("pause", "paused"),
        ("resume", "active"),
        ("retry-now", "0 pending"),
        ("rotate-secret", "whsec_"),
        ("remove", "Removed"),
    ] {
        daemon.cli(&format!("endpoint {command} shpo")).fails(1, "did you mean `shop`?");
        assert_has(daemon.cli(&format!("endpoint {command} shop")).ok(), said);
    }
    assert_has(daemon.cli("status").ok(), "No endpoints yet");
    assert_has(daemon.cli("reload").ok(), "Reloaded: 0 endpoints");
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() {
    let (daemon, _receiver) = daemon_and_receiver("");
    for command in ["status", "status --json", "log", "secret", "completions bash", "--help"] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output =
            daemon.command(BINARY, &command.split(' ').collect::<Vec<_>>()).stdout(writer).output().unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{command}: {output:?}");
    }
    assert_has(daemon.cli("completions zsh").ok(), "retry-now");
}
