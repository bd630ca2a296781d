//! Runs the daemon on top of shim.c, which says what each variable does.

use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

use super::{BINARY, Daemon, Site};

static LIBRARY: LazyLock<PathBuf> = LazyLock::new(|| {
    let dir = PathBuf::from(env!("CARGO_TARGET_TMPDIR"));
    let (unfinished, library) = (dir.join(format!("shim-{}", std::process::id())), dir.join("shim.so"));
    let mut compiler = Command::new("cc");
    compiler.args([
        "-shared",
        "-fPIC",
        "-Wall",
        "-Werror",
        concat!(env!("CARGO_MANIFEST_DIR"), "/tests/support/shim.c"),
        "-o",
    ]);
    assert!(compiler.arg(&unfinished).status().expect("a C compiler").success());
    std::fs::rename(unfinished, &library).unwrap();
    library
});

impl Site {
    /// The steps go to the file `trace`. The files `stall`, `broken`, `clock` and `hosts` steer the rest.
    pub fn spawn_on_shim(&self, variables: &[(&str, &str)]) -> Daemon {
        let mut command = self.command(BINARY, &["run"]);
        command.env("LD_PRELOAD", &*LIBRARY).envs(variables.iter().copied());
        let files = [
            ("DISK", "data"),
            ("TRACE", "trace"),
            ("STALL", "stall"),
            ("BROKEN", "broken"),
            ("CLOCK", "clock"),
            ("HOSTS", "hosts"),
        ];
        command.envs(files.map(|(variable, name)| (format!("SHIM_{variable}"), self.path(name))));
        self.spawn(command)
    }

    pub fn trace(&self) -> String {
        std::fs::read_to_string(self.path("trace")).unwrap_or_default()
    }
}
