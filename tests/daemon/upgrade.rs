use std::fs;
use std::path::Path;

use crate::support::*;

#[test]
fn a_folder_of_a_newer_format_is_refused_untouched() {
    let site = Site::new("");
    std::fs::create_dir(site.path("data")).unwrap();
    site.write("data/format", "hookspool data format 9999\n");
    site.cli("run").fails(78, "run a newer hookspool");
    assert_eq!(site.files("data", ""), [site.path("data/format")]);
}

fn copy_folder(from: &Path, to: &Path) {
    fs::create_dir(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        let to = to.join(entry.file_name());
        if entry.path().is_dir() {
            copy_folder(&entry.path(), &to)
        } else {
            _ = fs::copy(entry.path(), to).unwrap()
        }
    }
}

/// tests/fixtures/write says what each folder holds.
#[test]
fn the_folder_of_every_released_format_opens_whole_and_drains() {
    for version in 1..=hookspool::store::FORMAT_VERSION {
        let receiver = Receiver::ok();
        let config = |url: &str| {
            let endpoints = [("waiting", ""), ("retrying", "batch.max_events = 2"), ("dead", "")];
            let endpoints = endpoints
                .map(|(name, keys)| endpoint(name, url, &format!("events = '{name}'\ntenant = '*'\n{keys}")));
            format!(
                "storage.keep_dead = '100y'\nstorage.dedupe_window = '100y'\nnetwork.allow = '127.0.0.1'\n{}",
                endpoints.concat()
            )
        };
        let site = Site::new(&config(&receiver.url));
        copy_folder(
            Path::new(&format!("{}/tests/fixtures/format-{version}", env!("CARGO_MANIFEST_DIR"))),
            &site.path("data"),
        );
        let daemon = site.start();
        assert!(!daemon.log().contains("rebuilding"));
        daemon.wait_status("waiting", json!({ "state": "paused", "pending": 41, "delivered": 1 }));
        daemon.wait_status("dead", json!({ "dead": 1 }));
        daemon.wait_status("registered", json!({ "source": "api", "events": ["nothing"] }));
        assert_has(&daemon.get("/v1/dead")["items"][0]["reason"], "HTTP 400");
        assert_eq!(daemon.send(event("waiting-1"))["duplicate"], true);

        // The URL is new, so the retry is due at once.
        daemon.wait_status("retrying", json!({ "delivered": 2 }));
        let attempts = daemon.wait_attempts("event=retrying-1", 2);
        assert_eq!(
            (&attempts[0]["attempt"], &attempts[0]["delivery_id"]),
            (&json!(2), &attempts[1]["delivery_id"])
        );
        daemon.order("waiting", "resume");
        daemon.cli("dead replay --all").ok();
        daemon.wait_status("waiting", json!({ "pending": 0 }));
        daemon.wait_status("dead", json!({ "delivered": 1 }));
        assert_eq!((receiver.ids().len(), receiver.distinct_ids().len()), (44, 44));
        let bodies: String = receiver.requests().into_iter().map(|request| request.body).collect();
        assert_has(
            bodies,
            r#""timestamp":"2026-01-31T09:30:00.000Z","tenant":"acme","data":{"z":1.10,"s":"é😀"}}"#,
        );
    }
}
