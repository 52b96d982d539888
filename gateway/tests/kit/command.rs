//! A temporary directory, and the binary run in it.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal};
use serde_json::Value;
use tempfile::TempDir;

use super::{assert_contains, wait_for};

/// Commands run here, so they name files by relative paths. The data directory is `data`.
pub(crate) struct Home(TempDir);

/// A running command. Dropping it kills it.
pub(crate) struct Background {
    child: Child,
    output: TempDir,
}

#[derive(Debug)]
#[must_use]
pub(crate) struct Outcome {
    /// `None` after death by a signal.
    pub(crate) status: Option<i32>,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl Home {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub(crate) fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.path().join(name)
    }

    /// Replaces a file at once, since the gateway may be watching it.
    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        let staging = self.path(format!("{name}.staging"));
        fs::create_dir_all(staging.parent().unwrap()).unwrap();
        fs::write(&staging, content).unwrap();
        fs::rename(staging, self.path(name)).unwrap();
    }

    #[track_caller]
    pub(crate) fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// For arguments that hold spaces, or another environment or input.
    pub(crate) fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_drawbridge"));
        command.current_dir(self.0.path()).env("DRAWBRIDGE_DATA_DIR", self.path("data"));
        for name in ["https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY", "no_proxy", "NO_PROXY"]
        {
            command.env_remove(name);
        }
        command.args(line.split_whitespace()).stdin(Stdio::null());
        command
    }

    /// Runs `drawbridge` with the words of `line`, to its end.
    #[track_caller]
    pub(crate) fn run(&self, line: &str) -> Outcome {
        Outcome::of(&mut self.command(line))
    }

    /// Runs a command with `--json`. It must succeed.
    #[track_caller]
    pub(crate) fn json(&self, line: &str) -> Value {
        self.run(&format!("{line} --json")).succeeds().json()
    }

    pub(crate) fn spawn(&self, line: &str) -> Background {
        Background::start(&mut self.command(line))
    }
}

impl Background {
    pub(crate) fn start(command: &mut Command) -> Self {
        let output = tempfile::tempdir().unwrap();
        let file = |name| File::create(output.path().join(name)).unwrap();
        let child = command.stdout(file("stdout")).stderr(file("stderr")).spawn().unwrap();
        Self { child, output }
    }

    pub(crate) fn stdout(&self) -> String {
        self.printed("stdout")
    }

    pub(crate) fn stderr(&self) -> String {
        self.printed("stderr")
    }

    pub(crate) fn pid(&self) -> Pid {
        Pid::from_child(&self.child)
    }

    pub(crate) fn signal(&self, signal: Signal) {
        rustix::process::kill_process(self.pid(), signal).unwrap();
    }

    pub(crate) fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    #[track_caller]
    pub(crate) fn finish(&mut self) -> Outcome {
        let status = wait_for("the command ends", || self.child.try_wait().unwrap()).code();
        Outcome { status, stdout: self.stdout(), stderr: self.stderr() }
    }

    fn printed(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.output.path().join(name)).unwrap()).into_owned()
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("standard error of the process:\n{}", self.stderr());
        }
    }
}

impl Outcome {
    #[track_caller]
    pub(crate) fn of(command: &mut Command) -> Self {
        Background::start(command).finish()
    }

    #[track_caller]
    pub(crate) fn succeeds(&self) -> &Self {
        assert_eq!(self.status, Some(0), "{self:#?}");
        self
    }

    /// Exit status 1, and an error that says `message`.
    #[track_caller]
    pub(crate) fn fails(&self, message: &str) -> &Self {
        assert_eq!(self.status, Some(1), "{self:#?}");
        assert_contains(&self.stderr, message);
        self
    }

    /// Exit status 2, and an error that says `message`.
    #[track_caller]
    pub(crate) fn is_misuse(&self, message: &str) -> &Self {
        assert_eq!(self.status, Some(2), "{self:#?}");
        assert_contains(&self.stderr, message);
        self
    }

    #[track_caller]
    pub(crate) fn prints(&self, text: &str) -> &Self {
        assert_contains(&self.stdout, text);
        self
    }

    #[track_caller]
    pub(crate) fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error}: {self:#?}"))
    }
}
